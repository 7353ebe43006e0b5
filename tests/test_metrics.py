import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from support import assert_close, first_step, random_gradients, random_tree, run, stack

from adanorm_optax import adagrad_norm, auto_adagrad_norm, metrics, zero_nonfinite

pytestmark = pytest.mark.usefixtures("unoptimized")

GRADIENT = jnp.array([3.0, 4.0])


def test_a_finer_granularity_is_summarised():
    gradients = {"a": GRADIENT, "b": jnp.array([[1.0]]), "empty": jnp.zeros(0)}
    _, state = first_step(adagrad_norm(2.0, granularity="coordinate"), gradients)
    expected = {"": 2 / (26 / 3) ** 0.5, "_min": 2 / 4, "_max": 2 / 1}
    assert_close(metrics(state, 2.0), {f"step_size{k}": x for k, x in expected.items()})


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
        "relative_step": relative_step,
        "weight_magnitude": magnitude,
        "gradient_scale": 3.0,
        "damping": damping,
        "weight_rms": 2.0,
    }
    assert_close(metrics(state, 1e-3, params=params), expected, 1e-3)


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
    expected = {"body/step_size": 0.2, "head/step_size": 0.1}
    expected |= {"bad_updates": 0, "last_bad_update": 0}
    assert_close(metrics(state), expected)
    _, state = first_step(optax.chain(*groups.values()), GRADIENT)
    assert_close(metrics(state), {"0/0/step_size": 0.2, "1/0/step_size": 1.0})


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


@pytest.mark.parametrize("name", ["row", "global", "auto"])
def test_an_ensemble_gives_a_value_for_each_model(name):
    schedule = optax.linear_schedule(2.0, 1.0, 4)
    inner = auto_adagrad_norm(schedule)
    if name != "auto":
        inner = adagrad_norm(schedule, granularity=name)
    optimizer = optax.chain(zero_nonfinite(), inner)
    gradients = [GRADIENT, jnp.array([np.nan, 1.0])]
    states = [run(optimizer, GRADIENT, [g] * 2)[1] for g in gradients]

    def read(state):
        return metrics(state, schedule, params=GRADIENT)

    assert_close(jax.vmap(read)(stack(states)), stack(map(read, states)))
    with pytest.raises(ValueError, match=r"`opt_state` is a stack.*`jax.vmap"):
        read(stack(states))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="`opt_state` holds no state"):
        metrics(optax.adam(1.0).init(GRADIENT))
    state = zero_nonfinite().init({"a": GRADIENT, "b": GRADIENT})
    for params in (GRADIENT, dict.fromkeys("axy", GRADIENT)):
        with pytest.raises(ValueError, match="`params` lacks"):
            metrics(state, params=params)
