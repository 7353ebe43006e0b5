"""Every configuration that the contract, checkpoint and sharding tests run."""

from functools import partial, wraps

import optax

from adanorm_optax import (
    adagrad_norm,
    auto_adagrad_norm,
    scale_by_adagrad_norm,
    zero_nonfinite,
)

EXTRAS = {"momentum": 0.75, "weight_decay": 0.125}
BASE = partial(adagrad_norm, learning_rate=0.5, b0=0.25)


@wraps(auto_adagrad_norm)
def warmed_up(*arguments, **options):
    """Starts with full-sized steps. The first real ones would hide any error."""
    optimizer = auto_adagrad_norm(*arguments, **options)

    def init(params):
        state = optimizer.init(params)
        rule = state.rule._replace(distance=state.rule.distance + 0.5)
        table = state.table._replace(array_distance=state.table.array_distance + 0.5)
        return state._replace(rule=rule, table=table)

    return optimizer._replace(init=init)


def guarded(learning_rate, limit=1e12):
    """The guard, with the least after it that the contract's tests can train with."""
    return optax.chain(zero_nonfinite(limit), BASE(learning_rate=learning_rate))


# The values are exact in 16 bits, to which `inject_hyperparams` may round them.
CONFIGURATIONS = {
    "scale": partial(scale_by_adagrad_norm, b0=0.25),
    "global": BASE,
    "leaf": partial(BASE, granularity="leaf"),
    "row": partial(BASE, granularity="row"),
    "coordinate": partial(BASE, granularity="coordinate"),
    "global-extras": partial(BASE, **EXTRAS),
    "row-extras": partial(BASE, granularity="row", **EXTRAS),
    "auto": partial(warmed_up, learning_rate=0.5),
    "auto-extras": partial(warmed_up, learning_rate=0.5, **EXTRAS),
    "whiten": partial(warmed_up, learning_rate=0.5, whiten=True),
    "guarded": partial(guarded, learning_rate=0.5),
}
# Without `--full`, these run the contract tests that are `vital`, and the others.
QUICK = {
    "vital": [name for name in CONFIGURATIONS if name != "auto"],
    None: ["global-extras", "row", "auto-extras"],
}
# Of those, these take seconds a test to compile, and wait for `--thorough`.
COMPILES_LONG = {"vital": ["whiten"], None: ["auto-extras"]}
