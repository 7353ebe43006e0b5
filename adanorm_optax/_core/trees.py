"""The boundary between users' trees and the arithmetic."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._core.checks import check_gradients, is_none
from adanorm_optax._core.placement import on_mesh_of, placed_like
from adanorm_optax._core.precision import is_inexact


def keep_types(
    inner: optax.GradientTransformation,
) -> optax.GradientTransformationExtraArgs:
    """Lets `inner` work in any precision, on the trained leaves alone.

    `inner` sees None for a gradient that is missing, integer or `float0`. Each
    update comes back in its gradient's dtype, and the state in the types it had.
    """

    def init(params: optax.Params) -> optax.OptState:
        with jax.numpy_dtype_promotion("standard"):
            return inner.init(params)

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, optax.OptState]:
        del extra_args
        check_gradients(updates, params)
        owners = updates if params is None else params
        trained = jax.tree.map(_if_trained, updates, owners, is_leaf=is_none)
        # Optax's links multiply leaves of every dtype by the same scalars.
        with jax.numpy_dtype_promotion("standard"):
            steps, new_state = inner.update(trained, state, params)
        return (
            jax.tree.map(_as_update, updates, steps, owners, is_leaf=is_none),
            jax.tree.map(_as_state, new_state, state, is_leaf=is_none),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _if_trained(gradient: Any, param: Any) -> jax.Array | None:
    return jnp.asarray(gradient) if is_inexact(gradient) and is_inexact(param) else None


def _as_update(gradient: Any, step: jax.Array | None, param: Any) -> jax.Array | None:
    if gradient is None:
        return None
    if step is not None:
        return on_mesh_of(step.astype(jnp.result_type(gradient)), gradient)
    # Floating-point zeros would make `apply_updates` round large integers.
    for leaf in (param, gradient):
        if not is_inexact(leaf) and getattr(leaf, "dtype", None) != jax.dtypes.float0:
            return jnp.zeros_like(leaf)
    return jnp.zeros(gradient.shape, jnp.int32)


def _as_state(new: jax.Array | None, old: Any) -> Any:
    if new is None:
        return old
    return placed_like(jnp.asarray(new, jnp.result_type(old)), old)
