"""Matrix products on arrays of any rank, which reshape nothing and so gather nothing.

A thin array has the axes of a full one, those of the other side with length 1, and
then one axis of directions.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._core import mesh, steering
from adanorm_optax._core.precision import squared_magnitude, widen, working_dtype
from adanorm_optax._core.rows import positions, reduced_zeros
from adanorm_optax._core.squares import LARGE


def _einsum(*operands: Any, precision: Any = lax.Precision.HIGHEST) -> jax.Array:
    """A TPU's or GPU's default precision would not keep bases orthonormal."""
    return jnp.einsum(*operands, precision=precision)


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

    def zeros(self, x: jax.Array, rank: int, summed: mesh.Axes = ()) -> jax.Array:
        """A thin array that is sharded as `x` is."""
        zeros = reduced_zeros(x, self.others, summed)[..., None]
        return zeros + jnp.zeros((*[1] * x.ndim, rank), working_dtype(x))

    def combs(self, like: jax.Array) -> jax.Array:
        """A thin array whose direction i has every rank-th value, from the i-th."""
        shape = like.shape
        # Under `pmap` the devices may hold copies, which must get the same.
        places = positions(shape, self.axes, mesh.tracked_axes(self.split))
        is_tooth = places % shape[-1] == positions(shape, [len(shape) - 1])
        return is_tooth.astype(like.dtype) * (shape[-1] / self.size) ** 0.5

    def spread(self, values: jax.Array) -> jax.Array:
        """From a number for each direction to the axes of a thin array."""
        return jnp.expand_dims(values, self.axes + self.others)

    def squared_norms(self, thin: jax.Array) -> jax.Array:
        sums = squared_magnitude(thin).sum(self.axes + self.others)
        return lax.psum(sums, self.split)

    def inner(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """aᴴb, for two thin arrays."""
        i, j = a.ndim, a.ndim + 1
        a, b = a.squeeze(self.others).conj(), b.squeeze(self.others)
        product = _einsum(a, [*self.kept, i], b, [*self.kept, j], [*self.stack, i, j])
        return lax.psum(product, self.split)

    def mix(self, thin: jax.Array, square: jax.Array) -> jax.Array:
        """A thin array times a square matrix."""
        i, j, a = thin.ndim, thin.ndim + 1, thin.squeeze(self.others)
        mixed = _einsum(
            a, [*self.kept, i], square, [*self.stack, i, j], [*self.kept, j]
        )
        return jnp.expand_dims(mixed, self.others)

    def carry(self, x: jax.Array, thin: jax.Array, target: Self) -> jax.Array:
        """x or xᵀ times a thin array of this side, which gives one of the other."""
        i, rank = x.ndim, thin.shape[-1]
        # A whole number of vector registers halves the time on a CPU.
        padding = [(0, 0)] * x.ndim + [(0, -rank % 16 if rank > 8 else 0)]
        a = jnp.pad(thin, padding).squeeze(self.others)
        product = _einsum(widen(x), [*range(i)], a, [*self.kept, i], [*target.kept, i])
        return lax.psum(jnp.expand_dims(product[..., :rank], target.others), self.split)

    def outer(
        self, own: Sequence[jax.Array], theirs: Sequence[jax.Array], other: Self
    ) -> jax.Array:
        """Σ a bᵀ over thin arrays of this side and the other, as one product."""
        i = own[0].ndim - 1
        # More digits cost passes. The default has too few: whitening may keep only
        # a hundredth of a gradient.
        is_large = self.size * other.size >= LARGE
        precision = lax.Precision.HIGH if is_large else lax.Precision.HIGHEST
        einsum = functools.partial(_einsum, precision=precision)

        def product(a: jax.Array, b: jax.Array) -> jax.Array:
            a, b = a.squeeze(self.others), b.squeeze(other.others)
            return einsum(a, [*self.kept, i], b, [*other.kept, i], [*range(i)])

        a, b = jnp.concatenate(own, -1), jnp.concatenate(theirs, -1)
        return steering.unstored_product(product, a, b)


def invert_cholesky(gram: jax.Array) -> tuple[jax.Array, jax.Array]:
    """diag R and R⁻¹, where RᴴR = gram. Unlike a library's, it cannot break down."""
    rank = gram.shape[-1]
    eye = jnp.broadcast_to(jnp.eye(rank, dtype=gram.dtype), gram.shape)
    least = 1e-6 * jnp.diagonal(gram, axis1=-2, axis2=-1).real + 1e-30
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
