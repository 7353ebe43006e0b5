"""Changes at which a guess would give a wrong state in silence."""

import ast
import gc
import re
import tracemalloc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from support import as_msgpack, make_step, random_gradients, run, stack, types

from adanorm_optax import (
    adagrad_norm,
    auto_adagrad_norm,
    carry_over,
    scale_by_adagrad_norm,
    step_size,
    zero_nonfinite,
)

pytestmark = pytest.mark.usefixtures("unoptimized")

SHAPES = {"a": (3,), "b": (32, 4)}
FIRST, *GRADIENTS = random_gradients(4, shapes=SHAPES)
AUTO, COSINE = auto_adagrad_norm(), optax.cosine_decay_schedule(1.0, 1000)
inject = optax.inject_hyperparams


def as_live(tree):
    return tree


def as_nnx(tree):
    """It leaves out the links that have no state."""
    return nnx.to_pure_dict(nnx.state(nnx.Dict(opt_state=nnx.data(tree))))


each_form = pytest.mark.parametrize(
    "form",
    [as_msgpack, *(pytest.param(x, marks=pytest.mark.slow) for x in (as_live, as_nnx))],
)


def trained(optimizer, params=FIRST, count=None):
    state = run(optimizer, params, [params] * 3)[1]

    def aged(path, x):
        is_count = jax.tree_util.keystr(path).endswith(".count")
        return jnp.full_like(x, count) if count and is_count else x

    return jax.tree.map_with_path(aged, state)


def advice(saved, optimizer, params=FIRST, match=None):
    """Each `rename` that the error suggests. The last one drops the state."""
    with pytest.raises(ValueError, match=match) as error:
        carry_over(saved, optimizer, params)
    found = re.findall(r"`rename=(\{.*?\})`", str(error.value))
    return list(map(ast.literal_eval, found))


def first_update(optimizer, state, params=FIRST):
    return jax.jit(optimizer.update)(params, state, params)[0]


@each_form
@pytest.mark.parametrize("factory", [auto_adagrad_norm, adagrad_norm])
@pytest.mark.parametrize("is_added", [True, False])
def test_a_schedule_keeps_its_place_as_it_is_injected(is_added, factory, form):
    plain, injected = factory(COSINE), inject(factory)(COSINE)
    old, new = (plain, injected) if is_added else (injected, plain)
    state = trained(old, count=900)
    rename = None if is_added else advice(form(state), new)[-1]
    carried = carry_over(form(state), new, FIRST, rename=rename)
    chex.assert_trees_all_close(first_update(new, carried), first_update(old, state))


def test_a_schedule_of_adams_is_moved_as_the_error_advises():
    old, new = optax.adam(COSINE), inject(optax.adam)(COSINE)
    state = trained(old, count=900)
    move, _ = advice(state, new)
    carried = carry_over(state, new, FIRST, rename=move)
    expected = first_update(old, state)
    chex.assert_trees_all_close(first_update(new, carried), expected, rtol=1e-4)


def test_an_injected_schedule_starts_again_only_if_it_is_dropped():
    optimizer = inject(auto_adagrad_norm)(COSINE)
    saved = trained(optimizer, count=900)
    for rename, count in [(None, 900), ({"hyperparams_states": None}, 0)]:
        state = carry_over(saved, optimizer, FIRST, rename=rename)
        assert state.hyperparams_states["learning_rate"].count == count


@each_form
def test_a_finished_schedule_leaves_no_rate_of_0_behind(form):
    old = inject(auto_adagrad_norm)(optax.linear_schedule(1.0, 0.0, 2))
    new, saved = inject(auto_adagrad_norm)(1.0), form(trained(old))
    state = carry_over(saved, new, FIRST, rename=advice(saved, new)[-1])
    assert step_size(run(new, FIRST, [FIRST], state)[1]) > 0


def test_an_injected_number_that_was_set_by_hand_stays():
    optimizer = inject(auto_adagrad_norm)(1.0)
    saved = optax.tree.set(trained(optimizer), learning_rate=jnp.float32(0.25))
    assert carry_over(saved, optimizer, FIRST).hyperparams["learning_rate"] == 0.25


@each_form
def test_our_momentum_does_not_become_an_average_of_the_updates(form):
    saved = form(trained(adagrad_norm(0.01, momentum=0.9)))
    new = optax.chain(adagrad_norm(0.01), optax.ema(0.9))
    chex.assert_trees_all_equal(carry_over(saved, new, FIRST)[1], new.init(FIRST)[1])
    by_hand = optax.chain(scale_by_adagrad_norm(), optax.scale(-0.01), optax.ema(0.9))
    advice(saved, by_hand, match="no sure place")
    advice(form(trained(new)), adagrad_norm(0.01, momentum=0.9), match="no sure place")


