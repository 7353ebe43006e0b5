"""`adagrad_norm`, with all its options."""

from collections.abc import Iterable, Iterator

import numpy as np

from testbed.reference.arrays import Array, double


def group_sums(gradients: list[Array], granularity: str) -> list[Array]:
    """For each value, the sum of squares of the group that it belongs to."""
    squares = [np.abs(g) ** 2 for g in gradients]
    if granularity == "global":
        return [sum(s.sum() for s in squares)] * len(squares)
    if granularity == "leaf":
        return [s.sum() for s in squares]
    if granularity == "row":
        for s in squares:
            for row in np.moveaxis(s, np.argmax(s.shape), 0) if s.ndim > 1 else ():
                row[...] = row.sum()
    return squares


def adagrad_norm(
    params: list[Array],
    gradient_sequence: Iterable[list[Array]],
    learning_rate: float = 1.0,
    b0: float = 1e-8,
    granularity: str = "global",
    momentum: float = 0.0,
    weight_decay: float = 0.0,
) -> Iterator[list[Array]]:
    """Yields each step's updates. Parameters and gradients are lists of arrays."""
    params = [double(p) for p in params]
    b_squared = [b0**2] * len(params)
    average = [0.0] * len(params)
    for gradients in gradient_sequence:
        gradients = [double(g) for g in gradients]
        updates = []
        for i, added in enumerate(group_sums(gradients, granularity)):
            b_squared[i] = b_squared[i] + added
            scaled = gradients[i] / np.sqrt(b_squared[i])
            average[i] = momentum * average[i] + (1 - momentum) * scaled
            updates.append(-learning_rate * (average[i] + weight_decay * params[i]))
            params[i] = params[i] + updates[i]
        yield updates
