"""The links that an optimizer's arguments bring with them.

A schedule's count may be in the optimizer's state, beside it or in a wrapper. Wherever
it moves, the schedule must keep its place.
"""

from collections.abc import Collection, Sequence

from adanorm_optax._carry_over import links
from adanorm_optax._carry_over.links import Link, Pair
from adanorm_optax._carry_over.saved import Node
from adanorm_optax._core.names import Parts

# The state of `adagrad_norm`: its sums, momentum, weight decay and learning rate.
_ALIAS = {"1": links.AVERAGE, "2": links.COUNTER, "3": links.COUNTER}


def options(
    pairs: Sequence[Pair], saved: Sequence[Link], fresh: Sequence[Link]
) -> tuple[dict[Parts, Link], dict[Parts, Link]]:
    """The links of each `adagrad_norm` before and now, by their paths now."""
    before, now = dict[Parts, Link](), dict[Parts, Link]()
    for old, new in pairs:
        if _is_alias(old, may_have_gaps=True) and _is_alias(new, may_have_gaps=False):
            for found, sums, side in (before, old, saved), (now, new, fresh):
                beside = (x for x in side if x.parent is sums.parent)
                found |= {(*new.path[:-1], x.path[-1]): x for x in beside}
    return before, now


def _is_alias(link: Link, may_have_gaps: bool) -> bool:
    if link.kind != links.SUMS or link.path[-1:] != ("0",) or link.parent is None:
        return False
    keys, children = link.parent.keys, link.parent.children
    is_whole = keys == {"0", *_ALIAS} or (may_have_gaps and keys == children.keys())
    others = children.keys() - {"0"}
    return is_whole and all(children[key].keys == _ALIAS.get(key) for key in others)


def injected_name(link: Link) -> str | None:
    """The argument for which `optax.inject_hyperparams` keeps this schedule."""
    return link.path[-1] if link.path[-2:-1] == ("hyperparams_states",) else None


def keep_places(
    pairs: Sequence[Pair],
    dropped: Sequence[Link],
    new: Sequence[Link],
    new_options: Collection[Link],
) -> list[Pair]:
    """A count for each new link that takes a schedule over from another."""
    counters, kept = [x for x in dropped if x.kind == links.COUNTER], []
    for link in new:
        name = injected_name(link)
        if link.kind != links.COUNTER or not (name or link in new_options):
            continue
        if name and name in map(injected_name, counters):  # It is meant to start again.
            continue
        served = [old for old, x in pairs if _serves(link, x)]
        sources = [x for x in counters if any(_serves(x, old) for old in served)]
        if name:
            autos = [x for x in served if x.kind == links.AUTO]
            sources += autos or [x for x in served if "count" in x.kind]
        if sources:
            count = max(x.node["count"].numbers(()) for x in sources)
            wrappers = [x for x in new if name and x.path == link.path[:-2]]
            for x in link, *wrappers:
                node = Node.of(x.node.children | {"count": count})
                kept.append((sources[0]._replace(node=node), x))
    return kept


def _serves(counter: Link, link: Link) -> bool:
    """Whether the link is in the counter's own chain, or inside its wrapper."""
    scope = counter.path[: -2 if injected_name(counter) else -1]
    return link.path[: len(scope)] == scope
