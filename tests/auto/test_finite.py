"""Finite gradients give finite updates, whatever their rank and size."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import make_step

from adanorm_optax import auto_adagrad_norm
from adanorm_optax._auto.products import invert_cholesky


def nearly_dependent(rng, count=300):
    """Bases of 15 directions, which have a lower rank but for some noise."""
    ranks = rng.integers(1, 15, (count, 1, 1))
    left = rng.normal(size=(count, 196, 15)) * (np.arange(15) < ranks)
    noise = 10 ** rng.uniform(-7, -2, ranks.shape) * rng.normal(size=left.shape)
    return np.float32(left @ rng.normal(size=(count, 15, 15)) + noise)


def test_a_basis_of_low_rank_comes_out_no_longer_than_one():
    bases = nearly_dependent(np.random.default_rng(0))
    found = bases @ jax.jit(invert_cholesky)(bases.mT @ bases).inverse
    np.testing.assert_allclose(np.linalg.svdvals(found)[:, 0], 1, rtol=1e-3)


def test_a_basis_of_full_rank_comes_out_orthonormal():
    bases = np.float32(np.random.default_rng(0).normal(size=(300, 196, 15)))
    bases *= np.geomspace(1e-6, 1e6, 15, dtype="float32")
    found = bases @ jax.jit(invert_cholesky)(bases.mT @ bases).inverse
    assert np.abs(found.mT @ found - np.eye(15)).max() < 2e-5


def test_a_gram_matrix_that_was_summed_coarsely_has_a_finite_factor():
    rng = np.random.default_rng(0)
    bases, errors = nearly_dependent(rng), rng.normal(0, 1e-4, (300, 15, 15))
    grams = np.float32(bases.mT @ bases * (1 + errors + errors.mT))
    chex.assert_tree_all_finite(jax.jit(invert_cholesky)(grams))


def hostile_gradients(rng, shape, steps):
    """Stretches of one size and rank, with rows and columns that are nearly silent."""
    rows, columns = int(np.prod(shape[:-1])), shape[-1]
    gradients = []
    while len(gradients) < steps:
        size, rank = 10 ** rng.uniform(-25, 12), rng.choice([0, 1, 2, 3, 14, 40])
        spread, jump = rng.choice([0, 2, 10], 2)
        noise, turning = rng.choice([0, 0, 1e-4, 1]), rng.choice([0, 1e-4, 1, 1])
        sides = [rng.normal(size=(n, rank)) for n in (rows, columns)]
        scales = [10 ** rng.uniform(-spread, 0, (n, 1)) for n in (rows, columns)]
        for _ in range(rng.choice([1, 3, 60])):
            left, right = (
                scale * (side + turning * rng.normal(size=side.shape))
                for scale, side in zip(scales, sides, strict=True)
            )
            gradient = left @ right.T + noise * rng.normal(size=(rows, columns))
            gradients.append(
                size * 10 ** rng.uniform(-jump, 0) * gradient.reshape(shape)
            )
    return np.float32(gradients[:steps])


def longest_direction(state):
    sketch = state.arrays["params"].sketch
    stack = sketch.trace.size
    bases = (x.reshape(stack, -1, x.shape[-1]) for x in (sketch.left, sketch.right))
    return jnp.stack([jnp.linalg.norm(basis, axis=1) for basis in bases]).max()


@pytest.mark.parametrize(
    ("shape", "dtype", "whiten"),
    [
        ((196, 32), "float32", False),
        ((196, 32), "float32", True),
        pytest.param((2, 40, 31), "float32", True, marks=pytest.mark.slow),
        pytest.param((196, 90), "bfloat16", True, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_any_finite_gradients_give_a_finite_update_and_state(shape, dtype, whiten):
    optimizer = auto_adagrad_norm(initial_step=0.03, whiten=whiten)

    @jax.jit
    def train(gradients, time):
        def body(carry, gradient):
            params, state = make_step(optimizer)(*carry, gradient.astype(dtype))
            return (params, state), longest_direction(state) if whiten else 1.0

        params = jnp.full(shape, 0.1, dtype)
        start = params, optax.tree.set(optimizer.init(params), time=time)
        return jax.lax.scan(body, start, gradients)

    for seed in range(12):
        gradients = hostile_gradients(np.random.default_rng(seed), shape, 400)
        end, lengths = train(gradients, jnp.float32(seed % 2 * 50_000))
        # The weights sum the updates, so no NaN or infinity on the way could have gone.
        chex.assert_tree_all_finite(end)
        # An overflow is rare, but it begins with a basis that is too long.
        assert lengths.max() < 1.001
