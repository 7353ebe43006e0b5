"""`carry_over` when the model or the chain has changed."""

import copy
import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import linen, nnx
from flax.training.train_state import TrainState
from support import as_msgpack, assert_close, make_step, random_gradients, run

from adanorm_optax import (
    adagrad_norm,
    auto_adagrad_norm,
    carry_over,
    metrics,
    round_stochastically,
    step_size,
    zero_nonfinite,
)

pytestmark = pytest.mark.usefixtures("unoptimized")

SHAPES = {"bias": (3,), "head": (4, 3), "table": (10, 4)}
FIRST, *GRADIENTS = random_gradients(4, shapes=SHAPES)
AUTO, SCHEDULE = auto_adagrad_norm(), optax.linear_schedule(1.0, 0.0, 10)


@functools.cache
def trained(optimizer):
    return run(optimizer, FIRST, GRADIENTS)[1]


def carried(old, new, params=FIRST, **options):
    return carry_over(as_msgpack(trained(old)), new, params, **options)


def descend(optimizer, params, state, steps):
    """On a noisy bowl whose optimum is several magnitudes away. Each step's size."""

    def body(carry, key):
        def gradient(w):
            optimum = jnp.sin(jnp.arange(len(w)))[:, None] + jnp.cos(
                jnp.arange(w.shape[1])
            )
            return w - optimum + 10 * jax.random.normal(key, w.shape)

        carry = make_step(optimizer)(*carry, jax.tree.map(gradient, carry[0]))
        return carry, step_size(carry[1])

    return jax.lax.scan(
        body, (params, state), jax.random.split(jax.random.key(0), steps)
    )


@pytest.mark.parametrize("rows", [330, 600, 200])
@pytest.mark.slow
def test_a_renamed_layer_a_resized_table_and_whitening_at_once(rows, nudge):
    """The weights have outgrown their magnitudes, which a new start would show."""
    schedule = optax.cosine_decay_schedule(1.0, 6000)
    old = auto_adagrad_norm(schedule, initial_step=0.03)
    shapes = {"encoder": (40, 30), "table": (300, 32)}
    start = nudge(optax.tree.scale(0.1, random_gradients(1, shapes=shapes)[0]))
    (params, saved), _ = descend(old, start, old.init(start), 3000)
    found = metrics(saved, params=params)
    assert found["weight_rms"] > 2 * found["weight_magnitude"]
    _, expected = descend(old, params, saved, 100)

    new = auto_adagrad_norm(schedule, initial_step=0.03, whiten=True)
    new = optax.chain(zero_nonfinite(), new)
    table = jnp.concatenate([params["table"], start["table"]])[:rows]
    params = {"trunk": params["encoder"], "table": table}
    state = carry_over(saved, new, params, rename={"encoder": "trunk"})
    assert step_size(state) == step_size(saved)
    _, sizes = descend(new, params, state, 100)
    np.testing.assert_allclose(sizes, expected, rtol=0.1)


@pytest.mark.parametrize(
    "shape", [(14, 4), (6, 4), (10, 7), (10, 12), (10, 1), (9000, 40)]
)
def test_a_resized_array_keeps_its_moments_momentum_and_followed_weights(shape):
    optimizer = auto_adagrad_norm(momentum=0.9)
    shared = tuple(map(slice, np.minimum(shape, SHAPES["table"])))
    table = jnp.full(shape, 100.0).at[shared].set(FIRST["table"][shared])
    params = FIRST | {"table": table}
    saved = run(optimizer, FIRST, GRADIENTS[:1])[1]
    state = carry_over(saved, optimizer, params)

    def squares(array):
        columns = 1 if array.column_moments is None else array.column_moments
        return array.row_moments * columns

    if shape[1] > 1:
        before, after = (squares(x.arrays["table"])[shared] for x in (saved, state))
        assert_close(after, before)
    assert squares(state.arrays["table"]).all()
    average = jnp.zeros(shape).at[shared].set(saved.average["table"][shared])
    chex.assert_trees_all_equal(state.average, saved.average | {"table": average})
    # The weights are still the first ones, so each is where its sample says it started.
    after = jax.jit(optimizer.update)(params, state, params)[1]
    assert not after.table.numerator.any()
    assert state.table.last_scaled[-1].any()


