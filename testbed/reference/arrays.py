"""Any array as a float64 matrix."""

from typing import Any

import numpy as np

Array = np.ndarray
Shape = tuple[int, ...]


def double(x: Any) -> Array:
    return np.asarray(x).astype(complex if np.iscomplexobj(x) else float)


def as_rows(x: Array) -> Array:
    """A view as a matrix, with one row for each index of the longest axis."""
    x = np.atleast_1d(x)
    return np.moveaxis(x, np.argmax(x.shape), 0).reshape(max(x.shape), -1)


def from_rows(rows: Array, shape: Shape) -> Array:
    axis = np.argmax(shape or (1,))
    moved = rows.reshape(-1, *shape[:axis], *shape[axis + 1 :])
    return np.moveaxis(moved, 0, axis).reshape(shape)


def is_stack(shape: Shape) -> bool:
    if len(shape) == 4:
        return np.argmax(shape) == 1
    return len(shape) == 3 and np.argmax(shape) > 0 and shape[0] * shape[1] != shape[2]


def quotient(numerator: Any, denominator: Any) -> Any:
    """It is 0 where there is nothing to divide by."""
    is_zero = np.equal(denominator, 0)
    return np.where(is_zero, 0, numerator / np.where(is_zero, 1, denominator))
