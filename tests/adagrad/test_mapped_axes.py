import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P
from jax.sharding import AxisType
from meshes import LAYOUTS, make_mesh, mapped, shard
from support import (
    GRANULARITIES,
    assert_close,
    first_step,
    make_step,
    random_gradients,
    random_tree,
    run,
    stack,
)

from adanorm_optax import adagrad_norm, scale_by_adagrad_norm
from testbed.collectives import collectives

pytestmark = pytest.mark.devices(4)

AXES = ("x", "y")
PARAMS = random_tree(0)
GRADIENTS = random_gradients()


def b_squared(gradients, axis_name="x"):
    return first_step(scale_by_adagrad_norm(axis_name=axis_name), gradients)[
        1
    ].b_squared


@pytest.mark.parametrize("axis_name", ["x", ("x", "y"), ["y", "x"]])
def test_a_replicated_leaf_counts_once(axis_name):
    total = mapped(lambda *g: b_squared(g, axis_name), (P("x"), P()), P())
    assert total(jnp.array([3.0, 4.0]), jnp.array([12.0])) == 169


def test_without_types_every_leaf_counts_as_a_shard():
    total = mapped(lambda *g: b_squared(g), (P("x"), P()), P(), check_vma=False)
    assert total(jnp.array([3.0, 4.0]), jnp.array([12.0])) == 313


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("granularity", ["global", "leaf", "coordinate"])
def test_shard_map_equals_one_device(granularity, layout):
    options = {"granularity": granularity, "momentum": 0.5, "weight_decay": 0.1}
    optimizer = adagrad_norm(axis_name=AXES, **options)

    def train(params, *gradients):
        step, start = make_step(optimizer), (params, optimizer.init(params))
        return jax.lax.scan(lambda c, g: (step(*c, g), ()), start, stack(gradients))[0][
            0
        ]

    actual = mapped(train, (LAYOUTS[layout],) * 4, LAYOUTS[layout])
    expected, _ = run(adagrad_norm(**options), PARAMS, GRADIENTS)
    assert_close(actual(PARAMS, *GRADIENTS), expected)


def test_whole_rows_under_shard_map():
    # Each shard of the kernel is 4 by 2, so its own longest axis is the wrong one.
    specs = LAYOUTS["full"]
    scale = scale_by_adagrad_norm(granularity="row", axis_name=AXES)
    state = scale.init(PARAMS)
    state_specs = type(state)(*[specs] * 2)
    update = mapped(scale.update, (specs, state_specs), (specs, state_specs))
    expected = first_step(scale_by_adagrad_norm(granularity="row"), PARAMS)
    assert_close(update(PARAMS, state), expected)


def test_split_rows_are_refused():
    scale = scale_by_adagrad_norm(granularity="row", axis_name="x")
    params = {"kernel": PARAMS["kernel"]}
    with pytest.raises(ValueError, match=r"whole rows.*updates\['kernel'\]"):
        mapped(scale.update, (P("x"), P()), (P("x"), P()))(params, scale.init(params))
    with pytest.raises(ValueError, match=r"whole rows.*params\['kernel'\]"):
        mapped(scale.init, P("x"), P())(params)
    with pytest.raises(ValueError, match="whole rows"):
        jax.pmap(lambda p: first_step(scale, p), "x")(stack([params] * 2))


@pytest.mark.parametrize("granularity", GRANULARITIES)
def test_pmap_sums_over_shards(granularity):
    whole = [jnp.arange(8.0), jnp.arange(4.0) - 2]
    optimizer = adagrad_norm(granularity=granularity, axis_name="x")
    shards = [x.reshape(4, -1) for x in whole]
    actual = jax.pmap(lambda g: first_step(optimizer, g)[0], "x")(shards)
    expected, _ = first_step(adagrad_norm(granularity=granularity), whole)
    assert_close([np.ravel(x) for x in jax.device_get(actual)], expected)


def test_data_parallel_pmap_needs_no_axis_name():
    def step(gradients):
        return first_step(adagrad_norm(), jax.lax.pmean(gradients, "x"))[0]

    actual = jax.pmap(step, "x")(jnp.array([[6.0, 0.0], [0.0, 8.0]]))
    assert_close(actual, np.array([[-0.6, -0.8]] * 2))


@pytest.mark.parametrize("granularity", ["global", "leaf"])
@pytest.mark.parametrize(
    ("kind", "layout"),
    [(AxisType.Auto, "full"), (AxisType.Explicit, "2d"), (AxisType.Manual, "2d")],
)
def test_one_all_reduce_serves_every_leaf(granularity, kind, layout):
    manual = kind == AxisType.Manual
    specs = [LAYOUTS[layout]] * 10
    params = shard([PARAMS] * 10, make_mesh(AxisType.Auto if manual else kind), specs)
    scale = scale_by_adagrad_norm(
        granularity=granularity, axis_name=AXES if manual else None
    )
    update = (
        mapped(scale.update, (specs, P()), (specs, P())) if manual else scale.update
    )
    [(name, shapes)] = collectives(update, params, scale.init(params))
    assert name == "all-reduce"
    assert set(shapes) <= ({()} if granularity == "global" else {(), (40,)})
