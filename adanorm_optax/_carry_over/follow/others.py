"""Links that are not ours, whose fields may hold anything."""

from typing import Any

import numpy as np

from adanorm_optax._carry_over.follow import arrays
from adanorm_optax._carry_over.follow.arrays import Model
from adanorm_optax._carry_over.links import Link
from adanorm_optax._carry_over.saved import Node, on_host
from adanorm_optax._core import checks

# What these fields of Optax's wrappers hold comes and goes with their arguments.
_BY_ARGUMENT = {"hyperparams", "skip_state"}


def follow(saved: Node, fresh: Link, model: Model, to_drop: str) -> dict[str, Any]:
    fields = {field: fresh.node[field] for field in sorted(fresh.kind - _BY_ARGUMENT)}
    _check_is_whole(saved, fields, to_drop)
    state = {
        field: arrays.follow_tree(saved[field], x, model) for field, x in fields.items()
    }
    _check_may_grow(saved, fields, model, to_drop)
    # The last value of an injected schedule must not replace the number that is there.
    gone = _schedules(saved) - _schedules(fresh.node)
    for field in _BY_ARGUMENT & saved.children.keys():
        state[field] = {k: x for k, x in saved[field].children.items() if k not in gone}
    return state


def _schedules(wrapper: Node) -> set[str]:
    return set(wrapper.children.get("hyperparams_states", Node.of({})).children)


def _check_is_whole(saved: Node, fields: dict[str, Node], to_drop: str) -> None:
    seen: dict[frozenset, set] = {}
    for field, fresh in fields.items():
        old, new = saved[field].leaves(), fresh.leaves()
        if seen.setdefault(frozenset(new), set(old)) != old.keys():
            raise saved[field].damaged("has other arrays than the field beside it")
        for path, leaf in old.items():
            # Some links start from an infinite loss.
            if not _is_finite(leaf) and (path not in new or _is_finite(new[path])):
                raise leaf.damaged(f"is not finite ({to_drop} drops its link)")


def _is_finite(leaf: Node) -> bool:
    return bool(np.isfinite(on_host(leaf.value)).all())


def _check_may_grow(
    saved: Node, fields: dict[str, Node], model: Model, to_drop: str
) -> None:
    """With an old count, Adam would not correct the bias of a new array's moments."""
    trees = {field for field, x in fields.items() if x.children or np.ndim(x.value)}
    # In a mean of updates or gradients, a start from 0 only shortens the first steps.
    if trees in (fields.keys(), {"ema"}, {"acc_grads"}, {"grad_acc"}):
        return
    for field in trees:
        sources = arrays.sources_in(saved[field], fields[field], model)
        for name, x in arrays.by_name(fields[field]).items():
            old = sources.get(name)
            if not old or np.greater(np.shape(x.value), np.shape(old.value)).any():
                raise ValueError(
                    f"`params` has new weights in {checks.listed([name])}, but the "
                    f"link with {'/'.join(saved[field].path)!r} keeps one count for "
                    "all weights, so their first steps could be far too long. To "
                    f"start that link afresh, pass {to_drop}. Or give new arrays a "
                    "link of their own, with `optax.partition`."
                )
