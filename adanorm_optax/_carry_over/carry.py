"""`carry_over`, as users call it."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._carry_over import (
    links,
    pickles,  # noqa: F401  (Old pickles need it.)
)
from adanorm_optax._carry_over.follow import arrays, follow
from adanorm_optax._carry_over.match import match
from adanorm_optax._carry_over.match.moves import Moves
from adanorm_optax._carry_over.migrate import migrate, unnamed
from adanorm_optax._carry_over.renaming import Renaming
from adanorm_optax._carry_over.saved import Node, on_host, read
from adanorm_optax._core import checks, names
from adanorm_optax._core.precision import is_inexact


def carry_over(
    saved: Any,
    optimizer: optax.GradientTransformation,
    params: optax.Params,
    *,
    rename: Mapping[str, str | None] | None = None,
) -> optax.OptState:
    """A state for this optimizer and model, with all of `saved` that still applies.

    It follows a renamed, new or resized array; `whiten`, `momentum` or the guard being
    added or removed; and a checkpoint of any release. Other links keep their state.
    Where it would have to guess, it raises an error that names the remedy. Call it
    once, outside `jit`.

    Args:
        saved: A live or unpickled state, or what Orbax or
            `flax.serialization.msgpack_restore` gives without a target. It may be a
            `TrainState` or an `nnx.Optimizer`. It is not modified.
        optimizer: The whole chain that the result is for.
        params: What `optimizer.init` would get.
        rename: From saved paths or their beginnings, joined by "/", to new ones. None
            drops a state, so that it starts fresh if it is still there. A path is
            that of an array in the model, or of a link in `saved`.

    Returns:
        A state with the structure, dtypes and sharding of `optimizer.init(params)`.
        If nothing has changed, it equals `saved` bit for bit.

    Raises:
        ValueError: If a saved array or link has no sure place, or `saved` is another
            optimizer's state or a damaged one.

    Example:
        >>> import jax.numpy as jnp
        >>> from adanorm_optax import auto_adagrad_norm, step_size
        >>> old, params = auto_adagrad_norm(), {"encoder": jnp.ones((4, 2))}
        >>> _, saved = old.update(params, old.init(params), params)
        >>> new, params = auto_adagrad_norm(whiten=True), {"trunk": jnp.ones((6, 2))}
        >>> state = carry_over(saved, new, params, rename={"encoder": "trunk"})
        >>> bool(step_size(state) == step_size(saved))
        True
    """
    if not callable(getattr(optimizer, "init", None)):
        raise ValueError(
            f"`optimizer` is of type {type(optimizer).__name__}, which has no `init`. "
            "Pass the Optax transformation, which Flax keeps as `tx`."
        )
    renaming, fresh = Renaming(rename), optimizer.init(params)
    fresh_root = Node.of(names.unboxed(fresh))
    fresh_links, root = links.in_fresh(fresh_root, params), read(saved, fresh_root)

    trained = {link.path: link.array_names for link in fresh_links if link.array_names}
    root = migrate(
        root,
        unnamed.Model(params=params, renaming=renaming, saved=root, trained=trained),
    )

    saved_links = links.in_saved(root, fresh_links)
    moves = Moves(renaming, saved_links, root.path, params)
    pairs = match(saved_links, fresh_links, moves)

    model, carried = arrays.Model(params, renaming), {}
    for old, new in pairs:
        state = Node.of(follow(old.node, new, model, moves.to_drop([old])))
        for path, leaf in state.leaves().items():
            carried[*new.path, *path] = leaf.value, new.kind in links.OURS
    model.check_all_keys_used()

    paths, leaves = fresh_root.leaves(), jax.tree.leaves(fresh_root.value)
    leaves = [
        _placed_like(leaf, *carried[path]) if path in carried else leaf
        for path, leaf in zip(paths, leaves, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(fresh), leaves)


def _placed_like(fresh: Any, value: Any, keeps_types: bool) -> Any:
    """A copy with the type and sharding of `fresh`, which may be donated."""
    if value is fresh:
        return fresh
    if checks.is_key(fresh):
        data = _placed_like(jax.random.key_data(fresh), value, keeps_types)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(fresh))
    if not isinstance(fresh, jax.Array):
        return on_host(value).copy() if hasattr(fresh, "shape") else type(fresh)(value)
    dtype = fresh.dtype
    if not keeps_types and is_inexact(fresh):  # Optax's links widen with the gradients.
        dtype = jnp.result_type(dtype, value)
    # One array at a time goes through the host, since the two meshes may differ.
    values = on_host(value).astype(dtype)
    if not fresh.committed:
        return jnp.full_like(fresh, values, None if dtype == fresh.dtype else dtype)
    return jax.make_array_from_callback(fresh.shape, fresh.sharding, values.__getitem__)
