from functools import partial

import jax
import jax.numpy as jnp
import optax
import pytest
from flax import nnx
from support import GRANULARITIES, assert_close, first_step, run, stack

from adanorm_optax import adagrad_norm, auto_adagrad_norm, metrics, step_size

GRADIENT = jnp.array([3.0, 4.0])


def test_is_found_through_nested_wrappers():
    inner = optax.inject_hyperparams(adagrad_norm)(2.0)
    optimizer = optax.MultiSteps(optax.chain(optax.clip(10.0), inner), 2)
    _, state = run(optimizer, GRADIENT, [GRADIENT] * 2)
    assert jax.jit(step_size)(state) == pytest.approx(0.4)
    assert step_size(state, 1.0) == pytest.approx(0.2)


@pytest.mark.parametrize("granularity", GRANULARITIES)
def test_is_the_factor_that_the_latest_update_used(granularity):
    schedule = optax.linear_schedule(2.0, 1.0, 4)
    optimizer = adagrad_norm(schedule, granularity=granularity)
    updates, state = optimizer.update(GRADIENT, first_step(optimizer, GRADIENT)[1])
    (size,) = jax.tree.leaves(step_size(state, schedule))
    assert_close(-size * GRADIENT, updates)


@pytest.mark.parametrize(
    "alias", [adagrad_norm, partial(adagrad_norm, granularity="row"), auto_adagrad_norm]
)
@pytest.mark.devices(4)
def test_gives_one_value_a_device(alias):
    schedule = optax.linear_schedule(2.0, 1.0, 4)
    gradients = jnp.stack([GRADIENT, 3 * GRADIENT, 5 * GRADIENT])

    def train(gradient):
        return run(alias(schedule), gradient, [gradient] * 2)[1]

    expected = stack([step_size(train(g), schedule) for g in gradients])
    assert_close(step_size(jax.pmap(train)(gradients), schedule), expected)


def test_unboxes_an_nnx_state():
    model = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, adagrad_norm(b0=4.0), wrt=nnx.Param)
    size = step_size(optimizer.opt_state, 1.0)
    assert isinstance(size, jax.Array)
    assert size == pytest.approx(0.25)


def test_needs_exactly_one_state():
    with pytest.raises(ValueError, match="`opt_state` holds no"):
        step_size(optax.adam(1.0).init(GRADIENT))
    both = optax.partition({"a": adagrad_norm(), "b": adagrad_norm()}, ["a", "b"])
    with pytest.raises(ValueError, match=r"holds 2 .*inner_states\['b'\]"):
        step_size(both.init([GRADIENT] * 2))


def test_schedule_needs_a_count():
    with pytest.raises(ValueError, match="`learning_rate` is a schedule"):
        step_size(adagrad_norm().init(GRADIENT), lambda count: 1.0)


RATES = {"number": jnp.float32(0.01), "schedule": lambda count: 0.02 - 0.01 * count}


@pytest.mark.parametrize("rate", RATES.values(), ids=RATES)
@pytest.mark.parametrize(
    "alias",
    [
        auto_adagrad_norm,
        optax.inject_hyperparams(auto_adagrad_norm),
        optax.inject_hyperparams(adagrad_norm),
    ],
    ids=["auto", "injected auto", "injected"],
)
@pytest.mark.usefixtures("unoptimized")
def test_a_recorded_or_injected_rate_need_not_be_given(alias, rate):
    _, state = run(alias(rate), GRADIENT, [GRADIENT] * 2)
    for found in (step_size(state), metrics(state)["step_size"]):
        assert_close(found, 0.01 * step_size(state, 1.0))


def test_autos_step_size_is_the_move_of_a_matrix():
    ones = jnp.ones((4, 2))
    updates, state = first_step(auto_adagrad_norm(jnp.float32(0.01)), ones)
    assert_close(-updates, step_size(state) * ones)


def test_a_rate_that_is_not_known_is_not_guessed():
    _, state = first_step(adagrad_norm(0.01), GRADIENT)
    with pytest.raises(ValueError, match="`learning_rate` is needed"):
        step_size(state)
    assert metrics(state) == {"b": 5}


def test_one_injected_rate_is_not_taken_for_that_of_two_optimizers():
    def both(learning_rate):
        groups = {"a": adagrad_norm(learning_rate), "b": adagrad_norm(0.5)}
        return optax.partition(groups, ["a", "b"])

    _, state = first_step(optax.inject_hyperparams(both)(0.01), [GRADIENT] * 2)
    assert metrics(state) == {"a/b": 5, "b/b": 5}


def test_an_injected_variable_of_nnx_is_a_number():
    model = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    tx = optax.inject_hyperparams(adagrad_norm)(0.01, b0=4.0)
    state = nnx.Optimizer(model, tx, wrt=nnx.Param).opt_state
    for rate in (state.hyperparams["learning_rate"], None):
        assert step_size(state, rate) == pytest.approx(0.01 / 4)


def test_optax_finds_only_the_injected_learning_rate():
    state = optax.inject_hyperparams(auto_adagrad_norm)(0.5).init(GRADIENT)
    assert optax.tree.get(state, "learning_rate") == 0.5
