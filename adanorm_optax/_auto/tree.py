"""Matching each gradient with its state, and updating them all."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.leaf import Leaf, Shared, skip_leaf, update_leaf
from adanorm_optax._auto.state import AutoAdaGradNormState, checked_layout
from adanorm_optax._core import checks, mesh
from adanorm_optax._core.trees import slots_in_tuple


class Report(NamedTuple):
    """One entry for each array that had a gradient."""

    sums: jax.Array  # The stacked fields of `Evidence`.
    sizes: jax.Array
    layouts: list[Layout]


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
    updates, sums, layouts = [], [], []
    for (path, gradient), slot in zip(named_gradients, slots, strict=True):
        name = checks.describe(path)
        layout = checked_layout(gradient, states[slot], axes, name, slot)
        leaf = Leaf(gradient, states[slot], averages.get(path))
        update = mesh.with_automatic_axes(update_leaf, gradient, (leaf, 0.0))
        leaf, own_sums = update(
            leaf, weights.get(path), decays.get(path), shared, layout
        )
        _, states[slot], averages[path] = leaf
        updates.append(leaf.values)
        sums.append(jax.lax.psum(own_sums, layout.split))
        layouts.append(layout)
    for slot in set(range(len(states))) - set(slots):
        states[slot] = skip_leaf(states[slot], shared)
    sizes = jnp.stack([states[slot].scale for slot in slots])
    state = state._replace(
        leaves=tuple(states),
        average=jax.tree.map_with_path(lambda path, _: averages[path], state.average),
    )
    return structure.unflatten(updates), state, Report(jnp.stack(sums), sizes, layouts)
