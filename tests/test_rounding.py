import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx, serialization
from jax import P
from jax.sharding import AxisType
from meshes import make_mesh, mapped, shard
from support import make_step, run

from adanorm_optax import round_stochastically
from testbed.collectives import collectives

each_dtype = pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
COUNT = 2**16


@each_dtype
def test_ten_thousand_small_updates_add_up(dtype):
    optimizer, start = round_stochastically(), jnp.ones(4096, dtype)
    step, update = make_step(optimizer), jnp.full_like(start, 1e-4)
    end, _ = jax.lax.fori_loop(
        0, 10_000, lambda _, c: step(*c, update), (start, optimizer.init(start))
    )
    assert end.astype("float32").mean() == pytest.approx(2, rel=0.005)


@each_dtype
@pytest.mark.parametrize("wide", [False, True], ids=["narrow", "wide"])
def test_lands_on_a_neighbour_with_the_right_mean(dtype, wide):
    rng = np.random.default_rng(0)
    # Down to float16's subnormals, and just below a power of two.
    weights = np.r_[1.0, rng.normal(size=63) * 10 ** rng.uniform(-7, 3, 63)]
    changes = (
        weights * np.r_[-1e-4, rng.uniform(-1, 1, 63) * 10 ** rng.uniform(-4, 0, 63)]
    )
    params = jnp.tile(jnp.asarray(weights, dtype), (COUNT, 1))
    updates = jnp.tile(jnp.asarray(changes, "float32" if wide else dtype), (COUNT, 1))
    found = np.asarray(run(round_stochastically(), params, [updates])[0], float)

    exact = np.asarray(params[0], float) + np.asarray(updates[0], float)
    grid = np.arange(2**16, dtype=np.uint16).view(dtype)
    grid = np.unique(grid[np.asarray(jnp.isfinite(grid))].astype(float))
    above = np.searchsorted(grid, exact)
    low, high = grid[above - 1], grid[above]
    assert ((found == low) | (found == high)).all()
    assert (np.abs(found.mean(0) - exact) < 3 / COUNT**0.5 * (high - low)).all()


@each_dtype
def test_special_values_and_other_leaves_pass(dtype):
    largest = float(jnp.finfo(dtype).max)
    params = {
        "narrow": jnp.array([1, 1, 1, 1e-3, jnp.inf, largest], dtype),
        "wide": jnp.ones(2),
        "count": jnp.array(3),
        "frozen": jnp.ones(2, dtype),
    }
    updates = {
        "narrow": jnp.array([0, jnp.nan, -jnp.inf, 7, 1, largest / 8192], dtype),
        "wide": jnp.full(2, 1e-9),
        "count": jnp.array(0),
        "frozen": None,
    }
    optimizer = round_stochastically()
    found, _ = optimizer.update(updates, optimizer.init(params), params, value=1.0)
    chex.assert_trees_all_equal_dtypes(found, updates)
    chex.assert_trees_all_equal(
        *(optax.tree.cast(x, "float32") for x in (found, updates))
    )


def test_leaves_steps_and_keys_get_their_own_bits():
    params = [jnp.ones(COUNT, jnp.bfloat16)] * 2
    updates, draws = [jnp.full(COUNT, 2**-8, jnp.bfloat16)] * 2, []
    for key in (0, jax.random.key(1), jax.random.PRNGKey(2)):
        optimizer = round_stochastically(key)
        state = optimizer.init(params)
        for _ in range(2):
            found, state = optimizer.update(updates, state, params)
            draws += [np.asarray(x, float) for x in found]
    assert np.abs(np.corrcoef(draws) - np.eye(len(draws))).max() < 0.03


def test_a_resumed_run_is_bit_identical():
    optimizer = optax.chain(optax.adamw(1e-3), round_stochastically(jax.random.key(3)))
    start = jnp.linspace(1, 2, 256, dtype=jnp.bfloat16)
    params, state = run(optimizer, start, [start] * 3)
    state = serialization.from_bytes(
        optimizer.init(start), serialization.to_bytes(state)
    )
    resumed = run(optimizer, params, [start] * 3, state)
    chex.assert_trees_all_equal(resumed, run(optimizer, start, [start] * 6))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.devices(4)
def test_a_mesh_gives_the_bits_of_one_device(kind):
    optimizer = round_stochastically()
    params, updates = (jnp.full((16, 8), x, jnp.bfloat16) for x in (1, 3e-3))
    expected, _ = run(optimizer, params, [updates])
    params, updates = shard((params, updates), mesh := make_mesh(kind), P("x"))
    with jax.set_mesh(mesh):
        state = optimizer.init(params)
        assert not collectives(make_step(optimizer), params, state, updates)
        found, _ = run(optimizer, params, [updates])
    np.testing.assert_array_equal(found, expected)


@pytest.mark.devices(4)
def test_replicas_stay_equal_under_shard_map():
    params, updates = (jnp.full((4, 64), x, jnp.bfloat16) for x in (1, 3e-3))
    spec = P(("x", "y"))
    step = mapped(lambda p, u: run(round_stochastically(), p, [u])[0], spec, spec)
    found = np.asarray(step(params, updates), float)
    assert (found == found[0]).all()
    assert len(set(found[0])) == 2


def test_moves_the_weights_of_an_nnx_optimizer():
    ones = nnx.initializers.ones
    model = nnx.Linear(
        64, 64, kernel_init=ones, param_dtype="bfloat16", rngs=nnx.Rngs(0)
    )
    tx = optax.chain(optax.sgd(1e-3), round_stochastically())
    gradients = optax.tree.ones_like(nnx.state(model, nnx.Param))
    nnx.Optimizer(model, tx, wrt=nnx.Param).update(model, gradients)
    assert model.kernel[...].astype("float32").mean() == pytest.approx(0.999, abs=1e-4)


@each_dtype
@pytest.mark.parametrize("wide", [False, True], ids=["narrow", "wide"])
def test_has_the_derivatives_of_a_cast(dtype, wide):
    def total(params, updates):
        return run(round_stochastically(), params, [updates])[0].sum(dtype="float32")

    params = jnp.linspace(1, 2, 8, dtype=dtype)
    updates = jnp.full(8, 1e-4, "float32" if wide else dtype)
    for derivative in jax.grad(total, (0, 1))(params, updates):
        assert derivative.tolist() == [1] * 8


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_a_raw_key_of_any_generator_is_its_typed_key(impl):
    raw, typed = (make(5, impl=impl) for make in (jax.random.PRNGKey, jax.random.key))
    seeds = {round_stochastically(k).init(None).seed.item() for k in (raw, typed)}
    assert seeds == {jax.random.bits(typed, dtype="uint32").item()}


def test_a_second_init_is_no_reuse_of_the_key():
    with jax.debug_key_reuse(True):
        optimizer = round_stochastically(jax.random.key(5))
        chex.assert_trees_all_equal(optimizer.init(None), optimizer.init(None))


@pytest.mark.parametrize("key", [0.5, None, True, jnp.zeros(3, "uint32")], ids=str)
def test_a_bad_key_is_named(key):
    with pytest.raises(ValueError, match="`key` is"):
        round_stochastically(key)


def test_needs_params():
    optimizer = round_stochastically()
    with pytest.raises(ValueError, match="needs `params`"):
        optimizer.update(jnp.ones(2), optimizer.init(jnp.ones(2)))
