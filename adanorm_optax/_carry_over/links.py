"""Finding the links of a chain, and telling which saved one is which fresh one.

A saved state has no classes, so a link's *kind* is the set of its fields.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax

from adanorm_optax._adagrad.transform import ScaleByAdaGradNormState
from adanorm_optax._auto.state import AutoState
from adanorm_optax._carry_over import pickles
from adanorm_optax._carry_over.saved import Node
from adanorm_optax._core import names
from adanorm_optax._core.names import Parts
from adanorm_optax._guard import GuardState
from adanorm_optax._rounding import RoundStochasticallyState


class Kind(NamedTuple):
    needed: frozenset[str]  # The fields that hold its own arrays.
    allowed: frozenset[str]  # With those that are empty, or hold further links.


def _kind(record: Any, optional: Sequence[str] = ()) -> Kind:
    fields = frozenset(record._fields)
    return Kind(needed=fields.difference(optional), allowed=fields)


AUTO = _kind(AutoState, optional=["average"])
ADAGRAD = _kind(ScaleByAdaGradNormState, optional=["compensation"])
GUARD = _kind(GuardState)
ROUNDING = _kind(RoundStochasticallyState)
ARRAY = Kind(needed=frozenset(), allowed=frozenset())  # One outside any record.
# From the fields of each format to today's.
_OURS = {
    AUTO: AUTO,
    ADAGRAD: ADAGRAD,
    GUARD: GUARD,
    ROUNDING: ROUNDING,
    _kind(pickles.AutoAdaGradNormState, optional=["average"]): AUTO,
    _kind(pickles.ZeroNonfiniteState): GUARD,
}
_BY_CLASS = {AutoState: AUTO, ScaleByAdaGradNormState: ADAGRAD, GuardState: GUARD}


class Link(NamedTuple):
    path: Parts
    kind: Kind
    state: Any  # If it was saved, a `Node`.


def in_fresh(state: Any, params: Any, path: Parts = ()) -> Iterator[Link]:
    for record, kind in _BY_CLASS.items():
        if isinstance(state, record):
            yield Link(path=path, kind=kind, state=state)
            return
    children = {k: x for k, x in names.children(state).items() if jax.tree.leaves(x)}
    if hasattr(state, "_fields"):
        own = frozenset(k for k, x in children.items() if not _has_links(x, params))
        if own:
            kind = Kind(needed=own, allowed=frozenset(state._fields))
            yield Link(path=path, kind=kind, state=state)
        children = {key: x for key, x in children.items() if key not in own}
    elif not children and jax.tree.leaves(state):
        yield Link(path=path, kind=ARRAY, state=state)
    for key, child in children.items():
        yield from in_fresh(child, params, (*path, key))


def _has_links(tree: Any, params: Any) -> bool:
    """A tree like the parameters has none, even if they are named tuples."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: hasattr(x, "_fields"))
    has_records = any(hasattr(x, "_fields") and jax.tree.leaves(x) for x in nodes)
    return (
        has_records and not names.by_name(tree).keys() <= names.by_name(params).keys()
    )


def in_saved(node: Node, fresh: Sequence[Link]) -> Iterator[Link]:
    """What has no known kind comes as single arrays."""
    children = node.children
    if not isinstance(node.content, dict):
        yield Link(path=node.path, kind=ARRAY, state=node)
        return
    for fields, kind in _OURS.items():
        if _fits(children, fields):
            yield Link(path=node.path, kind=kind, state=node)
            return
    kinds = [link.kind for link in fresh if _fits(children, link.kind)]
    if kinds:
        kind = max(kinds, key=lambda kind: len(kind.needed))
        yield Link(path=node.path, kind=kind, state=node)
        children = {key: x for key, x in children.items() if key not in kind.needed}
    for key in sorted(children, key=lambda key: (len(key), key)):  # "2" before "10".
        yield from in_saved(children[key], fresh)


def _fits(children: dict[str, Node], kind: Kind) -> bool:
    return bool(children) and kind.needed <= children.keys() <= kind.allowed


def pair_up(
    saved: Sequence[Link], fresh: Sequence[Link], root: Parts
) -> tuple[list[tuple[Link, Link]], list[Link]]:
    """The pairs of a saved and a fresh link, and the saved links that are left over."""
    left = {link.path[len(root) :]: link for link in saved}
    free = {link.path: link for link in fresh}
    pairs: list[tuple[Link, Link]] = []

    def pair_by(key: Callable[[Parts], Hashable], most: int | None = None) -> None:
        """Links of a kind with this key pair up in order, if there are as many."""
        groups: dict[Hashable, tuple[list[Parts], list[Parts]]] = {}
        for side, links in enumerate([left, free]):
            for path, link in links.items():
                group = (
                    link.kind.needed,
                    _route(path) if link.kind == ARRAY else key(path),
                )
                groups.setdefault(group, ([], []))[side].append(path)
        for old, new in groups.values():
            if len(old) == len(new) <= (most or len(new)):
                pairs.extend(zip(map(left.pop, old), map(free.pop, new), strict=True))

    pair_by(_route)  # Links may have joined or left a chain,
    pair_by(lambda path: (_route(path), path[-1:]))  # even ones of the same kind.
    pair_by(_labels)  # So may wrappers.
    pair_by(lambda _: None, most=1)
    return pairs, list(left.values())


def _route(path: Parts) -> Hashable:
    """The path without the places in chains."""
    return tuple(key for key in path if not key.isdigit()), _labels(path)


def _labels(path: Parts) -> Parts:
    """Those of `optax.partition`."""
    return tuple(
        path[i + 1] for i, key in enumerate(path[:-1]) if key == "inner_states"
    )
