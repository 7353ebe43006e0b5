"""`auto_adagrad_norm`. The contract suite covers wrappers, trees and meshes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from problems import each_variant
from support import (
    assert_close,
    assert_moved_alike,
    make_step,
    random_gradients,
    random_tree,
    run,
)

from adanorm_optax import adagrad_norm, auto_adagrad_norm, step_size


def minimize(loss, params, steps, scheduled=True, **options):
    schedule = optax.warmup_cosine_decay_schedule(0.0, 1.0, steps // 10, steps)
    optimizer = auto_adagrad_norm(schedule if scheduled else 1.0, **options)

    def body(carry, _):
        return make_step(optimizer)(*carry, jax.grad(loss)(carry[0])), None

    return jax.lax.scan(body, (params, optimizer.init(params)), length=steps)[0][0]


@pytest.mark.parametrize("momentum", [None, pytest.param(0.9, marks=pytest.mark.slow)])
def test_finds_an_optimum_at_any_distance_from_zeros(momentum, nudge):
    def error(optimum):
        def loss(w):
            return jnp.array([1.0, 100.0]) @ (w - optimum) ** 2

        return minimize(loss, jnp.zeros(2), 1000, momentum=momentum) / optimum - 1

    optima = nudge(jnp.outer(jnp.array([1e-5, 1.0, 1e6]), jnp.array([3.0, -1.0])))
    np.testing.assert_allclose(jax.lax.map(error, optima), 0, atol=1e-3)


@pytest.mark.parametrize("momentum", [None, pytest.param(0.9, marks=pytest.mark.slow)])
def test_solves_rosenbrock(momentum, nudge):
    def loss(w):
        return (1 - w[0]) ** 2 + 100 * (w[1] - w[0] ** 2) ** 2

    starts = nudge(jnp.array([[-1.2, 1.0], [0.0, 0.0]]))
    found = jax.lax.map(lambda w: minimize(loss, w, 3000, momentum=momentum), starts)
    np.testing.assert_allclose(found, 1, atol=0.01)


@jax.jit
def train_at_scale(start, loss_scale, weight_scale):
    def loss(w):
        return loss_scale * jnp.sum((w / weight_scale - 0.5) ** 2)

    # The warm-up starts at 0, so the weights are seen before the first one moves.
    return minimize(loss, weight_scale * start, 20) / weight_scale


@pytest.mark.parametrize("scales", [(1e-12, 1.0), (1e12, 1.0), (1.0, 1e2), (1.0, 1e6)])
def test_the_scale_of_the_loss_cancels_and_so_does_that_of_large_weights(scales, nudge):
    start = nudge(random_tree(0, shapes={"w": (9, 4)})["w"])
    found, expected = train_at_scale(start, *scales), train_at_scale(start, 1.0, 1.0)
    assert_moved_alike(start, found, expected, 1e-3)


@pytest.mark.usefixtures("unoptimized")
@pytest.mark.parametrize("magnitude", [0.0, 1e-6, 0.03])
def test_weights_far_below_an_initialisers_scale_all_get_the_same_step(magnitude):
    """That scale is 1 / √16 here, and no array counts as less than a quarter of it."""
    params, gradient = jnp.full((16, 4), magnitude), jnp.ones((16, 4))
    _, state = run(auto_adagrad_norm(), params, [gradient] * 2)
    assert step_size(state) == pytest.approx(4.8e-4 / 16 * 1.001**-0.5, rel=1e-5)


@pytest.mark.usefixtures("unoptimized")
def test_a_small_scalar_steps_no_further_than_the_models_weights():
    """As the spacing of a learnt grid, which must not be thrown across 0."""
    params = {"kernel": jnp.full((1024, 16), 0.02), "spacing": jnp.float32(5e-4)}
    optimizer, gradients = auto_adagrad_norm(), optax.tree.ones_like(params)
    params, state = run(optimizer, params, [gradients])
    updates, _ = jax.jit(optimizer.update)(gradients, state, params)
    assert 0 < updates["spacing"] / updates["kernel"].mean() <= 1


def test_finds_the_one_entry_of_a_matrix_that_matters(nudge):
    def train(entry):
        return minimize(lambda w: (w.ravel()[entry] - far) ** 2, jnp.zeros((2, 3)), 200)

    far = nudge(5.0)
    assert_close(jax.lax.map(train, jnp.arange(6)).reshape(6, 6), 5 * jnp.eye(6), 1e-2)


def test_stays_finite_on_a_loss_without_a_minimum():
    found = minimize(jnp.sum, jnp.ones((3, 2)), 2000, scheduled=False)
    chex.assert_tree_all_finite(found)
    assert (found < -1e6).all()


@pytest.fixture(scope="module")
def moves_around_a_spike():
    """Each move's root mean square over the step size, on gradients of pure noise."""
    optimizer = auto_adagrad_norm()
    gradients = np.random.default_rng(0).normal(size=(150, 32, 8)).astype("float32")

    def body(state, gradient):
        update, state = optimizer.update(gradient, state, jnp.ones_like(gradient))
        return state, jnp.sqrt(jnp.mean(update**2)) / step_size(state)

    @jax.jit
    def moves(step, size):
        spiked = jnp.asarray(gradients).at[step].multiply(size)
        return jax.lax.scan(body, optimizer.init(gradients[0]), spiked)[1]

    return moves


