import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from support import (
    GRANULARITIES,
    assert_close,
    first_step,
    random_gradients,
    random_tree,
    run,
    stack,
)

from adanorm_optax import adagrad_norm, auto_adagrad_norm, metrics, zero_nonfinite

pytestmark = pytest.mark.usefixtures("unoptimized")

GRADIENT = jnp.array([3.0, 4.0])


def test_a_finer_granularity_is_summarised():
    gradients = {"a": GRADIENT, "b": jnp.array([[1.0]]), "empty": jnp.zeros(0)}
    _, state = first_step(adagrad_norm(2.0, granularity="coordinate"), gradients)
    expected = {"": 2 / (26 / 3) ** 0.5, "_min": 2 / 4, "_max": 2 / 1}
    expected = {f"step_size{suffix}": x for suffix, x in expected.items()}
    assert_close(metrics(state, 2.0), expected | {"b": (26 / 3) ** 0.5})


def test_autos_numbers_are_what_they_say():
    """All weights are ±2 and all gradients ±3, with signs that never line up."""
    rng = np.random.default_rng(0)
    signs = jnp.float32(rng.choice([-1, 1], (21, 256, 64)))
    optimizer = auto_adagrad_norm(1e-3 * jnp.ones(()), initial_step=0.1)
    params, state = run(optimizer, 2 * signs[0], list(3 * signs[1:]))
    damping = np.prod([1 - 1 / (300 + t) for t in range(1, 20)])
    # The latest update had the damping from before it.
    relative_step = 0.1 * damping / (1 - 1 / 319) / np.sqrt(1 + 19 / 1000)
    magnitude = 2 * np.sqrt(np.pi / 2)  # It takes the weights to be normal.
    expected = {
        "step_size": 1e-3 * relative_step * magnitude,
        "step_size/params": 1e-3 * relative_step * magnitude,
        "relative_step": relative_step,
        "weight_magnitude": magnitude,
        "gradient_scale": 3.0,
        "damping": damping,
        "weight_rms": 2.0,
    }
    assert_close(metrics(state, params=params), expected, 1e-3)


@pytest.mark.compiles_long
def test_the_relative_step_is_in_the_units_of_initial_step():
    params, gradients = random_tree(0), random_gradients(30)
    params, state = run(auto_adagrad_norm(initial_step=0.01), params, gradients)
    before = metrics(state)
    changed = auto_adagrad_norm(initial_step=before["relative_step"], momentum=0.9)
    after = metrics(run(changed, params, gradients[:2])[1])
    assert after["step_size"] / before["step_size"] == pytest.approx(1, rel=0.03)


def test_several_are_named_by_label_or_else_by_place():
    groups = {"body": adagrad_norm(), "head": adagrad_norm()}
    labelled = optax.chain(zero_nonfinite(), optax.partition(groups, ["body", "head"]))
    _, state = first_step(labelled, [GRADIENT, 2 * GRADIENT])
    expected = {"body/b": 5.0, "head/b": 10.0}
    expected |= {"bad_updates": 0, "last_bad_update": 0}
    assert_close(metrics(state), expected)
    _, state = first_step(optax.chain(*groups.values()), GRADIENT)
    assert_close(metrics(state), {"0/0/b": 5.0, "1/0/b": 1.0})


@pytest.mark.parametrize("call", [metrics, jax.jit(metrics)], ids=["eager", "jit"])
def test_a_guard_that_sees_only_some_arrays_names_the_right_one(call):
    gradients = {
        "body": [GRADIENT] * 2,
        "head": {"b": GRADIENT, "w": jnp.nan * GRADIENT},
    }
    groups = {"frozen": optax.set_to_zero(), "trained": zero_nonfinite()}
    optimizer = optax.partition(groups, {"body": "frozen", "head": "trained"})
    found = call(first_step(optimizer, gradients)[1], params=gradients)
    assert {x for x in found if found[x] and "/" in x} == {
        "bad_updates/head/w",
        "last_bad_update/head/w",
    }
    assert len(found) == 2 + 2 * 4


