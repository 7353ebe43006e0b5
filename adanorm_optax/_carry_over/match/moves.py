"""The keys of `rename` that move or drop a link, and the errors that suggest them."""

from collections.abc import Sequence
from typing import Any

from adanorm_optax._carry_over.links import UNKNOWN, Link, Pair
from adanorm_optax._carry_over.renaming import Renaming, longest_prefix
from adanorm_optax._core import names
from adanorm_optax._core.names import Parts


class Moves:
    def __init__(
        self, renaming: Renaming, saved: Sequence[Link], root: Parts, params: Any
    ) -> None:
        """Takes those keys out of `renaming`. If in doubt, a key is an array's."""
        self._root, known = root, [link for link in saved if link.kind != UNKNOWN]
        arrays = ["/".join(path[1:]) for link in known for path in link.leaves()]
        self._arrays = set(map(names.label_of, [*arrays, *names.by_name(params)]))
        leaves = [self._label(x, path) for x in saved for path in x.leaves()]
        keys = [
            key
            for key in renaming.rules
            if not self._is_arrays(key)
            and any(longest_prefix(x, [key]) for x in leaves)
        ]
        self._renaming = Renaming({key: renaming.rules.pop(key) for key in keys})

    def apply(
        self, saved: Sequence[Link], fresh: Sequence[Link]
    ) -> tuple[list[Pair], list[Link]]:
        """The links that are moved, and those that are dropped."""
        moved, dropped, free = list[Pair](), [], list(fresh)
        for link in saved:
            labels = [self._label(link, path) for path in link.leaves()]
            if not any(longest_prefix(x, self._renaming.rules) for x in labels):
                continue
            wanted = list(map(self._renaming.forward, labels))
            places = {
                tuple("/".join(x.path + path) for path in link.leaves()): x
                for x in free
                if x.kind == link.kind
            }
            if not any(wanted):
                dropped.append(link)
            elif (place := places.get(tuple(map(str, wanted)))) is not None:
                moved.append((link, place))
                free.remove(place)
            else:
                raise self.no_place([link], free)
        return moved, dropped

    def no_place(self, left_over: Sequence[Link], free: Sequence[Link]) -> ValueError:
        link = left_over[0]
        moves = (
            {self._label(link, key): "/".join(x.path + key) for key in self._keys(link)}
            for x in free
            if x.kind == link.kind
        )
        advice = " or ".join(f"`rename={move}`" for move in moves)
        return ValueError(
            f"`saved` has {self._label(link, link.leaves()[0])!r}, for which "
            "`optimizer` has no sure place: its link is gone, has moved, or is one of "
            f"several alike. {advice and f'To say where it is now, pass {advice}. '}"
            f"To drop its state, pass {self.to_drop(left_over)}."
        )

    def to_drop(self, some: Sequence[Link]) -> str:
        labels = (self._label(link, key) for link in some for key in self._keys(link))
        return f"`rename={dict.fromkeys(labels)}`"

    def _keys(self, link: Link) -> list[Parts]:
        """The paths from the link that stand for all of it, and for nothing else."""
        is_alone = link.fields == link.node.children.keys()
        is_clear = link.path and is_alone and not self._is_arrays(self._label(link))
        if is_clear or link.node.is_array:
            return [()]
        return [(field,) for field in sorted(link.fields)]

    def _label(self, link: Link, path: Parts = ()) -> str:
        return "/".join((*self._root, *link.path, *path))

    def _is_arrays(self, key: str) -> bool:
        # A state without names does not show a numbered layer that has been removed.
        if key.isdigit():
            return any(label.split("/")[0].isdigit() for label in self._arrays)
        return any(longest_prefix(label, [key]) is not None for label in self._arrays)
