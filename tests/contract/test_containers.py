"""Every public function, on the containers that Flax and Equinox let a user define.

Each must give what it gives for the same arrays in plain dicts.
"""

import collections
import functools
from typing import Any, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import core, linen, nnx, serialization, struct
from support import assert_close, first_step, random_gradients, run

from adanorm_optax import (
    adagrad_norm,
    auto_adagrad_norm,
    carry_over,
    diagnostics,
    metrics,
    round_stochastically,
    step_size,
    zero_nonfinite,
)

pytestmark = [
    pytest.mark.usefixtures("unoptimized"),
    pytest.mark.filterwarnings("ignore:Variable hooks are deprecated"),
]


class Positive(nnx.Param):
    def get_value(self, **options):
        return jnp.exp(super().get_value(**options))


def exponential(_, value):
    return jnp.exp(value)


class Box(struct.PyTreeNode, core.meta.AxisMetadata):
    """Its field is not named "value", and what it hands out is not what it holds."""

    logarithm: Any
    unit: str = struct.field(pytree_node=False, default="m")

    def unbox(self):
        return jnp.exp(self.logarithm)

    def replace_boxed(self, value):
        return self.replace(logarithm=jnp.log(value))

    def add_axis(self, *_):
        return self

    remove_axis = add_axis


class TwoInABox(Box):
    value: Any = None


class Pair(NamedTuple):
    a: Any
    b: Any


class Dataclass(struct.PyTreeNode):
    a: Any
    b: Any


class Module(eqx.Module):
    a: Any
    b: Any
    width: int = eqx.field(static=True, default=3)


def each(box):
    return lambda a, b: {"a": box(a), "b": box(b)}


# From the arrays "a" and "b" to a tree.
CONTAINERS = {
    "a variable's own get_value": each(Positive),
    "a variable's hook": each(functools.partial(nnx.Param, on_get_value=exponential)),
    "a variable around a dict": lambda a, b: nnx.Param({"a": a, "b": b}),
    "a variable around a box": each(lambda x: nnx.Param(Box(x))),
    "a state": lambda a, b: nnx.State({"a": Positive(a), "b": b}),
    "a box": each(Box),
    "a box in a box": each(lambda x: linen.Partitioned(Box(x), (None,) * x.ndim)),
    "a box of two": lambda a, b: TwoInABox(logarithm=a, value=b),
    "a frozen dict": lambda a, b: core.freeze({"a": Box(a), "b": b}),
    "an ordered dict": lambda a, b: collections.OrderedDict(a=a, b=b),
    "a named tuple": Pair,
    "a dataclass": Dataclass,
    "an Equinox module": Module,
    "an NNX module": lambda a, b: nnx.Dict(a=Positive(a), b=nnx.Param(b)),
}
OPTIMIZERS = {
    "auto": optax.chain(
        zero_nonfinite(),
        auto_adagrad_norm(momentum=0.5, weight_decay=0.125),
        round_stochastically(),
    ),
    "row": adagrad_norm(granularity="row", momentum=0.5, weight_decay=2.0**-10),
    "coordinate": adagrad_norm(granularity="coordinate"),
}
TREES = random_gradients(3, shapes={"a": (3,), "b": (4, 2)})
each_container = pytest.mark.parametrize("wrap", CONTAINERS.values(), ids=CONTAINERS)


def train(optimizer, params, gradients):
    """Without `jit` around it, so that all containers share the inner programs."""
    state = optimizer.init(params)
    for gradient in gradients:
        updates, state = optimizer.update(gradient, state, params)
        params = optax.apply_updates(params, updates)
    return params, state


@each_container
@pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_trains_logs_and_carries_over_as_dicts_do(optimizer, wrap):
    def observed(params, state):
        logged = metrics(state, 1.0, params=params)
        return jax.tree.leaves([params, step_size(state, 1.0), list(logged.values())])

    first, *gradients = (wrap(**tree) for tree in TREES)
    params, state = train(optimizer, first, gradients)
    assert jax.tree.structure(params) == jax.tree.structure(first)
    expected = observed(*train(optimizer, TREES[0], TREES[1:]))
    assert_close(observed(params, state), expected)

    carried = carry_over(state, optimizer, params)
    assert jax.tree.structure(carried) == jax.tree.structure(state)
    chex.assert_trees_all_equal(*map(jax.tree.leaves, (carried, state)))


@pytest.mark.skipif(not hasattr(nnx, "var_defaults"), reason="This Flax has no refs")
@pytest.mark.parametrize("kind", ["ref", "hijax"])
def test_mutable_variables_are_logged_and_carried_over(kind):
    def observed():
        model = nnx.Dict({name: nnx.Param(x) for name, x in TREES[0].items()})
        trainer = nnx.Optimizer(model, OPTIMIZERS["auto"], wrt=nnx.Param)
        trainer.update(model, gradients)
        params = nnx.state(model)
        state = carry_over(trainer.opt_state, OPTIMIZERS["auto"], params)
        return [metrics(x, params=params) for x in (trainer.opt_state, state)]

    gradients = nnx.State({name: nnx.Param(x) for name, x in TREES[1].items()})
    expected = observed()
    with nnx.var_defaults(**{kind: True}):
        assert_close(observed(), expected)


@pytest.mark.parametrize("name", ["a box", "a box in a box", "a frozen dict"])
def test_a_checkpoint_has_the_boxes_fields_as_keys(name):
    optimizer = OPTIMIZERS["auto"]
    first, *gradients = (CONTAINERS[name](**tree) for tree in TREES)
    params, state = train(optimizer, first, gradients)
    saved = serialization.msgpack_restore(serialization.to_bytes(state))
    chex.assert_trees_all_equal(carry_over(saved, optimizer, params), state)


@each_container
@pytest.mark.slow
def test_the_diagnostics_see_raw_values(wrap):
    def observed(params):
        def loss(params, batch):
            leaves = jax.tree.leaves(params)
            return batch * sum(jnp.sum(x**2 + x) for x in leaves)

        points = [jax.tree.map(lambda x, n=n: n * x - 0.5, params) for n in (0, 1, 9)]
        noise = diagnostics.estimate_noise(loss, points, list(np.linspace(1, 2, 32)))
        key = jax.random.key(0)
        return noise, diagnostics.estimate_smoothness(loss, params, 1.0, key)

    assert_close(observed(wrap(**TREES[0])), observed(TREES[0]))


@pytest.mark.parametrize("name", ["auto", "row"])
def test_a_hook_flips_no_sign(name):
    params = {"w": Positive(jnp.zeros(2))}
    gradients = {"w": Positive(jnp.array([-1.0, 1.0]))}
    (moved,) = jax.tree.leaves(run(OPTIMIZERS[name], params, [gradients])[0])
    assert jnp.sign(moved).tolist() == [1, -1]


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_weight_rms_under_flatten_is_that_of_all_arrays(name):
    params = {"a": jnp.ones(3), "b": jnp.full(1, 13**0.5)}
    _, state = first_step(optax.flatten(OPTIMIZERS[name]), params)
    assert metrics(state, params=params)["weight_rms"] == pytest.approx(2)


def test_metrics_do_not_guess_which_of_two_models_was_trained():
    _, state = first_step(OPTIMIZERS["row"], TREES[0])
    with pytest.raises(ValueError, match="Several parts of `params` have"):
        metrics(state, params={"actor": TREES[0], "critic": TREES[1]})
