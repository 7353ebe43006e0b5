"""Stage 2: which saved link is which fresh one. It never guesses.

Links pair up if they are of one kind, as many on both sides, and in the same order
among the others. Any other saved link needs a key in `rename`.
"""

import itertools
from collections.abc import Hashable, Iterable, Sequence

from adanorm_optax._carry_over import links
from adanorm_optax._carry_over.links import OURS, Link, Pair
from adanorm_optax._carry_over.match import schedules
from adanorm_optax._carry_over.match.moves import Moves
from adanorm_optax._carry_over.match.schedules import injected_name
from adanorm_optax._core.names import Parts

_OPTIMIZERS = {links.AUTO: "auto_adagrad_norm", links.SUMS: "adagrad_norm"}
_EXPENDABLE = links.GUARD, links.ROUNDING  # No step depends on what they have counted.


def match(saved: Sequence[Link], fresh: Sequence[Link], moves: Moves) -> list[Pair]:
    """Pairs of a saved and a fresh link. A fresh link that is in none starts anew."""
    _check_is_same_optimizer(saved, fresh)
    moved, dropped = moves.apply(saved, fresh)

    # Ours come first, since `adagrad_norm` keeps its options in links beside its sums.
    old, new = _others(saved, [*moved, dropped]), _others(fresh, moved)
    found = [x for x in _pair_by_kind(old, new, saved, fresh) if x[0].kind in OURS]
    before, now = schedules.options(moved + found, old, new)
    options = [(x, now[path]) for path, x in before.items() if path in now]
    old, new = (_others(x, [*found, before.values(), now.values()]) for x in (old, new))
    found += _pair_by_kind(old, new, saved, fresh)
    pairs = moved + options + [x for x in found if not _has_moved(x, found)]

    # What belongs to our options may go, unless a new link could be the same one.
    old, new = _others(saved, [*pairs, dropped]), _others(fresh, pairs)
    rivals = {x.kind for x in _others(new, [now.values()]) if not injected_name(x)}
    left_over = [
        link
        for link in old
        if not (link.kind in _EXPENDABLE or link in before.values())
        or link.kind in rivals - {links.AVERAGE}  # One elsewhere is no momentum.
    ]
    if left_over:
        raise moves.no_place(left_over, new)
    return pairs + schedules.keep_places(pairs, dropped + old, new, now.values())


def _others(some: Iterable[Link], taken: Iterable[Iterable[Link]]) -> list[Link]:
    excluded = set(itertools.chain(*taken))
    return [link for link in some if link not in excluded]


def _check_is_same_optimizer(saved: Sequence[Link], fresh: Sequence[Link]) -> None:
    wanted = [link.kind for link in fresh if link.kind in _OPTIMIZERS]
    if wanted and not any(link.kind in wanted for link in saved):
        raise ValueError(
            f"`saved` holds no state that fits the `{_OPTIMIZERS[wanted[0]]}` in "
            "`optimizer`: it is another optimizer's, or damaged. One optimizer's state "
            "cannot become another's, so keep the parameters and call "
            "`optimizer.init(params)`."
        )


def _pair_by_kind(
    old: list[Link], new: list[Link], saved: Sequence[Link], fresh: Sequence[Link]
) -> list[Pair]:
    # Only a label of `optax.partition` that both chains have tells links apart.
    labels = set.intersection(
        *({x for link in side for x in _labels(link.path)} for side in (saved, fresh))
    )
    has_types = any(x.node.type_name for x in old if x.kind not in OURS)
    groups: dict[Hashable, tuple[list[Link], list[Link]]] = {}
    for side, (some, chain) in enumerate([(old, saved), (new, fresh)]):
        for link in some:
            key = (
                link.kind,
                has_types and link.kind not in OURS and link.node.type_name,
                frozenset(labels.intersection(_labels(link.path))),
                injected_name(link),
                link.kind == links.COUNTER and len(link.node.children),  # Or a wrapper.
                link.kind == links.AVERAGE and _follows_sums(link, chain),
            )
            groups.setdefault(key, ([], []))[side].append(link)
    return [
        pair
        for olds, news in groups.values()
        if len(olds) == len(news)
        for pair in zip(olds, news, strict=True)
    ]


def _labels(path: Parts) -> list[str]:
    return [key for above, key in itertools.pairwise(path) if above == "inner_states"]


def _follows_sums(link: Link, chain: Sequence[Link]) -> bool:
    """There an average is a momentum. Later, it could be of updates of another sign."""
    place = "".join(link.path[-1:])
    before = (*link.path[:-1], str(int(place) - 1)) if place.isdigit() else None
    return any(x.kind == links.SUMS and x.path == before for x in chain)


def _has_moved(pair: Pair, pairs: Sequence[Pair]) -> bool:
    """Beyond another link, a state would be of other values: of updates, say."""
    kind = pair[0].kind
    for other in pairs if kind not in _EXPENDABLE else ():
        old, new = (_order(a.path, b.path) for a, b in zip(pair, other, strict=True))
        must_keep_order = kind not in OURS and other[0].kind not in _EXPENDABLE
        # Outside a chain there is no order, but keys tell links of one kind apart.
        is_in_a_chain = isinstance(old, bool) and isinstance(new, bool)
        if old != new and (
            kind == other[0].kind or (must_keep_order and is_in_a_chain)
        ):
            return True
    return False


def _order(a: Parts, b: Parts) -> bool | tuple[str, str]:
    """Whether `a` comes before `b` in a chain or wraps it, or else where they part."""
    for depth, (x, y) in enumerate(zip(a, b, strict=False)):
        if x != y:
            is_chain = (x + y).isdigit() and a[depth - 1 : depth] != ("inner_states",)
            return int(x) < int(y) if is_chain else (x, y)
    return len(a) < len(b)
