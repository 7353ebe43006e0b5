"""Matrix products on arrays of any rank, which reshape nothing and so gather nothing.

A thin array has the axes of a full one, those of the other side with length 1, and
then one axis of directions.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from adanorm_optax._core import xla_hints
from adanorm_optax._core.mapped_axes import Axes, tracked_axes
from adanorm_optax._core.positions import positions
from adanorm_optax._core.precision import squared_magnitude, working_dtype
from adanorm_optax._core.rows import reduced_zeros

_MARGIN = 24  # In spacings of a diagonal entry, which makes 3e-6 of it in float32.
_MIN_MARGIN = 1e-30  # For a matrix of zeros.


# A TPU's or GPU's default precision would not keep the bases orthonormal.
_EXACT = lax.Precision.HIGHEST


class Side(NamedTuple):
    """The axes of an array that make up one side of its matrix."""

    axes: tuple[int, ...]
    others: tuple[int, ...]  # The other side's axes.
    stack: tuple[int, ...]  # The first axis, if it numbers separate matrices.
    size: int  # In all shards together.
    split: Axes  # The mapped axes that share this side out.

    @property
    def kept(self) -> tuple[int, ...]:
        """The axes that a thin array of this side has in full."""
        return self.stack + self.axes

    def zeros(self, x: jax.Array, rank: int) -> jax.Array:
        """A thin array that is sharded as `x` is."""
        zeros = reduced_zeros(x, self.others)[..., None]
        return zeros + jnp.zeros((*[1] * x.ndim, rank), working_dtype(x))

    def initial_basis(self, like: jax.Array) -> jax.Array:
        """Direction i has every rank-th value, from the i-th."""
        shape = like.shape
        # Under `pmap` the devices may hold copies, which must get the same.
        indices = positions(shape, self.axes, tracked_axes(self.split))
        is_nonzero = indices % shape[-1] == positions(shape, [len(shape) - 1])
        return is_nonzero.astype(like.dtype) * (shape[-1] / self.size) ** 0.5

    def expand(self, values: jax.Array) -> jax.Array:
        """From a number for each direction to the axes of a thin array."""
        return jnp.expand_dims(values, self.axes + self.others)

    def squared_norms(self, thin: jax.Array) -> jax.Array:
        sums = squared_magnitude(thin).sum(self.axes + self.others)
        return lax.psum(sums, self.split)

    def inner(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """aᴴb, for two thin arrays."""
        i, j, summed = a.ndim, a.ndim + 1, self.axes + self.others

        def product(a: jax.Array, b: jax.Array) -> jax.Array:
            a, b = a.squeeze(self.others), b.squeeze(self.others)
            operands = a, [*self.kept, i], b, [*self.kept, j], [*self.stack, i, j]
            return jnp.einsum(*operands, precision=_EXACT)

        def by_terms(a: jax.Array, b: jax.Array) -> jax.Array:
            return (a[..., None] * b[..., None, :]).sum(summed)

        inner = xla_hints.small_product(product, by_terms, a.conj(), b)
        return lax.psum(inner, self.split)

    def times(self, thin: jax.Array, square: jax.Array) -> jax.Array:
        """A thin array times a square matrix."""
        i, j = thin.ndim, thin.ndim + 1

        def product(a: jax.Array, b: jax.Array) -> jax.Array:
            a = a.squeeze(self.others)
            operands = a, [*self.kept, i], b, [*self.stack, i, j], [*self.kept, j]
            return jnp.expand_dims(jnp.einsum(*operands, precision=_EXACT), self.others)

        def by_terms(a: jax.Array, b: jax.Array) -> jax.Array:
            return (a[..., None] * self.expand(b)).sum(-2)

        return xla_hints.small_product(product, by_terms, thin, square)

    def project(self, x: jax.Array, thin: jax.Array, target: Self) -> jax.Array:
        """x or xᵀ times a thin array of this side, which gives one of the other."""
        i = x.ndim

        def multiply(x: jax.Array, a: jax.Array, precision: lax.Precision) -> jax.Array:
            operands = x, [*range(i)], a, [*self.kept, i], [*target.kept, i]
            return jnp.einsum(
                *operands, precision=precision, preferred_element_type=thin.dtype
            )

        product = xla_hints.thin_product(multiply, x, thin.squeeze(self.others))
        return lax.psum(jnp.expand_dims(product, target.others), self.split)

    def outer(
        self, own: Sequence[jax.Array], theirs: Sequence[jax.Array], other: Self
    ) -> jax.Array:
        """Σ a bᵀ over thin arrays of this side and the other, as one product."""
        i = own[0].ndim - 1
        # Accelerators pay for precision with time. Their default is too coarse, since
        # this product may cancel all but a hundredth of a gradient.
        is_large = self.size * other.size >= xla_hints.LARGE
        precision = lax.Precision.HIGH if is_large else lax.Precision.HIGHEST
        einsum = functools.partial(jnp.einsum, precision=precision)

        def product(a: jax.Array, b: jax.Array) -> jax.Array:
            a, b = a.squeeze(self.others), b.squeeze(other.others)
            return einsum(a, [*self.kept, i], b, [*other.kept, i], [*range(i)])

        a, b = jnp.concatenate(own, -1), jnp.concatenate(theirs, -1)
        return xla_hints.unstored_product(product, a, b)


class Cholesky(NamedTuple):
    """Of the upper triangular R for which RᴴR is a given matrix."""

    diagonal: jax.Array
    inverse: jax.Array


def invert_cholesky(gram: jax.Array) -> Cholesky:
    """By elimination. Unlike a library's, it stays finite on a singular matrix.

    Rounding can make a Gram matrix indefinite, so its diagonal gets a margin (Fukaya
    and others, arXiv 1809.11085). A nearly dependent direction then comes out short.
    """
    rank = gram.shape[-1]
    eye = jnp.broadcast_to(jnp.eye(rank, dtype=gram.dtype), gram.shape)
    diagonal = jnp.diagonal(gram, axis1=-2, axis2=-1).real
    margins = _MARGIN * jnp.finfo(gram.dtype).eps * diagonal + _MIN_MARGIN
    gram += eye * margins[..., None]
    numbers = jnp.expand_dims(jnp.arange(rank), range(gram.ndim - 2))

    def eliminate(index: jax.Array, system: jax.Array) -> jax.Array:
        row = system[..., index, :]
        pivot, margin = row[..., index, None].real, margins[..., index, None]
        row *= lax.rsqrt(jnp.maximum(pivot, margin))
        # If a long sum's rounding has used the margin up, the row is only noise.
        is_below = (numbers > index) & (pivot > margin / 2)
        below = jnp.where(is_below, row[..., :rank].conj(), 0)
        system -= below[..., None] * row[..., None, :]
        return jnp.where(numbers[..., None] == index, row[..., None, :], system)

    system = lax.fori_loop(0, rank, eliminate, jnp.concatenate([gram, eye], -1))
    return Cholesky(
        diagonal=jnp.diagonal(system[..., :rank], axis1=-2, axis2=-1).real,
        inverse=system[..., rank:].conj().mT,
    )
