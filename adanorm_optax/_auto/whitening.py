"""Shrinking the few strongest directions on each side of a gradient matrix.

The sketch follows Povey, Zhang and Khudanpur (arXiv 1410.7455). A thin array has
the gradient's axes, those of the other side with length 1, and then the rank's.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.scaling import Scaling
from adanorm_optax._auto.sketch import Side, Sketch, sides
from adanorm_optax._core.precision import blend, squared_magnitude

SKETCH_SHARE = 0.05
POWER, LEAST_FACTOR = 0.6, 0.1
# Shifts the power step, which keeps its result well conditioned.
SHIFT = 2e-3
# The gradient is normalised, so this is negligible whatever the loss's scale.
TINY = 1e-12

# The TPU's and GPU's default precision would not keep the bases orthonormal.
_einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


class Whitening(NamedTuple):
    """The whitened direction is `gain * direction - weight * correction`."""

    gain: jax.Array
    weight: jax.Array
    correction: jax.Array
    sketch: Sketch


def whiten(
    gradient: jax.Array,
    scaled: Scaling,
    sketch: Sketch,
    count: jax.Array,
    layout: Layout,
) -> Whitening:
    """Never forms the normalised gradient x: its factors go into the thin arrays."""
    both = left, right = sides(layout, stacked=sketch.trace.ndim == 1)
    factors = {
        left: scaled.row_factor[..., None],
        right: scaled.column_factor[..., None],
    }

    def times(thin: jax.Array, source: Side, target: Side) -> jax.Array:
        """x or xᵀ, times the conjugate of a thin array."""
        product = _contract(gradient, factors[source] * thin.conj(), source, target)
        return factors[target] * lax.psum(product, source.split)

    bases = sketch.left, sketch.right
    images = times(bases[0], left, right), times(bases[1], right, left)
    energy = scaled.energy.sum(right.axes).reshape(sketch.trace.shape)[..., None]
    sizes = jnp.array([side.size for side in both], energy.dtype)
    sizes = jnp.expand_dims(sizes, range(1, sketch.values.ndim))
    past_trace = sketch.trace[..., None]
    cuts = _cuts(sketch.values, past_trace[None], sizes)

    # x - U a Uᴴx, and then the same from the right, is one update of rank 2k.
    core = _inner(bases[1], images[0], right)  # (Uᴴ x conj V)ᵀ
    cut_right = bases[1] * right.spread(cuts[1])
    remaining = images[0] - _mix(cut_right, core, right)
    correction = _outer(
        (bases[0], images[1]), (remaining * right.spread(cuts[0]), cut_right), both
    )

    # What each cut takes of the energy, and then what both took.
    grams = [_inner(x, x, side) for x, side in zip(images, both[::-1], strict=True)]
    lost = cuts * (2 - cuts)
    eye = jnp.expand_dims(
        jnp.eye(core.shape[-1], dtype=lost.dtype), range(core.ndim - 2)
    )
    taken = sum(
        eye * gram.real * share[..., None]
        for gram, share in zip(grams, lost, strict=True)
    )
    taken -= lost[1][..., None] * squared_magnitude(core) * lost[0][..., None, :]
    kept = jnp.maximum(
        energy - taken.sum((-2, -1))[..., None], LEAST_FACTOR**4 * energy
    )
    # A gradient of rank one is white already. Cutting it would leave only error.
    diagonal = (eye * grams[0].real).sum((-2, -1))
    applies = squared_magnitude(grams[0]).sum((-2, -1)) < (1 - 1e-4) * diagonal**2
    applies &= sketch.pinned < 0.5
    gain = jnp.where(applies[..., None], jnp.sqrt((energy + TINY) / (kept + TINY)), 1)

    # An empty sketch starts from no direction being stronger than another.
    share = jnp.maximum(SKETCH_SHARE, 1 / (count + 2))
    trace = blend(jnp.where(past_trace == 0, energy, past_trace), energy, share)
    past = jnp.where(past_trace[None] == 0, energy[None] / sizes, sketch.values)
    # One step of subspace iteration on the moving average of x xᴴ.
    shift = (SHIFT * share * energy + TINY * (1 + trace))[None]
    weights = (1 - share) * past + shift
    stepped = [
        basis * side.spread(weight) + share * times(image, other, side)
        for basis, weight, image, side, other in zip(
            bases, weights, images, both, both[::-1], strict=True
        )
    ]
    lengths, inverses = _invert_cholesky(
        jnp.stack([_inner(y, y, side) for y, side in zip(stepped, both, strict=True)])
    )
    new_left, new_right = map(_mix, stepped, inverses, both)
    values = jnp.maximum(lengths - shift, 0)
    sketch = sketch._replace(
        left=new_left, right=new_right, values=values, trace=trace[..., 0]
    )
    gain, weight = (left.spread(x)[..., 0] for x in (gain, gain * applies[..., None]))
    return Whitening(gain, weight, correction, sketch)


def _cuts(values: jax.Array, trace: jax.Array, sizes: jax.Array) -> jax.Array:
    """The share of each direction to take away, to bring it down to the rest."""
    rest = jnp.maximum(trace - values.sum(-1, keepdims=True), 1e-3 * trace)
    rest = rest / (sizes - values.shape[-1]) + TINY
    return 1 - jnp.maximum((rest / jnp.maximum(values, rest)) ** POWER, LEAST_FACTOR)


def _invert_cholesky(gram: jax.Array) -> tuple[jax.Array, jax.Array]:
    """diag R and R⁻¹, where RᴴR = gram. Unlike a library's, it cannot break down."""
    rank = gram.shape[-1]
    eye = jnp.broadcast_to(jnp.eye(rank, dtype=gram.dtype), gram.shape)
    least = 1e-6 * jnp.diagonal(gram, axis1=-2, axis2=-1).real
    numbers = jnp.expand_dims(jnp.arange(rank), range(gram.ndim - 2))

    def eliminate(index: jax.Array, system: jax.Array) -> jax.Array:
        row = system[..., index, :]
        pivot = jnp.maximum(row[..., index].real, least[..., index])
        row *= lax.rsqrt(pivot)[..., None]
        below = jnp.where(numbers > index, row[..., :rank].conj(), 0)
        system -= below[..., None] * row[..., None, :]
        return jnp.where(numbers[..., None] == index, row[..., None, :], system)

    system = lax.fori_loop(0, rank, eliminate, jnp.concatenate([gram, eye], -1))
    lengths = jnp.diagonal(system[..., :rank], axis1=-2, axis2=-1).real
    return lengths, system[..., rank:].conj().mT


