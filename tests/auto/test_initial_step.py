"""`initial_step`, the least step size as a share of the weights' magnitude."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_moved_alike, random_gradients, random_tree, run

from adanorm_optax import auto_adagrad_norm, step_size

pytestmark = pytest.mark.usefixtures("unoptimized")

PARAMS, GRADIENTS = random_tree(0), random_gradients(3)


def first_move(initial_step):
    """Each of these 16 rows starts from a magnitude of 1 / (4 √16)."""
    gradient = jnp.ones((16, 4))
    optimizer = auto_adagrad_norm(initial_step=initial_step)
    return -optimizer.update(gradient, optimizer.init(gradient), gradient)[0][0, 0]


def test_it_is_the_first_move_over_the_magnitude():
    steps = np.float32([3e-5, 1e-3, 0.03, 0.059, 0.06, 0.15, 0.22])
    traced = jax.jit(jax.vmap(first_move))(steps)
    np.testing.assert_allclose(16 * traced, steps, rtol=1e-5)
    assert 16 * first_move(0.03) == pytest.approx(0.03, rel=1e-5)
    assert 16 * first_move(None) == pytest.approx(4.8e-4, rel=1e-5)


def test_it_has_a_derivative():
    assert jax.jit(jax.grad(first_move))(0.03) == pytest.approx(1 / 16, rel=1e-5)


def test_the_estimate_outgrows_a_gentle_start(nudge):
    optimizer = auto_adagrad_norm(initial_step=3e-5)
    _, state = run(optimizer, nudge(jnp.ones(8)), [jnp.ones(8)] * 50)
    assert step_size(state) > 0.03


def test_it_adds_no_state_and_is_injected_only_when_given():
    states = (auto_adagrad_norm(initial_step=s).init(PARAMS) for s in (None, 0.03))
    chex.assert_trees_all_equal(*states, strict=True)
    injected = optax.inject_hyperparams(auto_adagrad_norm)()
    assert set(injected.init(PARAMS).hyperparams) == {"learning_rate"}


@pytest.mark.compiles_long
def test_it_works_under_inject_hyperparams():
    injected = optax.inject_hyperparams(auto_adagrad_norm)(initial_step=0.03)
    expected, _ = run(auto_adagrad_norm(initial_step=0.03), PARAMS, GRADIENTS)
    assert_moved_alike(PARAMS, run(injected, PARAMS, GRADIENTS)[0], expected)


def test_it_may_be_raised_on_resuming():
    params, state = run(auto_adagrad_norm(), PARAMS, GRADIENTS[:1])
    resume = functools.partial(run, params=params, gradient_sequence=GRADIENTS[1:2])
    _, kept = resume(auto_adagrad_norm(), state=state)
    _, raised = resume(auto_adagrad_norm(initial_step=0.03), state=state)
    assert step_size(raised) / step_size(kept) == pytest.approx(0.03 / 4.8e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (0.0, "must be positive"),
        (-0.03, "must be positive"),
        (float("nan"), "must be positive"),
        (float("inf"), "must be positive"),
        (0.221, "above the longest step, 0.22"),
        (np.float32(1), "above the longest step"),
        (True, "must be a scalar"),
        ("0.03", "must be a scalar"),
        (np.full(2, 0.03), "must be a scalar"),
        (optax.constant_schedule(0.03), "must be a scalar"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_bad_value_is_refused(value, message):
    with pytest.raises(ValueError, match=f"`initial_step` .*{message}"):
        auto_adagrad_norm(initial_step=value)