def test_new_rows_of_the_papers_sums_start_fresh():
    optimizer = adagrad_norm(b0=2.0, granularity="row")
    sums = trained(optimizer)[0].b_squared["table"]
    grown = carried(optimizer, optimizer, FIRST | {"table": jnp.ones((12, 4))})
    assert grown[0].b_squared["table"].ravel().tolist() == [*sums.ravel(), 4, 4]
    turned = carried(optimizer, optimizer, FIRST | {"table": jnp.ones((10, 20))})
    assert_close(turned[0].b_squared["table"], jnp.full((1, 20), sums.sum() / 20))


def test_a_new_array_starts_fresh_and_a_dropped_one_goes():
    params = {
        "added": jnp.ones((5, 2)),
        "bias": FIRST["bias"],
        "head": jnp.ones((4, 7)),
    }
    state = carried(AUTO, AUTO, params, rename={"head": None, "table": None})
    fresh, saved = AUTO.init(params), trained(AUTO)
    chex.assert_trees_all_equal(
        state.arrays, fresh.arrays | {"bias": saved.arrays["bias"]}
    )
    for new, old in zip(state.table, saved.table, strict=True):
        assert np.array_equal(new[1], old[0])
        assert not new[::2].any()
    assert (state.count, state.rule.distance) == (saved.count, saved.rule.distance)


@pytest.mark.parametrize("whiten", [False, True])
def test_momentum_comes_and_goes(whiten):
    with_it = auto_adagrad_norm(momentum=0.9)
    state = carried(AUTO, auto_adagrad_norm(momentum=0.9, whiten=whiten))
    expected = {"bias": trained(AUTO).arrays["bias"].small_average}
    chex.assert_trees_all_equal(state.average, optax.tree.zeros_like(FIRST) | expected)
    state = carried(with_it, auto_adagrad_norm(whiten=whiten))
    for name, average in trained(with_it).average.items():
        expected = average if whiten or name == "bias" else None
        chex.assert_trees_all_equal(state.arrays[name].small_average, expected)


def test_whitening_goes():
    whitened = auto_adagrad_norm(whiten=True)
    state, saved = carried(whitened, AUTO), trained(whitened)
    chex.assert_trees_all_equal_structs(state, AUTO.init(FIRST))
    chex.assert_trees_all_equal((state.rule, state.table), (saved.rule, saved.table))


def test_the_papers_options_come_and_go_and_its_schedule_keeps_its_count():
    plain = adagrad_norm(SCHEDULE)
    full = adagrad_norm(SCHEDULE, momentum=0.9, weight_decay=lambda _: 0.0)
    for old, new in [(plain, full), (full, plain)]:
        state = carried(old, new)
        chex.assert_trees_all_equal(state[::3], trained(old)[::3])
        chex.assert_trees_all_equal(state[1:3], new.init(FIRST)[1:3])


CHAINS = {
    "guard": lambda inner: optax.chain(zero_nonfinite(), inner),
    "nested": lambda inner: optax.chain(optax.chain(optax.clip(9), inner)),
    "rounded": lambda inner: optax.chain(inner, round_stochastically()),
    "masked": lambda inner: optax.masked(inner, dict.fromkeys(SHAPES, True)),
    "named": lambda inner: optax.named_chain(("ours", inner)),
}


@pytest.mark.parametrize("wrap", CHAINS.values(), ids=CHAINS)
def test_links_and_wrappers_come_and_go(wrap):
    inner = optax.chain(AUTO, optax.scale_by_schedule(SCHEDULE), optax.trace(0.5))
    wrapped = wrap(inner)
    state = carry_over(carried(inner, wrapped), inner, FIRST)
    chex.assert_trees_all_equal(state, trained(inner), strict=True)


