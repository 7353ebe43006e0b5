"""Step 2: shrinking the few strongest directions on each side of a matrix.

The sketch follows Povey, Zhang and Khudanpur (arXiv 1410.7455). x is the normalised
gradient, and U and V are the left and right basis. docs/auto.md says how x is shrunk.

The left side then takes in x, with the share a. It factors U diag((1 - a) v + ε) + a Y
into QR, and U ← Q and v ← diag R - ε, where v are its values and ε is a small shift.
Y stands for x xᴴU, without another pass over x. It is y yᴴU, where y is x V̄ scaled to
the norm of x, corrected so that its diagonal in the basis U is exact.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adanorm_optax._auto.arithmetic import blend
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.products import Cholesky, Side, invert_cholesky
from adanorm_optax._auto.scaling import Scaled
from adanorm_optax._auto.state import Sketch
from adanorm_optax._core import xla_hints
from adanorm_optax._core.mapped_axes import scalar_zero, varying_axes
from adanorm_optax._core.placement import mesh_of
from adanorm_optax._core.precision import squared_magnitude

RANK = 15  # The most directions that a sketch holds on each side.
FLATTENING = 0.6  # A direction keeps (the rest's strength / its own) to this power,
LEAST_KEPT = 0.1  # but no less than this.
SKETCH_SHARE = 0.1  # The sketch remembers some 10 gradients.
# These only keep the arithmetic well conditioned. x has the same scale for any loss.
_SHIFT = 2e-3
_TINY = 1e-12


class Draft(NamedTuple):
    """The next sketch, whose bases are not yet orthonormal."""

    left: jax.Array
    right: jax.Array
    grams: jax.Array  # UᴴU and VᴴV.
    shift: jax.Array  # What was added to the values.
    trace: jax.Array
    layout: Layout


class _Projection(NamedTuple):
    """All that the bases see of x."""

    on_left: jax.Array  # x V̄, which has the shape of U.
    on_right: jax.Array  # xᵀ Ū, which has the shape of V.
    core: jax.Array  # (Uᴴ x V̄)ᵀ
    left_strengths: jax.Array  # The squared norm of x along each direction of U.
    right_strengths: jax.Array
    energy: jax.Array  # ‖x‖²


def init(param: jax.Array, layout: Layout) -> Sketch:
    left, right = _sides(layout, _is_stack(layout))
    rank = min(RANK, left.size // 2, right.size // 2)
    stack = [layout.shape[axis] for axis in left.stack]
    zero = scalar_zero([param], ())
    return Sketch(
        left=left.zeros(param, rank),
        right=right.zeros(param, rank),
        values=zero + jnp.zeros((2, *stack, rank), zero.dtype),
        trace=zero + jnp.zeros(stack, zero.dtype),
    )


def whiten(
    x: Scaled,
    sketch: Sketch | None,
    persistence: jax.Array,
    time: jax.Array,
    layout: Layout,
) -> tuple[jax.Array, Draft | None]:
    """The direction, and what `finish` makes the next sketch from."""
    if sketch is None:
        return x.values(), None
    left, right = _sides(layout, stacked=sketch.trace.ndim == 1)
    # A direction that persists is signal, or pulls on weights that cannot move.
    cuts = _cuts(sketch, left, right) * (1 - jnp.maximum(persistence, 0) ** 2)
    energy = x.energy.sum(right.axes).reshape(sketch.trace.shape)
    sketch = _started(sketch, energy, left, right)
    seen = _project(x, sketch, energy, left, right)
    correction = _correction(seen, sketch, cuts, left, right)
    gain = jnp.expand_dims(_gain(seen, cuts), left.axes + left.others)
    # A value without a gradient may be masked on purpose, so it stays put.
    direction = jnp.where(x.gradient == 0, 0, gain * (x.values() - correction))
    return direction, _draft(sketch, seen, time, layout)


def finish(drafts: dict[str, Draft | None]) -> dict[str, Sketch]:
    """No weight waits for the new sketches, so like ones share one factorisation."""
    groups: dict[object, dict[str, Draft]] = {}
    for name, draft in drafts.items():
        if draft is not None:
            grams = draft.grams
            kind = grams.shape, grams.dtype, mesh_of(grams), varying_axes(grams)
            groups.setdefault(kind, {})[name] = draft
    sketches = {}
    for group in groups.values():
        factors = invert_cholesky(jnp.stack([x.grams for x in group.values()]))
        for name, factor in zip(group, xla_hints.unstacked(factors), strict=True):
            sketches[name] = _orthonormalised(group[name], factor)
    return sketches


@jax.jit  # Traced once for all arrays of a shape.
def _orthonormalised(draft: Draft, factor: Cholesky) -> Sketch:
    left, right = _sides(draft.layout, stacked=draft.trace.ndim == 1)
    left_inverse, right_inverse = factor.inverse
    return Sketch(
        left=left.mix(draft.left, left_inverse),
        right=right.mix(draft.right, right_inverse),
        values=jnp.maximum(factor.diagonal - draft.shift[None, ..., None], 0),
        trace=draft.trace,
    )


def _sides(layout: Layout, stacked: bool) -> tuple[Side, Side]:
    """The longest axis, and the others."""
    stack = (0,) if stacked else ()
    long, short = layout.column_axes, layout.row_axes[len(stack) :]
    short_size = math.prod(layout.shape[axis] for axis in short)
    return (
        Side(
            axes=long,
            others=short,
            stack=stack,
            size=layout.row_count,
            split=layout.split,
        ),
        Side(axes=short, others=long, stack=stack, size=short_size, split=()),
    )


def _is_stack(layout: Layout) -> bool:
    """Layers or experts along a first axis, but no convolution or attention output."""
    if layout.row_axes[0] != 0 or len(layout.row_axes) < 2:
        return False
    shape = layout.shape
    if len(shape) == 3:
        heads, head_width, width = shape
        return heads * head_width != width
    return len(shape) == 4 and shape[1] == layout.row_count


def _started(sketch: Sketch, energy: jax.Array, left: Side, right: Side) -> Sketch:
    """Until its first gradient, a matrix has no direction stronger than another."""
    is_new = sketch.trace[..., None] == 0
    even = jnp.stack([energy[..., None] / side.size for side in (left, right)])
    return Sketch(
        left=jnp.where(left.spread(is_new), left.combs(sketch.left), sketch.left),
        right=jnp.where(right.spread(is_new), right.combs(sketch.right), sketch.right),
        values=jnp.where(is_new[None], even, sketch.values),
        trace=jnp.where(sketch.trace == 0, energy, sketch.trace),
    )


def _project(
    x: Scaled, sketch: Sketch, energy: jax.Array, left: Side, right: Side
) -> _Projection:
    """x is never formed: its factors go into the thin arrays."""
    rows, columns = x.row_factor[..., None], x.column_factor[..., None]
    on_left = rows * right.carry(x.gradient, columns * sketch.right.conj(), left)
    on_right = columns * left.carry(x.gradient, rows * sketch.left.conj(), right)
    # By the shorter sum, since the gain magnifies its rounding a hundredfold.
    if left.size < right.size:
        core = left.inner(sketch.left, on_left).mT
    else:
        core = right.inner(sketch.right, on_right)
    return _Projection(
        on_left=on_left,
        on_right=on_right,
        core=core,
        left_strengths=right.squared_norms(on_right),
        right_strengths=left.squared_norms(on_left),
        energy=energy,
    )


def _cuts(sketch: Sketch, left: Side, right: Side) -> jax.Array:
    """For each side, the share of each direction to take away."""
    values, trace = sketch.values, sketch.trace[None, ..., None]
    others = jnp.array(
        [side.size - values.shape[-1] for side in (left, right)], trace.dtype
    )
    rest = jnp.maximum(trace - values.sum(-1, keepdims=True), _SHIFT * trace)
    rest = rest / jnp.expand_dims(others, range(1, rest.ndim)) + _TINY
    kept = (rest / jnp.maximum(values, rest)) ** FLATTENING
    return 1 - jnp.maximum(kept, LEAST_KEPT)


def _correction(
    seen: _Projection, sketch: Sketch, cuts: jax.Array, left: Side, right: Side
) -> jax.Array:
    """Cutting x from the left and then the right is one product of twice the rank."""
    left_cuts, right_cuts = map(right.spread, cuts)
    cut_right = sketch.right * right_cuts
    cut_left = (seen.on_right - right.mix(cut_right, seen.core)) * left_cuts
    return left.outer([sketch.left, seen.on_left], [cut_left, cut_right], right)


def _gain(seen: _Projection, cuts: jax.Array) -> jax.Array:
    """The factor that gives x its norm back, found without a pass over x."""
    left_loss, right_loss = cuts * (2 - cuts)  # Shares of a squared norm.
    lost = left_loss * seen.left_strengths + right_loss * seen.right_strengths
    lost_twice = (
        right_loss[..., None] * squared_magnitude(seen.core) * left_loss[..., None, :]
    )
    kept = seen.energy - lost.sum(-1) + lost_twice.sum((-2, -1))
    kept = jnp.maximum(kept, LEAST_KEPT**4 * seen.energy)
    return jnp.sqrt((seen.energy + _TINY) / (kept + _TINY))


def _draft(sketch: Sketch, seen: _Projection, time: jax.Array, layout: Layout) -> Draft:
    """One step of subspace iteration on the moving average of x xᴴ, and of xᵀ x̄."""
    left, right = _sides(layout, stacked=sketch.trace.ndim == 1)
    share = jnp.maximum(SKETCH_SHARE, 1 / (time + 2))
    trace = blend(sketch.trace, seen.energy, share)
    shift = _SHIFT * share * seen.energy + _TINY * (1 + trace)
    strengths = jnp.stack([seen.left_strengths, seen.right_strengths])
    values = blend(sketch.values, strengths, share) + shift[None, ..., None]
    left_values, right_values = values

    def step(
        side: Side,
        basis: jax.Array,
        values: jax.Array,
        image: jax.Array,
        image_strengths: jax.Array,
        core: jax.Array,
    ) -> jax.Array:
        # What the other basis sees of x stands for all of it, which saves a pass.
        enlargement = (seen.energy + _TINY) / (image_strengths.sum(-1) + _TINY)
        turn = share * enlargement[..., None, None] * core.conj()
        diagonal = values - (turn * core).real.sum(-2)
        return basis * side.spread(diagonal) + side.mix(image, turn)

    u = step(
        left, sketch.left, left_values, seen.on_left, seen.right_strengths, seen.core
    )
    v = step(
        right,
        sketch.right,
        right_values,
        seen.on_right,
        seen.left_strengths,
        seen.core.mT,
    )
    grams = jnp.stack([left.inner(u, u), right.inner(v, v)])
    return Draft(left=u, right=v, grams=grams, shift=shift, trace=trace, layout=layout)
