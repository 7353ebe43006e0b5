"""The links of a chain, as its state shows them.

A checkpoint has no classes, so a link's *kind* is the set of fields that hold its own
arrays. A wrapper is a link too, and its other fields hold further links.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from adanorm_optax._adagrad.transform import ScaleByAdaGradNormState
from adanorm_optax._auto.state import AutoAdaGradState
from adanorm_optax._carry_over.saved import Node
from adanorm_optax._core.names import Parts
from adanorm_optax._guard import GuardState
from adanorm_optax._rounding import RoundStochasticallyState

Kind = frozenset[str]

AUTO = frozenset(AutoAdaGradState._fields) - {"average"}
SUMS = frozenset(ScaleByAdaGradNormState._fields) - {"compensation"}
GUARD = frozenset(GuardState._fields)
ROUNDING = frozenset(RoundStochasticallyState._fields)
OURS = {AUTO: {"average"}, SUMS: {"compensation"}, GUARD: set(), ROUNDING: set()}
COUNTER = frozenset({"count"})  # A schedule's.
AVERAGE = frozenset({"count", "ema"})
ARRAY = frozenset[str]()  # A state that is one array.
UNKNOWN = frozenset({""})  # A saved one that is like no fresh one.
OPTIONAL = frozenset({"skip_state"})  # `optax.MultiSteps` fills it only for an option.


class Link(NamedTuple):
    path: Parts
    kind: Kind
    node: Node
    parent: Node | None = None

    @property
    def fields(self) -> set[str]:
        """Without those that hold further links."""
        found = set(self.node.children)
        return (
            found if self.kind in (*OURS, UNKNOWN) else found & (self.kind | OPTIONAL)
        )

    @property
    def array_names(self) -> frozenset[str]:
        """Those by which one of our states is keyed."""
        field = {AUTO: "arrays", GUARD: "faults", SUMS: "compensation"}.get(self.kind)
        return self.node[field].keys if field in self.node.children else frozenset()

    def leaves(self) -> list[Parts]:
        """The paths of its own arrays, from the link."""
        return [path for path in self.node.leaves() if set(path[:1]) <= self.fields]


Pair = tuple[Link, Link]  # A saved link, and the fresh one that takes its state.


def in_fresh(root: Node, params: Any) -> list[Link]:
    """A field holds further links if it has a named tuple that is not the model's."""
    model_types = {None} | {node.type_name for _, node in Node.of(params).walk()}

    def kind_of(node: Node) -> Kind | None:
        own = frozenset(
            key
            for key, child in node.children.items()
            if not key.isdigit()
            and all(x.type_name in model_types for _, x in child.walk())
        )
        return ARRAY if node.is_array else own - OPTIONAL or None

    return _find(Link(path=(), kind=UNKNOWN, node=root), kind_of)


def in_saved(root: Node, fresh: Sequence[Link]) -> list[Link]:
    def kind_of(node: Node) -> Kind | None:
        kinds = (
            link.kind
            for link in fresh
            if link.kind not in OURS
            and link.node.is_array == node.is_array
            and link.kind <= node.children.keys() <= node.keys <= link.node.keys
        )
        return max(kinds, key=len, default=None)

    return _find(Link(path=(), kind=UNKNOWN, node=root), kind_of)


def _find(link: Link, kind_of: Callable[[Node], Kind | None]) -> list[Link]:
    """In the chain's order, with each wrapper before what it wraps."""
    node, keys = link.node, set(link.node.children)
    ours = next((kind for kind, more in OURS.items() if keys - more == kind), None)
    found, inner = [], []
    if (kind := ours or kind_of(node)) is not None:
        found = [link._replace(kind=kind)]
        keys -= found[0].fields
    for key in sorted(keys, key=lambda key: (len(key), key)):  # "2" before "10".
        child = Link(path=(*link.path, key), kind=UNKNOWN, node=node[key], parent=node)
        inner += _find(child, kind_of)
    is_unknown = not found and all(x.kind == UNKNOWN for x in inner)
    return [link] if is_unknown and node.leaves() else found + inner
