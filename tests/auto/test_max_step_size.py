"""`max_step_size`, a limit on each array's step in the units of AdamW's rate."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import watch
from support import assert_close, run

from adanorm_optax import auto_adagrad_norm, metrics, step_size

pytestmark = pytest.mark.usefixtures("unoptimized")

# A gradient of all ones has a direction of all ones, so a move shows its step.
PARAMS = {"large": jnp.full((16, 4), 8.0), "small": jnp.full((64, 4), 0.01)}
ONES = optax.tree.ones_like(PARAMS)


def test_it_acts_as_adamws_rate_does_from_the_first_update():
    def updates_of(optimizer):
        def body(state, _):
            updates, state = optimizer.update(ONES, state, PARAMS)
            return state, updates

        return jax.lax.scan(body, optimizer.init(PARAMS), length=20)[1]

    ours = auto_adagrad_norm(0.5, max_step_size=5e-7, weight_decay=0.1)
    adamw = optax.adamw(0.5 * 5e-7, b1=0, b2=0, weight_decay=0.1)
    assert_close(updates_of(ours), updates_of(adamw), 1e-5)


def test_a_schedule_limits_each_array_and_what_is_reported():
    limit = optax.linear_schedule(1e-2, 1e-3, 100)
    found = watch(
        auto_adagrad_norm(0.5, max_step_size=limit),
        lambda *_: ONES,
        lambda params, state: (params, metrics(state, params=params), step_size(state)),
        PARAMS,
        100,
    )
    weights, logged, sizes = jax.device_get(found)
    most = 0.5 * np.asarray(limit(np.arange(100)))
    for reported in (sizes, logged["step_size/large"], logged["step_size/small"]):
        assert (reported <= most * (1 + 1e-6)).all()
        assert reported[0] < most[0] / 10
        assert reported[-1] == pytest.approx(most[-1], rel=1e-5)
    moves = -np.diff(weights["small"][:, 0, 0])
    assert_close(moves, logged["step_size/small"][1:], 1e-4)


@pytest.mark.compiles_long
def test_it_may_be_injected_and_changed():
    optimizer = optax.inject_hyperparams(auto_adagrad_norm)(max_step_size=1e-6)
    params, state = run(optimizer, PARAMS, [ONES] * 3)
    assert step_size(state) == pytest.approx(1e-6, rel=1e-5)
    state = optax.tree.set(state, max_step_size=jnp.float32(1e-7))
    _, state = run(optimizer, params, [ONES], state)
    assert step_size(state) == pytest.approx(1e-7, rel=1e-5)


@pytest.mark.compiles_long
def test_it_may_be_set_on_resuming():
    params, state = run(auto_adagrad_norm(), PARAMS, [ONES] * 3)
    _, state = run(auto_adagrad_norm(max_step_size=1e-7), params, [ONES], state)
    assert step_size(state) == pytest.approx(1e-7, rel=1e-5)


@pytest.mark.parametrize("value", [0.0, -1e-5, float("nan")])
def test_a_bad_value_is_refused(value):
    with pytest.raises(ValueError, match=r"`max_step_size` .*must be positive"):
        auto_adagrad_norm(max_step_size=value)
    optimizer = auto_adagrad_norm(max_step_size=lambda _: value)
    state = optimizer.init(PARAMS)
    with pytest.raises(ValueError, match=r"`max_step_size` .*must be positive"):
        jax.eval_shape(optimizer.update, ONES, state, PARAMS)
