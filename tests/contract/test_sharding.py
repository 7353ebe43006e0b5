"""Every configuration on sharded arrays, and exported for accelerators."""

import collections
import math
import re

import chex
import flax
import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
import pytest
from configurations import CONFIGURATIONS
from flax import linen, nnx
from jax import P
from jax.sharding import AxisType
from meshes import LAYOUTS, make_mesh, shard
from support import (
    assert_close,
    assert_moved_alike,
    make_step,
    random_gradients,
    random_tree,
    run,
    stack,
    types,
)

from adanorm_optax import carry_over
from testbed.collectives import collectives

pytestmark = pytest.mark.devices(4)

# A shard of a matrix holds more values than all its row and column sums.
SHAPES = {"bias": (8,), "kernel": (32, 64), "scale": (), "stack": (2, 32, 32)}
SMALLEST_SHARD = 32 * 64 // 4
PARAMS = random_tree(0, shapes=SHAPES)
GRADIENTS = random_gradients(4, shapes=SHAPES)


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def mesh(request):
    return make_mesh(request.param)


def assert_gathers_nothing(traffic, state):
    """Only sums travel, and with a sketch, arrays as thin as it is."""
    has_sketch = "Sketch" in str(jax.tree.structure(state))
    for name, shapes in traffic:
        for shape in shapes:
            is_thin = (
                has_sketch
                and shape[-1:] in [(15,), (16,), (30,)]
                and name != "all-to-all"
            )
            is_sum = name == "all-reduce" and math.prod(shape) < SMALLEST_SHARD
            assert is_sum or is_thin, (name, shape)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_equals_one_device_and_gathers_nothing(optimizer, mesh, layout):
    expected = run(optimizer, PARAMS, GRADIENTS)
    params, *gradients = (shard(t, mesh, LAYOUTS[layout]) for t in (PARAMS, *GRADIENTS))
    with jax.set_mesh(mesh):
        state = optimizer.init(params)
        actual = run(optimizer, params, gradients, state)
        traffic = collectives(make_step(optimizer), params, state, gradients[0])
    assert_moved_alike(PARAMS, actual[0], expected[0])
    assert_close(actual[1], expected[1], 1e-4)
    for name, param in params.items():
        assert actual[0][name].sharding.is_equivalent_to(param.sharding, param.ndim)
    assert_gathers_nothing(traffic, state)
    assert layout != "replicated" or not traffic


@pytest.mark.compiles_long
def test_needs_no_mesh_context(optimizer, mesh):
    def halve(tree):
        return {**tree, "kernel": tree["kernel"].astype(jnp.float16)}

    trees = [halve(tree) for tree in (PARAMS, *GRADIENTS)]
    params, *gradients = (shard(tree, mesh, LAYOUTS["2d"]) for tree in trees)
    expected = run(optimizer, trees[0], trees[1:])
    assert_close(run(optimizer, params, gradients), expected, 2e-3)
    traffic = collectives(make_step(optimizer), params, optimizer.init(params), params)
    assert_gathers_nothing(traffic, optimizer.init(params))


def test_state_types_hold_on_an_explicit_mesh(optimizer):
    mesh = make_mesh(AxisType.Explicit)
    params = shard(PARAMS, mesh, {**LAYOUTS["2d"], "kernel": P(None, "y")})
    abstract = jax.tree.map(
        lambda p: jax.ShapeDtypeStruct(p.shape, p.dtype, sharding=p.sharding), params
    )
    with jax.set_mesh(mesh):
        state = optimizer.init(params)
        for other in (
            optimizer.init(abstract),
            jax.jit(optimizer.init)(params),
            optimizer.update(params, state, params)[1],
            jax.jit(optimizer.update)(params, state, params)[1],
        ):
            assert types(other) == types(state)


@pytest.mark.vital
def test_a_replicated_state_serves_sharded_weights(optimizer):
    mesh = make_mesh(AxisType.Explicit)
    params, *gradients = (shard(t, mesh, LAYOUTS["2d"]) for t in (PARAMS, *GRADIENTS))
    state = shard(optimizer.init(PARAMS), mesh, P())
    with jax.set_mesh(mesh):
        actual, new_state = run(optimizer, params, gradients, state)
    assert_moved_alike(PARAMS, actual, run(optimizer, PARAMS, GRADIENTS)[0])
    assert types(new_state) == types(state)