def test_a_spike_moves_no_further_than_the_limit(moves_around_a_spike):
    assert moves_around_a_spike(100, 1e6)[100] == pytest.approx(1.2, rel=1e-4)


@pytest.mark.parametrize(("step", "size"), [(0, 1e6), (100, 1e3), (100, 1e6)])
def test_steps_are_back_to_size_soon_after_a_spike(moves_around_a_spike, step, size):
    calm = float(moves_around_a_spike(0, 1.0)[-1])
    assert moves_around_a_spike(step, size)[-1] == pytest.approx(calm, rel=0.15)


@pytest.mark.parametrize("whiten", [False, True])
def test_init_reads_no_value_and_zeros_start_afresh(whiten):
    optimizer, params = auto_adagrad_norm(whiten=whiten), random_tree(0)
    fresh = optimizer.init(params)
    for other in (random_tree(1), jax.eval_shape(lambda: params)):
        chex.assert_trees_all_equal(optimizer.init(other), fresh, strict=True)
    chex.assert_trees_all_equal(optax.tree.zeros_like(fresh), fresh, strict=True)


@pytest.mark.usefixtures("unoptimized")
@each_variant
def test_weights_loaded_after_init_give_the_same_run(whiten):
    optimizer = auto_adagrad_norm(whiten=whiten, weight_decay=0.1)
    loaded, gradients = optax.tree.scale(30, random_tree(9)), random_gradients(5)
    late = run(optimizer, loaded, gradients, optimizer.init(random_tree(0)))
    chex.assert_trees_all_equal(late, run(optimizer, loaded, gradients))
    assert (late[0]["kernel"] != loaded["kernel"]).all()


@pytest.mark.usefixtures("unoptimized")
@pytest.mark.slow
def test_zero_gradients_have_a_finite_derivative():
    params = random_tree(0)
    zeros = optax.tree.zeros_like(params)

    def total(gradients):
        return optax.tree.sum(run(auto_adagrad_norm(), params, [gradients] * 2)[0])

    chex.assert_tree_all_finite(jax.jit(jax.grad(total))(zeros))


def test_step_size_reads_a_schedule_inside_an_nnx_optimizer():
    model, schedule = nnx.Linear(2, 2, rngs=nnx.Rngs(0)), lambda count: 0.5 + count
    tx = optax.chain(optax.clip(1e3), auto_adagrad_norm(schedule))
    optimizer, before = nnx.Optimizer(model, tx, wrt=nnx.Param), model.kernel[...]
    optimizer.update(model, optax.tree.ones_like(nnx.state(model, nnx.Param)))
    size = step_size(optimizer.opt_state, schedule)
    assert_close(before - model.kernel[...], size, 5e-3)  # The weights round it.


def test_weight_decay_follows_its_mask_and_its_schedule():
    params = {"decayed": jnp.ones(2), "kept": jnp.ones(2)}
    optimizer = auto_adagrad_norm(
        weight_decay=lambda count: 10.0 * count, mask={"decayed": True, "kept": False}
    )
    found, state = run(optimizer, params, [params] * 2)
    decay = (found["kept"] - found["decayed"]) / step_size(state)
    assert_close(decay, jnp.full(2, 10.0), 1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"learning_rate": -1.0},
        {"learning_rate": jnp.ones(2)},
        {"momentum": 1.0},
        {"weight_decay": float("nan")},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must be"):
        auto_adagrad_norm(**options)


@pytest.mark.parametrize(
    ("maker", "shapes", "message"),
    [
        (adagrad_norm(), [(3, 2)], "another optimizer"),
        (auto_adagrad_norm(momentum=0.9), [(3, 2)], "made with `momentum`"),
        (auto_adagrad_norm(), [(3, 2), (1,)], "part for '1', which the model lacks"),
        (auto_adagrad_norm(), [], "not keyed by the arrays' names"),
        (auto_adagrad_norm(), [(3, 1)], "'0' needs"),
        (auto_adagrad_norm(), [(3, 3)], "'0' needs"),
    ],
)
def test_a_foreign_state_is_refused(maker, shapes, message):
    state, params = maker.init(list(map(jnp.ones, shapes))), [jnp.ones((3, 2))]
    with pytest.raises(ValueError, match=message):
        auto_adagrad_norm().update(params, state, params)


def test_update_needs_params():
    optimizer = auto_adagrad_norm()
    with pytest.raises(ValueError, match=r"needs `params`.*`update\(gradients"):
        optimizer.update(jnp.ones(2), optimizer.init(jnp.ones(2)))
