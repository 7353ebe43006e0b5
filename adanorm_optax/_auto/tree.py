"""Matching each gradient with its state, and updating them all."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.leaf import Leaf, Shared, skip_leaf, update_leaf
from adanorm_optax._auto.state import (
    AutoAdaGradNormState,
    LeafState,
    WhitenedLeafState,
    checked_layout,
)
from adanorm_optax._core import checks, mesh
from adanorm_optax._core.batches import batch_indices, is_small
from adanorm_optax._core.trees import slots_in_tuple


class Report(NamedTuple):
    """One entry for each array that had a gradient."""

    sums: jax.Array  # The stacked fields of `Evidence`.
    sizes: jax.Array
    layouts: list[Layout]


class _Job(NamedTuple):
    leaf: Leaf
    param: Any
    decay: Any
    layout: Layout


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
        jobs.append(_Job(leaf, weights.get(path), decays.get(path), layout))

    results: dict[int, Leaf] = {}
    sums, sizes, layouts = [], [], []
    for batch in batch_indices([_kind(job) for job in jobs]):
        leaves, own_sums, own_sizes = _run([jobs[index] for index in batch], shared)
        results.update(zip(batch, leaves, strict=True))
        sums.append(own_sums)
        sizes.append(own_sizes)
        layouts += [jobs[index].layout for index in batch]

    for index, slot in enumerate(slots):
        path, _ = named_gradients[index]
        _, plain[slot], averages[path], sketches[slot] = results[index]
    for slot in set(range(len(states))) - set(slots):
        plain[slot] = skip_leaf(plain[slot], shared)
    is_whitened = isinstance(states[0], WhitenedLeafState)
    state = state._replace(
        leaves=tuple(map(WhitenedLeafState, plain, sketches) if is_whitened else plain),
        average=jax.tree.map_with_path(lambda path, _: averages[path], state.average),
    )
    updates = structure.unflatten(results[index].values for index in range(len(jobs)))
    return (
        updates,
        state,
        Report(jnp.concatenate(sums), jnp.concatenate(sizes), layouts),
    )


def _unwrap(states: list[Any]) -> tuple[list[LeafState], list[Any]]:
    pairs = [s if isinstance(s, WhitenedLeafState) else (s, None) for s in states]
    return [plain for plain, _ in pairs], [sketch for _, sketch in pairs]


def _kind(job: _Job) -> Hashable | None:
    """What small arrays must have in common to be updated as one batch."""
    if not is_small(job.leaf.values):
        return None
    arrays, structure = jax.tree.flatten(job)
    return structure, tuple(map(jax.typeof, arrays))


def _run(jobs: list[_Job], shared: Shared) -> tuple[list[Leaf], jax.Array, jax.Array]:
    """The jobs' results, and their stacked sums and sizes."""
    leaf, param, decay, layout = jobs[0]
    if len(jobs) == 1:
        update = mesh.with_automatic_axes(update_leaf, leaf.values, (leaf, 0.0))
        leaf, sums = update(leaf, param, decay, shared, layout)
        return [leaf], jax.lax.psum(sums, layout.split)[None], leaf.state.scale[None]
    return _run_batch([(job.leaf, job.param) for job in jobs], decay, shared, layout)


@jax.jit
def _run_batch(
    pairs: list[tuple[Leaf, Any]], decay: Any, shared: Shared, layout: Layout
) -> tuple[list[Leaf], jax.Array, jax.Array]:
    stacked = jax.tree.map(lambda *arrays: jnp.stack(arrays), *pairs)
    stacked = jax.lax.optimization_barrier(stacked)
    leaf, sums = jax.vmap(lambda *pair: update_leaf(*pair, decay, shared, layout))(
        *stacked
    )
    structure: Any
    arrays, structure = jax.tree.flatten(jax.lax.optimization_barrier(leaf))
    leaves = map(structure.unflatten, zip(*map(jnp.unstack, arrays), strict=True))
    return list(leaves), jax.lax.psum(sums, layout.split), leaf.state.scale
