"""Which values share a sum, and where each sum lives in the state.

"global" keeps one scalar. "coordinate" keeps a tree like the parameters.
"leaf" and "row" keep a flat dict, from each floating-point leaf's name to its sums:
Flax and Optax take any tree with the parameters' structure to have their shapes too.
This is a checkpoint format, so `carry_over` must follow any change.
"""

from collections.abc import Sequence
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np

from adanorm_optax._adagrad import norms
from adanorm_optax._core import checks, names
from adanorm_optax._core.mapped_axes import (
    Axes,
    scalar_zero,
    untracked_axes,
    varying_axes,
)
from adanorm_optax._core.precision import (
    inverse_root,
    sum_dtype,
    widen,
)
from adanorm_optax._core.rows import axes_within_row, reduced_shape, reduced_zeros
from adanorm_optax._core.squares import sum_of_squares
from adanorm_optax._core.xla_hints import keep_narrow

Granularity = Literal["global", "leaf", "row", "coordinate"]


def check_granularity(granularity: Any) -> None:
    """Raises unless this names a granularity."""
    known = get_args(Granularity)
    if not isinstance(granularity, str) or granularity not in known:
        raise ValueError(
            f"`granularity` is {granularity!r}, which is unknown. Pass one of {known}."
        )


def zero_sums(granularity: Granularity, params: Any, axes: Axes) -> Any:
    """A zero for each group, in the layout of the state."""
    if granularity == "coordinate":
        return jax.tree.map(lambda p: reduced_zeros(p, ()), params)
    arrays = names.trainable(params)
    # Without arrays, `optax.tree.map_params` needs a leaf in the dict's place.
    if granularity == "global" or not arrays:
        return scalar_zero(list(arrays.values()), axes)
    if granularity == "leaf":
        return {name: scalar_zero([x], axes) for name, x in arrays.items()}
    for path, leaf in jax.tree.leaves_with_path(params):
        if axes and np.ndim(leaf) > 1 and varying_axes(leaf) & set(axes):
            raise _split_rows_error(checks.describe(path, "params"))
    return {n: reduced_zeros(x, axes_within_row(x.shape)) for n, x in arrays.items()}


class Groups:
    """One step's gradients, each matched with the sums that scale it."""

    def __init__(
        self,
        granularity: Granularity,
        updates: Any,
        params: Any,
        sums: Any,
        axes: Axes,
    ) -> None:
        self._granularity = granularity
        self._axes = axes
        self._gradient_structure: Any
        self._sum_structure: Any
        self._gradients, self._gradient_structure = jax.tree.flatten(updates)
        if granularity != "coordinate":
            self._gradients = [keep_narrow(g) for g in self._gradients]
        self._sums, self._sum_structure = jax.tree.flatten(sums)
        self._slots = self._match(updates, params, sums)

    def squared_norms(self) -> Any:
        """Each group's ‖g‖², in the layout and dtypes of the sums."""
        found = dict(zip(self._slots, self._gradient_norms(), strict=False))
        return self._sum_structure.unflatten(
            found[slot].astype(total.dtype) if slot in found else jnp.zeros_like(total)
            for slot, total in enumerate(map(jnp.asarray, self._sums))
        )

    def divide_by_root(self, sums: Any) -> Any:
        """Each gradient over the root of its group's sum, in float32 at least."""
        factors = [inverse_root(total) for total in jax.tree.leaves(sums)]
        return self._gradient_structure.unflatten(
            widen(g) * factors[slot].astype(sum_dtype(g))
            for g, slot in zip(self._gradients, self._slots, strict=True)
        )

    def _gradient_norms(self) -> Sequence[jax.Array]:
        if not self._gradients:
            return []
        if self._granularity == "global":
            return [norms.squared_norms(self._gradients, self._axes, pool=True)]
        if self._granularity == "leaf":
            return norms.squared_norms_by_leaf(self._gradients, self._axes)
        # The sums say which axis holds the rows: a shard's longest may differ.
        return [
            sum_of_squares(g, _collapsed_axes(g, self._sums[slot]))
            for g, slot in zip(self._gradients, self._slots, strict=True)
        ]

    def _match(self, updates: Any, params: Any, sums: Any) -> Sequence[int]:
        remedy = (
            "The state was made for another model, by an earlier release, or not for "
            f"granularity={self._granularity!r}. {checks.STATE_REMEDY}"
        )
        if self._granularity == "global":
            if not hasattr(sums, "shape") or sums.shape != ():
                raise ValueError(f"`state.b_squared` is not a scalar. {remedy}")
            return [0] * len(self._gradients)
        gradients = jax.tree.leaves_with_path(updates)
        if self._granularity == "coordinate":
            checks.check_match(updates, sums, "state.b_squared", remedy)
            paths = [path for path, _ in jax.tree.leaves_with_path(sums)]
            slot_of = {path: slot for slot, path in enumerate(paths)}
            return [slot_of[path] for path, _ in gradients]
        keys = list(names.by_name(updates))
        checks.check_names(sums, keys, params, "state.b_squared", remedy)
        untracked = untracked_axes(self._axes)
        for (path, gradient), key in zip(gradients, keys, strict=True):
            name, total = checks.describe(path), sums[key]
            shape: tuple[int, ...] = ()
            if self._granularity == "row":
                shape = self._row_shape(name, gradient, total, untracked)
            why = f"which {name} needs. {remedy}"
            checks.check_shape(f"`state.b_squared[{key!r}]`", total, shape, why)
        slots = {key: slot for slot, key in enumerate(sorted(names.entries(sums)))}
        return [slots[key] for key in keys]

    def _row_shape(
        self, name: str, gradient: jax.Array, total: Any, untracked: frozenset[Any]
    ) -> tuple[int, ...]:
        split_over = untracked | (varying_axes(gradient) & set(self._axes))
        if gradient.ndim < 2 or not split_over:
            return reduced_shape(gradient.shape, axes_within_row(gradient.shape))
        # Rows are whole exactly when their sums are split as the gradient is.
        if not split_over <= varying_axes(total):
            raise _split_rows_error(name)
        return reduced_shape(gradient.shape, _collapsed_axes(gradient, total))


def _collapsed_axes(gradient: jax.Array, total: Any) -> tuple[int, ...]:
    lengths = zip(gradient.shape, np.shape(total), strict=False)
    return tuple(axis for axis, (n, kept) in enumerate(lengths) if kept == 1 != n)


def _split_rows_error(name: str) -> ValueError:
    return ValueError(
        f"granularity='row' needs whole rows, but those of {name} may be split "
        "across the shards of `axis_name`. Shard it along its longest axis only, "
        "call `init` outside `shard_map`, shard its sums in the same way and keep "
        "`check_vma=True`. Or use `jit` with sharded arrays, or another granularity."
    )