WRAPPED = {
    "accumulated": optax.MultiSteps(optax.chain(zero_nonfinite(), AUTO), 2),
    "if finite": optax.apply_if_finite(adagrad_norm(SCHEDULE, granularity="row"), 3),
    "injected": optax.inject_hyperparams(auto_adagrad_norm)(SCHEDULE, momentum=0.5),
    "beside Adam": optax.partition(
        {"ours": AUTO, "adam": optax.adamw(SCHEDULE), "more": auto_adagrad_norm(0.5)},
        lambda p: {
            k: {3: "ours", 12: "adam", 40: "more"}[x.size] for k, x in p.items()
        },
    ),
}


@pytest.mark.parametrize("optimizer", WRAPPED.values(), ids=WRAPPED)
@pytest.mark.compiles_long
def test_other_links_follow_a_new_name(optimizer):
    def renamed(tree):
        return {"z" + name if name < "t" else name: x for name, x in tree.items()}

    chex.assert_trees_all_equal(carried(optimizer, optimizer), trained(optimizer))
    rename = {"bias": "zbias", "head": "zhead"}
    state = carried(optimizer, optimizer, renamed(FIRST), rename=rename)
    _, expected = run(optimizer, renamed(FIRST), map(renamed, GRADIENTS))
    assert_close(state, expected, 1e-4)


def test_an_injected_option_goes():
    new = optax.inject_hyperparams(auto_adagrad_norm)(SCHEDULE)
    state = carried(WRAPPED["injected"], new)
    assert step_size(state) == step_size(trained(WRAPPED["injected"]))
    assert state.hyperparams_states["learning_rate"].count == len(GRADIENTS)


class Layer(NamedTuple):
    kernel: jax.Array
    bias: jax.Array


def test_paths_are_renamed_by_their_longest_beginning():
    optimizer = optax.chain(optax.trace(0.5), adagrad_norm(granularity="leaf"))
    layers = [Layer(jnp.full(1, 2.0 * n), jnp.full(1, 2.0 * n + 1)) for n in (1, 2, 3)]
    old = {"net": layers[:2], "net/x": layers[2].kernel, "net2": layers[2].bias}
    new = {
        "body": {"0": layers[0]},
        "top": layers[1],
        "net2": old["net2"],
        "y": old["net/x"],
    }
    _, saved = run(optimizer, old, [old])
    rename = {"net": "body", "net/1/": "top", "net/x": "y"}
    state = carry_over(as_msgpack(saved), optimizer, new, rename=rename)
    chex.assert_trees_all_equal(state, run(optimizer, new, [new])[1])


def test_a_wrapper_with_an_opt_state_is_not_taken_for_a_container():
    optimizer = optax.contrib.sam(AUTO, adagrad_norm(0.1))
    for saved in (trained(optimizer), {"opt_state": trained(optimizer), "step": 3}):
        state = carry_over(as_msgpack(saved), optimizer, FIRST)
        chex.assert_trees_all_equal(state, trained(optimizer))


def test_inside_lookahead():
    optimizer = optax.lookahead(AUTO, 2, 0.5)
    params, saved = run(optimizer, optax.LookaheadParams.init_synced(FIRST), GRADIENTS)
    chex.assert_trees_all_equal(carry_over(as_msgpack(saved), optimizer, params), saved)


