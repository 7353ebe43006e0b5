"""The AdaGrad-Norm transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._adagrad.granularity import (
    Granularity,
    Groups,
    check_granularity,
    zero_sums,
)
from adanorm_optax._core import checks
from adanorm_optax._core.mapped_axes import AxisName, as_axes
from adanorm_optax._core.trees import keep_types


class ScaleByAdaGradNormState(NamedTuple):
    """The state of `scale_by_adagrad_norm`.

    Attributes:
        b_squared: b_t². A scalar for "global", a dict from each array's name, as in
            "layers.0.kernel", for "leaf" and "row", and a tree like the parameters
            for "coordinate".
        compensation: What rounding has so far left out of `b_squared`, in the
            same layout. None for "coordinate", where it would double the state.
    """

    b_squared: Any
    compensation: Any


class ScaleByLeafNormState(ScaleByAdaGradNormState):
    """That of "leaf". By its shapes alone, a stack of them could be one of "row"."""

    __slots__ = ()


def scale_by_adagrad_norm(
    b0: jax.typing.ArrayLike = 1e-8,
    *,
    granularity: Granularity = "global",
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Divides the gradient g_t by b_t, where b_t² = b_{t-1}² + ‖g_t‖².

    This is `adagrad_norm` without momentum, weight decay, learning rate or sign.

    Args:
        b0: The starting value of b. It may be 0.
        granularity: Which values share a sum: "global", "leaf", "row" or
            "coordinate".
        axis_name: The axis or axes that split the gradient under `shard_map` or
            `pmap`. `jit` needs none.

    Example:
        >>> import jax.numpy as jnp
        >>> scale = scale_by_adagrad_norm(b0=12.0)
        >>> gradient = jnp.array([3.0, 4.0])
        >>> updates, state = scale.update(gradient, scale.init(gradient))
        >>> float(state.b_squared)
        169.0
    """
    return keep_types(divide_by_b(b0, granularity, axis_name))


def divide_by_b(
    b0: jax.typing.ArrayLike, granularity: Granularity, axis_name: AxisName
) -> optax.GradientTransformation:
    """The scaling itself. Its output stays wide, so a chain rounds only once."""
    start = checks.non_negative_scalar("b0", b0)
    check_granularity(granularity)
    axes = as_axes(axis_name)
    compensated = granularity != "coordinate"
    kind = ScaleByLeafNormState if granularity == "leaf" else ScaleByAdaGradNormState

    def init(params: optax.Params) -> ScaleByAdaGradNormState:
        zeros = zero_sums(granularity, params, axes)
        b_squared = jax.tree.map(lambda z: (z + start * start).astype(z.dtype), zeros)
        return kind(b_squared=b_squared, compensation=zeros if compensated else None)

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, ScaleByAdaGradNormState]:
        _check_state(state, granularity)
        groups = Groups(granularity, updates, params, state.b_squared, axes)
        # b_t² = b_{t-1}² + ‖g_t‖²
        b_squared, compensation = _accumulate(
            state.b_squared, state.compensation, groups.squared_norms()
        )
        # g_t / b_t
        scaled = groups.divide_by_root(b_squared)
        return scaled, state._replace(b_squared=b_squared, compensation=compensation)

    return optax.GradientTransformation(init, update)


def _check_state(state: Any, granularity: Granularity) -> None:
    checks.check_state_type(state, ScaleByAdaGradNormState)
    checks.check_not_narrowed(state, "state")
    if (state.compensation is None) != (granularity == "coordinate"):
        raise ValueError(
            f"`state` was not made for granularity={granularity!r}. "
            f"{checks.STATE_REMEDY}"
        )
    if state.compensation is not None:
        shapes = [jax.tree.map(jnp.shape, part) for part in state]
        if shapes[0] != shapes[1]:
            raise ValueError(
                "`state.b_squared` and `state.compensation` differ in shape. "
                f"{checks.STATE_REMEDY}"
            )


def _accumulate(total: Any, compensation: Any, terms: Any) -> tuple[Any, Any]:
    """Adds trees by Kahan's method, or plainly if `compensation` is None."""
    if compensation is None:
        return jax.tree.map(jnp.add, total, terms), None
    owed = jax.tree.map(jnp.add, terms, compensation)
    new_total = jax.tree.map(jnp.add, total, owed)
    lost = jax.tree.map(lambda x, new, old: x - (new - old), owed, new_total, total)
    return new_total, lost
