"""The names under which a state keeps each array's part.

A *name* is the array's path, as in "layers.0.kernel". It is a checkpoint format. The
user reads and writes a *label*, as in "layers/0/kernel".
"""

import sys
from collections.abc import Collection, Iterable
from typing import Any
from urllib.parse import quote, unquote

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import KeyPath

from adanorm_optax._core.precision import is_inexact

Parts = tuple[str, ...]  # The keys along a path. The integer 2 and "2" are the same.

ROOT = "params"  # The name of an array that is the whole tree.
_MARK = "#"  # `quote` escapes it, so no key of the user's has it.


def name_of(parts: Parts) -> str:
    """Two paths never get one name, and none has a "/", which Orbax makes a folder."""
    name = ".".join(quote(x, safe="").replace(".", "%2E") or _MARK for x in parts)
    # A saved tuple has the keys "0", "1" and so on, and must not pass for named state.
    return _MARK + name if name.isdigit() else name or ROOT


def parts_of(name: str) -> Parts:
    return tuple(unquote(part.removeprefix(_MARK)) for part in name.split("."))


def label_of(name: str) -> str:
    return "/".join(parts_of(name))


def labels(names: Collection[str]) -> dict[str, str]:
    """Each name's label, or the name itself if a key with a "/" makes two the same."""
    by_name = {name: label_of(name) for name in names}
    if len(set(by_name.values())) < len(by_name):
        return {name: name for name in names}
    return by_name


def parts_along(path: KeyPath) -> Parts:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def is_box(node: Any) -> bool:
    """Whether it is a wrapper of Flax's around one value, which adds nothing to a path.

    Only a program that imports Flax has any.
    """
    nnx, linen = map(sys.modules.get, ("flax.nnx", "flax.core.meta"))
    if linen is not None and isinstance(node, linen.AxisMetadata):
        return len(children(node)) == 1
    return nnx is not None and isinstance(node, nnx.Variable)


def unboxed(tree: Any) -> Any:
    """The tree with the raw values in their boxes' places.

    No `get_value` or `unbox` is called. A user's may transform the value, which is
    meant for a weight, but gradients and states come in the same boxes.
    """

    def content(node: Any) -> Any:
        if not is_box(node):
            return node
        if jax.tree_util.all_leaves([node]):  # NNX's is, with `hijax`.
            value = node.get_raw_value()
        else:
            value = next(iter(children(node).values()), None)
        return value[...] if isinstance(value, jax.Ref) else unboxed(value)

    return jax.tree.map(content, tree, is_leaf=is_box)


def without_statistics(tree: Any) -> Any:
    """The tree without the variables that NNX does not count as parameters."""
    if (nnx := sys.modules.get("flax.nnx")) is None:
        return tree

    def kept(node: Any) -> Any:
        is_other = isinstance(node, nnx.Variable) and not isinstance(node, nnx.Param)
        return None if is_other else node

    return jax.tree.map(kept, tree, is_leaf=is_box)


def by_name(tree: Any) -> dict[str, Any]:
    """Every leaf, in the order of `jax.tree.leaves`."""
    leaves = jax.tree.leaves_with_path(unboxed(tree))
    named = {name_of(parts_along(path)): leaf for path, leaf in leaves}
    if len(named) < len(leaves):
        raise ValueError(
            "`params` has two keys that are written alike, such as 2 and '2', so a "
            "checkpoint could not tell their arrays apart. Rename one of them."
        )
    return named


def trainable(params: Any) -> dict[str, Any]:
    """The leaves that get state."""
    # An array is passed on as it is, since converting one could copy it.
    return {
        name: leaf if hasattr(leaf, "shape") else jnp.asarray(leaf)
        for name, leaf in by_name(params).items()
        if is_inexact(leaf)
    }


def replaced(tree: Any, new: dict[str, Any]) -> Any:
    """The tree with these leaves in place of its own."""
    leaves = zip(by_name(tree), jax.tree.leaves(tree), strict=True)
    return jax.tree.unflatten(
        jax.tree.structure(tree), [new.get(name, leaf) for name, leaf in leaves]
    )


def subtree_with(names: Iterable[str], params: Any) -> Any:
    """The outermost part of `params` that has arrays of these names, or None.

    An optimizer may have been given only a part, such as one of Linen's collections.
    """
    wanted, level = set(names), [unboxed(params)]
    while level:
        found = [tree for tree in level if wanted <= by_name(tree).keys()]
        if len(found) > 1:
            raise ValueError(
                f"Several parts of `params` have the array {label_of(min(wanted))!r}, "
                "and the optimizer's state does not tell which it was made for. Pass "
                "the tree that `init` got."
            )
        if found:
            return found[0]
        level = [part for tree in level for part in _parts_to_search(tree)]
    return None


def _parts_to_search(tree: Any) -> list[Any]:
    if isinstance(tree, optax.LookaheadParams):
        return [tree.fast]
    # Any array alone would pass for the one vector of `optax.flatten`.
    return [child for child in children(tree).values() if children(child)]


def is_flattened(names: Collection[str], params: Any) -> bool:
    """Whether a state with these names is for one vector that holds many arrays."""
    return set(names) == {ROOT} and subtree_with(names, params) is None


def children(tree: Any) -> dict[str, Any]:
    """The subtrees one level down, by their keys. A leaf has none."""
    found = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return {parts_along(path)[0]: child for path, child in found if path}


def entries(keyed: Any) -> dict[str, Any]:
    """The dict that `keyed_or_zero` was given."""
    return keyed if isinstance(keyed, dict) else {}


def keyed_or_zero(keyed: dict[str, Any], zero: jax.Array) -> Any:
    """`optax.tree.map_params` calls `init` without arrays, and needs a leaf here."""
    return keyed or jnp.zeros_like(zero)
