"""Random chains and models, randomly edited: the result is right, or an error.

Every saved value is a number that tells which link, field and array it belongs to.
"""

import copy
import itertools
import random
from typing import NamedTuple

import jax
import numpy as np
import optax
import pytest

from adanorm_optax import (
    adagrad_norm,
    auto_adagrad_norm,
    carry_over,
    round_stochastically,
    scale_by_adagrad_norm,
    zero_nonfinite,
)

pytestmark = pytest.mark.usefixtures("unoptimized")

SCHEDULE = optax.linear_schedule(1.0, 0.5, 1000)
# By the fields of their states, which is all that a checkpoint shows of them.
LINKS = {
    "clip": ("", optax.clip(1.0)),
    "scale": ("", optax.scale(-1.0)),
    "trace": ("trace", optax.trace(0.5)),
    "ema": ("ema", optax.ema(0.5)),
    "schedule": ("count", optax.scale_by_schedule(SCHEDULE)),
    "decay": ("count", optax.add_decayed_weights(SCHEDULE)),
    "adam": ("adam", optax.scale_by_adam()),
    "lion": ("lion", optax.scale_by_lion()),
    "rms": ("rms", optax.scale_by_rms()),
    "guard": ("guard", zero_nonfinite()),
    "rounding": ("rounding", round_stochastically()),
    "sums": ("sums", scale_by_adagrad_norm(granularity="leaf")),
    "paper": ("sums", adagrad_norm(SCHEDULE, granularity="leaf", momentum=0.5)),
    "auto": ("auto", auto_adagrad_norm(SCHEDULE)),
}
# Each with the place of its inner state.
WRAPPERS = {
    "accumulate": (lambda x: optax.MultiSteps(x, 2), ["inner_opt_state"]),
    "if finite": (lambda x: optax.apply_if_finite(x, 3), ["inner_state"]),
    "mask": (lambda x: optax.masked(x, True), ["inner_state"]),
    "name": (lambda x: optax.named_chain(("inner", x)), ["inner"]),
    "inject": (
        lambda x: optax.inject_hyperparams(lambda rate: x)(0.5),
        ["inner_state"],
    ),
    "partition": (
        lambda x: optax.partition({"all": x}, lambda p: dict.fromkeys(p, "all")),
        ["inner_states", "all", "inner_state"],
    ),
    "nest": (lambda x: x, []),
}


class Part(NamedTuple):
    number: int
    name: str
    inner: list | None = None


def build(parts):
    return optax.chain(
        *(
            LINKS[x.name][1] if x.inner is None else WRAPPERS[x.name][0](build(x.inner))
            for x in parts
        )
    )


def places(parts, path=()):
    for index, part in enumerate(parts):
        here = *path, str(index)
        yield here, part
        if part.inner is not None:
            yield from places(part.inner, (*here, *WRAPPERS[part.name][1]))


def owners(parts, state):
    """For each leaf, the number of its part and its path within that part."""
    found = dict(places(parts))
    for path, _ in jax.tree.leaves_with_path(state):
        keys = tuple(jax.tree_util.keystr([key], simple=True) for key in path)
        place = max((x for x in found if keys[: len(x)] == x), key=len)
        yield found[place].number, keys[len(place) :]


def random_chain(rng, numbers, depth=0):
    return [
        Part(
            next(numbers),
            rng.choice([*WRAPPERS]),
            random_chain(rng, numbers, depth + 1),
        )
        if depth < 2 and rng.random() < 0.3
        else Part(next(numbers), rng.choice([*LINKS]))
        for _ in range(rng.randint(1, 3))
    ]


