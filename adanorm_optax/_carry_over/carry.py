"""`carry_over`, as users call it."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import optax

from adanorm_optax._carry_over import (
    arrays,
    auto,
    guard,
    links,
    old_auto,
    sums,
    unnamed,
)
from adanorm_optax._carry_over.arrays import Renaming
from adanorm_optax._carry_over.links import Link
from adanorm_optax._carry_over.saved import Node, flat, read
from adanorm_optax._carry_over.unnamed import Model
from adanorm_optax._core import names


def carry_over(
    saved: Any,
    optimizer: optax.GradientTransformation,
    params: optax.Params,
    *,
    rename: Mapping[str, str | None] | None = None,
) -> optax.OptState:
    """A state for this optimizer and model, with all of `saved` that still applies.

    It follows a renamed, new or resized array; `whiten`, `momentum` or the guard being
    added or removed; and a checkpoint of any release. Other links keep their state
    wherever it fits. Call it once, outside `jit`.

    Args:
        saved: A live or unpickled state, or what Orbax or
            `flax.serialization.msgpack_restore` gives without a target. It may be a
            `TrainState` or an `nnx.Optimizer`. It is not modified.
        optimizer: The whole chain that the result is for.
        params: What `optimizer.init` would get.
        rename: From saved paths or their beginnings, joined by "/", to new ones. None
            drops an array's state, so that it starts fresh if it is still there.

    Returns:
        A state with the structure, dtypes and sharding of `optimizer.init(params)`.
        If nothing has changed, it equals `saved` bit for bit.

    Raises:
        ValueError: If a saved array has no place, or `saved` is another optimizer's
            state or a damaged one.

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
    root = read(saved, fresh, params)
    fresh_links = list(links.in_fresh(names.unboxed(fresh), params))
    saved_links = list(links.in_saved(root, fresh_links))
    pairs, left_over = links.pair_up(saved_links, fresh_links, root.path)
    _check_is_same_optimizer(pairs, fresh_links)
    _check_may_go(left_over, saved_links, renaming)

    digests = [
        unnamed.digests_of(x.state) for x in saved_links if x.kind == links.GUARD
    ]
    model = Model(params=params, renaming=renaming, digests=digests)
    fresh_leaves, carried = flat(fresh), {}
    for old, new in pairs:
        for path, leaf in flat(_carry_link(old.state, new, model)).items():
            carried[*new.path, *path] = leaf
    renaming.check_all_used()
    leaves = [
        arrays.placed_like(carried.get(path, leaf), leaf)
        for path, leaf in fresh_leaves.items()
    ]
    return jax.tree.unflatten(jax.tree.structure(fresh), leaves)


def _check_is_same_optimizer(
    pairs: Sequence[tuple[Link, Link]], fresh: Sequence[Link]
) -> None:
    ours = {links.AUTO: "auto_adagrad_norm", links.ADAGRAD: "adagrad_norm"}
    wanted = [ours[link.kind] for link in fresh if link.kind in ours]
    if wanted and not any(link.kind in ours for link, _ in pairs):
        raise ValueError(
            f"`saved` holds no state that fits the `{wanted[0]}` in `optimizer`: it is "
            "another optimizer's, or damaged. One optimizer's state cannot become "
            "another's, so keep the parameters and call `optimizer.init(params)`."
        )


def _check_may_go(
    left_over: Sequence[Link], saved: Sequence[Link], renaming: Renaming
) -> None:
    """Only what belongs to this package's options may go without being asked to."""
    # The links of `adagrad_norm`'s momentum and schedules lie beside its sums.
    chains = [link.path[:-1] for link in saved if link.kind == links.ADAGRAD]
    for link in left_over:
        if link.kind in (links.GUARD, links.ROUNDING):
            continue
        for leaf in link.state.leaves().values():
            below = [leaf.path[len(x) :] for x in chains if leaf.path[: len(x)] == x]
            if any(path[1:2] in [("ema",), ("count",)] for path in below):
                continue
            if renaming.forward(leaf.label) is not None:
                raise ValueError(
                    f"`saved` has {leaf.label!r}, for which `optimizer` has no place: "
                    "it belongs to another link or optimizer. Pass the optimizer's "
                    "state alone, and keep that link in the chain. To drop its state, "
                    f"pass `rename={{{leaf.label!r}: None}}`, or the path's beginning."
                )


def _carry_link(saved: Node, fresh: Link, model: Model) -> Any:
    """Its state, or for a wrapper just the fields that are its own."""
    if fresh.kind == links.AUTO:
        if saved.get("estimate"):
            return old_auto.carry(saved, fresh.state, model)
        return auto.carry(auto.read(saved), fresh.state, model.renaming)
    if fresh.kind == links.ADAGRAD:
        return sums.carry(saved, fresh.state, model)
    if fresh.kind == links.GUARD:
        return guard.carry(saved, fresh.state, model)
    if fresh.kind == links.ARRAY:
        return arrays.carry_tree(saved, fresh.state, model.renaming)
    carried = {}
    for field in sorted(fresh.kind.needed):
        old, new = saved[field], getattr(fresh.state, field)
        if field == "hyperparams":  # They come and go with the options.
            carried[field] = {k: x.content for k, x in old.children.items() if k in new}
        else:
            carried[field] = arrays.carry_tree(old, new, model.renaming)
    return carried
