"""Checks that a saved state was made for these options, gradients and shards."""

import jax
import optax

from adanorm_optax._auto import state
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.options import Options
from adanorm_optax._auto.state import AutoAdaGradNormState, Moments, Place
from adanorm_optax._core import checks
from adanorm_optax._core.mapped_axes import Axes, tracked_axes, varying_axes
from adanorm_optax._core.rows import reduced_shape


def check_made_with(
    options: Options, saved: AutoAdaGradNormState, updates: optax.Updates
) -> None:
    checks.check_state_type(saved, AutoAdaGradNormState)
    checks.check_not_narrowed(saved.estimate, "state.estimate")
    has_momentum = options.momentum is not None
    if jax.tree.leaves(updates):
        _check_option("momentum", has_momentum, saved.average is not None)
    for leaf in state.leaves_of(saved):
        is_whitened = isinstance(leaf, state.WhitenedLeafState)
        _check_option("whiten", options.whiten, is_whitened)
    if has_momentum:
        checks.check_match(updates, saved.average, "state.average", checks.STATE_REMEDY)


def checked_layout(
    gradient: jax.Array,
    saved: AutoAdaGradNormState,
    place: Place,
    axes: Axes,
) -> Layout:
    """The gradient's layout. Raises unless its saved moments have that layout too."""
    plain, _ = state.parts_of(state.leaves_of(saved)[place.slot])
    moments, layout = plain.moments, Layout.of(gradient, axes)
    name, saved_name = checks.describe(place.key_path), f"state.leaves[{place.slot}]"
    checks.check_not_narrowed(moments, f"{saved_name}.moments")
    if layout.split and moments.columns is not None:
        # A shard's longest axis may not be the array's, but the state knows which is.
        lengths = moments.columns.shape[: gradient.ndim]
        row_axes = tuple(axis for axis, length in enumerate(lengths) if length > 1)
        layout = Layout(shape=layout.shape, row_axes=row_axes, split=layout.split)
    _check_split_by_rows(moments, layout, f"{name} and `{saved_name}`")

    summed = [()] if layout.is_vector else [layout.row_axes, layout.column_axes]
    needed = tuple(reduced_shape(layout.shape, axes) for axes in summed)
    if (found := tuple(x.shape for x in jax.tree.leaves(moments))) != needed:
        raise ValueError(
            f"`{saved_name}` has moments of shapes {found}, but {name} needs {needed}: "
            f"the state was made for another model. {checks.STATE_REMEDY}"
        )
    return layout


def _check_option(name: str, is_wanted: bool, is_in_state: bool) -> None:
    if is_in_state != is_wanted:
        raise ValueError(
            f"`state` was made {'with' if is_in_state else 'without'} `{name}`, "
            f"unlike this optimizer. {checks.STATE_REMEDY}"
        )


def _check_split_by_rows(moments: Moments, layout: Layout, names: str) -> None:
    """Raises unless the rows' moments vary by shard, and the columns' do not."""
    rows, columns, split = (
        moments.rows,
        moments.columns,
        set(tracked_axes(layout.split)),
    )
    splits_columns = columns is not None and split & varying_axes(columns)
    if split - varying_axes(rows) or splits_columns:
        raise ValueError(
            f"`axis_name` needs whole rows, but {names} are not split by rows alike. "
            "Shard the array along its longest axis only, shard the state's arrays "
            "that have that axis in the same way, and replicate the others. Or use "
            "`jit` with sharded arrays."
        )