def test_a_state_from_numpy_follows_each_arrays_own_sharding():
    mesh, optimizer = make_mesh(AxisType.Explicit), CONFIGURATIONS["auto-extras"]()
    specs = {"a": P("x", "y"), "b": P("y", "x")}
    params = shard(random_tree(0, shapes=dict.fromkeys(specs, (8, 8))), mesh, specs)
    state = jax.device_get(optimizer.init(params))
    _, state = run(optimizer, params, [params], state)
    assert {name: x.sharding.spec for name, x in state.average.items()} == specs


@pytest.mark.parametrize("name", ["row-extras", "auto-extras"])
@pytest.mark.usefixtures("unoptimized")
def test_eager_updates_stop_compiling(name, mesh, caplog):
    optimizer, params = CONFIGURATIONS[name](), shard(PARAMS, mesh, LAYOUTS["2d"])
    state = shard(optimizer.init(PARAMS), mesh, P())
    with jax.set_mesh(mesh):
        for _ in range(3):
            _, state = optimizer.update(params, state, params)
        with jax.log_compiles():
            optimizer.update(params, state, params)
            jax.jit(lambda x: x + 1)(0)  # This one shows that the log is read.
    assert caplog.text.count("Compiling") == 1


@pytest.mark.compiles_long
def test_an_ensemble_along_an_explicit_axis(factory, optimizer):
    if "auto" in factory.func.__name__ and jax.__version_info__ < (0, 12):
        pytest.skip("On JAX 0.8, `select` raises under such a `vmap`.")

    def train(params):
        return run(optimizer, params, [params] * 2)[0]

    models, mesh = stack(GRADIENTS[:2]), make_mesh(AxisType.Explicit)
    specs = {name: P("x", "y") if p.ndim else P("x") for name, p in PARAMS.items()}
    ensemble = jax.jit(jax.vmap(train))
    with jax.set_mesh(mesh):
        actual = ensemble(shard(models, mesh, specs))
    assert_moved_alike(models, actual, ensemble(models))


def test_a_mesh_that_only_jit_knows_gathers_nothing(optimizer):
    shapes = [(4096, 2048), (72, 1200), (8, 300, 64)]
    params = [jax.ShapeDtypeStruct(shape, jnp.float16) for shape in shapes]
    split = jax.NamedSharding(make_mesh(), P(None, ("x", "y")))
    state, places = jax.eval_shape(optimizer.init, params), (split, None, split)
    step = make_step(optimizer)
    traffic = collectives(step, params, state, params, in_shardings=places)
    assert {name for name, _ in traffic} <= {"all-reduce"}


def on_two_meshes(tree, kind):
    line = jax.make_mesh((4,), ("z",), axis_types=(kind,))
    return {
        "bias": shard(tree["bias"], line, P("z")),
        "kernel": shard(tree["kernel"], make_mesh(kind), P("x", "y")),
    }


def test_leaves_on_two_automatic_meshes(optimizer):
    trees = [on_two_meshes(tree, AxisType.Auto) for tree in (PARAMS, *GRADIENTS[:2])]
    start, *gradients = jax.device_get(trees)
    actual, _ = run(optimizer, trees[0], trees[1:])
    assert_moved_alike(start, actual, run(optimizer, start, gradients)[0])


@pytest.mark.parametrize("name", ["global", "auto"])
def test_leaves_on_two_explicit_meshes_are_refused(name):
    with pytest.raises(ValueError, match=r"different meshes.*`optax.partition`"):
        CONFIGURATIONS[name]().init(on_two_meshes(PARAMS, AxisType.Explicit))


@pytest.mark.compiles_long
def test_nnx_metadata(optimizer, mesh):
    if flax.__version__ == "0.12.0" and mesh.explicit_axes:
        pytest.skip("This Flax cannot build a sharded layer on an explicit mesh.")

    def train(kernel_init):
        model = nnx.Linear(4, 8, kernel_init=kernel_init, rngs=nnx.Rngs(0))
        trainer = nnx.Optimizer(model, optimizer, wrt=nnx.Param)
        gradients = jax.tree.map(jnp.cos, nnx.state(model, nnx.Param))
        for _ in range(2):
            nnx.jit(nnx.Optimizer.update)(trainer, model, gradients)
        return model.kernel[...]

    initializer = nnx.initializers.lecun_normal()
    expected = train(initializer)
    with jax.set_mesh(mesh):
        actual = train(nnx.with_partitioning(initializer, ("x", "y")))
    assert actual.sharding.spec == P("x", "y")
    assert_close(actual, expected)


