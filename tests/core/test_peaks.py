"""The warning about numbers that were meant for AdamW. Any other is an error."""

import functools
import inspect
import subprocess
import sys
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

from adanorm_optax import adagrad_norm, auto_adagrad_norm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PARAMS = {"w": np.ones(2, np.float32)}
TO_A_FLOOR = optax.warmup_exponential_decay_schedule(0, 1e-3, 9, 9, 0.5, end_value=1e-4)
STAIRS = optax.piecewise_constant_schedule(1e-3, {100: 0.1})


def cosine(peak, steps=1000):
    return optax.warmup_cosine_decay_schedule(0.0, peak, steps // 10, steps)


@pytest.mark.parametrize(
    ("alias", "rate", "decay", "message"),
    [
        (auto_adagrad_norm, 1e-3, None, r"`learning_rate` is 0.001 .*peaks at 1"),
        (auto_adagrad_norm, np.float32(1e-2), 0.1, "is 0.01 at most"),
        (auto_adagrad_norm, cosine(1e-3), None, "is 0.001 at most"),
        (auto_adagrad_norm, cosine(3e-4, 10**7), None, "is 0.0003 at most"),
        (auto_adagrad_norm, optax.constant_schedule(1e-3), None, "is 0.001 at most"),
        (auto_adagrad_norm, optax.exponential_decay(1e-3, 9, 0.5), None, "is 0.001"),
        (auto_adagrad_norm, optax.cosine_onecycle_schedule(99, 1e-3), None, "is 0.001"),
        (auto_adagrad_norm, TO_A_FLOOR, None, "is 0.001"),
        (auto_adagrad_norm, STAIRS, None, "is 0.001"),
        (adagrad_norm, 3.0, 0.01, r"reaches 0.03, .*Lower `weight_decay`"),
        (adagrad_norm, cosine(3.0), 0.01, "reaches 0.03"),
        (adagrad_norm, 1, cosine(0.01), "reaches 0.01"),
    ],
)
def test_warns_once_at_the_line_that_made_the_optimizer(alias, rate, decay, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        line = inspect.currentframe().f_lineno + 1
        optimizer = optax.chain(alias(rate, weight_decay=decay))
        state = jax.eval_shape(optimizer.init, PARAMS)
        jax.eval_shape(optimizer.update, PARAMS, state, PARAMS)
        nnx.Optimizer(nnx.Linear(2, 2, rngs=nnx.Rngs(0)), optimizer, wrt=nnx.Param)
    (warning,) = caught
    assert (warning.filename, warning.lineno) == (__file__, line)
    with pytest.raises(UserWarning, match=message):
        raise warning.message


def test_warns_inside_jit_and_a_transfer_guard():
    params = jax.device_put(PARAMS)
    with pytest.warns(UserWarning, match="0.001"), jax.transfer_guard("disallow"):
        jax.jit(auto_adagrad_norm(cosine(1e-3)).init)(params)


@pytest.mark.devices(4)
def test_warns_on_a_mesh():
    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Explicit,))
    with pytest.warns(UserWarning, match="0.001"), jax.set_mesh(mesh):
        jax.jit(auto_adagrad_norm(cosine(1e-3)).init)(PARAMS)


TABLE = np.linspace(0, 1, 100)
RIGHT_RATES = {
    "one": 1.0,
    "gentler": 0.03,
    "frozen": 0.0,
    "warm-up from 0": cosine(1.0),
    "long warm-up": cosine(1.0, 10**8),
    "warm-up from a small rate": optax.linear_schedule(1e-4, 1.0, 10**5),
    "late start": optax.join_schedules([cosine(1e-3), cosine(1.0, 500)], [50_000]),
    "table": lambda count: jnp.asarray(TABLE)[count],
    "rises beyond its end": lambda count: (1 - count / 1000) ** 2,
}


@pytest.mark.parametrize("name", RIGHT_RATES)
def test_a_right_or_unknown_rate_is_silent_and_unharmed(name, capfd):
    state = auto_adagrad_norm(RIGHT_RATES[name]).init(PARAMS)
    adagrad_norm(RIGHT_RATES[name], weight_decay=1e-3).init(PARAMS)
    chex.assert_trees_all_equal(state, auto_adagrad_norm().init(PARAMS))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "wrap",
    [
        lambda own: own,
        lambda own: functools.wraps(cosine(1.0))(own),
        lambda own: functools.partial(own),
        lambda own: optax.join_schedules([cosine(1.0), own], [10]),
    ],
    ids=["as it is", "under Optax's name", "partial", "joined"],
)
def test_init_never_calls_a_users_function(wrap):
    calls = []
    schedule = wrap(lambda count: calls.append(count) or 1e-3)
    auto_adagrad_norm(schedule, weight_decay=schedule).init(PARAMS)
    adagrad_norm(schedule, weight_decay=0.1).init(PARAMS)
    adagrad_norm(cosine(1.0), weight_decay=schedule).init(PARAMS)
    assert calls == []


@pytest.mark.parametrize(
    "factory",
    [auto_adagrad_norm, lambda rate: auto_adagrad_norm(lambda _: rate)],
    ids=["as it is", "in a schedule"],
)
def test_an_injected_or_traced_rate_is_silent(factory):
    def first_update(optimizer):
        return optimizer.update(PARAMS, optimizer.init(PARAMS), PARAMS)[0]["w"]

    injected = optax.inject_hyperparams(factory)(lambda count: 1e-3 * (count + 1))
    traced = jax.jit(lambda rate: first_update(factory(rate)))(1e-3)
    np.testing.assert_allclose(first_update(injected), traced, rtol=1e-5)
    assert (traced < 0).all()


def test_it_costs_compiled_code_nothing():
    def program(rate):
        return str(jax.make_jaxpr(auto_adagrad_norm(rate).init)(PARAMS))

    assert program(cosine(1.0)) == program(1.0)


def test_no_factory_starts_a_backend():
    """JAX refuses to change the number of devices once it has one."""
    script = """
import jax, optax
from adanorm_optax import *
schedule = optax.linear_schedule(1.0, 0.0, 100)
made = [round_stochastically(), scale_by_adagrad_norm()]
for rate in (1e-3, schedule):
    made += [auto_adagrad_norm(rate, initial_step=0.03, momentum=0.9, weight_decay=0.1)]
    made += [adagrad_norm(rate, momentum=0.9, weight_decay=schedule)]
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count("cpu"))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert result.stdout.strip() == b"3", result.stderr
