"""Bad input names the argument, the cause and the remedy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import GRANULARITIES, first_step, random_tree

from adanorm_optax import adagrad_norm, auto_adagrad_norm, scale_by_adagrad_norm

PARAMS = {"layer": {"w": jnp.ones((3, 2))}}
BAD_SCALARS = [-1.0, np.nan, np.inf, 1j, jnp.array(-1.0), np.ones(1), [1.0], "1", True]


@pytest.mark.parametrize("name", ["learning_rate", "b0", "momentum", "weight_decay"])
@pytest.mark.parametrize("value", BAD_SCALARS, ids=repr)
def test_bad_scalar(name, value):
    with pytest.raises(ValueError, match=f"`{name}` must be .* Pass"):
        adagrad_norm(**{name: value})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("momentum", 1.0),
        ("granularity", "column"),
        ("granularity", None),
        ("axis_name", ("x", "x")),
        ("b0", optax.constant_schedule(1.0)),
    ],
)
def test_bad_option(name, value):
    with pytest.raises(ValueError, match=f"`{name}` .* Pass"):
        adagrad_norm(**{name: value})


def test_traced_values_and_schedules_do_not_broadcast():
    with pytest.raises(ValueError, match=r"`b0`.*shape \(2,\)"):
        jax.jit(lambda b0: adagrad_norm(b0=b0).init(PARAMS))(jnp.ones(2))
    with pytest.raises(ValueError, match=r"`learning_rate`.*shape \(2,\)"):
        first_step(adagrad_norm(lambda _: jnp.ones(2)), PARAMS)


@pytest.mark.parametrize(
    ("gradients", "message"),
    [
        ({"layer": {"w": jnp.ones((1, 2))}}, r"updates\['layer'\]\['w'\].*\(1, 2\)"),
        ({"layer": {"v": jnp.ones((3, 2))}}, r"updates\['layer'\]\['v'\]"),
        ({"layer": {}}, r"params\['layer'\]\['w'\]"),
        ({"layer": jnp.ones((3, 2))}, r"params\['layer'\]` is of type dict"),
        ({"layer": {"w": "text"}}, r"updates\['layer'\]\['w'\]` is of type str"),
    ],
)
@pytest.mark.parametrize("factory", [adagrad_norm, scale_by_adagrad_norm])
def test_gradients_must_match_parameters(factory, gradients, message):
    with pytest.raises(ValueError, match=message):
        factory().update(gradients, factory().init(PARAMS), PARAMS)


@pytest.mark.parametrize("factory", [adagrad_norm, scale_by_adagrad_norm])
@pytest.mark.parametrize(
    "other", [optax.adam(1.0), optax.scale_by_rss(), adagrad_norm(momentum=0.9)]
)
def test_state_of_another_optimizer(factory, other):
    with pytest.raises(ValueError, match=r"`state.*another optimizer.*`init`"):
        factory().update(PARAMS, other.init(PARAMS))


@pytest.mark.parametrize(
    ("made", "used"), list(itertools.permutations(GRANULARITIES, 2))
)
@pytest.mark.parametrize("params", [PARAMS, jnp.ones(3), (jnp.ones(3),)])
def test_state_of_another_granularity(made, used, params):
    state = adagrad_norm(granularity=made).init(params)
    with pytest.raises(ValueError, match=f"granularity='{used}'"):
        adagrad_norm(granularity=used).update(params, state)


@pytest.mark.parametrize(
    ("options", "shapes"),
    [
        ({"granularity": "leaf"}, {"a": (3, 2), "b": ()}),
        ({"granularity": "row"}, {"a": (2, 3)}),
        ({"granularity": "coordinate"}, {"a": (3, 1)}),
        ({"granularity": "coordinate"}, {"b": (3, 2)}),
        ({"momentum": 0.9}, {"a": (3, 1)}),
    ],
)
def test_state_of_another_model(options, shapes):
    optimizer = adagrad_norm(**options)
    state = optimizer.init(random_tree(0, shapes=shapes))
    with pytest.raises(ValueError, match=r"`state.*`init`"):
        optimizer.update({"a": jnp.ones((3, 2))}, state)


def test_weight_decay_needs_params():
    optimizer = adagrad_norm(weight_decay=0.1)
    with pytest.raises(ValueError, match="`weight_decay` needs `params`"):
        optimizer.update(PARAMS, optimizer.init(PARAMS))


def test_mask_must_match_parameters():
    with pytest.raises(ValueError, match="`mask` could not be applied"):
        first_step(adagrad_norm(weight_decay=0.1, mask={"other": True}), PARAMS)


def test_mask_function_taken_for_a_schedule():
    optimizer = optax.inject_hyperparams(adagrad_norm)(
        weight_decay=0.1, mask=lambda tree: jax.tree.map(lambda x: x.ndim != 1, tree)
    )
    with pytest.raises(ValueError, match="static_args='mask'"):
        first_step(optimizer, PARAMS)


def test_unbound_axis_name():
    with pytest.raises(ValueError, match=r"`axis_name`.*not inside"):
        first_step(adagrad_norm(axis_name="x"), PARAMS)


@pytest.mark.parametrize("alias", [adagrad_norm, auto_adagrad_norm])
@pytest.mark.parametrize(
    ("dtype", "momentum", "share"),
    [("bfloat16", 0.999, 2**-10), ("float16", 0.9999, 2**-13)],
)
def test_an_injected_momentum_that_rounds_to_1_still_averages(
    alias, dtype, momentum, share
):
    params = jnp.ones(4, dtype)
    injected = optax.inject_hyperparams(alias)(1.0, momentum=momentum)
    found, expected = (
        jax.jit(tx.update)(params, tx.init(params), params)
        for tx in (injected, alias(1.0, momentum=1 - share))
    )
    assert found[0].all()
    assert found[0].tolist() == expected[0].tolist()
    states = found[1].inner_state, expected[1]
    assert optax.tree.allclose(*states, rtol=1e-5)
