"""`auto_adagrad_norm`. The contract suite covers wrappers, trees and meshes."""

from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from configurations import CONFIGURATIONS
from flax import nnx, serialization
from support import (
    assert_close,
    assert_moved_alike,
    first_step,
    make_step,
    random_gradients,
    random_tree,
    run,
    stack,
)

from adanorm_optax import adagrad_norm, auto_adagrad_norm, step_size

SHAPES = {
    "bias": (4,),
    "column": (5, 1),
    "kernel": (4, 9),
    "one": (),
    "stack": (2, 7, 4),
}


def minimize(loss, params, steps, scheduled=True, **options):
    schedule = optax.warmup_cosine_decay_schedule(0.0, 1.0, steps // 10, steps)
    optimizer = auto_adagrad_norm(schedule if scheduled else 1.0, **options)

    def body(carry, _):
        return make_step(optimizer)(*carry, jax.grad(loss)(carry[0])), None

    return jax.lax.scan(body, (params, optimizer.init(params)), length=steps)[0][0]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("dtype", "options", "tolerance"),
    [
        ("float64", {}, 1e-9),
        ("complex128", {"momentum": 0.5}, 1e-9),
        ("float64", {"whiten": True}, 1e-6),
        ("complex128", {"whiten": True, "momentum": 0.9}, 1e-6),
        # The first displacements are a few float32 spacings, so they are inexact.
        ("float32", {"momentum": 0.9, "weight_decay": 0.1}, 1e-2),
        ("bfloat16", {}, 3e-2),
        ("float16", {}, 3e-2),
    ],
)
def test_agrees_with_the_reference(dtype, options, tolerance):
    params = {**random_tree(0, dtype, SHAPES), "bias": jnp.zeros(4, dtype)}
    params["one"] *= 8
    if options.get("whiten"):  # Too large for momentum of its own.
        params |= random_tree(3, dtype, {"large": (40, 60)})
    # A drift that stops, a spike, and a rate that warms up and is then held.
    drift = random_tree(1, dtype, jax.tree.map(jnp.shape, params))
    params, rng = jax.tree.leaves(params), np.random.default_rng(2)
    rates = np.minimum(np.arange(1, 81) / 16, 1)
    optimizer = auto_adagrad_norm(lambda count: jnp.asarray(rates)[count], **options)
    expected = reference.AutoAdaGradNorm(params, **options)

    state, update = optimizer.init(params), jax.jit(optimizer.update)
    for t, rate in enumerate(rates):
        gradient = [
            ((t < 60) * np.asarray(g) + rng.normal(0, 0.3, g.shape))
            * (1 + 99 * (t == 70))
            for g in jax.tree.leaves(drift)
        ]
        gradient = [jnp.asarray(g, dtype) for g in gradient]
        updates, state = update(gradient, state, params)
        wanted, size = expected.update(gradient, params, rate)
        params = optax.apply_updates(params, updates)
        assert step_size(state) == pytest.approx(size, rel=tolerance)
        assert_close(updates, wanted, tolerance)
    assert expected.distance > expected.unit
    assert expected.damping < 0.7


@pytest.mark.parametrize("momentum", [None, 0.9])
@pytest.mark.parametrize("distance", [1e-5, 1.0, 1e6])
def test_finds_an_optimum_at_any_distance_from_zeros(distance, momentum):
    optimum = distance * jnp.array([3.0, -1.0])

    def loss(w):
        return jnp.array([1.0, 100.0]) @ (w - optimum) ** 2

    found = minimize(loss, jnp.zeros(2), 1000, momentum=momentum)
    np.testing.assert_allclose(found, optimum, rtol=1e-3)


@pytest.mark.parametrize("momentum", [None, 0.9])
@pytest.mark.parametrize("start", [(-1.2, 1.0), (0.0, 0.0)])
def test_solves_rosenbrock(start, momentum):
    def loss(w):
        return (1 - w[0]) ** 2 + 100 * (w[1] - w[0] ** 2) ** 2

    found = minimize(loss, jnp.array(start), 3000, momentum=momentum)
    np.testing.assert_allclose(found, 1, atol=0.01)


def test_the_scales_of_the_loss_and_of_the_weights_cancel():
    start, optimum = random_tree(0), random_tree(1)

    @jax.jit
    def train(loss_scale, weight_scale):
        def loss(params):
            error = jax.tree.map(lambda p, o: p / weight_scale - o, params, optimum)
            return loss_scale * optax.tree.norm(error, squared=True)

        found = minimize(loss, optax.tree.scale(weight_scale, start), 20)
        return optax.tree.scale(1 / weight_scale, found)

    assert not np.allclose(train(1.0, 1.0)["kernel"], start["kernel"], atol=0.01)
    for scales in [(1e-12, 1.0), (1e12, 1.0), (1.0, 1e-4), (1.0, 1e4)]:
        assert_close(train(*scales), train(1.0, 1.0), 1e-3)


@pytest.mark.parametrize("entry", [0, 3])
def test_finds_the_one_entry_of_a_matrix_that_matters(entry):
    found = minimize(lambda w: (w.ravel()[entry] - 5) ** 2, jnp.zeros((2, 3)), 200)
    assert_close(found.ravel(), 5 * jnp.eye(6)[entry], 1e-2)


def test_stays_finite_on_a_loss_without_a_minimum():
    found = minimize(jnp.sum, jnp.ones((3, 2)), 2000, scheduled=False)
    chex.assert_tree_all_finite(found)
    assert (found < -1e6).all()


