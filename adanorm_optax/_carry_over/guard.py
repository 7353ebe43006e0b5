"""Carrying the counts of `zero_nonfinite` over."""

from adanorm_optax._carry_over import unnamed
from adanorm_optax._carry_over.saved import Node
from adanorm_optax._carry_over.unnamed import Model
from adanorm_optax._core import names
from adanorm_optax._guard import Faults, GuardState


def carry(saved: Node, fresh: GuardState, model: Model) -> GuardState:
    def read_faults(node: Node) -> Faults:
        return Faults(**{x: node[x].numbers(()) for x in Faults._fields})

    faults = names.entries(fresh.faults)
    if saved.get("path_digests"):
        digests = unnamed.digests_of(saved)
        order = model.old_order(faults, len(digests))
        if digests and not unnamed.by_digests(digests, order):
            raise unnamed.unclear("its guard watched arrays of other paths")
        vectors = {x: saved[x].numbers((len(order) + 1,)) for x in Faults._fields}
        *each, anywhere = (
            Faults(**{field: x[index] for field, x in vectors.items()})
            for index in range(len(order) + 1)
        )
        old = dict(zip(order, each, strict=True))
    else:
        anywhere = read_faults(saved["anywhere"])
        old = {name: read_faults(x) for name, x in saved["faults"].children.items()}
    sources = model.renaming.sources(old, faults)
    return GuardState(
        updates=saved["updates"].numbers(()),
        anywhere=anywhere,
        faults=faults | {name: old[x] for name, x in sources.items()} or fresh.faults,
    )
