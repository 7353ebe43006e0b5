"""The states that releases saved. Never rewrite one of their files."""

import functools
import inspect
import pickle
from pathlib import Path

import chex
import flax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from configurations import CONFIGURATIONS, warmed_up
from flax import nnx, serialization
from released_runs import (
    GUARDED,
    RUNS,
    RUNS_BY_FOLDER,
    descend,
    descend_with_nnx,
    nnx_pair,
)
from support import assert_close, random_gradients, random_tree, run, stack

from adanorm_optax import (
    adagrad_norm,
    auto_adagrad_norm,
    carry_over,
    metrics,
    round_stochastically,
    step_size,
)

pytestmark = pytest.mark.usefixtures("unoptimized")

SAVED = Path(__file__).parents[1] / "contract" / "saved_states"
FIRST_RELEASE = sorted(path.stem for path in SAVED.glob("*.msgpack"))
LAST_FOLDERS = ["format-3-after-200", "format-3-after-5000"]


@functools.cache
def restored(name):
    """As each library gives it without a target."""
    path = SAVED / name
    if path.suffix == ".msgpack":
        return serialization.msgpack_restore(path.read_bytes())
    if path.suffix == ".pickle":
        return pickle.loads(path.read_bytes())
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(path)


def first_optimizer(name):
    factory = CONFIGURATIONS[name]
    return inspect.unwrap(factory.func)(**factory.keywords)


def carried(folder, name):
    run, saved = RUNS_BY_FOLDER[folder][name], restored(f"{folder}/{name}.msgpack")
    return carry_over(saved["state"], run.optimizer, saved["params"])


def resumed(folder, name):
    """The file, and the next 20 step sizes and the next update of today's code."""
    run, saved = RUNS_BY_FOLDER[folder][name], restored(f"{folder}/{name}.msgpack")
    state = carried(folder, name)
    _, (sizes, updates) = descend(run, saved["params"], state, run.steps, 20)
    return saved, sizes, jax.tree.map(lambda x: x[0], updates)


def next_step_size(folder, name):
    """The released one, with the model's floor on the scalar's magnitude, not 0.25."""
    saved = restored(f"{folder}/{name}.msgpack")
    measured = optax.tree.get(carried(folder, name), "weight_rms")
    if not measured.any():  # The first update has no floor.
        return saved["sizes"][0]
    sizes = [x.size for _, x in sorted(saved["params"].items())]
    mean = np.exp(np.average(np.log(np.float64(measured)), weights=sizes))
    magnitude = max(float(measured[sizes.index(1)]), mean)
    return saved["sizes"][0] * min(magnitude / 0.25, 1) ** (1 / sum(sizes))


def each_run(folders, quick, but=()):
    return pytest.mark.parametrize(
        ("folder", "name"),
        [
            pytest.param(folder, name, marks=() if is_quick else pytest.mark.slow)
            for folder in folders
            for name in sorted(RUNS_BY_FOLDER[folder].keys() - set(but))
            for is_quick in [f"{folder}/{name}" in quick]
        ],
    )


@pytest.mark.parametrize("kind", ["pickle", "orbax"])
def test_the_first_release_opens_from_every_format(kind):
    for name in FIRST_RELEASE:
        saved = restored(f"all.{kind}")[name], restored(f"{name}.msgpack")
        states = [carry_over(x, first_optimizer(name), random_tree(0)) for x in saved]
        chex.assert_trees_all_equal(*states, strict=True)


@pytest.mark.parametrize("folder", RUNS_BY_FOLDER)
@pytest.mark.parametrize("kind", ["pickle", "orbax"])
@pytest.mark.compiles_long
def test_a_released_run_opens_from_every_format(kind, folder):
    for name, released in RUNS_BY_FOLDER[folder].items():
        params = restored(f"{folder}/{name}.msgpack")["params"]
        saved = restored(f"{folder}/all.{kind}")[name]
        state = carry_over(saved, released.optimizer, params)
        chex.assert_trees_all_equal(state, carried(folder, name), strict=True)


