"""Seeded trees and a training loop."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import serialization

from adanorm_optax import ScaleByAdaGradNormState

GRANULARITIES = ["global", "leaf", "row", "coordinate"]
SHAPES = {"bias": (4,), "kernel": (4, 8), "scale": (), "stack": (2, 4, 4)}


def random_tree(seed, dtype=jnp.float32, shapes=SHAPES):
    rng = np.random.default_rng(seed)

    def draw(shape):
        real, imaginary = rng.standard_normal((2, *shape))
        is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
        return jnp.asarray(real + 1j * imaginary if is_complex else real, dtype)

    return {name: draw(shape) for name, shape in shapes.items()}


def random_gradients(steps=3, dtype=jnp.float32, shapes=SHAPES):
    return [random_tree(seed, dtype, shapes) for seed in range(1, steps + 1)]


@functools.cache  # So that `jit` compiles it once.
def make_step(optimizer):
    def step(params, state, gradients):
        updates, state = optimizer.update(gradients, state, params)
        return optax.apply_updates(params, updates), state

    return step


def run(optimizer, params, gradient_sequence, state=None):
    """The parameters and state after a jitted step with each gradient."""
    step = jax.jit(make_step(optimizer))
    state = optimizer.init(params) if state is None else state
    for gradients in gradient_sequence:
        params, state = step(params, state, gradients)
    return params, state


def first_step(optimizer, gradients):
    return optimizer.update(gradients, optimizer.init(gradients), gradients)


def as_msgpack(tree):
    return serialization.msgpack_restore(serialization.to_bytes(tree))


def stack(trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def types(tree):
    return jax.tree.map(jax.typeof, tree)


def without_compensation(tree):
    """It holds rounding errors, which depend on the order of the additions."""

    def is_state(node):
        return isinstance(node, ScaleByAdaGradNormState)

    return jax.tree.map(
        lambda node: node.b_squared if is_state(node) else node, tree, is_leaf=is_state
    )


def assert_close(actual, expected, tolerance=1e-5, beside=0.0):
    """Each leaf agrees relative to its own size, however small that is."""
    actual, expected = jax.device_get(without_compensation((actual, expected)))

    def check(path, found, wanted):
        found, wanted = (np.asarray(x).astype(complex) for x in (found, wanted))
        allowed = tolerance * np.abs(wanted).max(initial=0) + beside
        assert np.isfinite(found).all(), path
        np.testing.assert_allclose(found, wanted, 0, allowed, err_msg=str(path))

    jax.tree.map_with_path(check, actual, expected)


def assert_moved_alike(start, actual, expected, tolerance=1e-4):
    """Compares the moves, which the weights themselves would drown."""

    def moves(end):
        trees = jax.device_get((end, start))
        return jax.tree.map(lambda *w: np.subtract(*w, dtype=complex), *trees)

    assert all(move.any() for move in jax.tree.leaves(moves(expected)) if move.size)
    assert_close(moves(actual), moves(expected), tolerance)


def take_branches_of(platform, monkeypatch):
    """Runs another platform's code here. Clear JAX's caches before and after."""

    def choose(*arguments, default, **branches):
        return branches.get(platform, default)(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", choose)


@contextlib.contextmanager
def coarse_products(platform, bits, monkeypatch):
    """Products below the highest precision keep these bits. It lists those products."""
    einsum, rounded = jnp.einsum, []

    def coarse(a, a_axes, b, *axes, precision, **options):
        if precision != jax.lax.Precision.HIGHEST:
            rounded.append(precision.name)
            a, b = (jax.lax.reduce_precision(x, 8, bits) for x in (a, b))
        return einsum(a, a_axes, b, *axes, **options)

    monkeypatch.setattr(jnp, "einsum", coarse)
    take_branches_of(platform, monkeypatch)
    jax.clear_caches()
    try:
        yield rounded
    finally:
        jax.clear_caches()