@each_form
def test_a_schedule_that_may_have_left_for_a_later_link_does_not_start_again(form):
    saved = form(trained(adagrad_norm(COSINE), count=900))
    new = optax.chain(adagrad_norm(), optax.scale_by_schedule(COSINE))
    for rename, count in zip(advice(saved, new), (900, 0), strict=True):
        assert carry_over(saved, new, FIRST, rename=rename)[1].count == count


@each_form
def test_a_chain_of_ones_own_keeps_its_links_behind_a_new_guard(form):
    links = scale_by_adagrad_norm(), optax.ema(0.9), optax.scale_by_schedule(COSINE)
    saved = trained(optax.chain(*links))
    state = carry_over(form(saved), optax.chain(zero_nonfinite(), *links), FIRST)
    chex.assert_trees_all_equal(state[1:], saved)


@each_form
def test_of_two_links_that_look_alike_the_user_picks_one(form):
    old = optax.chain(adagrad_norm(), optax.trace(0.5))
    new = optax.chain(adagrad_norm(), optax.trace(0.9), optax.trace(0.5))
    saved = trained(old)
    *moves, _ = advice(form(saved), new, match="several alike")
    for place, move in zip((1, 2), moves, strict=True):
        state = carry_over(form(saved), new, FIRST, rename=move)
        chex.assert_trees_all_equal(state[place], saved[1])
        chex.assert_trees_all_equal(state[3 - place], new.init(FIRST)[1])


def test_a_trace_of_gradients_does_not_become_one_of_updates():
    saved = as_msgpack(trained(optax.chain(optax.trace(0.5), adagrad_norm())))
    advice(saved, optax.chain(adagrad_norm(), optax.trace(0.5)), match="has moved")


def test_a_live_state_is_told_by_its_class_from_one_with_the_same_fields():
    saved = trained(optax.chain(optax.scale_by_adam(), adagrad_norm()))
    advice(saved, optax.chain(optax.scale_by_belief(), adagrad_norm()))


def test_a_numbered_layer_is_not_taken_for_the_link_of_that_number():
    optimizer = optax.chain(optax.trace(0.5), adagrad_norm())
    params = list(FIRST.values())
    saved = trained(optimizer, params)
    state = carry_over(saved, optimizer, params[:1], rename={"1": None})
    chex.assert_trees_all_equal(state[1], saved[1])
    (rename,) = advice(saved, adagrad_norm(), params)
    chex.assert_trees_all_equal(
        carry_over(saved, adagrad_norm(), params, rename=rename), saved[1]
    )


@pytest.mark.parametrize(
    "inner", [AUTO, adagrad_norm(granularity="coordinate"), optax.trace(0.5)]
)
def test_a_flattened_state_follows_no_change(inner):
    optimizer = optax.chain(zero_nonfinite(), optax.flatten(inner))
    saved = trained(optimizer)
    chex.assert_trees_all_equal(carry_over(saved, optimizer, FIRST), saved)
    advice(saved, optimizer, FIRST | {"a": jnp.ones(5)}, match="optax.flatten")
    with pytest.raises(ValueError, match=r"optax\.flatten"):
        carry_over(
            saved, optimizer, {"z": FIRST["a"], "b": FIRST["b"]}, rename={"a": "z"}
        )
    saved = trained(optimizer, FIRST["b"])
    advice(saved, optimizer, jnp.ones((32, 5)), match="optax.flatten")


@pytest.mark.parametrize("new", [{"c": jnp.ones(3)}, {"a": jnp.ones(4)}])
def test_adam_takes_no_new_weights_at_an_old_count(new):
    def labels(params):
        return {name: "ours" if name == "b" else "adam" for name in params}

    optimizer = optax.partition({"ours": AUTO, "adam": optax.adam(COSINE)}, labels)
    saved, params = trained(optimizer, count=300), FIRST | new
    (rename,) = advice(saved, optimizer, params, match="new weights in '[ac]'")
    state = carry_over(saved, optimizer, params, rename=rename)
    update = first_update(optimizer, state, params)[next(iter(new))]
    np.testing.assert_allclose(abs(update), COSINE(300), rtol=1e-4)
    chex.assert_trees_all_equal(*(x.inner_states["ours"] for x in (state, saved)))


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("shape", [(16, 8), (64,)])
@pytest.mark.slow
def test_a_new_array_in_an_old_run_steps_as_its_twin_does(shape, whiten, nudge):
    optimizer = auto_adagrad_norm(whiten=whiten)
    start = nudge(0.25 * jax.random.normal(jax.random.key(0), shape))

    def descend(params, state, steps):
        def body(carry, key):
            noise = jax.random.normal(key, shape)
            gradients = jax.tree.map(lambda w: w - start[::-1] + noise, carry[0])
            params, state = make_step(optimizer)(*carry, gradients)
            moves = optax.tree.sub(params, carry[0])
            return (params, state), jax.tree.map(jnp.linalg.norm, moves)

        keys = jax.random.split(jax.random.key(steps), steps)
        return jax.lax.scan(body, (params, state), keys)

    params = {"old": start}
    (params, saved), _ = descend(params, optimizer.init(params), 20_000)
    params["new"] = start
    _, moves = descend(params, carry_over(saved, optimizer, params), 1500)
    ratios = moves["new"] / moves["old"]
    assert ratios.max() < 2
    # It first finds a step of its own, and has as far to go as the twin had.
    assert ratios[0] < 0.25
    assert ratios[1000:].min() > 0.5


