"""Against the float64 reference: whole runs, and single steps from many states."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close, random_tree, take_branches_of

from adanorm_optax import auto_adagrad_norm
from testbed import reference

# A host with one device compiles another program than a host with several.
pytestmark = [pytest.mark.usefixtures("unoptimized"), pytest.mark.devices(1, 4)]

# The last is too large for whitening's own momentum.
SHAPES = [(4,), (), (2, 7, 4), (40, 60)]
# It warms up, is held, and falls.
RATES = np.interp(np.arange(120), [0, 8, 100, 120], [0.25, 1, 1, 0.5]).astype("float32")
# Only the updates are as narrow as the weights, and they are rounded once.
TOLERANCE = {"float64": 1e-8, "complex128": 1e-8, "float32": 1e-4}
NARROW_TOLERANCE = {"bfloat16": 1e-2, "float16": 2e-3}


def gradient_at(t, drift, rng):
    """A drift that stops, then noise along one direction, with two spikes."""
    noise = 0.1 * rng.normal(size=drift.shape)
    noise += (t >= 70) * (-1) ** t * rng.uniform(0.5, 1)
    spike = {0: 10, 110: 100}.get(t, 1)
    return np.asarray(spike * ((t < 70) * np.asarray(drift) + noise), drift.dtype)


def far_states(state, gradients):
    """States that only a far longer run would reach, each with its gradients."""

    def with_rule(gradient_count=1e6, own=1, **values):
        values = {k: jnp.full_like(state.rule.step_size, v) for k, v in values.items()}
        counts = jnp.full_like(state.table.gradient_count, gradient_count)
        rule = state.rule._replace(**values)
        distances = jnp.minimum(rule.distance, 1) * jnp.resize(
            jnp.array(own), counts.shape
        )
        table = state.table._replace(gradient_count=counts, array_distance=distances)
        return state._replace(rule=rule, table=table)

    # A rate that is held, falls or rises, after a hold that is just short or just long.
    for ratio, held_for in itertools.product([1, 1.005, 0.7], [127, 128]):
        held = {"held_rate": ratio * RATES[-1], "held_for": held_for, "time": 1020}
        yield with_rule(log_damping=-1.0, **held), gradients
    held = {"held_rate": RATES[-1], "held_for": 100}
    yield with_rule(log_damping=np.log(0.15), **held), gradients
    for usual, time_floor in [(-0.2, 0), (0.5, 0), (0.9, 5000)]:
        cosines = {"recent_cosine": 0.7, "long_run_cosine": usual}
        yield with_rule(time=3000, time_floor=time_floor, **cosines), gradients
    for size in (0.01, 0.3):
        renewed = with_rule(time=1100, time_floor=9000, squared_cosine=0.9)
        yield renewed, [size * g for g in gradients]
    # The arrays have joined an old run.
    for gradient_count in (1, 30):
        yield with_rule(gradient_count, time=20_000), [3 * g for g in gradients]
    # Some have not yet caught up, among which the last two are peers.
    for gradient_count in (30, 1500):
        late = {"own": [1, 0, 0.01, 0.0199], "log_late_factor": -0.5, "time": 3000}
        yield with_rule(gradient_count, distance=0.01, **late), gradients
    # The gradients' agreement is noise, or partly a smooth or a straight descent.
    for difference_squared_cosine, mean_outward_sign in [
        (0, 0),
        (0.5, 0.5),
        (0.1, 0.95),
    ]:
        steady = {
            "difference_squared_cosine": difference_squared_cosine,
            "mean_outward_sign": mean_outward_sign,
        }
        yield with_rule(recent_cosine=0.995, distance=1.5, **steady), gradients
    # The weights are a little more or less than a jump from their averages.
    for lags, jump_count, travel in [
        (3.99, 0, 0),
        (4.02, 0, 0),
        (15, 1, 0),
        (17, 1, 1.99),
        (17, 1, 2.01),
    ]:
        lag = 1000 * (1 + jnp.abs(state.table.origin).max())
        table = state.table._replace(
            origin=state.table.origin + (1 + travel) * lag,
            displacement=jnp.full_like(state.table.origin, travel * lag),
            expected_lag=jnp.full_like(state.table.expected_lag, lag / lags),
            jump_count=jnp.full_like(state.table.jump_count, jump_count),
        )
        yield state._replace(table=table), gradients
    # In an old run, a spike meets a wider limit, and vanishing gradients a long memory.
    cases = [(5000, 1, 0), (1500, 0.01, 0.9), (3000, 100, 0.1), (50_000, 100, 0.1)]
    for time, size, squared_cosine in cases:
        old = with_rule(time=time, distance=1e-2, squared_cosine=squared_cosine)
        yield old, [size * g for g in gradients]


def check_steps(dtype, options, shapes=SHAPES):
    shapes = dict(enumerate(shapes))
    params, drifts = (list(random_tree(n, dtype, shapes).values()) for n in (0, 1))
    # One array starts at 0, one is large, and the others are below the usual size.
    params = [0 * params[0], 8 * params[1], *(p / 32 for p in params[2:])]
    optimizer = auto_adagrad_norm(
        lambda t: jnp.asarray(RATES)[t.clip(max=119)], **options
    )
    numbers = {name: value for name, value in options.items() if name != "whiten"}
    update, tolerance = jax.jit(optimizer.update), TOLERANCE.get(dtype, 1e-4)

    def check_step(state, gradients, last_updates):
        updates, new = update(gradients, state, params)
        before, rate = (
            reference.unpack(state, params),
            RATES[min(int(state.count), 119)],
        )
        wanted = reference.auto_adagrad_norm(
            before, gradients, params, float(rate), **numbers
        )
        # The first updates are subnormal in float16, which has no finer values.
        finest = float(jnp.finfo(dtype).smallest_subnormal) / 2
        for x, y, last in zip(updates, wanted[0], last_updates, strict=True):
            # A scalar's momentum can pass through 0, but its terms' rounding stays.
            rounding = 4 * jnp.finfo(state.rule.step_size.dtype).eps * abs(last).max()
            least = finest + float(rounding)
            assert_close(x, y, NARROW_TOLERANCE.get(dtype, tolerance), least)
        # A sum that passes through 0 is as exact as what it was before.
        found = reference.unpack(new, params)
        beside = functools.partial(jax.tree.map, lambda *x: np.stack(x))
        assert_close(beside(found, before), beside(wanted[1], before), tolerance)

    state, rng, distances = optimizer.init(params), np.random.default_rng(2), []
    updates = optax.tree.zeros_like(params)
    for t in range(len(RATES)):
        gradients = [gradient_at(t, drift, rng) for drift in drifts]
        if t < 8 or t % 5 == 0:
            check_step(state, gradients, updates)
        updates, state = update(gradients, state, params)
        params = jax.jit(optax.apply_updates)(params, updates)
        distances.append(state.rule.distance)
    for far, far_gradients in far_states(state, gradients):
        check_step(far, far_gradients, updates)
    assert max(distances) >= 1


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("float64", {"whiten": True, "weight_decay": 0.1}),
        ("float32", {"momentum": 0.9, "weight_decay": 0.1, "initial_step": 0.03}),
        ("bfloat16", {}),
        pytest.param(
            "float32",
            {"max_step_size": 0.01, "weight_decay": 0.1},
            marks=pytest.mark.slow,
        ),
        pytest.param("float16", {}, marks=pytest.mark.slow),
        pytest.param("float32", {"whiten": True}, marks=pytest.mark.slow),
        pytest.param("complex128", {"momentum": 0.5}, marks=pytest.mark.slow),
        pytest.param(
            "complex128", {"whiten": True, "momentum": 0.9}, marks=pytest.mark.slow
        ),
    ],
    ids=str,
)
def test_each_step_agrees(dtype, options):
    with jax.enable_x64(dtype in ("float64", "complex128")):
        check_steps(dtype, options)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("whiten", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.compiles_long
def test_each_step_agrees_where_arrays_share_work(whiten):
    shapes = [(5,), (), (5,), (5, 1), (50, 70), (70, 30), (2, 70, 9)]
    check_steps("float64", {"weight_decay": 0.1, "whiten": whiten}, shapes)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("whiten", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.compiles_long
def test_a_whole_run_agrees_from_init_with_gradients_of_zero(whiten):
    """The reference keeps its own state and weights throughout."""
    shapes = dict(enumerate([(4,), (), (600, 8), (40, 60)]))
    start, drifts = (list(random_tree(n, "float64", shapes).values()) for n in (0, 1))
    rng, rates = np.random.default_rng(2), np.r_[0, RATES[:40], 0, RATES[40:]]
    optimizer = auto_adagrad_norm(
        lambda t: jnp.asarray(rates)[t], weight_decay=0.1, whiten=whiten
    )

    def gradients_at(t):
        bias, scalar, table, matrix = (gradient_at(t, x, rng) for x in drifts)
        # Half of the table's rows are rare, and the others are never read.
        table *= (rng.random((600, 1)) < 0.2) * (np.arange(600)[:, None] % 2)
        matrix *= (t >= 20) * (np.arange(40)[:, None] % 3 > 0)  # Late, and masked.
        is_silent = t in (1, 50, 51)
        return [(not is_silent) * x for x in (bias, (t < 90) * scalar, table, matrix)]

    params, state, update = start, optimizer.init(start), jax.jit(optimizer.update)
    own_params = list(map(reference.double, start))
    own_state = reference.init(own_params, whiten)
    for t, rate in enumerate(rates):
        if t == 60:  # Other weights are loaded.
            params[2], own_params[2] = -params[2], -own_params[2]
        gradients = list(map(np.asarray, gradients_at(t)))
        updates, state = update(gradients, state, params)
        wanted, own_state = reference.auto_adagrad_norm(
            own_state, gradients, own_params, rate, weight_decay=0.1
        )
        assert_close(updates, wanted, 1e-6)
        params = jax.jit(optax.apply_updates)(params, updates)
        own_params = list(map(np.add, own_params, wanted))
    assert state.table.jump_count.tolist() == [0, 0, 1, 0]
    assert state.table.row_shift[2].any()
    assert state.table.column_shift[3].any()


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_each_step_agrees_on_a_stack_of_four_axes():
    check_steps("float64", {"whiten": True}, [(4,), (), (3, 9, 2, 4)])


# Each has the 2¹⁴ values from which a CPU gets other code.
LARGE_SHAPES = [(4,), (), (300, 70), (3, 3, 40, 50)]


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("float32", {"whiten": True}),
        ("float16", {}),
        pytest.param("bfloat16", {"whiten": True}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.compiles_long
def test_each_step_agrees_on_large_arrays(dtype, options):
    check_steps(dtype, options, LARGE_SHAPES)


@pytest.mark.usefixtures("x64")
@pytest.mark.compiles_long
def test_each_step_of_a_tpus_program_agrees(monkeypatch):
    take_branches_of("tpu", monkeypatch)
    jax.clear_caches()
    try:
        check_steps("float64", {"whiten": True})
    finally:
        jax.clear_caches()
