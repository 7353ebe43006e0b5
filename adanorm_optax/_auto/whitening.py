"""Step 2: shrinking the few strongest directions on each side of a matrix.

The sketch follows Povey, Zhang and Khudanpur (arXiv 1410.7455). x is the normalised
gradient, U and V are the bases of its sides, and their images are x V̄ and xᵀ Ū.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.path import Path
from adanorm_optax._auto.scaling import Scaled
from adanorm_optax._auto.step_rule import FAST_SHARE
from adanorm_optax._core import mesh
from adanorm_optax._core.precision import blend, squared_magnitude
from adanorm_optax._core.products import Side, invert_cholesky

RANK = 15
# A direction keeps (the rest's strength / its own)^FLATTENING, or LEAST_FACTOR.
FLATTENING, LEAST_FACTOR = 0.6, 0.1
# These only keep the arithmetic well conditioned, and x is the same for any loss.
_SHIFT, _TINY = 2e-3, 1e-12

Pair = Sequence[jax.Array]  # For the left side, and for the right.
Sides = Sequence[Side]


class Sketch(NamedTuple):
    left: jax.Array  # An orthonormal basis along the array's longest axis.
    right: jax.Array  # Another, along the other axes.
    values: jax.Array  # The mean square along each direction of either side.
    trace: jax.Array  # The mean of ‖x‖², for each matrix of a stack.


class Projection(NamedTuple):
    """All that the bases see of x."""

    images: Pair
    core: jax.Array  # (Uᴴ x V̄)ᵀ
    strengths: Pair  # The squared norm of x along each direction of either side.
    energy: jax.Array  # ‖x‖²


class Whitened(NamedTuple):
    scaled: Scaled
    correction: jax.Array
    gain: jax.Array

    def values(self, read: Callable = jnp.asarray) -> jax.Array:
        """The direction, at those positions that `read` takes from an array."""
        white = read(self.gain) * (self.scaled.values(read) - read(self.correction))
        # A value without a gradient may be masked on purpose, so it stays put.
        return jnp.where(read(self.scaled.gradient) == 0, 0, white)


def init(param: jax.Array, layout: Layout) -> Sketch:
    left, right = _sides(layout, _is_stack(layout))
    rank = min(RANK, left.size // 2, right.size // 2)
    stack = [layout.shape[axis] for axis in left.stack]
    zero = mesh.scalar_zero([param], layout.split)
    sums = (jnp.zeros(shape, zero.dtype) + zero for shape in [(2, *stack, rank), stack])
    return Sketch(left.zeros(param, rank), right.zeros(param, rank, left.split), *sums)


def whiten(
    x: Scaled, sketch: Sketch, path: Path, count: jax.Array, layout: Layout
) -> tuple[Whitened, Sketch]:
    sides = left, right = _sides(layout, stacked=sketch.trace.ndim == 1)
    # A direction that persists is signal, or belongs to weights that are held back.
    cuts = _cuts(sketch, sides) * (1 - jnp.maximum(path.persistence, 0) ** 2)
    energy = x.energy.sum(right.axes).reshape(sketch.trace.shape)
    sketch = _started(sketch, energy, sides)
    seen = _project(x, sketch, energy, sides)
    gain = left.spread(_gain(seen, cuts)[..., None])[..., 0]
    white = Whitened(x, _correction(seen, sketch, cuts, sides), gain)
    return white, _refreshed(sketch, seen, count, sides)


def _sides(layout: Layout, stacked: bool) -> tuple[Side, Side]:
    """The longest axis, and the others."""
    stack = (0,) if stacked else ()
    long, short = layout.column_axes, layout.row_axes[len(stack) :]
    size = math.prod(layout.shape[axis] for axis in short)
    left = Side(long, short, stack, layout.row_count, layout.split)
    return left, Side(short, long, stack, size, ())


def _is_stack(layout: Layout) -> bool:
    """Layers or experts along a first axis, but no convolution or attention output."""
    if layout.row_axes[0] != 0 or len(layout.row_axes) < 2:
        return False
    whole = dict.fromkeys(layout.column_axes, layout.row_count)
    shape = [whole.get(a, n) if n > 1 else 1 for a, n in enumerate(layout.shape)]
    if len(shape) == 3:
        return shape[0] * shape[1] != shape[2]  # Heads times their width.
    return len(shape) == 4 and shape[1] == layout.row_count


def _started(sketch: Sketch, energy: jax.Array, sides: Sides) -> Sketch:
    """Until its first gradient, a matrix has no direction stronger than another."""
    is_new = sketch.trace[..., None] == 0
    left, right = (
        jnp.where(side.spread(is_new), side.combs(basis), basis)
        for basis, side in zip(sketch[:2], sides, strict=True)
    )
    even = jnp.stack([energy[..., None] / side.size for side in sides])
    values = jnp.where(is_new[None], even, sketch.values)
    return Sketch(left, right, values, jnp.where(is_new[..., 0], energy, sketch.trace))


def _project(x: Scaled, sketch: Sketch, energy: jax.Array, sides: Sides) -> Projection:
    """x is never formed: its factors go into the thin arrays."""
    (left, right), (u, v) = sides, sketch[:2]
    rows, columns = x.row_factor[..., None], x.column_factor[..., None]
    on_left = rows * right.carry(x.gradient, columns * v.conj(), left)
    on_right = columns * left.carry(x.gradient, rows * u.conj(), right)
    strengths = right.squared_norms(on_right), left.squared_norms(on_left)
    return Projection((on_left, on_right), right.inner(v, on_right), strengths, energy)


def _cuts(sketch: Sketch, sides: Sides) -> jax.Array:
    """The share of each direction to take away, to bring it down to the rest."""
    values, trace = sketch.values, sketch.trace[None, ..., None]
    rest = jnp.maximum(trace - values.sum(-1, keepdims=True), _SHIFT * trace)
    rest = jnp.stack([rest[i] / (sides[i].size - values.shape[-1]) for i in (0, 1)])
    factors = ((rest + _TINY) / jnp.maximum(values, rest + _TINY)) ** FLATTENING
    return 1 - jnp.maximum(factors, LEAST_FACTOR)


def _correction(seen: Projection, sketch: Sketch, cuts: Any, sides: Sides) -> jax.Array:
    """Cutting x from the left and then from the right is one product of rank 2k."""
    (left, right), (on_left, on_right) = sides, seen.images
    cut_right = sketch.right * right.spread(cuts[1])
    cut_left = (on_right - right.mix(cut_right, seen.core)) * right.spread(cuts[0])
    return left.outer([sketch.left, on_left], [cut_left, cut_right], right)


def _gain(seen: Projection, cuts: jax.Array) -> jax.Array:
    """The factor that gives x its norm back, found without a pass over x."""
    lost, energy = cuts * (2 - cuts), seen.energy
    twice = lost[1][..., None] * squared_magnitude(seen.core) * lost[0][..., None, :]
    taken = (lost[0] * seen.strengths[0] + lost[1] * seen.strengths[1]).sum(-1)
    kept = jnp.maximum(energy - taken + twice.sum((-2, -1)), LEAST_FACTOR**4 * energy)
    return jnp.sqrt((energy + _TINY) / (kept + _TINY))


def _refreshed(sketch: Sketch, seen: Projection, count: Any, sides: Sides) -> Sketch:
    """One step of subspace iteration on the moving average of x xᴴ."""
    share = jnp.maximum(FAST_SHARE, 1 / (count + 2))
    trace = blend(sketch.trace, seen.energy, share)
    shift = (_SHIFT * share * seen.energy + _TINY * (1 + trace))[None, ..., None]
    kept, stepped = blend(sketch.values, jnp.stack(seen.strengths), share) + shift, []
    for i, (side, core) in enumerate(
        zip(sides, [seen.core, seen.core.mT], strict=True)
    ):
        # What the other basis sees of x stands for all of it, which saves two passes.
        whole = (seen.energy + _TINY) / (seen.strengths[1 - i].sum(-1) + _TINY)
        turn = share * whole[..., None, None] * core.conj()
        own = kept[i] - (turn * core).real.sum(-2)
        stepped.append(sketch[i] * side.spread(own) + side.mix(seen.images[i], turn))
    grams = jnp.stack(list(map(Side.inner, sides, stepped, stepped)))
    lengths, inverses = invert_cholesky(grams)
    left, right = map(Side.mix, sides, stepped, inverses)
    return Sketch(left, right, jnp.maximum(lengths - shift, 0), trace)
