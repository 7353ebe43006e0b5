"""How one array divides into rows and columns, and across devices."""

import math
from dataclasses import dataclass
from typing import Self

import jax

from adanorm_optax._core import mesh
from adanorm_optax._core.rows import axes_within_row, reduced_shape


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """Under `shard_map`, the shape is that of a shard."""

    shape: tuple[int, ...]
    row_axes: tuple[int, ...]  # What a row spans. In a vector, each value is a row.
    split: mesh.Axes = ()  # The mapped axes that share out the rows.

    @classmethod
    def of(cls, shape: tuple[int, ...], split: mesh.Axes = ()) -> Self:
        spanned = () if 0 in shape else axes_within_row(shape)
        return cls(shape, tuple(a for a in spanned if shape[a] > 1), split)

    @property
    def column_axes(self) -> tuple[int, ...]:
        """What a column spans. A vector is one column."""
        return tuple(a for a in range(len(self.shape)) if a not in self.row_axes)

    @property
    def row_length(self) -> int:
        return math.prod(self.shape[a] for a in self.row_axes)

    @property
    def row_count(self) -> int:
        """In all shards together."""
        own = math.prod(self.shape[a] for a in self.column_axes)
        return own * math.prod(map(jax.lax.axis_size, self.split))

    @property
    def moment_shapes(self) -> tuple[tuple[int, ...], ...]:
        if not self.row_axes:
            return (self.shape,)
        sides = self.row_axes, self.column_axes
        return tuple(reduced_shape(self.shape, axes) for axes in sides)