def _contract(x: jax.Array, thin: jax.Array, source: Side, target: Side) -> jax.Array:
    rank = thin.shape[-1]
    # A whole number of vector registers halves the time on a CPU.
    padding = -rank % 16 if rank > 8 else 0
    thin = jnp.pad(thin, [(0, 0)] * x.ndim + [(0, padding)])
    product = _einsum(
        x,
        [*range(x.ndim)],
        thin.squeeze(source.others),
        [*source.kept, x.ndim],
        [*target.kept, x.ndim],
    )
    return jnp.expand_dims(product[..., :rank], target.others)


def _inner(a: jax.Array, b: jax.Array, side: Side) -> jax.Array:
    """aᴴb."""
    last, (a, b) = a.ndim, (x.squeeze(side.others) for x in (a, b))
    product = _einsum(
        a.conj(),
        [*side.kept, last],
        b,
        [*side.kept, last + 1],
        [*side.stack, last, last + 1],
    )
    return lax.psum(product, side.split)


def _mix(thin: jax.Array, square: jax.Array, side: Side) -> jax.Array:
    last = thin.ndim
    product = _einsum(
        thin.squeeze(side.others),
        [*side.kept, last],
        square,
        [*side.stack, last, last + 1],
        [*side.kept, last + 1],
    )
    return jnp.expand_dims(product, side.others)


def _outer(
    lefts: Sequence[jax.Array], rights: Sequence[jax.Array], both: tuple[Side, Side]
) -> jax.Array:
    """Σ left rightᵀ as one product, in the gradient's shape."""
    a, b = (
        jnp.concatenate([x.squeeze(side.others) for x in thins], -1)
        for thins, side in zip((lefts, rights), both, strict=True)
    )
    last = lefts[0].ndim - 1
    return _einsum(a, [*both[0].kept, last], b, [*both[1].kept, last], [*range(last)])