def test_nnx_boxes_are_left_out_of_values_and_names():
    model = nnx.Sequential(nnx.Linear(2, 2, rngs=nnx.Rngs(0)))
    chain = optax.chain(zero_nonfinite(), auto_adagrad_norm(momentum=0.9, whiten=True))
    optimizer, params = nnx.Optimizer(model, chain, wrt=nnx.Param), nnx.state(model)
    gradients = jax.tree.map(lambda x: 1 / x, params)  # The bias is 0.
    nnx.jit(nnx.Optimizer.update)(optimizer, model, gradients)
    found = metrics(optimizer.opt_state, optax.constant_schedule(1.0), params=params)
    assert all(isinstance(x, jax.Array) and x.shape == () for x in found.values())
    assert found["bad_updates/layers/0/bias"] == 1
    assert found["bad_updates/layers/0/kernel"] == 0
    assert found["step_size"] > 0


@pytest.mark.parametrize("name", ["row", "leaf", "global", "auto", "guarded"])
def test_an_ensemble_gives_a_value_for_each_model(name):
    schedule = optax.linear_schedule(2.0, 1.0, 4)
    if name == "auto":
        optimizer = auto_adagrad_norm(schedule)
    elif name == "guarded":
        inner = adagrad_norm(schedule, granularity="coordinate")
        optimizer = optax.chain(zero_nonfinite(limit=5), inner)
    else:
        optimizer = adagrad_norm(schedule, granularity=name)
    models = [run(optimizer, GRADIENT, [size * GRADIENT] * 2) for size in (1, 1.5)]

    def read(params, state):
        return metrics(state, schedule, params=params)

    expected = stack([read(*model) for model in models])
    assert_close(jax.vmap(read)(*stack(models)), expected)
    assert_close(read(*stack(models)), expected)
    with pytest.raises(ValueError, match=r"`opt_state` is a stack.*`params` is not"):
        read(jnp.ones(3), stack(models)[1])


def test_two_rates_in_a_partition():
    groups = {"a": auto_adagrad_norm(0.5), "b": auto_adagrad_norm(0.25)}
    ones = [jnp.ones((4, 2))] * 2
    updates, state = first_step(optax.partition(groups, ["a", "b"]), ones)
    found = metrics(state)
    assert_close([found[f"{x}/step_size"] for x in groups], [-x[0, 0] for x in updates])


@pytest.mark.parametrize("call", [metrics, jax.jit(metrics)], ids=["eager", "jit"])
def test_linens_whole_variables_give_the_right_array(call):
    params = {"a": GRADIENT, "b": GRADIENT}
    optimizer = optax.chain(zero_nonfinite(), adagrad_norm(granularity="leaf"))
    gradients = {**params, "b": jnp.nan * GRADIENT}
    _, state = optimizer.update(gradients, optimizer.init(params))
    found = call(state, params={"batch_stats": {"a": 9 * GRADIENT}, "params": params})
    assert (found["bad_updates/a"], found["bad_updates/b"]) == (0, 1)
    assert found["weight_rms"] == pytest.approx(12.5**0.5)


@pytest.mark.parametrize("name", [*GRANULARITIES, "auto"])
def test_weight_rms_leaves_out_what_is_not_trained(name):
    model = nnx.BatchNorm(4, rngs=nnx.Rngs(0))  # Its scale is 1, and its bias 0.
    model.mean[...] += 100
    tx = auto_adagrad_norm() if name == "auto" else adagrad_norm(granularity=name)
    state = nnx.Optimizer(model, tx, wrt=nnx.Param).opt_state
    found = metrics(state, params=nnx.state(model))
    assert found["weight_rms"] == pytest.approx(0.5**0.5)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="`opt_state` holds no state"):
        metrics(optax.adam(1.0).init(GRADIENT))
    state = zero_nonfinite().init({"a": GRADIENT, "b": GRADIENT})
    for params in (GRADIENT, dict.fromkeys("axy", GRADIENT)):
        with pytest.raises(ValueError, match="`params` lacks"):
            metrics(state, params=params)