def through_orbax(tree, directory):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(directory / "saved", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(directory / "saved")


GUARDED = optax.chain(zero_nonfinite(), auto_adagrad_norm(momentum=0.9), optax.ema(0.5))


def test_linens_train_state_with_boxed_parameters(tmp_path):
    params = FIRST | {"head": linen.Partitioned(FIRST["head"], (None, None))}
    state = TrainState.create(apply_fn=None, params=params, tx=GUARDED)
    state = jax.jit(TrainState.apply_gradients)(state, grads=params)
    for saved in (state, as_msgpack(state), through_orbax(state, tmp_path)):
        chex.assert_trees_all_equal(carry_over(saved, GUARDED, params), state.opt_state)


def test_nnxs_optimizer(tmp_path):
    def pair():
        model = nnx.Dict(value=nnx.Linear(2, 3, rngs=nnx.Rngs(0)))
        return model, nnx.Optimizer(model, GUARDED, wrt=nnx.Param)

    model, optimizer = pair()
    params = nnx.state(model, nnx.Param)
    nnx.jit(nnx.Optimizer.update)(optimizer, model, params)
    both = nnx.state((model, optimizer))
    for saved in (optimizer, both, both.to_pure_dict(), through_orbax(both, tmp_path)):
        _, new = pair()
        nnx.update(new.opt_state, nnx.state(carry_over(saved, GUARDED, params)))
        chex.assert_trees_all_equal(new.opt_state, optimizer.opt_state)


@pytest.mark.parametrize("restore", [copy.deepcopy, as_msgpack])
def test_saved_outlives_a_donated_result(restore):
    saved, params = restore(trained(GUARDED)), FIRST | {"table": jnp.ones((12, 4))}
    state = carry_over(saved, GUARDED, params)
    jax.jit(GUARDED.update, donate_argnums=1)(params, state, params)
    chex.assert_trees_all_equal(saved, restore(trained(GUARDED)))


@pytest.mark.parametrize(
    ("params", "rename", "message"),
    [
        ({"head": None}, None, r"state for 'head', which .*rename=\{'head': None\}"),
        ({}, {"head": "top"}, "state for 'head', which"),
        ({}, {"haed": None}, "`rename` has 'haed', but no saved array"),
        ({}, {"head": "table"}, "`rename` gives 'table' the state of both"),
        ({}, {"head": 3}, "`rename` is .* must map strings"),
        ({}, [("head", None)], "`rename` is .* must map strings"),
        ({"head": jnp.ones(12)}, None, r"'head', whose shape \(4, 3\) cannot become"),
    ],
)
def test_nothing_is_lost_in_silence(params, rename, message):
    with pytest.raises(ValueError, match=message):
        carried(AUTO, AUTO, FIRST | params, rename=rename)


def test_another_links_state_goes_only_on_purpose():
    old = optax.chain(AUTO, optax.trace(0.5))
    with pytest.raises(ValueError, match=r"'1/trace/bias', for which .*rename="):
        carried(old, AUTO)
    state = carried(old, AUTO, rename={"1/trace": None})
    chex.assert_trees_all_equal(state, trained(old)[0])


GRANULAR = [
    adagrad_norm(granularity=x) for x in ("global", "leaf", "row", "coordinate")
]


@pytest.mark.parametrize("new", [AUTO, *GRANULAR])
def test_another_optimizers_state_is_refused(new):
    for old in {optax.adam(1.0), optax.sgd(1.0), AUTO, *GRANULAR} - {new}:
        with pytest.raises(ValueError, match=r"another (optimizer|`granularity`)"):
            carry_over(as_msgpack(old.init(FIRST)), new, FIRST)


@pytest.mark.parametrize(
    "optimizer",
    [optax.chain(zero_nonfinite(), auto_adagrad_norm(whiten=True)), GRANULAR[2]],
    ids=["auto", "row"],
)
def test_any_damage_is_refused(optimizer):
    damages = {
        "lost": lambda x: None,
        "not finite": lambda x: x * np.nan,
        "stacked": lambda x: np.stack([x, x]),
        "narrowed": lambda x: x.astype(jnp.bfloat16),
        "text": lambda x: "text",
    }
    leaves, structure = jax.tree.flatten_with_path(as_msgpack(trained(optimizer)))
    for path, leaf in leaves:
        for name, damage in damages.items():
            saved = structure.unflatten(
                damage(leaf) if p == path else x for p, x in leaves
            )
            try:
                carry_over(saved, optimizer, FIRST)
            except ValueError as error:
                message = str(error)
            else:
                message = "It passed."
            assert "`saved" in message, (name, path)


@pytest.mark.parametrize(
    ("saved", "optimizer", "message"),
    [
        (b"bytes", AUTO, "`saved` is of type bytes.*Restore the checkpoint first"),
        (jax.eval_shape(AUTO.init, FIRST), AUTO, "not an array with values"),
        (None, AUTO, "holds no state that fits"),
        ([{"opt_state": 1}] * 2, AUTO, "several optimizers: '0/opt_state', '1/"),
        ((), auto_adagrad_norm, "`optimizer` is of type function"),
    ],
)
def test_a_bad_argument_is_named(saved, optimizer, message):
    with pytest.raises(ValueError, match=message):
        carry_over(saved, optimizer, FIRST)