@pytest.mark.parametrize("name", RUNS_BY_FOLDER[LAST_FOLDERS[0]])
def test_a_restore_with_a_target_is_right_or_fails(name):
    folder = LAST_FOLDERS[0]
    optimizer = RUNS_BY_FOLDER[folder][name].optimizer
    saved = restored(f"{folder}/{name}.msgpack")
    params, unpickled = saved["params"], restored(f"{folder}/all.pickle")[name]
    target = optimizer.init(params)
    if name in ("global", "coordinate"):
        for state in (serialization.from_state_dict(target, saved["state"]), unpickled):
            chex.assert_trees_all_equal(state, carried(folder, name))
    else:
        with pytest.raises(ValueError, match="do not match"):
            serialization.from_state_dict(target, saved["state"])
        with pytest.raises(ValueError, match="carry_over"):
            jax.eval_shape(optimizer.update, params, unpickled, params)


@pytest.mark.parametrize("name", RUNS_BY_FOLDER["format-4"])
def test_format_4_restores_with_a_target_where_it_has_not_changed(name):
    saved = restored(f"format-4/{name}.msgpack")
    optimizer, params = RUNS_BY_FOLDER["format-4"][name].optimizer, saved["params"]
    target = optimizer.init(params)
    if name in ("leaf", "row"):
        state = serialization.from_state_dict(target, saved["state"])
        chex.assert_trees_all_equal_shapes_and_dtypes(state, target)
        chex.assert_trees_all_equal(state, carried("format-4", name))
        return
    with pytest.raises(ValueError, match="do not match"):
        serialization.from_state_dict(target, saved["state"])
    unpickled = restored("format-4/all.pickle")[name]
    with pytest.raises(ValueError, match="carry_over"):
        jax.eval_shape(optimizer.update, params, unpickled, params)


@each_run(["format-5"], ["format-5/guarded"])
def test_todays_format_restores_with_a_target_and_carries_on(folder, name):
    saved, sizes, updates = resumed(folder, name)
    released = RUNS_BY_FOLDER[folder][name]
    target = released.optimizer.init(saved["params"])
    state = serialization.from_state_dict(target, saved["state"])
    chex.assert_trees_all_equal_shapes_and_dtypes(state, target)
    chex.assert_trees_all_equal(state, carried(folder, name))
    np.testing.assert_allclose(sizes, saved["sizes"], 1e-3)
    if released.dtype == "float32":
        assert_close(updates, saved["updates"], 1e-4)
    else:  # The same draws round nearly every weight to the same neighbour.
        assert np.mean(updates["wide"] == saved["updates"]["wide"]) > 0.99


def test_an_old_tuple_does_not_pass_for_the_state_of_numbered_layers():
    saved = restored("leaf.msgpack")
    target = adagrad_norm(granularity="leaf").init(dict.fromkeys("0123", jnp.ones(2)))
    with pytest.raises(ValueError, match="do not match"):
        serialization.from_state_dict(target, saved)


@pytest.mark.parametrize("name", FIRST_RELEASE)
def test_the_first_release_carries_on(name):
    """Each file has a configuration's state after three steps."""
    optimizer, saved = first_optimizer(name), restored(f"{name}.msgpack")
    first, gradients = random_tree(0), random_gradients(5)
    params, fresh = run(optimizer, first, gradients[:3])
    state = carry_over(saved, optimizer, params)
    moved, after = run(optimizer, params, gradients[3:4], state)
    if CONFIGURATIONS[name].func is warmed_up:  # The rule differs, but not the step.
        assert step_size(after, 1.0) == pytest.approx(5 * saved["estimate"]["distance"])
    else:
        assert_close((state, moved), (fresh, run(optimizer, first, gradients[:4])[0]))


@pytest.mark.compiles_long
def test_a_run_saved_in_format_1_carries_on():
    """The file has 300 steps on this noisy bowl, and the next 100 step sizes."""
    optimizer = auto_adagrad_norm(optax.linear_schedule(1, 0, 600))
    target, saved = random_tree(1), restored("runs/auto.msgpack")

    def body(carry, noise):
        params, state = carry
        gradient = jax.tree.map(lambda p, t, n: p - t + n, params, target, noise)
        updates, state = optimizer.update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), step_size(state, 1.0)

    start = saved["params"], carry_over(saved["state"], optimizer, saved["params"])
    (params, state), sizes = jax.lax.scan(
        body, start, stack(random_gradients(401)[301:])
    )
    np.testing.assert_allclose(sizes[0], saved["sizes"][0], rtol=1e-3)
    # That step is above the longest of today's rule, which takes over.
    longest = 0.22 / np.sqrt(1 + 399 / 1000) * metrics(state)["weight_magnitude"]
    assert sizes[-1] == pytest.approx(float(longest), rel=0.03)
    assert longest < saved["sizes"][-1]
    assert optax.tree.norm(optax.tree.sub(params, target), "inf") < 1


