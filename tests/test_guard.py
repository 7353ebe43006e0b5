"""`zero_nonfinite`. It also runs through the contract, as "guarded"."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P
from jax.sharding import AxisType
from meshes import LAYOUTS, make_mesh, mapped, shard
from support import (
    assert_close,
    first_step,
    random_gradients,
    random_tree,
    run,
    take_branches_of,
)

from adanorm_optax import auto_adagrad_norm, metrics, zero_nonfinite

pytestmark = pytest.mark.usefixtures("unoptimized")

PARAMS = random_tree(0)
GUARD = zero_nonfinite()


@pytest.fixture(params=["cpu", "tpu"])
def _each_platform(request, monkeypatch):
    if request.param == "cpu":
        yield
        return
    take_branches_of(request.param, monkeypatch)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.usefixtures("_each_platform")
def test_random_faults_are_zeroed_and_counted():
    rng, guard = np.random.default_rng(0), zero_nonfinite(limit=1024.0)
    dtypes = ["float16", "bfloat16", "float32", "complex64"]
    params = {dtype: jnp.zeros((3, 2), dtype) for dtype in dtypes}
    update, state = jax.jit(guard.update), guard.init(params)
    bad_numbers = {name: [] for name in params}
    for number in range(1, 41):
        values = [np.nan, np.inf, -np.inf, -1032, 1024, -0.5]
        shares = [0.01, 0.01, 0.01, 0.01, 0.16, 0.8]
        drawn = {name: rng.choice(values, (3, 2), p=shares) for name in params}
        updates, state = update(optax.tree.cast_like(drawn, params), state)
        chex.assert_trees_all_equal_dtypes(updates, params)
        for name, x in drawn.items():
            is_good = np.isin(x, values[-2:])
            assert np.array_equal(updates[name], np.where(is_good, x, 0))
            bad_numbers[name] += [] if is_good.all() else [number]

    by_suffix = {f"/{name}": numbers for name, numbers in bad_numbers.items()}
    by_suffix[""] = set().union(*bad_numbers.values())
    expected = {f"bad_updates{x}": len(numbers) for x, numbers in by_suffix.items()}
    expected |= {
        f"last_bad_update{x}": max(numbers) for x, numbers in by_suffix.items()
    }
    assert metrics(state, params=params) == expected


@pytest.mark.parametrize(
    ("limit", "passed"), [(1e12, 1e12), (1e99, 1e30), (np.inf, 1e30)]
)
def test_the_limit(limit, passed):
    gradient = jnp.array([passed, 1.01e12, np.inf])
    guard = GUARD if limit == 1e12 else zero_nonfinite(limit)
    updates, _ = first_step(guard, gradient)
    assert updates[0] == gradient[0]
    assert (updates[1] == 0, updates[2]) == (limit == 1e12, 0)


def test_a_limit_that_is_injected_in_float16_still_stops_infinity():
    gradient = jnp.array([65504, np.inf], jnp.float16)
    with np.errstate(over="ignore"):
        updates, _ = first_step(optax.inject_hyperparams(zero_nonfinite)(), gradient)
    assert updates.tolist() == [65504, 0]


@pytest.mark.parametrize("limit", [0, -1.0, np.nan, "1e3", [1.0], np.ones(2)])
def test_a_bad_limit_is_named(limit):
    with pytest.raises(ValueError, match="`limit`"):
        zero_nonfinite(limit)


def test_the_state_of_another_model_is_refused():
    with pytest.raises(ValueError, match=r"`state`.*another model"):
        GUARD.update(PARAMS, GUARD.init([jnp.ones(2)]), PARAMS)


def test_an_array_without_a_gradient_keeps_its_own_counts():
    gradients = {**PARAMS, "bias": None, "scale": jnp.float32(np.nan)}
    updates, state = GUARD.update(gradients, GUARD.init(PARAMS), PARAMS)
    assert updates["bias"] is None
    bad = {name for name, x in metrics(state, params=PARAMS).items() if x}
    assert {name.partition("/")[2] for name in bad} == {"", "scale"}


def with_nan(tree):
    return {**tree, "kernel": tree["kernel"].at[3, 7].set(np.nan)}


def zeroed(tree):
    return jax.tree.map(jnp.nan_to_num, tree)


@pytest.mark.parametrize("is_inside", [False, True], ids=["before", "inside"])
def test_gradient_accumulation(is_inside):
    first, *others = random_gradients(6)
    gradients, sgd = [with_nan(first), *others], optax.sgd(1.0)
    if is_inside:
        # Only skipping keeps a NaN out of the mean, in which it would stay for good.
        inner, skip = optax.chain(GUARD, sgd), optax.skip_not_finite
        optimizer = optax.MultiSteps(inner, 2, should_skip_update_fn=skip)
        gradients[1] = {**gradients[1], "scale": jnp.float32(1e30)}
        clean = [{**tree, "scale": 0.0 * tree["scale"]} for tree in others[:2]]
        clean += others[2:]
    else:
        optimizer, clean = (
            optax.chain(GUARD, optax.MultiSteps(sgd, 2)),
            zeroed(gradients),
        )
    params, state = run(optimizer, PARAMS, gradients)
    assert_close(params, run(optax.MultiSteps(sgd, 2), PARAMS, clean)[0])
    assert metrics(state) == {"bad_updates": 1, "last_bad_update": 1}


def test_inside_multi_steps_alone_the_weights_stay_finite_and_the_fault_shows():
    first, *others = random_gradients(6)
    optimizer = optax.MultiSteps(optax.chain(GUARD, optax.sgd(1.0)), 2)
    params, state = run(optimizer, PARAMS, [with_nan(first), *others])
    chex.assert_tree_all_finite(params)
    assert metrics(state, params=PARAMS)["bad_updates/kernel"] > 0


@pytest.mark.parametrize("has_params", [False, True])
def test_an_integer_leaf_may_get_float_zeros(has_params):
    params = {"steps": jnp.arange(2), "w": jnp.ones(2)}
    gradients = {"steps": jnp.zeros(2), "w": jnp.array([1, np.nan])}
    given = params if has_params else None
    updates, state = GUARD.update(gradients, GUARD.init(params), given)
    chex.assert_trees_all_equal(updates, zeroed(gradients))
    assert metrics(state, params=params)["bad_updates/w"] == 1


@pytest.mark.parametrize("link", ["lookahead", "dpsgd"])
def test_it_serves_where_zero_nans_does(link):
    params, gradients = PARAMS, with_nan(random_tree(1))
    if link == "lookahead":
        params = optax.LookaheadParams.init_synced(PARAMS)
        after = optax.lookahead(optax.sgd(1.0), 1, 0.5)
    else:
        gradients = jax.tree.map(lambda *x: jnp.stack(x), gradients, PARAMS)
        after = optax.contrib.dpsgd(1.0, 1.0, 0.1, 0)
    optimizer = optax.chain(GUARD, after)
    updates, state = optimizer.update(gradients, optimizer.init(params), params)
    expected, _ = after.update(zeroed(gradients), after.init(params), params)
    chex.assert_trees_all_equal(updates, expected)
    assert metrics(state, params=params)["bad_updates/kernel"] == 1


@pytest.mark.devices(4)
def test_a_fault_on_the_last_shard_is_counted_without_check_vma():
    mesh = jax.sharding.Mesh(jax.devices()[:4], ("x",))

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=P("x"), out_specs=P(), check_vma=False)
    def state_after(gradient):
        return first_step(GUARD, gradient)[1]

    assert metrics(state_after(jnp.ones(8).at[-1].set(np.nan)))["bad_updates"] == 1


def test_a_loss_scale_that_overflows_many_times_running(nudge):
    rng = np.random.default_rng(0)
    inputs, truth = jnp.float16(rng.normal(size=(64, 8))), rng.normal(size=(8, 4))
    targets = inputs @ jnp.float32(truth)
    schedule = optax.warmup_cosine_decay_schedule(0, 1, 50, 500)
    optimizer = optax.chain(GUARD, auto_adagrad_norm(schedule, initial_step=0.03))

    def loss(w):
        return jnp.mean((inputs @ jnp.float16(w) - targets) ** 2)

    def step(carry, _):
        w, state, scale = carry
        gradient = jax.grad(lambda w: scale * loss(w))(w) / scale
        updates, state = optimizer.update(gradient, state, w)
        scale = jnp.where(jnp.isfinite(gradient).all(), scale, scale / 2)
        return (w + updates, state, scale), None

    start = nudge(jnp.float32(rng.normal(0, 0.35, (8, 4))))
    carry = start, optimizer.init(start), jnp.float32(2.0**40)
    (w, state, _), _ = jax.lax.scan(step, carry, length=500)
    assert 20 < metrics(state)["bad_updates"] <= metrics(state)["last_bad_update"] < 40
    assert loss(w) < 1e-3 * loss(start)


@pytest.mark.devices(4)
@pytest.mark.parametrize("kind", ["auto", "explicit", "shard_map"])
def test_a_fault_on_one_shard_is_counted(kind):
    mesh = make_mesh(AxisType.Explicit if kind == "explicit" else AxisType.Auto)
    specs, gradients = LAYOUTS["2d"], with_nan(PARAMS)

    def step(gradients):
        return first_step(GUARD, gradients)

    step = (
        mapped(step, (specs,), (specs, P())) if kind == "shard_map" else jax.jit(step)
    )
    updates, state = step(shard(gradients, mesh, specs))
    chex.assert_trees_all_equal(*jax.device_get((updates, zeroed(gradients))))
    found = metrics(state, params=PARAMS)
    assert [found[f"bad_updates/{name}"] for name in PARAMS] == [0, 1, 0, 0]
