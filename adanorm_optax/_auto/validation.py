"""Checks that a state was made for these options, gradients and shards."""

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto.layout import Layout, with_values
from adanorm_optax._auto.options import Options
from adanorm_optax._auto.state import ArrayState, AutoAdaGradState
from adanorm_optax._core import checks, names
from adanorm_optax._core.mapped_axes import Axes, tracked_axes, varying_axes
from adanorm_optax._core.rows import reduced_shape


def checked_layouts(
    options: Options,
    updates: optax.Updates,
    state: AutoAdaGradState,
    params: optax.Params | None,
) -> dict[str, Layout]:
    """Each gradient's layout. Raises unless the arguments of `update` fit together."""
    if params is None:
        raise ValueError(
            "`auto_adagrad_norm` needs `params`, to see how large the weights are and "
            "how far they have moved, but `update` got none. Call "
            "`update(gradients, state, params)`. If a library's loop makes the call, "
            "wrap the optimizer to keep its own copy, as docs/migrating.md shows."
        )
    checks.check_state_type(state, AutoAdaGradState)
    checks.check_not_narrowed(state._replace(average=None), "state")
    gradients = with_values(names.by_name(updates))
    if not gradients:
        return {}
    checks.check_names(state.arrays, gradients, params, "state", checks.ANOTHER_MODEL)
    _check_option("momentum", options.momentum is not None, state.average is not None)
    if state.average is not None:
        checks.check_match(updates, state.average, "state.average", checks.STATE_REMEDY)
    _check_table(state, options.axes)
    return {
        name: _checked_layout(name, gradient, state.arrays[name], options)
        for name, gradient in gradients.items()
    }


def check_rows_are_known(name: str, layout: Layout) -> None:
    """A shard does not show which axis of its array is the longest, or is split."""
    if layout.split and len(layout.shape) > 1:
        raise ValueError(
            f"`init` cannot tell which axis of {checks.listed([name])} is split by "
            f"`axis_name`, since it sees only a shard of shape {layout.shape}. Call "
            "`init` outside `shard_map` or `pmap`, shard the state's arrays that have "
            "the parameter's longest axis in the same way, and replicate the others."
        )


def _checked_layout(
    name: str, gradient: jax.Array, array: ArrayState, options: Options
) -> Layout:
    layout, label = Layout.of(gradient, options.axes), checks.listed([name])
    if layout.split and array.column_moments is not None:
        # A shard's longest axis may not be the array's, but the state knows which is.
        lengths = array.column_moments.shape[: gradient.ndim]
        row_axes = tuple(axis for axis, length in enumerate(lengths) if length > 1)
        layout = Layout(shape=layout.shape, row_axes=row_axes, split=layout.split)
    _check_split_by_rows(array, layout, label)

    summed = [()] if layout.is_vector else [layout.row_axes, layout.column_axes]
    needed = [reduced_shape(layout.shape, axes) for axes in summed]
    moments = jax.tree.leaves((array.row_moments, array.column_moments))
    if (found := list(map(jnp.shape, moments))) != needed:
        raise ValueError(
            f"`state` has moments of shapes {found}, but {label} needs {needed}. "
            f"{checks.ANOTHER_MODEL}"
        )
    if not layout.is_vector:
        _check_option("whiten", options.whiten, array.sketch is not None)
    return layout


def _check_option(name: str, is_wanted: bool, is_in_state: bool) -> None:
    if is_in_state != is_wanted:
        raise ValueError(
            f"`state` was made {'with' if is_in_state else 'without'} `{name}`, "
            f"unlike this optimizer. {checks.STATE_REMEDY}"
        )


def _check_table(state: AutoAdaGradState, axes: Axes) -> None:
    if any(varying_axes(x) & set(axes) for x in state.table if axes):
        raise ValueError(
            "`state.table` is split by `axis_name`, but it has the sampled weights of "
            "all shards. Give it the spec `jax.P()`."
        )
    # `flax.serialization` drops the saved arrays that its target lacks.
    if (found := len(state.table.origin)) != len(state.arrays):
        raise ValueError(
            f"`state` samples {found} arrays, not {len(state.arrays)}. "
            f"{checks.ANOTHER_MODEL}"
        )


def _check_split_by_rows(array: ArrayState, layout: Layout, label: str) -> None:
    """Raises unless the rows' moments vary by shard, and the columns' do not."""
    split, columns = set(tracked_axes(layout.split)), array.column_moments
    splits_columns = columns is not None and split & varying_axes(columns)
    if split - varying_axes(array.row_moments) or splits_columns:
        raise ValueError(
            f"`axis_name` needs whole rows, but {label} and its state are not split by "
            "rows alike. Shard the array along its longest axis only, shard the "
            "state's arrays that have that axis in the same way, and replicate the "
            "others. Or use `jit` with sharded arrays."
        )
