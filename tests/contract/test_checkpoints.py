"""Every configuration, saved and restored."""

import functools
import inspect
import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from configurations import CONFIGURATIONS, warmed_up
from flax import serialization
from released_runs import RUNS, RUNS_BY_FOLDER, descend, start
from support import assert_close, random_gradients, random_tree, run, stack

from adanorm_optax import auto_adagrad_norm, round_stochastically, step_size

SAVED = Path(__file__).parent / "saved_states"


def through_orbax(tree, target, directory):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(directory / "checkpoint", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(directory / "checkpoint", target)


def through_flax(tree, target, _):
    return serialization.from_bytes(target, serialization.to_bytes(tree))


@pytest.mark.parametrize("round_trip", [through_orbax, through_flax])
def test_a_resumed_run_is_bit_identical(optimizer, round_trip, tmp_path):
    def mixed(tree):
        return {**tree, "stack": tree["stack"].astype(jnp.bfloat16)}

    first, gradients = mixed(random_tree(0)), list(map(mixed, random_gradients(6)))
    halfway = run(optimizer, first, gradients[:3])
    params, state = round_trip(halfway, (first, optimizer.init(first)), tmp_path)
    resumed = run(optimizer, params, gradients[3:], state)
    chex.assert_trees_all_equal(resumed, run(optimizer, first, gradients), strict=True)


def released_states(kind):
    """Each released configuration's state after three steps. Never rewrite a file."""
    names = [path.stem for path in SAVED.glob("*.msgpack")]
    targets = {name: CONFIGURATIONS[name]().init(random_tree(0)) for name in names}
    if kind == "pickle":
        return pickle.loads((SAVED / "all.pickle").read_bytes())
    if kind == "orbax":
        with ocp.StandardCheckpointer() as checkpointer:
            return checkpointer.restore(SAVED / "all.orbax", targets)
    states = {}
    for name, target in targets.items():
        data = (SAVED / f"{name}.msgpack").read_bytes()
        states[name] = serialization.from_bytes(target, data)
        # `from_bytes` would drop what the target lacks.
        saved = jax.tree.leaves(serialization.msgpack_restore(data))
        assert len(jax.tree.leaves(states[name])) == len(saved)
    return states


@pytest.fixture(scope="module")
def released():
    return released_states("msgpack")


@pytest.mark.parametrize("kind", ["pickle", "orbax"])
def test_a_released_state_opens_from_every_format(released, kind):
    states = released_states(kind)
    assert jax.tree.structure(states) == jax.tree.structure(released)
    chex.assert_trees_all_equal(*jax.device_get((states, released)), strict=True)


@pytest.mark.parametrize("name", sorted(p.stem for p in SAVED.glob("*.msgpack")))
def test_a_released_state_carries_on(released, name):
    factory, state = CONFIGURATIONS[name], released[name]
    optimizer = inspect.unwrap(factory.func)(**factory.keywords)
    first, gradients = random_tree(0), random_gradients(5)
    params, fresh = run(optimizer, first, gradients[:3])
    chex.assert_trees_all_equal_shapes_and_dtypes(state, fresh)
    resumed, after = run(optimizer, params, gradients[3:4], state)
    expected, _ = run(optimizer, first, gradients[:4])
    if factory.func is warmed_up:  # The rule has changed, but the step carries on.
        assert step_size(after) == pytest.approx(5 * state.estimate.distance)
    else:
        assert_close((state, resumed), (fresh, expected))


def assert_goes_the_same_way(updates, released, tolerance):
    """An upgrade keeps the direction, and its length to within a quarter."""
    ratio = optax.tree.norm(updates) / optax.tree.norm(released)
    assert ratio == pytest.approx(1, abs=0.25)
    assert_close(updates, optax.tree.scale(ratio, released), tolerance)


@pytest.mark.slow
def test_a_state_of_format_2_opens():
    """The file has three steps of this chain, and the update that came next."""
    optimizer = optax.chain(auto_adagrad_norm(whiten=True), round_stochastically())
    first, gradients = random_tree(0), random_gradients(4)
    like = {"params": first, "state": optimizer.init(first), "updates": first}
    saved = serialization.from_bytes(like, (SAVED / "runs/whiten.msgpack").read_bytes())
    chex.assert_trees_all_equal_shapes_and_dtypes(saved, like)
    updates, _ = jax.jit(optimizer.update)(
        gradients[3], saved["state"], saved["params"]
    )
    assert_goes_the_same_way(updates, saved["updates"], 1e-3)


@functools.cache
def released_run(folder, name):
    run = RUNS_BY_FOLDER[folder][name]
    params = start(run.dtype)
    state = jax.eval_shape(run.optimizer.init, params)
    data = (SAVED / folder / f"{name}.msgpack").read_bytes()
    like = {"params": params, "state": state, "sizes": None, "updates": params}
    saved = serialization.from_bytes(like, data)
    chex.assert_trees_all_equal_shapes_and_dtypes(saved["state"], state)
    stored = serialization.msgpack_restore(data)["state"]
    assert len(jax.tree.leaves(state)) == len(jax.tree.leaves(stored))
    return saved


@pytest.mark.parametrize("folder", RUNS_BY_FOLDER)
@pytest.mark.parametrize("kind", ["pickle", "orbax"])
def test_a_released_run_opens_from_every_format(kind, folder):
    expected = {n: released_run(folder, n)["state"] for n in RUNS_BY_FOLDER[folder]}
    directory = SAVED / folder
    if kind == "pickle":
        states = pickle.loads((directory / "all.pickle").read_bytes())
    else:
        with ocp.StandardCheckpointer() as checkpointer:
            target = jax.tree.map(jnp.zeros_like, expected)
            states = checkpointer.restore(directory / "all.orbax", target)
    chex.assert_trees_all_equal(jax.device_get(states), expected, strict=True)


def each_run(names, quick):
    return pytest.mark.parametrize(
        "name",
        [pytest.param(n, marks=() if n in quick else pytest.mark.slow) for n in names],
    )


@each_run(RUNS_BY_FOLDER["format-3"], quick=["auto-extras", "auto-at-rest"])
def test_a_run_saved_in_format_3_carries_on(name):
    run, saved = RUNS_BY_FOLDER["format-3"][name], released_run("format-3", name)
    _, (sizes, updates) = descend(run, saved["params"], saved["state"], run.steps, 20)
    first = jax.tree.map(lambda x: x[0], updates)
    if run.dtype == "float32":
        assert_close(first, saved["updates"], 1e-4)
    else:  # The same draws round nearly every weight to the same neighbour.
        assert np.mean(first["wide"] == saved["updates"]["wide"]) > 0.99
    sizes, released = (jax.tree.leaves(x)[0] for x in (sizes, saved["sizes"]))
    if name == "auto-at-rest":  # A damping below the floor rises by 1% a step.
        released = released[0] * 1.01 ** np.arange(20)
    # That release let the damping recover on a stair, by 0.2% a step here.
    np.testing.assert_allclose(sizes, released, 0.1 if name == "auto-stairs" else 1e-2)


@each_run(RUNS_BY_FOLDER["format-3-late"], quick=["auto"])
def test_a_run_saved_after_5000_updates_carries_on(name):
    run = RUNS_BY_FOLDER["format-3-late"][name]
    saved = released_run("format-3-late", name)
    _, (sizes, updates) = descend(run, saved["params"], saved["state"], run.steps, 20)
    np.testing.assert_allclose(sizes[0], saved["sizes"][0], rtol=1e-6)
    np.testing.assert_allclose(sizes, saved["sizes"], rtol=1e-2)
    # The limit on a column has opened, so only the direction is the same.
    found, released = updates["wide"][0], saved["updates"]["wide"]
    assert optax.cosine_similarity(found.ravel(), released.ravel()) > 0.99


def test_the_papers_optimizer_carries_on_exactly():
    run, saved = RUNS["leaf-schedules"], released_run("format-2", "leaf-schedules")
    _, (sizes, updates) = descend(run, saved["params"], saved["state"], run.steps, 20)
    assert_close(jax.tree.leaves(sizes), jax.tree.leaves(saved["sizes"]), 1e-6)
    assert_close(jax.tree.map(lambda x: x[0], updates), saved["updates"], 1e-6)


@each_run(sorted(RUNS.keys() - {"leaf-schedules"}), ["auto-early", "whiten-extras"])
@pytest.mark.compiles_long
def test_a_run_saved_in_format_2_carries_on(name):
    run, saved = RUNS[name], released_run("format-2", name)
    _, (sizes, updates) = descend(run, saved["params"], saved["state"], run.steps, 20)
    expected = saved["sizes"]
    np.testing.assert_allclose(sizes[0], expected[0], rtol=1e-4)
    if run.steps > 100:  # Before that, each rule's step is still finding its size.
        np.testing.assert_allclose(sizes, expected, rtol=0.25)
        # The moments, the momentum and the sketch are at work in the next update.
        found, released = (
            x.astype("float32") for x in (updates["wide"][0], saved["updates"]["wide"])
        )
        if run.dtype == "float32":
            assert_goes_the_same_way(found, released, 1e-2)
        else:  # The same draws round nearly every weight to the same neighbour.
            assert np.mean(found == released) > 0.9


@pytest.mark.parametrize("passes_params", [True, False])
@pytest.mark.compiles_long
def test_a_run_saved_in_format_1_carries_on(passes_params):
    """The file has 300 steps on this noisy bowl, and the next 100 step sizes."""
    optimizer = auto_adagrad_norm(optax.linear_schedule(1, 0, 600))
    target = random_tree(1)
    like = {"params": target, "state": optimizer.init(target), "sizes": np.zeros(100)}
    saved = serialization.from_bytes(like, (SAVED / "runs/auto.msgpack").read_bytes())

    def body(carry, noise):
        params, state = carry
        gradient = jax.tree.map(lambda p, t, n: p - t + n, params, target, noise)
        seen = params if passes_params else None
        updates, state = optimizer.update(gradient, state, seen)
        return (optax.apply_updates(params, updates), state), step_size(state)

    noise = stack(random_gradients(401)[301:])
    (params, _), sizes = jax.lax.scan(body, (saved["params"], saved["state"]), noise)
    np.testing.assert_allclose(sizes[0], saved["sizes"][0], rtol=1e-3)
    np.testing.assert_allclose(sizes, saved["sizes"], rtol=0.25)
    assert optax.tree.norm(optax.tree.sub(params, target), "inf") < 1


def test_an_array_without_a_gradient_is_upgraded_with_the_others():
    saved, optimizer = released_run("format-2", "auto"), RUNS["auto"].optimizer
    gradients = {**saved["params"], "wide": None}
    _, state = jax.jit(optimizer.update)(gradients, saved["state"], saved["params"])
    before, after = saved["state"].leaves[-1], state.leaves[-1]
    chex.assert_trees_all_equal(after.moments, before.moments)
    assert before.mean_gradient.all()
    assert not after.mean_gradient.any()


@pytest.mark.vital
def test_a_state_that_was_cast_to_16_bits_is_refused(optimizer):
    params = random_tree(0)
    state = jax.eval_shape(optimizer.init, params)

    def update(state):
        narrow = jax.tree.map(
            lambda x: x.astype("bfloat16") if x.dtype == "float32" else x, state
        )
        return optimizer.update(params, narrow, params)

    with pytest.raises(ValueError, match=r"`state.*is bfloat16.*start afresh"):
        jax.eval_shape(update, state)


@pytest.mark.usefixtures("unoptimized")
def test_no_pick_is_read_beyond_the_end_of_its_row():
    """A cast to bfloat16 and back rounds the pick 599 up to 600."""
    optimizer, shapes = auto_adagrad_norm(), {"kernel": (700, 600)}
    gradients = random_gradients(2, shapes=shapes)
    params, state = run(optimizer, random_tree(0, shapes=shapes), gradients[:1])

    def resumed_with(pick):
        (leaf,) = state.leaves
        leaves = (leaf._replace(picks=jnp.full_like(leaf.picks, pick)),)
        return run(optimizer, params, gradients[1:], state._replace(leaves=leaves))

    for pick in (600, 2**31):
        chex.assert_trees_all_equal(resumed_with(pick), resumed_with(599))