def test_a_spike_moves_no_further_than_the_limit():
    optimizer, quiet = auto_adagrad_norm(), random_tree(0)["kernel"]
    _, state = run(optimizer, quiet, [quiet, -quiet] * 20)
    updates, state = optimizer.update(1e6 * quiet, state)
    assert jnp.sqrt(jnp.mean(updates**2)) == pytest.approx(
        1.2 * float(step_size(state))
    )


@pytest.mark.parametrize("size", [1e3, 1e6])
def test_steps_are_back_to_size_soon_after_a_spike(size):
    optimizer, gradients = auto_adagrad_norm(), stack(random_gradients(150))

    @jax.jit
    def last_move(spike):
        def body(state, gradient):
            updates, state = optimizer.update(gradient, state)
            return state, optax.tree.norm(updates)

        spiked = jax.tree.map(lambda g: g.at[100].multiply(spike), gradients)
        return jax.lax.scan(body, optimizer.init(random_tree(0)), spiked)[1][-1]

    assert last_move(size) == pytest.approx(float(last_move(1.0)), rel=0.15)


def test_a_batch_of_small_arrays_moves_as_its_members_do():
    start, gradients = random_tree(0)["kernel"], random_gradients()
    gradients = [g["kernel"] for g in gradients]
    optimizer = CONFIGURATIONS["auto-extras"]()
    # Every other array is the mirror image, which changes no shared sum.
    many, _ = run(optimizer, [start, -start] * 33, [[g, -g] * 33 for g in gradients])
    one, _ = run(optimizer, start, gradients)
    assert_moved_alike([start, -start] * 33, many, [one, -one] * 33)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("whiten", [False, True])
def test_arrays_that_share_work_on_one_device_agree_with_the_reference(
    whiten, monkeypatch
):
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    # Small pairs share every step. The last three have as many rows, and share one.
    shapes = dict(enumerate([(), (5,), (3, 7)] * 2 + [(50, 70), (70, 30), (2, 70, 9)]))
    params, drift = (list(random_tree(n, "float64", shapes).values()) for n in (0, 1))
    optimizer = auto_adagrad_norm(weight_decay=0.1, whiten=whiten)
    expected = reference.AutoAdaGradNorm(params, weight_decay=0.1, whiten=whiten)
    state, update = optimizer.init(params), jax.jit(optimizer.update)
    rng = np.random.default_rng(2)
    for _ in range(40):
        gradient = [g + rng.normal(0, 0.3, g.shape) for g in drift]
        updates, state = update(gradient, state, params)
        assert_close(updates, expected.update(gradient, params, 1.0)[0], 1e-6)
        params = optax.apply_updates(params, updates)
    assert expected.distance > 0.01 * expected.unit


@pytest.mark.parametrize("passes_params", [True, False])
def test_a_run_saved_in_format_1_carries_on(passes_params):
    """The file has 300 steps on this noisy bowl, and the next 100 step sizes."""
    optimizer, target = (
        auto_adagrad_norm(optax.linear_schedule(1, 0, 600)),
        random_tree(1),
    )
    like = {"params": target, "state": optimizer.init(target), "sizes": np.zeros(100)}
    path = Path(__file__).parents[1] / "contract/saved_states/runs/auto.msgpack"
    saved = serialization.from_bytes(like, path.read_bytes())

    def body(carry, noise):
        params, state = carry
        gradient = jax.tree.map(lambda p, t, n: p - t + n, params, target, noise)
        updates, state = optimizer.update(
            gradient, state, params if passes_params else None
        )
        return (optax.apply_updates(params, updates), state), step_size(state)

    noise = stack(random_gradients(401)[301:])
    (params, _), sizes = jax.lax.scan(body, (saved["params"], saved["state"]), noise)
    np.testing.assert_allclose(sizes, saved["sizes"], rtol=0.1)
    assert optax.tree.norm(optax.tree.sub(params, target), "inf") < 1


def test_zero_gradients_have_a_finite_derivative():
    params = random_tree(0)
    zeros = optax.tree.zeros_like(params)

    def total(gradients):
        return optax.tree.sum(run(auto_adagrad_norm(), params, [gradients] * 2)[0])

    chex.assert_tree_all_finite(jax.jit(jax.grad(total))(zeros))


def test_a_stored_infinite_mask_does_not_set_the_step():
    params = {"mask": jnp.full((4, 4), -jnp.inf), "w": jnp.full((2, 2), 0.5)}
    assert step_size(auto_adagrad_norm().init(params)) == pytest.approx(5e-5 * 0.5)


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
    found, state = run(optimizer, params, [optax.tree.zeros_like(params)] * 2)
    assert_close(found, {**params, "decayed": jnp.full(2, 1 - 10 * step_size(state))})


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
        (auto_adagrad_norm(), [(3, 2), (1,)], "sums for 2 leaves"),
        (auto_adagrad_norm(), [], "sums for 0 leaves"),
        (auto_adagrad_norm(), [(3, 1)], r"`updates\[0\]` needs"),
        (auto_adagrad_norm(), [(3, 3)], r"`updates\[0\]` needs"),
    ],
)
def test_a_foreign_state_is_refused(maker, shapes, message):
    state, params = maker.init(list(map(jnp.ones, shapes))), [jnp.ones((3, 2))]
    with pytest.raises(ValueError, match=message):
        auto_adagrad_norm().update(params, state, params)


def test_weight_decay_needs_params():
    optimizer = auto_adagrad_norm(weight_decay=0.1)
    _, state = first_step(optimizer, jnp.ones(2))
    with pytest.raises(ValueError, match="needs `params`"):
        optimizer.update(jnp.ones(2), state)
