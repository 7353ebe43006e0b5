"""The table of followed weights, for other arrays, shapes or numbers of slots.

Weights that were followed stay followed. A new origin would lift the ceiling on an
array's magnitude, and so the step size.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from adanorm_optax._auto import slots
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.state import Table
from adanorm_optax._carry_over.saved import on_host


class Followed(NamedTuple):
    """Vectors on the host, for any number of one array's weights."""

    row: Any
    column: Any
    origin: Any
    gradient_sum: Any
    last_scaled: Any


def split(table: Table, layouts: Sequence[Layout]) -> list[Followed]:
    places = jax.device_get(slots.places(table, layouts))
    return [
        Followed(
            row=places.row[index],
            column=places.column[index],
            origin=np.asarray(table.origin[index]),
            gradient_sum=np.asarray(table.gradient_sum[index]),
            last_scaled=np.asarray(table.last_scaled[index]),
        )
        for index in range(len(layouts))
    ]


def refilled(fresh: Followed, new: Layout, saved: Followed, old: Layout) -> Followed:
    """The slots in the part that was saved take its followed weights, evenly."""
    indices = indices_of(saved, old)
    givers = np.flatnonzero(_lie_within(indices, new.shape))
    takers = np.flatnonzero(_lie_within(indices_of(fresh, new), old.shape))
    if not len(givers) or not len(takers):
        return fresh
    givers = givers[np.arange(len(takers)) * len(givers) // len(takers)]

    def number(axes: tuple[int, ...]) -> np.ndarray:
        found = np.zeros(len(saved.row), int)
        for axis in axes:
            found = found * new.shape[axis] + indices[axis]
        return found

    saved = saved._replace(row=number(new.column_axes), column=number(new.row_axes))
    result = Followed(*map(np.copy, fresh))
    for target, source in zip(result, saved, strict=True):
        target[takers] = source[givers]
    return result


def joined(
    followed: Sequence[Followed], fresh: Table, layouts: Sequence[Layout]
) -> Table:
    """The inverse of `split`, but for the fields with one value an array."""
    stacked = Followed(*map(np.stack, zip(*followed, strict=True)))
    first = jax.device_get(slots.places(fresh, layouts))
    rows = np.array([[layout.row_count] for layout in layouts])
    columns = np.array([[layout.row_length] for layout in layouts])
    return fresh._replace(
        row_shift=((stacked.row.astype(int) - first.row) % rows).astype(np.uint32),
        column_shift=((stacked.column.astype(int) - first.column) % columns).astype(
            np.uint32
        ),
        origin=stacked.origin,
        gradient_sum=stacked.gradient_sum,
        last_scaled=stacked.last_scaled,
    )


def total(values: np.ndarray, layout: Layout) -> float:
    """The sum over one array's followed weights, as step 5 takes it."""
    votes = on_host(slots.votes(len(values), [layout], "float32"))
    return float(np.sum(votes * values))


def slope(followed: Followed, layout: Layout) -> float:
    """‖Σ λ g‖₁ over one array's followed weights."""
    return total(np.abs(followed.gradient_sum), layout)


def indices_of(followed: Followed, layout: Layout) -> np.ndarray:
    """Each weight's index along each axis."""
    indices = np.zeros((len(layout.shape), len(followed.row)), int)
    for axes, number in [
        (layout.column_axes, followed.row),
        (layout.row_axes, followed.column),
    ]:
        if axes:
            lengths = [layout.shape[axis] for axis in axes]
            indices[list(axes)] = np.unravel_index(number, lengths)
    return indices


def _lie_within(indices: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return (shape > indices.T).all(1)
