"""Work on small values of many arrays at once, which halves a CPU's time to compile.

Only work that no weight waits for belongs here: a batch waits for all its gradients.
"""

import collections
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from adanorm_optax._auto.layout import Layout
from adanorm_optax._core import xla_hints
from adanorm_optax._core.mapped_axes import varying_axes
from adanorm_optax._core.placement import mesh_of

Tree = TypeVar("Tree")
State = TypeVar("State")
Input = TypeVar("Input")
Summary = TypeVar("Summary")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Batch:
    """Some of the arrays. A joined vector has a value for each, or for each row."""

    layouts: tuple[Layout, ...]

    def by_row(self, values: jax.Array) -> jax.Array:
        """Each array's value, for each of its rows."""
        if len(self.layouts) == 1:
            return values
        owners = np.arange(len(self.layouts), dtype=np.int32).repeat(self._row_counts)
        return values.at[owners].get(mode="promise_in_bounds")

    def sums(self, terms: Tree) -> Tree:
        """Each vector's sum over each array's rows, in the first vector's dtype."""
        vectors, structure = jax.tree.flatten(terms)
        stacked = jnp.stack([x.astype(vectors[0].dtype) for x in vectors])
        # Not `segment_sum`, whose order of additions on a GPU differs from run to run.
        parts = xla_hints.parts(stacked, self._row_counts, axis=1)
        sums = jnp.stack([part.sum(1) for part in parts], axis=1)
        return jax.tree.unflatten(structure, jax.lax.psum(sums, self.layouts[0].split))

    @property
    def _row_counts(self) -> list[int]:
        return [layout.local_row_count for layout in self.layouts]


def map_joined(
    function: Callable[[State, Input, Batch], tuple[State, Summary]],
    states: Sequence[State],
    inputs: Sequence[Input],
    layouts: Sequence[Layout],
) -> tuple[list[State], Summary]:
    """Calls `function(state, input, batch)` on joined trees, or on each array's.

    It gives back each array's new state, and the summaries joined in any order.
    """

    def run(groups: list[list[int]]) -> tuple[list[State], Summary]:
        new_states, summaries = list(states), []
        for members in groups:
            state, summary = function(
                _join([states[i] for i in members]),
                _join([inputs[i] for i in members]),
                Batch(layouts=tuple(layouts[i] for i in members)),
            )
            parts = _split(state, like=[states[i] for i in members])
            for i, part in zip(members, parts, strict=True):
                new_states[i] = part
            summaries.append(summary)
        return new_states, jax.tree.map(lambda *xs: jnp.concatenate(xs), *summaries)

    pairs = list(zip(states, inputs, strict=True))
    return xla_hints.on_one_cpu(
        pairs,
        there=lambda: run(_groups(pairs)),
        elsewhere=lambda: run([[index] for index in range(len(pairs))]),
    )


def map_stacked(
    function: Callable[[jax.Array], Tree], arrays: Sequence[jax.Array]
) -> list[Tree]:
    """`function` of each array. It is called on stacks of those of one shape."""
    results: dict[int, Tree] = {}
    for members in _groups(arrays, by_shape=True):
        stacks = function(jnp.stack([arrays[i] for i in members]))
        like = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), stacks
        )
        parts = _split(stacks, like=[like] * len(members))
        results.update(zip(members, parts, strict=True))
    return [results[i] for i in range(len(arrays))]


def _groups(trees: Sequence[object], by_shape: bool = False) -> list[list[int]]:
    """The indices of trees that can be put together without a change of type."""
    groups = collections.defaultdict(list)
    for index, tree in enumerate(trees):
        kinds = (
            (x.dtype, mesh_of(x), varying_axes(x), by_shape and x.shape)
            for x in jax.tree.leaves(tree)
        )
        groups[tuple(kinds)].append(index)
    return list(groups.values())


def _join(trees: Sequence[Tree]) -> Tree:
    """One tree of vectors, each with the values of that place in all trees."""
    return jax.tree.map(
        lambda *xs: jax.lax.concatenate([x.ravel() for x in xs], 0), *trees
    )


def _split(joined: Tree, like: Sequence[Tree]) -> list[Tree]:
    """The inverse of joining or stacking trees like these."""

    def split(whole: jax.Array, *models: jax.Array) -> list[jax.Array]:
        lengths = [x.size // math.prod(whole.shape[1:]) for x in models]
        parts = xla_hints.parts(whole, lengths)
        return [part.reshape(x.shape) for part, x in zip(parts, models, strict=True)]

    lists = jax.tree.map(split, joined, *like)
    return jax.tree.transpose(jax.tree.structure(joined), None, lists)
