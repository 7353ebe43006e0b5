"""Carrying the sums of `adagrad_norm` over."""

from typing import Any

import jax
import numpy as np

from adanorm_optax._adagrad.transform import (
    ScaleByAdaGradNormState,
)
from adanorm_optax._carry_over import arrays, unnamed
from adanorm_optax._carry_over.saved import Node
from adanorm_optax._carry_over.unnamed import Model


def carry(
    saved: Node, fresh: ScaleByAdaGradNormState, model: Model
) -> ScaleByAdaGradNormState:
    sums, compensation = saved["b_squared"], saved.get("compensation")
    is_keyed = fresh.compensation is not None and isinstance(fresh.b_squared, dict)
    olds = [leaf.content for leaf in sums.leaves().values()]
    news = jax.tree.leaves(fresh.b_squared)
    if (compensation is None) != (fresh.compensation is None) or (
        compensation is not None
        and (
            is_keyed != bool(sums.children) or _are_scalars(olds) != _are_scalars(news)
        )
    ):
        raise ValueError(
            "`saved` was made for another `granularity`, whose sums cannot be "
            "converted. Keep that granularity, or call `optimizer.init(params)`."
        )
    for leaf in sums.leaves().values():
        leaf.numbers()
    if compensation is None:
        return fresh._replace(
            b_squared=arrays.carry_tree(sums, fresh.b_squared, model.renaming)
        )
    if not is_keyed:
        return fresh._replace(
            b_squared=sums.numbers(()), compensation=compensation.numbers(())
        )

    def carry_keyed(node: Node, new: dict[str, jax.Array]) -> dict[str, Any]:
        old = node.children
        if unnamed.is_tuple(node):
            old = model.named(node, new)
            model.check_shapes(
                {name: x.numbers().shape for name, x in old.items()},
                {name: x.shape for name, x in new.items()},
            )
        return new | {
            name: _resized_sums(source, old[source].numbers(), new[name])
            for name, source in model.renaming.sources(old, new).items()
        }

    for key in sums.children | compensation.children:
        compensation[key].numbers(sums[key].numbers().shape)
    return fresh._replace(
        b_squared=carry_keyed(sums, fresh.b_squared),
        compensation=carry_keyed(compensation, fresh.compensation),
    )


def _are_scalars(sums: list[Any]) -> bool:
    """As those of "leaf" are, unlike those of "row"."""
    return not any(map(np.ndim, sums))


def _resized_sums(name: str, old: np.ndarray, fresh: jax.Array) -> Any:
    arrays.check_same_rank(name, old.shape, fresh.shape)
    if old.size > 1 and np.argmax(old.shape) != np.argmax(fresh.shape):
        # Another axis has become the longest, so its rows share the sum out.
        return np.full(fresh.shape, old.sum() / fresh.size)
    return arrays.overlaid(name, old, fresh)
