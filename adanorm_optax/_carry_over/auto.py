"""Carrying the state of `auto_adagrad_norm` over, array by array."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adanorm_optax._auto import magnitudes, momentum
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.state import ArrayState, AutoState, Sketch, StepRule, Table
from adanorm_optax._carry_over import arrays, table
from adanorm_optax._carry_over.arrays import Renaming
from adanorm_optax._carry_over.saved import Node, damaged, on_host
from adanorm_optax._carry_over.table import Followed
from adanorm_optax._core import names
from adanorm_optax._core.rows import reduced_shape


class Numbers(NamedTuple):
    """The table's fields that have one value for each array."""

    measured_magnitude: Any
    persistence: Any
    progress: Any
    reach: Any
    mean_square: Any


class SavedArray(NamedTuple):
    """All that a state of any format knows of one array."""

    state: ArrayState
    followed: Followed | None
    numbers: Numbers

    @property
    def layout(self) -> Layout:
        return Layout.of_state(self.state)


class SavedAuto(NamedTuple):
    count: Any
    rule: StepRule
    arrays: dict[str, SavedArray]
    average: Node | None


def read(node: Node) -> SavedAuto:
    """From today's format."""
    states = {
        name: read_array(
            rows=x["row_moments"],
            columns=x.get("column_moments"),
            sketch=x.get("sketch"),
            small_average=x.get("small_average"),
        )
        for name, x in sorted(node["arrays"].children.items())
    }
    count, rule = node["count"].numbers(()), _record(StepRule, node["rule"], shape=())
    if not states:
        return SavedAuto(count=count, rule=rule, arrays={}, average=node.get("average"))
    shape = len(states), *node["table"]["origin"].numbers().shape[-1:]
    saved = Table(
        **{
            field: node["table"][field].numbers(
                shape[:1] if field in Numbers._fields else shape
            )
            for field in Table._fields
        }
    )
    found = _by_array(saved, states)
    return SavedAuto(count=count, rule=rule, arrays=found, average=node.get("average"))


def _by_array(whole: Table, states: dict[str, ArrayState]) -> dict[str, SavedArray]:
    followed = table.split(whole, list(map(Layout.of_state, states.values())))
    return {
        name: SavedArray(
            state=state,
            followed=followed[index],
            numbers=Numbers(**{x: getattr(whole, x)[index] for x in Numbers._fields}),
        )
        for index, (name, state) in enumerate(states.items())
    }


def read_array(
    rows: Node, columns: Node | None, sketch: Node | None, small_average: Node | None
) -> ArrayState:
    found: list[Any] = [x and x.numbers() for x in (rows, columns)]
    row_moments, column_moments = found
    if columns is None:
        fits = row_moments.size == max(row_moments.shape, default=1)
    else:
        pairs = zip(row_moments.shape, column_moments.shape, strict=False)
        fits = row_moments.ndim == column_moments.ndim and all(1 in x for x in pairs)
    if not fits:
        raise rows.damaged("does not fit the columns' moments")
    state = ArrayState(
        row_moments=row_moments,
        column_moments=column_moments,
        sketch=None if sketch is None else _record(Sketch, sketch),
        small_average=None,
    )
    if small_average is None:
        return state
    shape = Layout.of_state(state).shape
    return state._replace(small_average=small_average.numbers(shape))


def _record(kind: Any, node: Node, shape: tuple[int, ...] | None = None) -> Any:
    return kind(**{field: node[field].numbers(shape) for field in kind._fields})


def carry(saved: SavedAuto, fresh: AutoState, renaming: Renaming) -> AutoState:
    states = dict(sorted(names.entries(fresh.arrays).items()))
    sources = renaming.sources(saved.arrays, states)
    carried = fresh._replace(count=saved.count, rule=saved.rule)
    if not sources:
        return carried
    layouts = {name: Layout.of_state(state) for name, state in states.items()}
    for name, source in sources.items():
        arrays.check_same_rank(
            source, saved.arrays[source].layout.shape, layouts[name].shape
        )
    olds = {name: saved.arrays[source] for name, source in sources.items()}

    # An array's momentum may move between its own state and the model's tree.
    in_tree, averages = arrays.by_name(saved.average), names.by_name(fresh.average)
    for name, old in olds.items():
        # A checkpoint of Linen's has the box around an array, as one more key.
        boxed = names.name_of((*names.parts_of(sources[name]), "value"))
        node = in_tree.get(sources[name], in_tree.get(boxed))
        average = old.state.small_average if node is None else node.content
        is_small = momentum.is_small(old.layout, old.state.sketch is not None)
        if average is None and (is_small or saved.average is not None):
            raise damaged(names.label_of(sources[name]), "lacks its momentum")
        states[name] = _carry_array(name, old, average, states[name], layouts[name])
        if name in averages and average is not None:
            averages[name] = arrays.overlaid(name, average, averages[name])

    return carried._replace(
        table=_carry_table(olds, jax.tree.map(on_host, fresh.table), layouts),
        arrays=states,
        average=names.replaced(fresh.average, averages),
    )


def _carry_array(
    name: str, old: SavedArray, average: Any, fresh: ArrayState, layout: Layout
) -> ArrayState:
    rows, columns = _resized_moments(old.state, old.layout, layout)
    small_average, sketch = fresh.small_average, fresh.sketch
    if small_average is not None and average is not None:
        small_average = arrays.overlaid(name, average, small_average)
    # A sketch remembers only some ten gradients, so one of another shape starts anew.
    if sketch and old.state.sketch and old.layout == layout:
        if list(map(jnp.shape, old.state.sketch)) != list(map(jnp.shape, sketch)):
            raise damaged(names.label_of(name), "has a sketch of the wrong shape")
        sketch = old.state.sketch
    return ArrayState(
        row_moments=rows,
        column_moments=None if layout.is_vector else columns,
        sketch=sketch,
        small_average=small_average,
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
    if old.row_axes == new.row_axes:
        return rows, columns
    # Another axis has become the longest.
    squares = rows * columns
    rows = squares.mean(new.row_axes, keepdims=True)
    relative = squares / np.where(rows == 0, 1, rows)
    return rows, relative.mean(new.column_axes, keepdims=True)


def _carry_table(
    olds: dict[str, SavedArray], fresh: Table, layouts: dict[str, Layout]
) -> Table:
    followed = table.split(fresh, list(layouts.values()))
    numbers: Any = {field: np.array(getattr(fresh, field)) for field in Numbers._fields}
    for index, (name, layout) in enumerate(layouts.items()):
        if (old := olds.get(name)) is None:
            continue
        for field, value in old.numbers._asdict().items():
            numbers[field][index] = value
        if old.followed is not None:
            followed[index] = table.refilled(
                followed[index], layout, old.followed, old.layout
            )
            # The estimate of the distance is the progress over this, and must stay.
            if before := table.slope(old.followed, old.layout):
                after = table.slope(followed[index], layout)
                numbers["progress"][index] *= after / before
    return table.joined(followed, fresh, list(layouts.values()))._replace(**numbers)


def magnitudes_of(saved: Sequence[SavedArray]) -> magnitudes.Magnitudes:
    measured = jnp.asarray([x.numbers.measured_magnitude for x in saved])
    return magnitudes.from_measured(measured, [x.layout for x in saved])