def test_linen_partition_spec(optimizer):
    initializer = linen.with_partitioning(linen.initializers.normal(), ("x", "y"))

    def create():
        model = linen.Dense(8, kernel_init=initializer)
        params = model.init(jax.random.key(0), jnp.ones((1, 4)))
        return params, optimizer.init(params)

    expected = make_step(optimizer)(*create(), create()[0])
    specs = linen.get_partition_spec(jax.eval_shape(create))
    with jax.set_mesh(make_mesh()):
        params, state = jax.jit(create, out_shardings=specs)()
        step = jax.jit(make_step(optimizer), out_shardings=specs)
        assert_close(step(params, state, params), expected)


@pytest.mark.compiles_long
def test_a_checkpoint_resumes_on_a_mesh_of_another_size(optimizer, tmp_path):
    def start(shape):
        with jax.set_mesh(mesh := make_mesh(AxisType.Explicit, shape)):
            params = shard(PARAMS, mesh, LAYOUTS["2d"])
            return params, jax.jit(optimizer.init)(params)

    def train(params, state, gradients):
        shardings = jax.tree.map(lambda p: p.sharding, params)
        gradients = [jax.device_put(g, shardings) for g in gradients]
        return run(optimizer, params, gradients, state)

    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", train(*start((2, 2)), GRADIENTS[:2]))
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "saved", start((1, 2)))
    assert_close(
        train(*restored, GRADIENTS[2:]), run(optimizer, PARAMS, GRADIENTS), 1e-4
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.vital
def test_exports_without_callbacks_doubles_or_cpu_tricks(optimizer, platform):
    dtypes = ["float32", "bfloat16", "float16"]
    params = {dtype: jnp.ones((300, 256), dtype) for dtype in dtypes}
    export = jax.export.export(jax.jit(make_step(optimizer)), platforms=[platform])
    module = export(params, optimizer.init(params), params).mlir_module()
    code = re.sub(r"loc\(.*", "", module)
    assert "rsqrt" in code
    assert not re.findall("custom_call|f64|optimization_barrier|complex", code)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.vital
@pytest.mark.compiles_long
def test_exports_for_a_mesh_without_barriers(optimizer, mesh, platform):
    """A barrier would make each gradient wait for all the others."""
    params = shard(PARAMS, mesh, LAYOUTS["2d"])
    export = jax.export.export(jax.jit(make_step(optimizer)), platforms=[platform])
    exported = export(params, optimizer.init(params), params)
    assert exported.nr_devices == 4
    assert "optimization_barrier" not in re.sub(r"loc\(.*", "", exported.mlir_module())


@pytest.mark.usefixtures("unoptimized")
def test_a_whole_step_adds_only_all_reduces():
    def loss(layers, x):
        for layer in layers:
            x = jnp.tanh(x @ layer)
        return jnp.mean(x**2)

    def count(optimizer):
        def step(params, state, x):
            return make_step(optimizer)(params, state, jax.grad(loss)(params, x))

        x = shard(jnp.ones((32, 32)), make_mesh(), P(("x", "y")))
        arguments = [x] * 4, optimizer.init([x] * 4), x
        found = collectives(step, *arguments, out_shardings=(x.sharding, None))
        return collections.Counter(name for name, _ in found)

    ours, adamw = count(CONFIGURATIONS["auto"]()), count(optax.adamw(1e-3))
    assert (ours - adamw).keys() == {"all-reduce"}


@pytest.mark.usefixtures("unoptimized")
@pytest.mark.slow
def test_large_bfloat16_matrices_are_whitened_as_on_one_device(mesh):
    shapes, specs = {"kernel": (256, 128)}, {"kernel": P("x", "y")}
    trees = random_gradients(4, jnp.bfloat16, shapes)
    params, *gradients = (shard(tree, mesh, specs) for tree in trees)
    optimizer = CONFIGURATIONS["whiten"]()
    _, expected = run(optimizer, trees[0], trees[1:])
    _, actual = run(optimizer, params, gradients)
    assert_close(*(x.arrays["kernel"].sketch for x in (actual, expected)), 1e-3)


@pytest.mark.vital
def test_carry_over_shards_as_init_does(optimizer, mesh):
    _, saved = run(optimizer, PARAMS, GRADIENTS[:1])
    params = shard(PARAMS, mesh, LAYOUTS["2d"])
    state = carry_over(saved, optimizer, params)
    chex.assert_trees_all_equal(*jax.device_get((state, saved)), strict=True)
    for x, fresh in zip(
        *map(jax.tree.leaves, (state, optimizer.init(params))), strict=True
    ):
        assert (x.sharding, jax.typeof(x)) == (fresh.sharding, jax.typeof(fresh))
