"""What whitening keeps of a matrix, and which matrix an array stands for."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._auto.layout import Layout
from adanorm_optax._core import mesh
from adanorm_optax._core.precision import working_dtype
from adanorm_optax._core.rows import reduced_zeros

RANK = 15
NO_MARK = 2.0**100
# Up to this many values, momentum costs about as much as the sketch, so it is kept.
SMALL_MATRIX = 2048


class Sketch(NamedTuple):
    """A checkpoint format. `update` takes the rank and the stacking from its shapes."""

    left: jax.Array  # An orthonormal basis along the array's longest axis.
    right: jax.Array  # Another, along the other axes.
    values: jax.Array  # The mean square along each direction of either side.
    trace: jax.Array  # The mean of ‖x‖², for each matrix of a stack.
    marks: jax.Array  # Each sampled weight that was told to move, in bfloat16.
    pinned: jax.Array  # 1 if such weights have just stayed put, and then fading.


class Side(NamedTuple):
    """The axes of an array that make up one side of its matrix."""

    axes: tuple[int, ...]
    others: tuple[int, ...]
    stack: tuple[int, ...]  # The first axis, if it numbers separate matrices.
    size: int
    split: mesh.Axes

    @property
    def kept(self) -> tuple[int, ...]:
        return self.stack + self.axes

    def spread(self, values: jax.Array) -> jax.Array:
        """From a number for each direction to the axes of a thin array."""
        return jnp.expand_dims(values, self.axes + self.others)


def sides(layout: Layout, stacked: bool) -> tuple[Side, Side]:
    stack = (0,) if stacked else ()
    long, short = layout.column_axes, layout.row_axes[len(stack) :]
    size = math.prod(layout.shape[axis] for axis in short)
    return (
        Side(long, short, stack, layout.row_count, layout.split),
        Side(short, long, stack, size, ()),
    )


def first_sketch(param: jax.Array, layout: Layout) -> Sketch | None:
    """None for a vector, which has no directions to even out."""
    if not layout.row_axes:
        return None
    left, right = sides(layout, _is_stack(layout))
    rank = min(RANK, left.size // 2, right.size // 2)
    stack = [layout.shape[axis] for axis in left.stack]
    zero = mesh.scalar_zero([param], layout.split)
    return Sketch(
        _cosine_basis(param, left, rank, ()),
        _cosine_basis(param, right, rank, layout.split),
        jnp.zeros((2, *stack, rank), zero.dtype) + zero,
        jnp.zeros(stack, zero.dtype) + zero,
        jnp.full_like(reduced_zeros(param, layout.row_axes), NO_MARK, jnp.bfloat16),
        zero,
    )


def _is_stack(layout: Layout) -> bool:
    """Layers or experts along a first axis, but no convolution or attention output."""
    shape = [
        layout.row_count if axis in layout.column_axes and n > 1 else n
        for axis, n in enumerate(layout.shape)
    ]
    if layout.row_axes[0] != 0 or len(layout.row_axes) < 2:
        return False
    if len(shape) == 3:
        return shape[0] * shape[1] != shape[2]  # Heads times their width.
    return len(shape) == 4 and shape[1] == layout.row_count


def _cosine_basis(
    param: jax.Array, side: Side, rank: int, summed: mesh.Axes
) -> jax.Array:
    zeros = lax.psum(reduced_zeros(param, side.others), summed)[..., None]
    shape = [n if axis in side.axes else 1 for axis, n in enumerate(zeros.shape)]
    own = math.prod(shape)
    positions = mesh.shard_index(side.split) * own + jnp.arange(own)
    angles = (positions.astype(zeros.dtype) + 0.5) * (math.pi / side.size)
    waves = jnp.arange(rank, dtype=zeros.dtype)[None]
    basis = jnp.cos(angles[:, None] * waves) * jnp.sqrt(
        (1 + waves.clip(max=1)) / side.size
    )
    return (zeros + basis.reshape(*shape[:-1], rank)).astype(working_dtype(param))
