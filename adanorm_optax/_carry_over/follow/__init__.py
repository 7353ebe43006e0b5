"""Stage 3: the state of one link, for arrays that may have a new name or shape."""

from typing import Any

import numpy as np

from adanorm_optax._carry_over import links
from adanorm_optax._carry_over.follow import arrays, auto, others
from adanorm_optax._carry_over.follow.arrays import Model
from adanorm_optax._carry_over.links import Link
from adanorm_optax._carry_over.saved import STACK_REMEDY, Node


def follow(saved: Node, fresh: Link, model: Model, to_drop: str) -> Any:
    """A tree with the fresh link's paths. Whatever it leaves out stays fresh.

    `to_drop` is the argument that would drop the saved link, for errors.
    """
    if fresh.kind == links.AUTO:
        return auto.follow(saved, fresh.node.value, model)
    if fresh.kind == links.SUMS:
        return _follow_sums(saved, fresh.node, model)
    if fresh.kind == links.GUARD:
        return _follow_guard(saved, fresh.node, model)
    if fresh.kind == links.ARRAY:
        return arrays.follow_tree(saved, fresh.node, model)
    return others.follow(saved, fresh, model, to_drop)


def _follow_guard(saved: Node, fresh: Node, model: Model) -> dict[str, Any]:
    def counts(node: Node) -> dict[str, Any]:
        return {field: node[field].numbers(()) for field in fresh["anywhere"].keys}

    old, new = saved["faults"].children, fresh["faults"].children
    sources = model.sources(dict.fromkeys(old, ()), dict.fromkeys(new, ()))
    return {
        "updates": saved["updates"].numbers(()),
        "anywhere": counts(saved["anywhere"]),
        "faults": {name: counts(old[source]) for name, source in sources.items()},
    }


def _follow_sums(saved: Node, fresh: Node, model: Model) -> dict[str, Any]:
    if (granularity := _granularity(fresh)) != _granularity(saved):
        raise ValueError(
            "`saved` was made for another `granularity`, whose sums cannot be "
            "converted: keep that one, or call `optimizer.init(params)`. Or it is "
            f"{STACK_REMEDY}"
        )
    sums = saved["b_squared"]
    if granularity == "coordinate":
        for leaf in sums.leaves().values():
            leaf.numbers()
        return {"b_squared": arrays.follow_tree(sums, fresh["b_squared"], model)}
    if granularity == "global":
        return {field: saved[field].numbers(()) for field in fresh.keys}
    keys = sums.keys | saved["compensation"].keys
    old = {name: np.shape(sums[name].value) for name in sorted(keys)}
    sources = model.sources(old, arrays.shapes(fresh["b_squared"].children))
    return {
        field: {
            name: _resized_sums(saved[field][x].numbers(old[x]), new[name].value)
            for name, x in sources.items()
        }
        for field, new in fresh.children.items()
    }


def _granularity(state: Node) -> str:
    if "compensation" not in state.children:
        return "coordinate"
    shapes = [np.shape(x.value) for x in state["b_squared"].leaves().values()]
    if any(max(shape) < np.prod(shape) for shape in shapes if shape):
        return "a stack of rows"
    if state["b_squared"].is_array:
        return "global"
    return "row" if any(shapes) else "leaf"


def _resized_sums(old: np.ndarray, fresh: Any) -> Any:
    if old.size > 1 and np.argmax(old.shape) != np.argmax(fresh.shape):
        # Another axis has become the longest, so its rows share the sum out.
        return np.full(fresh.shape, old.sum() / fresh.size)
    return arrays.overlaid(old, fresh)
