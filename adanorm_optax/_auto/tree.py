"""Matching each gradient with its state, and updating them all."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from adanorm_optax._auto.leaf import Job, Leaf, finish, move, skip_leaf, update_leaf
from adanorm_optax._auto.record import Report, record
from adanorm_optax._auto.state import (
    AutoAdaGradNormState,
    LeafState,
    WhitenedLeafState,
    checked_layout,
)
from adanorm_optax._auto.step_rule import Shared
from adanorm_optax._core import batches, checks, mesh
from adanorm_optax._core.trees import slots_in_tuple

MOST_ROWS_IN_A_BATCH = 2**14


def update_tree(
    gradients: Any,
    state: AutoAdaGradNormState,
    params: Any,
    decays: dict[jax.tree_util.KeyPath, Any],
    shared: Shared,
    axes: mesh.Axes,
) -> tuple[Any, AutoAdaGradNormState, Report]:
    """The updates, the state with new `leaves` and `average`, and the evidence."""
    structure: Any
    named_gradients, structure = jax.tree.flatten_with_path(gradients)
    states = list(state.leaves) if isinstance(state.leaves, tuple) else []
    slots = slots_in_tuple(gradients, params, len(states))
    weights = dict(jax.tree.leaves_with_path(params))
    averages = dict(jax.tree.leaves_with_path(state.average))
    plain, sketches = _unwrap(states)
    jobs = []
    for (path, gradient), slot in zip(named_gradients, slots, strict=True):
        name = checks.describe(path)
        layout = checked_layout(gradient, plain[slot], axes, name, slot)
        leaf = Leaf(gradient, plain[slot], averages.get(path), sketches[slot])
        jobs.append(Job(leaf, weights.get(path), decays.get(path), layout))

    results, report = _run(jobs, shared)
    for (path, _), slot, leaf in zip(named_gradients, slots, results, strict=True):
        # The size never changes, so it need not be cut from a batch.
        plain[slot] = leaf.state._replace(scale=plain[slot].scale)
        averages[path], sketches[slot] = leaf.average, leaf.sketch
    for slot in set(range(len(states))) - set(slots):
        plain[slot] = skip_leaf(plain[slot], shared)
    is_whitened = isinstance(states[0], WhitenedLeafState)
    state = state._replace(
        leaves=tuple(map(WhitenedLeafState, plain, sketches) if is_whitened else plain),
        average=jax.tree.map_with_path(lambda path, _: averages[path], state.average),
    )
    return structure.unflatten(leaf.values for leaf in results), state, report


def _unwrap(states: list[Any]) -> tuple[list[LeafState], list[Any]]:
    pairs = [s if isinstance(s, WhitenedLeafState) else (s, None) for s in states]
    return [plain for plain, _ in pairs], [sketch for _, sketch in pairs]


def _run(jobs: list[Job], shared: Shared) -> tuple[list[Leaf], Report]:
    """Small arrays of one shape share all their work, and larger ones step 5."""
    done: dict[int, Leaf] = {}
    moved, reports = {}, []
    for batch in batches.alike(dict(enumerate(jobs)), batches.SMALL):
        leaf = jobs[batch[0]].leaf
        if len(batch) == 1 and not batches.is_on_mesh(leaf.values):
            moved[batch[0]] = move(jobs[batch[0]], shared)
            continue
        update = mesh.with_automatic_axes(
            functools.partial(batches.map_batch, update_leaf),
            leaf.values,
            ([leaf], Report(shared.rate, shared.rate, shared.rate)),
        )
        leaves, report = update([jobs[index] for index in batch], shared)
        done.update(zip(batch, leaves, strict=True))
        reports.append(report)

    seen = {index: leaf.observation for index, leaf in moved.items()}
    for batch in batches.alike(seen, MOST_ROWS_IN_A_BATCH):
        records, report = batches.map_batch(record, [seen[i] for i in batch], shared)
        for index, recorded in zip(batch, records, strict=True):
            done[index] = finish(moved[index], recorded)
        reports.append(report)
    report = jax.tree.map(lambda *parts: jnp.concatenate(parts), *reports)
    return [done[index] for index in range(len(jobs))], report
