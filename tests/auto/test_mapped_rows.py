"""`auto_adagrad_norm` with `axis_name`."""

import jax
import jax.numpy as jnp
import optax
import pytest
from jax import P
from meshes import mapped
from support import (
    assert_close,
    assert_moved_alike,
    first_step,
    make_step,
    random_tree,
    stack,
)

from adanorm_optax import auto_adagrad_norm
from testbed.collectives import collectives

AXES = ("x", "y")
SHAPES = {"bias": (8,), "gain": (4,), "kernel": (64, 8), "whole": (6, 3)}
SPECS = {"bias": P(AXES), "gain": P(), "kernel": P(AXES), "whole": P()}
each_option = pytest.mark.parametrize(
    "options",
    [
        {"momentum": 0.9, "weight_decay": 0.1},
        pytest.param({"whiten": True}, marks=pytest.mark.slow),
    ],
    ids=str,
)
pytestmark = [pytest.mark.usefixtures("unoptimized"), pytest.mark.devices(4)]


def problem(shapes=SHAPES):
    """A start and a target, in which half of the kernel's rows are 30 times larger."""
    sizes = jnp.repeat(jnp.array([[1.0], [30.0]]), shapes["kernel"][0] // 2, 0)
    trees = (random_tree(seed, shapes=shapes) for seed in (0, 1))
    return [{**tree, "kernel": sizes * tree["kernel"]} for tree in trees]


def train(optimizer, params, target, state=None):
    def body(carry, _):
        return make_step(optimizer)(*carry, optax.tree.sub(carry[0], target)), None

    start = params, optimizer.init(params) if state is None else state
    return jax.lax.scan(body, start, length=16)[0][0]


def state_specs(state, split_lengths):
    """Splits whichever axis of an array has one of these lengths."""
    return jax.tree.map(
        lambda x: P(*(AXES if n in split_lengths else None for n in x.shape)), state
    )


@pytest.mark.slow
def test_equals_one_device_with_init_inside_where_only_vectors_are_split():
    start, target = problem()
    optimizer, specs = auto_adagrad_norm(axis_name=AXES), SPECS | {"kernel": P()}
    sharded = mapped(lambda *trees: train(optimizer, *trees), (specs, specs), specs)
    expected = train(auto_adagrad_norm(), start, target)
    assert_moved_alike(start, sharded(start, target), expected, 1e-3)


@each_option
@pytest.mark.compiles_long
def test_equals_one_device_with_init_outside(options):
    # A shard of the kernel is 16 by 24, so its own longest axis is the wrong one.
    start, target = problem({**SHAPES, "kernel": (64, 24)})
    optimizer = auto_adagrad_norm(axis_name=AXES, **options)
    state = optimizer.init(start)
    specs = SPECS, SPECS, state_specs(state, (8, 64))
    sharded = mapped(lambda *trees: train(optimizer, *trees), specs, SPECS)
    expected = train(auto_adagrad_norm(**options), start, target)
    assert_moved_alike(start, sharded(start, target, state), expected, 1e-3)
    traffic = collectives(sharded, start, target, state)
    assert {name for name, _ in traffic} == {"all-reduce"}


def test_pmap_equals_one_device():
    start, target = (tree["kernel"] for tree in problem())
    optimizer = auto_adagrad_norm(axis_name="x")
    shards = jax.tree.map(
        lambda x: x.reshape(4, 16, -1) if x.shape[:1] == (64,) else jnp.stack([x] * 4),
        (start, target, optimizer.init(start)),
    )
    actual = jax.device_get(jax.pmap(lambda *x: train(optimizer, *x), "x")(*shards))
    expected = train(auto_adagrad_norm(), start, target)
    assert_moved_alike(start, actual.reshape(64, 8), expected, 1e-3)


@pytest.mark.parametrize(
    ("spec", "split_lengths"), [(P(None, AXES), (8,)), (P(AXES), ())]
)
def test_split_rows_or_a_whole_state_are_refused(spec, split_lengths):
    params, optimizer = {"kernel": jnp.ones((64, 8))}, auto_adagrad_norm(axis_name=AXES)
    state = optimizer.init(params)
    specs = spec, state_specs(state, split_lengths)
    with pytest.raises(ValueError, match=r"`axis_name` needs whole rows.*'kernel'"):
        mapped(optimizer.update, (*specs, spec), specs)(params, state, params)


def test_an_unbound_axis_is_refused():
    params, optimizer = jnp.ones(2), auto_adagrad_norm(axis_name="x")
    with pytest.raises(ValueError, match="not inside a `shard_map`"):
        optimizer.update(params, optimizer.init(params), params)


@pytest.mark.slow
def test_copies_under_pmap_stay_equal():
    start, target = (tree["kernel"] for tree in problem())
    optimizer = auto_adagrad_norm(whiten=True, axis_name="x")
    copies = stack([(start, target, optimizer.init(start))] * 4)
    found = jax.device_get(jax.pmap(lambda *x: train(optimizer, *x), "x")(*copies))
    assert (found != start).all()
    assert (found == found[0]).all()


@pytest.mark.slow
def test_many_vectors_of_one_shape():
    optimizer, vectors = auto_adagrad_norm(axis_name=AXES), [jnp.arange(8.0) - 9] * 64
    update = mapped(lambda g: first_step(optimizer, g)[0], P(AXES), P(AXES))
    (expected,), _ = first_step(auto_adagrad_norm(), vectors[:1])
    assert_close(update(vectors), [expected] * 64)


@each_option
def test_one_row_a_shard(options):
    start, target = (random_tree(n, shapes={"kernel": (3, 3, 2, 4)}) for n in (0, 1))
    optimizer = auto_adagrad_norm(axis_name=AXES, **options)
    state, spec = optimizer.init(start), P(None, None, None, AXES)
    # A sketch's last axis numbers its directions.
    specs = jax.tree.map(lambda x: spec if x.shape[3:4] == (4,) else P(), state)
    sharded = mapped(lambda *trees: train(optimizer, *trees), (spec, spec, specs), spec)
    expected = train(auto_adagrad_norm(**options), start, target)
    assert_moved_alike(start, sharded(start, target, state), expected, 1e-3)


@pytest.mark.parametrize("shard", [(4, 8), (16, 8), (16, 2), (16, 1)])
@pytest.mark.parametrize("how", ["shard_map", "unchecked", "pmap"])
def test_init_inside_does_not_guess_which_axis_is_split(how, shard):
    """Shards of 16 by 8 could be those of 64 by 8, or of 16 by 32."""
    if how == "pmap":
        init, shape = jax.pmap(auto_adagrad_norm(axis_name="x").init, "x"), (4, *shard)
    else:
        init, shape = auto_adagrad_norm(axis_name=AXES).init, (shard[0], 4 * shard[1])
        init = mapped(init, P(None, AXES), P(), check_vma=how == "shard_map")
    with pytest.raises(ValueError, match=r"which axis of 'kernel'.*`init` outside"):
        init({"kernel": jnp.ones(shape)})


def test_shards_that_are_wider_than_long():
    start, target = (random_tree(n, shapes={"kernel": (16, 8)}) for n in (0, 1))
    optimizer = auto_adagrad_norm(axis_name=AXES)
    state = optimizer.init(start)
    specs = P(AXES), P(AXES), state_specs(state, (16,))
    sharded = mapped(lambda *trees: train(optimizer, *trees), specs, P(AXES))
    expected = train(auto_adagrad_norm(), start, target)
    assert_moved_alike(start, sharded(start, target, state), expected, 1e-3)


def test_a_split_table_is_refused():
    params, optimizer = jnp.ones(256), auto_adagrad_norm(axis_name=AXES)
    state = optimizer.init(params)
    specs = P(AXES), state_specs(state, (256,))
    with pytest.raises(ValueError, match=r"`state.table` is split.*`jax.P\(\)`"):
        mapped(optimizer.update, (*specs, P(AXES)), specs)(params, state, params)
