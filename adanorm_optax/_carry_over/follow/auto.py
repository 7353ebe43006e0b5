"""The state of `auto_adagrad_norm`, array by array."""

from typing import Any

import jax
import numpy as np

from adanorm_optax._auto import momentum, sampling
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.state import (
    ArrayState,
    AutoAdaGradState,
    RuleState,
    SampleTable,
    Sketch,
)
from adanorm_optax._carry_over.follow import arrays
from adanorm_optax._carry_over.follow.arrays import Model
from adanorm_optax._carry_over.saved import Node, on_host
from adanorm_optax._core import names
from adanorm_optax._core.rows import reduced_shape


def follow(saved: Node, fresh: AutoAdaGradState, model: Model) -> AutoAdaGradState:
    rule = RuleState(
        **{field: saved["rule"][field].numbers(()) for field in RuleState._fields}
    )
    state = fresh._replace(
        format=saved["format"].numbers(()), count=saved["count"].numbers(()), rule=rule
    )
    nodes = dict(sorted(saved["arrays"].children.items()))
    states = dict(sorted(names.entries(fresh.arrays).items()))
    moments = {name: _read_moments(node) for name, node in nodes.items()}
    old = {name: Layout.of_state(x) for name, x in moments.items()}
    new = {name: Layout.of_state(x) for name, x in states.items()}
    sources = model.sources(*({n: x.shape for n, x in y.items()} for y in (old, new)))
    if not sources:
        return state

    # An array's momentum may move between its own state and the model's tree.
    averages, tree = names.by_name(fresh.average), saved.children.get("average")
    places = arrays.by_label(old)
    in_tree = {
        name if name in old else model.find(names.label_of(name), places): leaf
        for name, leaf in (arrays.by_name(tree) if tree else {}).items()
    }
    for name, source in sources.items():
        node, array = nodes[source], states[name]
        rows, columns = _resized_moments(moments[source], old[source], new[name])
        array = array._replace(row_moments=rows, column_moments=columns)
        if tree or momentum.is_small(old[source], "sketch" in node.children):
            average = in_tree.get(source) or node["small_average"]
            average.numbers(old[source].shape)
            if name in averages:
                averages[name] = arrays.overlaid(average.value, averages[name])
            elif array.small_average is not None:
                average = arrays.overlaid(average.value, array.small_average)
                array = array._replace(small_average=average)
        # A sketch remembers only some ten gradients, so one of another shape restarts.
        if array.sketch and "sketch" in node.children and old[source] == new[name]:
            fields = array.sketch._asdict().items()
            sketch = {
                field: node["sketch"][field].numbers(x.shape) for field, x in fields
            }
            array = array._replace(sketch=Sketch(**sketch))
        states[name] = array
    return state._replace(
        table=_follow_table(saved["table"], fresh.table, old, new, sources),
        arrays=states,
        average=names.replaced(fresh.average, averages),
    )


def _read_moments(node: Node) -> ArrayState:
    rows, columns = node["row_moments"].numbers(), None
    if "column_moments" in node.children:
        columns = node["column_moments"].numbers()
        pairs = zip(rows.shape, columns.shape, strict=False)
        if rows.ndim != columns.ndim or not all(1 in pair for pair in pairs):
            raise node.damaged("has moments that do not fit together")
    return ArrayState(
        row_moments=rows, column_moments=columns, sketch=None, small_average=None
    )


def _resized_moments(state: ArrayState, old: Layout, new: Layout) -> tuple[Any, Any]:
    """New rows and columns get the mean. From 0, their first steps would be long."""

    def resized(x: Any, shape: tuple[int, ...]) -> np.ndarray:
        x = x[*map(slice, shape)]
        padding = [(0, n - length) for n, length in zip(shape, x.shape, strict=True)]
        return np.pad(x, padding, "mean") if x.shape != shape else x

    columns = np.ones([1] * len(old.shape)) if old.is_vector else state.column_moments
    rows = resized(state.row_moments, reduced_shape(new.shape, old.row_axes))
    columns = resized(columns, reduced_shape(new.shape, old.column_axes))
    if old.row_axes != new.row_axes:  # Another axis has become the longest.
        squares = rows * columns
        rows = squares.mean(new.row_axes, keepdims=True)
        relative = squares / np.where(rows == 0, 1, rows)
        columns = relative.mean(new.column_axes, keepdims=True)
    return rows, None if new.is_vector else columns


def _follow_table(
    saved: Node,
    fresh: SampleTable,
    old: dict[str, Layout],
    new: dict[str, Layout],
    sources: dict[str, str],
) -> SampleTable:
    """Sampled weights stay sampled. New origins would lift the step size."""
    shape = len(old), *np.shape(saved["origin"].value)[-1:]
    fields = fresh._asdict().items()
    before = SampleTable(**{k: saved[k].numbers(shape[: x.ndim]) for k, x in fields})
    table: Any = jax.tree.map(lambda x: on_host(x).copy(), fresh)
    (old_positions, old_counts), (positions, counts) = (
        _samples(before, old),
        _samples(table, new),
    )
    for j, (name, layout) in enumerate(new.items()):
        if name not in sources:
            continue
        i, old_layout = list(old).index(sources[name]), old[sources[name]]
        # The new samples in the part that both shapes have take its old ones evenly.
        indices = _indices(old_positions.row[i], old_positions.column[i], old_layout)
        fresh_indices = _indices(positions.row[j], positions.column[j], layout)
        givers = np.flatnonzero(np.less(indices, layout.shape).all(1))
        takers = np.flatnonzero(np.less(fresh_indices, old_layout.shape).all(1))
        takers = takers if len(givers) else givers
        givers = givers[np.arange(len(takers)) * len(givers) // max(len(takers), 1)]
        for target, source in zip(table, before, strict=True):
            if target.ndim == 1:
                target[j] = source[i]
            else:
                target[j, takers] = source[i, givers]
        for shift, first, axes in [
            (table.row_shift, positions.row, layout.column_axes),
            (table.column_shift, positions.column, layout.row_axes),
        ]:
            lengths = [layout.shape[axis] for axis in axes]
            place = (
                np.ravel_multi_index(indices[givers].T[list(axes)], lengths)
                if axes
                else 0
            )
            shift[j, takers] = (place - first[j, takers].astype(int)) % np.prod(lengths)
        # The estimate of the distance is the numerator over this sum, and must stay.
        if denominator := old_counts[i] @ np.abs(before.gradient_sum[i]):
            table.numerator[j] *= (
                counts[j] @ np.abs(table.gradient_sum[j]) / denominator
            )
    return table


def _samples(table: SampleTable, layouts: dict[str, Layout]) -> tuple[Any, Any]:
    each, count = list(layouts.values()), table.origin.shape[1]
    return jax.device_get(
        (sampling.indices(table, each), sampling.multiplicities(count, each, "float32"))
    )


def _indices(row: np.ndarray, column: np.ndarray, layout: Layout) -> np.ndarray:
    """Each sample's index along each axis."""
    indices = np.zeros((len(layout.shape), len(row)), int)
    for axes, number in (layout.column_axes, row), (layout.row_axes, column):
        if axes:
            lengths = [layout.shape[axis] for axis in axes]
            indices[list(axes)] = np.unravel_index(number, lengths)
    return indices.T
