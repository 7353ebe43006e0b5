"""Problems on which a step size that is found, and not given, can go wrong."""

import functools
from pydoc_data.topics import topics

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import (
    ADAMW_RATES,
    digits,
    each_variant,
    fit,
    loss,
    near,
    network,
    normal,
    scheduled,
)
from support import make_step

from adanorm_optax import auto_adagrad_norm

WIDE_RATES = *ADAMW_RATES, 0.1, 0.3


@functools.cache
def compiled(problem, whiten):
    """A problem takes a function from a schedule to an optimizer, and a start."""
    make = functools.partial(auto_adagrad_norm, whiten=whiten)
    return jax.jit(functools.partial(problem, make))


def adamw(problem, start, rates=WIDE_RATES):
    """The result at the best rate."""
    return np.nanmin([with_adamw(problem, start, rate) for rate in rates])


@functools.partial(jax.jit, static_argnums=0)
def with_adamw(problem, start, rate):
    return problem(lambda shape: optax.adamw(lambda t: rate * shape(t)), start)


def constant(_):
    return 1.0


def batch_loss(params, step):
    pixels, labels, batches = digits()
    return loss(params, pixels[batches[step]], labels[batches[step]])


@pytest.fixture
def start(nudge):
    digits()  # Loaded outside any trace.
    return nudge(network())


def in_groups(make, start):
    groups = {1: make(scheduled(600)), 2: make(scheduled(600))}
    optimizer = optax.partition(groups, jax.tree.map(jnp.ndim, start))
    return loss(fit(optimizer, batch_loss, start, 600), *digits()[:2])


@each_variant
@pytest.mark.slow
def test_one_optimizer_for_matrices_and_one_for_vectors(whiten, start):
    start |= {name: 0.02 * start[name] / start[name].std() for name in ("w1", "w2")}
    start["gain"] = jnp.ones(32)
    assert compiled(in_groups, whiten)(start) < near(adamw(in_groups, start))


def in_lookahead(make, start):
    optimizer = optax.lookahead(make(constant), 6, 0.5)
    params = optax.LookaheadParams.init_synced(start)

    def body(step, carry):
        return make_step(optimizer)(*carry, jax.grad(batch_loss)(carry[0].fast, step))

    params, _ = jax.lax.fori_loop(0, 1200, body, (params, optimizer.init(params)))
    return loss(params.slow, *digits()[:2])


@each_variant
@pytest.mark.slow
def test_inside_lookahead(whiten, start):
    expected = adamw(in_lookahead, start, ADAMW_RATES)
    assert compiled(in_lookahead, whiten)(start) < near(expected)


def on_adapters(make, start):
    pixels, labels, batches = digits()
    trained = fit(optax.adam(1e-2), batch_loss, start, 1000)
    turned = pixels.reshape(-1, 8, 8).mT.reshape(-1, 64)
    pairs = {n: (start[n][:, :4], 0 * start[n][:4]) for n in ("w1", "w2")}

    def adapted_loss(pairs, rows):
        params = trained | {n: trained[n] + a @ b for n, (a, b) in pairs.items()}
        return loss(params, turned[rows], labels[rows])

    optimizer = make(scheduled(10_000))
    pairs = fit(optimizer, lambda p, t: adapted_loss(p, batches[t]), pairs, 10_000)
    return adapted_loss(pairs, slice(None))


@each_variant
@pytest.mark.slow
def test_a_long_run_on_adapters(whiten, start):
    assert compiled(on_adapters, whiten)(start) < 0.01


def towards(make, optimum):
    """The share of the first loss that is left, with batches and with all the data."""
    inputs = normal(1, 1000, 32, 16)

    def error(w, batch):
        return jnp.mean((inputs[batch] @ (w - optimum)) ** 2)

    def left(stride):
        optimizer = make(scheduled(1000))
        found = fit(optimizer, lambda w, t: error(w, stride * t), 0 * optimum, 1000)
        return error(found, 0) / error(0 * optimum, 0)

    return jax.lax.map(left, jnp.array([1, 0]))


@each_variant
def test_a_far_target(whiten, nudge):
    assert compiled(towards, whiten)(nudge(normal(100, 16, 4, seed=1))).max() < 0.05


