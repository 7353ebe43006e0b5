"""Sums of 16-bit squares, against float64."""

import jax.numpy as jnp
import numpy as np
import pytest

from adanorm_optax._core.rows import axes_within_row, reduced_shape
from adanorm_optax._core.squares import sum_of_squares


@pytest.mark.devices(1, 4)
@pytest.mark.parametrize(
    "shape", [(301, 5, 13), (5, 13, 301), (3, 3, 70, 67), (7, 1, 300, 9)]
)
def test_row_column_and_whole_sums_of_a_kernel(shape):
    rng = np.random.default_rng(0)
    x = jnp.asarray(rng.normal(size=shape), jnp.float16)
    row_axes = axes_within_row(shape)
    column_axes = (shape.index(max(shape)),)
    factor = rng.uniform(0.5, 2, reduced_shape(shape, row_axes)).astype(np.float32)

    for axes, scale in (None, None), (row_axes, None), (column_axes, factor):
        squares = (np.asarray(x, float) * (1 if scale is None else scale)) ** 2
        expected = squares.sum(axes, keepdims=axes is not None)
        found = sum_of_squares(x, axes, scale)
        assert found.shape == expected.shape
        np.testing.assert_allclose(found, expected, rtol=1e-5)