def assert_goes_the_same_way(update, released, tolerance):
    """The array keeps its direction. Its magnitude has been measured anew."""
    ratio = optax.tree.norm(update) / optax.tree.norm(released)
    assert_close(update, ratio * released, tolerance)
    return ratio


@pytest.mark.slow
def test_a_whitened_state_of_format_2_opens():
    """The file has three steps of this chain, and the update that came next."""
    optimizer = optax.chain(auto_adagrad_norm(whiten=True), round_stochastically())
    saved = restored("runs/whiten.msgpack")
    state = carry_over(saved["state"], optimizer, saved["params"])
    updates, _ = jax.jit(optimizer.update)(
        random_gradients(4)[3], state, saved["params"]
    )
    for name, update in updates.items():
        assert_goes_the_same_way(update, saved["updates"][name], 1e-3)
    ratio = optax.tree.norm(updates) / optax.tree.norm(saved["updates"])
    assert ratio == pytest.approx(1, abs=0.25)


@each_run(["format-2"], ["format-2/whiten-extras"], but=["leaf-schedules"])
def test_a_run_saved_in_format_2_carries_on(folder, name):
    saved, sizes, updates = resumed(folder, name)
    np.testing.assert_allclose(sizes[0], next_step_size(folder, name), rtol=1e-4)
    if RUNS[name].steps > 100:  # Before that, each rule's step is finding its size.
        np.testing.assert_allclose(sizes, saved["sizes"], rtol=0.25)
        # The moments, the momentum and the sketch are at work in the next update.
        found, released = (
            x["wide"].astype("float32") for x in (updates, saved["updates"])
        )
        if RUNS[name].dtype == "float32":
            ratio = assert_goes_the_same_way(found, released, 1e-2)
            assert ratio == pytest.approx(1, abs=0.25)
        else:  # The same draws round nearly every weight to the same neighbour.
            assert np.mean(found == released) > 0.9


PAPERS = ["global", "leaf", "row", "coordinate", "leaf-schedules"]
OUT_OF_RANGE = ["auto-no-params", "auto-at-rest"]


@each_run(
    ["format-3", *LAST_FOLDERS, "format-4"],
    ["format-3/auto-extras", "format-3-after-5000/guarded"],
    but=[*PAPERS, *OUT_OF_RANGE, "auto-unused"],
)
def test_a_run_saved_in_format_3_or_4_carries_on(folder, name):
    saved, sizes, updates = resumed(folder, name)
    if RUNS_BY_FOLDER[folder][name].dtype == "float32":
        # A scalar used to count as 0.25 at least, and now has the model's floor.
        released = dict(saved["updates"])
        assert 0.25 < updates.pop("scale") / released.pop("scale") < 1 + 1e-4
        assert_close(updates, released, 1e-4)
    else:  # The same draws round nearly every weight to the same neighbour.
        assert np.mean(updates["wide"] == saved["updates"]["wide"]) > 0.99
    np.testing.assert_allclose(sizes[0], saved["sizes"][0], 1e-3)
    if name == "auto-early":  # Each rule's step is still finding its size.
        return
    # The first release of this format let the damping recover on a stair.
    np.testing.assert_allclose(sizes, saved["sizes"], 0.1 if "stairs" in name else 1e-2)


def test_an_unused_state_is_a_fresh_one():
    folder = "format-3"
    params = restored(f"{folder}/auto-unused.msgpack")["params"]
    fresh = RUNS["auto-unused"].optimizer.init(params)
    chex.assert_trees_all_equal(carried(folder, "auto-unused"), fresh, strict=True)


@each_run(["format-3-late"], [], but=OUT_OF_RANGE)
def test_a_run_from_before_there_was_an_age_carries_on(folder, name):
    saved, sizes, updates = resumed(folder, name)
    np.testing.assert_allclose(sizes[0], next_step_size(folder, name), rtol=1e-6)
    np.testing.assert_allclose(sizes, saved["sizes"], rtol=1e-2)
    # The limit on a column has opened, so only the direction is the same.
    found, released = updates["wide"], saved["updates"]["wide"]
    assert optax.cosine_similarity(found.ravel(), released.ravel()) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "name"),
    [("format-3", x) for x in OUT_OF_RANGE] + [("format-3-late", "auto-no-params")],
)
def test_a_run_that_todays_rule_would_not_reach_carries_on(folder, name):
    saved, sizes, updates = resumed(folder, name)
    np.testing.assert_allclose(sizes[0], saved["sizes"][0], rtol=1e-2)
    np.testing.assert_allclose(sizes, saved["sizes"][0], rtol=0.25)
    if name != "auto-at-rest":  # Its gradients are 0.
        found, released = updates["wide"], saved["updates"]["wide"]
        assert optax.cosine_similarity(found.ravel(), released.ravel()) > 0.99