def on_a_table(make, start):
    shares = 1 / np.arange(1, len(start) + 1)
    rows = np.random.default_rng(0).choice(
        len(start), (800, 128), p=shares / sum(shares)
    )
    rows, target = jnp.asarray(rows), normal(0.3, *start.shape, seed=1)

    def error(table, step):
        return jnp.mean((table - target)[rows[step]] ** 2)

    return jnp.std(fit(make(scheduled(800)), error, start, 800) - target)


@each_variant
@pytest.mark.slow
def test_a_table_that_starts_small_and_is_read_by_zipfs_law(whiten, nudge):
    start = nudge(normal(0.01, 4096, 8))
    assert compiled(on_a_table, whiten)(start) < near(adamw(on_a_table, start))


def q_learning(make, start):
    """The mean error of 32 states' values, with a target network and no schedule."""
    rng, optimizer = np.random.default_rng(0), make(constant)
    after, rewards = rng.integers(32, size=(32, 4)), jnp.float32(rng.random((32, 4)))
    batches = jnp.asarray(rng.integers(128, size=(3000, 32)))

    def backed_up(values):
        return rewards + 0.95 * values.max(1)[after]

    def values(p):
        return jax.nn.relu(p["w1"] + p["b1"]) @ p["w2"] + p["b2"]

    def error(params, target, step):
        errors = values(params) - backed_up(values(target))
        return jnp.mean(errors.ravel()[batches[step]] ** 2)

    def body(step, carry):
        params, state, target = carry
        gradients = jax.grad(error)(params, target, step)
        params, state = make_step(optimizer)(params, state, gradients)
        return params, state, optax.tree.where(step % 20 == 0, params, target)

    params, *_ = jax.lax.fori_loop(0, 3000, body, (start, optimizer.init(start), start))
    exact = jax.lax.fori_loop(0, 500, lambda _, q: backed_up(q), rewards)
    return jnp.abs(values(params) - exact).mean()


@each_variant
@pytest.mark.slow
def test_a_moving_target(whiten, nudge):
    def error(seed):
        start = {"w1": normal(32**-0.5, 32, 64, seed=seed), "b1": jnp.zeros(64)}
        start |= {"w2": normal(1 / 8, 64, 4, seed=seed), "b2": jnp.zeros(4)}
        return compiled(q_learning, whiten)(nudge(start))

    # One run in five ends above the bound, so the median needs many.
    assert np.median([error(seed) for seed in range(31)]) < 0.2


def on_bytes(make, start):
    """One Llama-like layer of width 32, for 60 steps of 16 by 32 bytes."""
    text = np.frombuffer("".join(topics.values()).encode("ascii", "ignore"), np.uint8)
    places = np.random.default_rng(0).integers(len(text) - 33, size=(64, 16, 1))
    windows = jnp.int32(text[places + np.arange(33)])

    def surprise(p, step):
        def normalised(x, number):
            rms = jnp.sqrt(jnp.mean(x**2, -1, keepdims=True) + 1e-6)
            return x / rms * p[f"gain{number}"]

        x = p["embed"][windows[step, :, :-1]]
        heads = ((normalised(x, 0) @ p[n]).reshape(16, 32, 2, 16) for n in "qkv")
        attended = jax.nn.dot_product_attention(*heads, is_causal=True)
        x += attended.reshape(x.shape) @ p["o"]
        gate, up = (normalised(x, 1) @ p[n] for n in ("gate", "up"))
        logits = normalised(x + (jax.nn.silu(gate) * up) @ p["down"], 2) @ p["head"]
        labels = windows[step, :, 1:]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    found = fit(make(scheduled(60)), surprise, start, 60)
    return jax.lax.map(functools.partial(surprise, found), jnp.arange(60, 64)).mean()


@pytest.mark.slow
@each_variant
def test_a_short_run(whiten, nudge):
    shapes = {"embed": (128, 32), "head": (32, 128), "down": (64, 32)}
    shapes |= dict.fromkeys("qkvo", (32, 32)) | dict.fromkeys(["gate", "up"], (32, 64))
    start = {n: normal(0.01, *s, seed=i) for i, (n, s) in enumerate(shapes.items())}
    start = nudge(start | {f"gain{n}": jnp.ones(32) for n in range(3)})
    expected = adamw(on_bytes, start, ADAMW_RATES)
    assert compiled(on_bytes, whiten)(start) < 1.05 * expected
