"""Names for the states of formats 1 to 3, which are tuples in the leaves' order."""

import zlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax.tree_util import DictKey, GetAttrKey, KeyPath

from adanorm_optax._carry_over.arrays import Renaming
from adanorm_optax._carry_over.saved import Node
from adanorm_optax._core import checks, names
from adanorm_optax._core.names import Parts

Shape = tuple[int, ...]


def is_tuple(node: Node) -> bool:
    """No name is a plain number."""
    return bool(node.children) and all(map(str.isdigit, node.children))


def digests_of(guard: Node) -> list[int]:
    """An old guard knows which array is which. Its last entry is for the whole tree."""
    digests = guard.get("path_digests")
    return [] if digests is None else digests.numbers().ravel()[:-1].tolist()


@dataclass(frozen=True)
class Model:
    """Today's model, from which the saved one's order of arrays follows."""

    params: Any
    renaming: Renaming
    digests: Sequence[Sequence[int]]  # Those of each saved guard.

    def named(self, node: Node, kept: Collection[str]) -> dict[str, Node]:
        """A tuple's entries by the names that they had, for a state with these now."""
        order = self.old_order(kept, len(node.children))
        return {name: node[str(index)] for index, name in enumerate(order)}

    def old_order(self, kept: Collection[str], count: int) -> list[str]:
        tree = names.unboxed(names.subtree_with(kept, self.params))
        all_paths = (path for path, _ in jax.tree.leaves_with_path(tree))
        paths = dict(zip(names.by_name(tree), all_paths, strict=True))
        arrays = names.trainable(tree)
        now = [paths[name] for name, x in arrays.items() if name in kept or not x.size]
        if len(now) != count:
            raise unclear(f"it has state for {count} arrays, not {len(now)}")

        before = {path: self._old_parts(path) for path in now}
        for digests in self.digests:
            if order := by_digests(digests, list(map(names.name_of, before.values()))):
                return order
        today = {path: names.parts_along(path) for path in now}
        if before != today:
            if _as_jax_sorts(today) != now:
                raise unclear(
                    "the order before `rename` does not follow from the paths"
                )
            now = _as_jax_sorts(before)
        return [names.name_of(before[path]) for path in now]

    def check_shapes(self, saved: dict[str, Shape], fresh: dict[str, Shape]) -> None:
        """An array may have changed one length, unless it seems to be another's."""
        sources = self.renaming.sources(saved, fresh)
        changed = {n: saved[x] for n, x in sources.items() if saved[x] != fresh[n]}
        for name, old in changed.items():
            new = fresh[name]
            lengths = sum(a != b for a, b in zip(old, new, strict=False))
            if len(old) != len(new) or lengths > 1 or new in changed.values():
                raise unclear(
                    f"the state in the place of {checks.listed([name])} has shape "
                    f"{old}, not {new}"
                )

    def _old_parts(self, path: KeyPath) -> Parts:
        parts = names.parts_along(path)
        label = self.renaming.backward("/".join(parts))
        return parts if label == "/".join(parts) else tuple(label.split("/"))


def by_digests(
    digests: Sequence[int], array_names: Collection[str]
) -> list[str] | None:
    """The names in the digests' order, if those are just theirs."""
    known = {
        zlib.crc32(label.encode()) >> 1: name
        for name in array_names
        # Those releases cut off any last field named "value".
        for label in (names.label_of(name).removesuffix("/value"), names.label_of(name))
    }
    if len(array_names) == 1:  # They gave a whole tree's one array no name.
        known[0] = next(iter(array_names))
    order = [known[digest] for digest in digests if digest in known]
    return order if len(set(order)) == len(digests) == len(array_names) else None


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
