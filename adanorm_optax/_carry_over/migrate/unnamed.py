"""Names for the states of formats 1 to 3, which are tuples in the leaves' order."""

import zlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import DictKey, GetAttrKey, KeyPath

from adanorm_optax._carry_over.renaming import Renaming
from adanorm_optax._carry_over.saved import Node
from adanorm_optax._core import checks, names
from adanorm_optax._core.names import Parts

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Model:
    """What today's model and chain tell of the arrays that a saved link had."""

    params: Any
    renaming: Renaming
    saved: Node
    trained: dict[Parts, frozenset[str]]  # The arrays of each of our fresh links.

    def arrays_of(self, link: Node, count: int) -> dict[str, Any]:
        """Today's arrays, by the names and in the order that the link had."""
        arrays = self._candidates(link, count)
        today = {path: names.parts_along(path) for path in arrays}
        before = {path: self._old_parts(parts) for path, parts in today.items()}
        named = {names.name_of(before[path]): x for path, x in arrays.items()}
        for _, node in self.saved.walk():
            if "path_digests" in node.children and (order := by_digests(node, named)):
                return {name: named[name] for name in order}
        if before == today:
            return named
        if _as_jax_sorts(today) != list(arrays):
            raise unclear("the order before `rename` does not follow from the paths")
        return {names.name_of(before[x]): arrays[x] for x in _as_jax_sorts(before)}

    def _candidates(self, link: Node, count: int) -> dict[KeyPath, Any]:
        """Those of the nearest fresh link with as many. If wrong, stage 3 refuses."""
        path = link.path[len(self.saved.path) :]
        nearest = sorted(
            self.trained, key=lambda x: (x != path, -len(set(x) & set(path)))
        )
        counts = []
        for kept in [*(self.trained[x] for x in nearest), names.trainable(self.params)]:
            tree = names.subtree_with(kept, self.params)
            if tree is None:  # Under `optax.flatten`.
                tree, _ = ravel_pytree(self.params)
            arrays = {
                path: x
                for path, x in jax.tree.leaves_with_path(tree)
                if names.name_of(names.parts_along(path)) in kept or 0 in np.shape(x)
            }
            if len(arrays) == count:
                return arrays
            counts.append(len(arrays))
        raise unclear(f"it has state for {count} arrays, not {counts[0]}")

    def _old_parts(self, parts: Parts) -> Parts:
        label = self.renaming.backward("/".join(parts))
        return parts if label == "/".join(parts) else tuple(label.split("/"))


def check_shapes(saved: dict[str, Shape], today: dict[str, Shape]) -> None:
    """An array may have changed one length, unless it seems to be another's."""
    changed = {name: old for name, old in saved.items() if old != today[name]}
    for name, old in changed.items():
        new = today[name]
        lengths = sum(a != b for a, b in zip(old, new, strict=False))
        if len(old) != len(new) or lengths > 1 or new in changed.values():
            raise unclear(
                f"the state in the place of {checks.listed([name])} has shape {old}, "
                f"not {new}"
            )


def by_digests(guard: Node, array_names: Collection[str]) -> Sequence[str]:
    """The names in an old guard's order, if it watched just those arrays."""
    known = {
        zlib.crc32(label.encode()) >> 1: name
        for name in array_names
        # Those releases cut off any last field named "value".
        for label in (names.label_of(name).removesuffix("/value"), names.label_of(name))
    }
    if len(array_names) == 1:  # They gave a whole tree's one array no name.
        known[0] = next(iter(array_names))
    *digests, _ = guard["path_digests"].numbers().ravel().tolist()
    order = [known[digest] for digest in digests if digest in known]
    return order if len(set(order)) == len(digests) == len(array_names) else []


def _as_jax_sorts(parts: dict[KeyPath, Parts]) -> list[KeyPath]:
    """If these arrays had those keys, in containers of the same kinds."""
    fields: dict[GetAttrKey | KeyPath, int] = {}

    def ranks(path: KeyPath) -> Iterator[tuple[int, str]]:
        missing = len(parts[path]) - len(path)
        for depth, part in enumerate(parts[path], -missing):
            key = path[depth] if depth >= 0 else DictKey("")
            if isinstance(key, GetAttrKey):  # Fields come as they were declared.
                yield fields.setdefault(path[: depth + 1], len(fields)), ""
            elif part.isdigit() and not isinstance(getattr(key, "key", 0), str):
                yield int(part), ""
            else:
                yield 0, part

    return sorted(parts, key=lambda path: list(ranks(path)))


def unclear(cause: str) -> ValueError:
    return ValueError(
        f"`saved` is from before release 0.3, so it has no names, and {cause}. If a "
        "layer was renamed, pass `rename`. Otherwise call `carry_over` twice: with the "
        "parameters that it was saved with, and then on the result with the new ones."
    )
