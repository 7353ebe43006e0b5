"""Stage 1: one converter from each released format to the next.

The converters are frozen. They spell out their formats' fields and constants, and
import nothing of the optimizers, so that no retuning changes how a checkpoint opens.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from adanorm_optax._carry_over.migrate import auto, unnamed
from adanorm_optax._carry_over.migrate.unnamed import Model
from adanorm_optax._carry_over.saved import Node

_LATEST_FORMAT = 5


def migrate(node: Node, model: Model) -> Node:
    """The same tree, with this package's states in the latest format."""
    fields = node.children.keys() - {"average"}
    if fields == {"count", "step", "estimate", "leaves"}:
        converted = auto.from_3_to_4(node, model)
    elif fields == {"count", "rule", "table", "arrays"} and auto.is_format_4(node):
        converted = auto.from_4_to_5(node)
    elif fields == {"updates", "bad_updates", "last_bad_update", "path_digests"}:
        converted = _guard_from_3_to_4(node, model)
    elif fields == {"b_squared", "compensation"} and "0" in node["b_squared"].keys:
        converted = _sums_from_3_to_4(node, model)
    elif fields > {"format", "rule"} and node["format"].numbers(()) > _LATEST_FORMAT:
        raise ValueError(
            f"`saved` has format {node['format'].numbers()}, which a later release "
            "wrote. Upgrade `adanorm_optax`."
        )
    else:
        children = {key: migrate(child, model) for key, child in node.children.items()}
        return replace(node, children=children)
    return migrate(Node.of(converted, node.path), model)


def _sums_from_3_to_4(node: Node, model: Model) -> dict[str, Any]:
    """The sums of "leaf" and "row" were tuples, and are now keyed by name."""
    arrays = model.arrays_of(node, len(node["b_squared"].children))
    state = {
        field: {name: tuple_[str(index)] for index, name in enumerate(arrays)}
        for field, tuple_ in node.children.items()
    }
    saved = {name: np.shape(x.value) for name, x in state["b_squared"].items()}
    if any(saved.values()):  # Those of "leaf" are scalars, which show nothing.
        rows = {name: auto.row_shape(np.shape(x)) for name, x in arrays.items()}
        unnamed.check_shapes(saved, rows)
    return state


def _guard_from_3_to_4(node: Node, model: Model) -> dict[str, Any]:
    """Its counts were vectors, whose last entry was for the whole tree."""
    count = node["path_digests"].numbers().size - 1
    fields = "bad_updates", "last_bad_update"
    vectors = {field: node[field].numbers((count + 1,)) for field in fields}
    *each, anywhere = ({f: x[i] for f, x in vectors.items()} for i in range(count + 1))
    order = unnamed.by_digests(node, model.arrays_of(node, count))
    if len(order) != count:
        raise unnamed.unclear("its guard watched arrays of other paths")
    faults = dict(zip(order, each, strict=True)) or np.int32(0)
    return {"updates": node["updates"], "anywhere": anywhere, "faults": faults}