def edit_chain(rng, numbers, parts):
    chains = [parts, *(x.inner for _, x in places(parts) if x.inner is not None)]
    chain = rng.choice(chains)
    index = rng.randrange(len(chain) or 1)
    match (
        rng.choice(["add", "add", "remove", "wrap", "unwrap", "move"])
        if chain
        else "add"
    ):
        case "add":
            link = Part(next(numbers), rng.choice([*LINKS]))
            chain.insert(index + rng.randint(0, 1), link)
        case "remove":
            del chain[index]
        case "wrap":
            chain[index:] = [
                Part(next(numbers), rng.choice([*WRAPPERS]), chain[index:])
            ]
        case "unwrap":
            chain[index : index + 1] = chain[index].inner or [chain[index]]
        case "move":
            chain.append(chain.pop(index))


def is_a_replacement(old, new):
    """Whether one link takes another's place unseen, as with another decay."""

    def by_fields(parts):
        found = {}
        for _, x in places(parts):
            fields = LINKS[x.name][0] if x.inner is None else x.name
            for kind in [fields, *["ema", "count"] * (x.name == "paper")]:
                found.setdefault(kind, []).append(x.number)
        return found

    before, now = by_fields(old), by_fields(new)
    return any(
        before[kind] != now[kind]
        and (
            len(before[kind]) == len(now[kind])
            or (
                not set(before[kind]) <= set(now[kind])
                and not set(now[kind]) <= set(before[kind])
            )
        )
        for kind in before.keys()
        & now.keys() - {"", "nest", "mask", "name", "partition"}
    )


def edit_model(rng, params):
    """The new parameters, and `rename`."""
    a, b = params.values()
    return rng.choice(
        [
            (params, {}),
            (params, {}),
            ({"z": a, "b": b}, {"a": "z"}),
            ({"a": b, "b": a}, {"a": "b", "b": "a"}),
            ({"b": b}, {"a": None}),
            (params, {"a": None}),
            (params | {"new": a}, {}),
            ({"z": a, "b": b}, {}),
        ]
    )


def as_dicts(tree):
    """As a checkpoint has it."""
    if isinstance(tree, tuple):
        tree = tree._asdict() if hasattr(tree, "_fields") else dict(enumerate(tree))
    return (
        {str(k): as_dicts(x) for k, x in tree.items()}
        if isinstance(tree, dict)
        else tree
    )


def is_right(seed):
    """False if it was refused, and None if no checkpoint could show the edit."""
    rng, numbers = random.Random(seed), itertools.count(1)
    old = random_chain(rng, numbers)
    new = copy.deepcopy(old)
    for _ in range(rng.randint(0, 2)):
        edit_chain(rng, numbers, new)
    if is_a_replacement(old, new):
        return None
    before = dict.fromkeys("ab", np.ones(3, "float32"))
    params, rename = edit_model(rng, before)

    state = build(old).init(before)
    marks = {owner: n for n, owner in enumerate(owners(old, state), 10)}
    leaves = [
        np.full_like(x, 5 if owner[1] == ("format",) else marks[owner])
        for owner, x in zip(marks, jax.tree.leaves(state), strict=True)
    ]
    saved = jax.tree.unflatten(jax.tree.structure(state), leaves)
    values = dict(zip(marks, leaves, strict=True))
    if rng.random() < 0.7:
        saved = as_dicts(saved)
    try:
        result = carry_over(saved, build(new), params, rename=rename)
    except ValueError:
        assert (old, before.keys(), {}) != (new, params.keys(), rename)
        return False

    olds = {name: name for name in params if name not in rename}
    olds |= {now: then for then, now in rename.items() if now}
    fresh = jax.tree.leaves(build(new).init(params))
    for (number, path), found, first in zip(
        owners(new, result), jax.tree.leaves(result), fresh, strict=True
    ):
        if "table" not in path:  # Its rows are the arrays, and other tests follow them.
            source = tuple(olds.get(key) if key in params else key for key in path)
            wanted = values.get((number, source), first)
            np.testing.assert_array_equal(found, wanted, f"{seed}: {old} {new} {path}")
    return True


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (200, 400, 600))]
)
def test_every_link_keeps_its_own_values_or_starts_fresh(first):
    outcomes = [is_right(seed) for seed in range(first, first + 200)]
    assert outcomes.count(True) > outcomes.count(False) > outcomes.count(None)
