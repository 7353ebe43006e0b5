"""How one array divides into rows and columns, and across devices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp

from adanorm_optax._auto.state import ArrayState
from adanorm_optax._core.mapped_axes import Axes, axes_that_split
from adanorm_optax._core.rows import axes_within_row


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """Under `shard_map`, the shape is that of a shard."""

    shape: tuple[int, ...]
    row_axes: tuple[int, ...]  # What a row spans. In a vector, each value is a row.
    split: Axes  # The mapped axes that share out the rows.

    @classmethod
    def of(cls, x: jax.Array | jax.ShapeDtypeStruct, axes: Axes) -> Self:
        if any(map(jax.export.is_symbolic_dim, x.shape)):
            raise ValueError(
                f"An array of `params` has the symbolic shape {x.shape}, but the rule "
                "of `auto_adagrad_norm` depends on each array's lengths. Export it "
                "with fixed shapes for the weights; the batch's may be symbolic."
            )
        row_axes = tuple(a for a in axes_within_row(x.shape) if x.shape[a] > 1)
        split = axes_that_split(x, axes)
        return cls(shape=x.shape, row_axes=row_axes, split=split)

    @classmethod
    def of_state(cls, array: ArrayState) -> Self:
        """The rows' and the columns' moments together span the array."""
        moments = jax.tree.leaves((array.row_moments, array.column_moments))
        shape = jnp.broadcast_shapes(*(x.shape for x in moments))
        return cls.of(jax.ShapeDtypeStruct(shape, jnp.float32), axes=())

    @property
    def is_vector(self) -> bool:
        return not self.row_axes

    @property
    def column_axes(self) -> tuple[int, ...]:
        """What a column spans. A vector is one column."""
        return tuple(a for a in range(len(self.shape)) if a not in self.row_axes)

    @property
    def row_length(self) -> int:
        return math.prod(self.shape[a] for a in self.row_axes)

    @property
    def local_row_count(self) -> int:
        """In this shard."""
        return math.prod(self.shape[a] for a in self.column_axes)

    @property
    def row_count(self) -> int:
        """In all shards together."""
        shards = math.prod(map(jax.lax.axis_size, self.split))
        return self.local_row_count * shards

    @property
    def size(self) -> int:
        return self.row_count * self.row_length


def with_values(arrays: dict[str, jax.Array]) -> dict[str, jax.Array]:
    """An empty array has no rows, and gets no state."""
    return {name: x for name, x in arrays.items() if 0 not in x.shape}


def for_each(numbers: Sequence[float], like: jax.Array) -> jax.Array:
    """A vector with a number for each array. A size may be beyond 32-bit integers."""
    return jnp.array(list(map(float, numbers)), like.dtype)