@pytest.mark.parametrize(
    ("folder", "name"),
    [(f, n) for f, runs in RUNS_BY_FOLDER.items() for n in PAPERS if n in runs],
)
def test_the_papers_optimizer_carries_on_exactly(folder, name):
    saved, sizes, updates = resumed(folder, name)
    released = jax.tree.leaves(
        saved["sizes"]
    )  # Some files have only the first array's.
    assert_close(jax.tree.leaves(sizes)[: len(released)], released, 1e-6)
    assert_close(updates, saved["updates"], 1e-6)


def test_the_guard_keeps_its_counts():
    params = restored(f"{LAST_FOLDERS[0]}/guarded.msgpack")["params"]
    found = metrics(carried(LAST_FOLDERS[0], "guarded")[0], params=params)
    assert {name: int(x) for name, x in found.items() if x} == {
        "bad_updates": 1,
        "bad_updates/stack": 1,
        "last_bad_update": 151,
        "last_bad_update/stack": 151,
    }


@pytest.mark.parametrize("steps", [200, pytest.param(5000, marks=pytest.mark.slow)])
@pytest.mark.compiles_long
def test_an_nnx_optimizer_opens_from_every_format(steps):
    folder, (model, optimizer) = f"format-3-after-{steps}", nnx_pair()
    saved, params = restored(f"{folder}/nnx.msgpack"), nnx.state(model, nnx.Param)
    nnx.replace_by_pure_dict(params, saved["params"])
    nnx.update(model, params)
    state = carry_over(saved["optimizer"], GUARDED, params)
    # The pickle has the variables of a later Flax, which 0.12.0 itself cannot load.
    for kind in ["orbax"] if flax.__version__ == "0.12.0" else ["orbax", "pickle"]:
        other = carry_over(restored(f"{folder}/nnx.{kind}"), GUARDED, params)
        chex.assert_trees_all_equal(other, state, strict=True)
    # The old guard shows the order, which Orbax's string keys have lost.
    as_strings = carry_over(saved["optimizer"], GUARDED, saved["params"])
    chex.assert_trees_all_equal(as_strings[1].arrays, state[1].arrays)

    nnx.update(optimizer.opt_state, nnx.state(state))
    sizes = descend_with_nnx(model, optimizer, steps, 20)
    np.testing.assert_allclose(sizes[:2], saved["sizes"][:2], rtol=1e-3)
    if steps > 200:  # Until then the estimate rises, in each rule at its own pace.
        np.testing.assert_allclose(sizes, saved["sizes"], rtol=1e-2)


@pytest.mark.parametrize("name", ["leaf", "row", "auto", "guarded"])
def test_a_state_without_names_follows_a_renamed_and_a_grown_array(name):
    folder = LAST_FOLDERS[0]
    optimizer = RUNS_BY_FOLDER[folder][name].optimizer
    saved = restored(f"{folder}/{name}.msgpack")
    params = dict(saved["params"])
    params["a"] = {"b": jnp.pad(params.pop("wide"), [(0, 0), (0, 10)])}
    rename = {"wide": "a/b"}
    state = carry_over(saved["state"], optimizer, params, rename=rename)
    twice = carry_over(carried(folder, name), optimizer, params, rename=rename)
    if name in ("leaf", "row"):
        chex.assert_trees_all_equal(state, twice)
    else:
        assert_close(metrics(state), metrics(twice))
    if name != "leaf":  # Its scalars have no shape to check.
        with pytest.raises(ValueError, match=r"no names.*`rename`"):
            carry_over(saved["state"], optimizer, params)
    with pytest.raises(ValueError, match=r"4 arrays, not 5.*twice"):
        carry_over(saved["state"], optimizer, saved["params"] | {"new": jnp.ones(2)})


def test_a_format_that_lacks_the_magnitudes_needs_the_weights():
    saved = restored("format-2/auto.msgpack")
    shapes = jax.eval_shape(lambda: saved["params"])
    with pytest.raises(ValueError, match="`params` has only shapes"):
        carry_over(saved["state"], RUNS["auto"].optimizer, shapes)