@pytest.mark.parametrize("shape", [(4, 32), (4, 40), (16, 8)])
@pytest.mark.parametrize("optimizer", [AUTO, adagrad_norm(granularity="coordinate")])
def test_a_rearranged_array_is_no_resized_one(optimizer, shape):
    saved, params = trained(optimizer), FIRST | {"b": jnp.ones(shape)}
    *_, rename = advice(saved, optimizer, params, match=r"\(32, 4\) cannot become")
    carry_over(saved, optimizer, params, rename=rename)


@pytest.mark.parametrize(
    ("optimizer", "field", "value", "message"),
    [
        (
            auto_adagrad_norm(momentum=0.9),
            "average",
            np.nan,
            "average/b' is not finite",
        ),
        (adagrad_norm(momentum=0.9), "ema", np.nan, "ema/b' is not finite"),
        (optax.chain(optax.scale_by_adam(), AUTO), "nu", None, "nu' has other arrays"),
    ],
)
def test_damage_to_a_tree_of_arrays_is_refused(optimizer, field, value, message):
    saved = trained(optimizer)
    tree = optax.tree.get(saved, field)
    saved = optax.tree.set(saved, **{field: tree | {"b": value and value * tree["b"]}})
    advice(as_msgpack(saved), optimizer, match=f"damaged: '.*{message}")


@each_form
def test_multisteps_keeps_its_state_as_skipping_comes_and_goes(form):
    plain = optax.MultiSteps(AUTO, 2)
    skipping = optax.MultiSteps(AUTO, 2, should_skip_update_fn=optax.skip_not_finite)
    for old, new in [(plain, skipping), (skipping, plain)]:
        saved = trained(old)
        expected = saved._replace(skip_state=new.init(FIRST).skip_state)
        chex.assert_trees_all_equal(carry_over(form(saved), new, FIRST), expected)


def test_a_trace_that_is_wider_than_its_weights_is_not_rounded():
    optimizer = optax.chain(optax.trace(0.5), adagrad_norm())
    params, saved = run(optimizer, optax.tree.cast(FIRST, "bfloat16"), GRADIENTS)
    state = carry_over(as_msgpack(saved), optimizer, params)
    chex.assert_trees_all_equal(state, saved, strict=True)


def sharded(tree):
    mesh = jax.sharding.Mesh(jax.devices()[:4], ("x",))
    return jax.device_put(tree, jax.NamedSharding(mesh, jax.P("x")))


@pytest.mark.devices(4)
@pytest.mark.parametrize("is_raw", [False, True])
def test_a_key_stays_free_to_join_sharded_weights(is_raw):
    optimizer = optax.chain(optax.add_noise(0.1, 0.5, key=0), adagrad_norm())
    params = sharded(FIRST["b"])
    saved = trained(optimizer, params)
    given = saved
    if is_raw:  # As Orbax restores it to the host.
        data = np.asarray(jax.random.key_data(saved[0].rng_key))
        given = optax.tree.set(saved, rng_key=data)
    state = carry_over(given, optimizer, params)
    assert types(state) == types(optimizer.init(params))
    updates = (first_update(optimizer, x, params) for x in (state, saved))
    chex.assert_trees_all_equal(*updates)


@pytest.mark.devices(4)
def test_no_copy_of_a_sharded_state_stays_on_the_host():
    optimizer = adagrad_norm(granularity="coordinate", momentum=0.9)
    params = sharded(jnp.ones((2048, 1024)))
    saved = optimizer.init(params)
    carry_over(optimizer.init(params), optimizer, params)  # It compiles.
    tracemalloc.start()  # It sees NumPy's arrays, and not the devices'.
    try:
        carry_over(saved, optimizer, params)
        gc.collect()
        jnp.zeros(()).block_until_ready()
        left, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert left < params.nbytes / 8


@pytest.mark.parametrize("are_params_stacked", [False, True])
@pytest.mark.parametrize("name", ["auto", "global", "leaf", "row", "adam"])
def test_a_stack_of_states_is_named(name, are_params_stacked):
    others = {"auto": AUTO, "adam": optax.adam(1.0)}
    optimizer = others.get(name) or adagrad_norm(granularity=name)
    models = stack([FIRST] * 2)
    saved, params = (
        jax.vmap(optimizer.init)(models),
        models if are_params_stacked else FIRST,
    )
    advice(saved, optimizer, params, match="a stack of states from `vmap`")


def test_a_later_format_is_refused():
    saved = trained(AUTO)
    advice(saved._replace(format=saved.format + 1), AUTO, match="a later release")
