"""`whiten=True`. The contract suite and the reference cover the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_close, make_step

from adanorm_optax import auto_adagrad_norm

SHAPE = 96, 40


def directions(gradients, whiten=True):
    """Each update over its step size, for weights that stay as they are."""
    optimizer, weights = auto_adagrad_norm(whiten=whiten), jnp.ones(gradients.shape[1:])

    def body(state, gradient):
        update, state = optimizer.update(gradient, state, weights)
        return state, update / state.rule.step_size

    return jax.lax.scan(body, optimizer.init(weights), gradients)[1]


whitened = jax.jit(directions)
plain = jax.jit(lambda gradients: directions(gradients, whiten=False))


def spiked():
    """Noise with one direction, the same in every step, that holds 80% of it."""
    rng = np.random.default_rng(0)
    left, right = (rng.choice([-1.0, 1.0], n) for n in SHAPE)
    strong = 2 * rng.choice([-1.0, 1.0], (200, 1, 1)) * np.outer(left, right)
    return jnp.float32(strong + rng.normal(size=(200, *SHAPE)))


def test_evens_out_the_singular_values_and_keeps_the_size():
    before, after = (np.linalg.svdvals(f(spiked())[-1]) for f in (plain, whitened))
    assert before[0] > 5 * before[1]
    assert after[0] < 1.2 * after[1]
    assert np.linalg.norm(after) == pytest.approx(np.linalg.norm(before), rel=0.02)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_loss_cancels(scale):
    assert_close(whitened(scale * spiked()), whitened(spiked()), 1e-2)


def test_zero_and_rank_one_gradients_keep_their_size():
    rng = np.random.default_rng(0)
    gradients = jnp.float32(
        rng.normal(size=(200, 96, 1)) * rng.normal(size=(200, 1, 40))
    )
    gradients = gradients.at[:3].set(0).at[20:25].set(0).at[40:].set(gradients[39])
    found, expected = whitened(gradients), plain(gradients)
    assert not found[:3].any()
    norms = (np.linalg.norm(x, axis=(1, 2)) for x in (found, expected))
    np.testing.assert_allclose(*norms, rtol=0.02)
    # A steady gradient of rank one has nothing to even out.
    assert_close(found[120:], expected[120:], 1e-2)


def test_it_sets_in_slowly():
    assert_close(whitened(spiked())[:2], plain(spiked())[:2], 1e-4)


@pytest.mark.slow
def test_it_goes_on_when_a_later_link_shortens_the_moves():
    optimizer = optax.chain(auto_adagrad_norm(whiten=True), optax.scale(0.5))

    def body(carry, gradient):
        params, state = make_step(optimizer)(*carry, gradient)
        return (params, state), params - carry[0]

    start = jnp.ones(SHAPE)
    _, moves = jax.lax.scan(body, (start, optimizer.init(start)), spiked())
    strengths = np.linalg.svdvals(moves[-1])
    assert strengths[0] < 1.2 * strengths[1]


@pytest.mark.parametrize(("rows", "has_momentum"), [(1024, True), (1025, False)])
def test_only_a_small_matrix_gets_momentum(rows, has_momentum):
    param = jax.ShapeDtypeStruct((rows, 2), jnp.float32)
    leaf = jax.eval_shape(auto_adagrad_norm(whiten=True).init, param).arrays["params"]
    assert (leaf.small_average is not None) == has_momentum


def test_a_nan_is_passed_on():
    assert jnp.isnan(whitened(spiked().at[30, 0, 0].set(jnp.nan))[30:, 0]).all()


@pytest.mark.parametrize(
    ("shape", "left", "right"),
    [
        ((5000, 64), (5000, 1, 15), (1, 64, 15)),  # An embedding.
        ((768, 8), (768, 1, 4), (1, 8, 4)),  # An adapter.
        ((64, 4, 16), (64, 1, 1, 15), (1, 4, 16, 15)),  # Queries.
        ((4, 16, 64), (1, 1, 64, 15), (4, 16, 1, 15)),  # Attention's output.
        ((3, 3, 32, 64), (1, 1, 1, 64, 15), (3, 3, 32, 1, 15)),  # A convolution.
        ((6, 64, 256), (6, 1, 256, 15), (6, 64, 1, 15)),  # Stacked layers.
        ((6, 64, 4, 16), (6, 64, 1, 1, 15), (6, 1, 4, 16, 15)),  # Stacked queries.
    ],
)
def test_the_shape_decides_the_matrix(shape, left, right):
    param = jax.ShapeDtypeStruct(shape, jnp.float32)
    leaf = jax.eval_shape(auto_adagrad_norm(whiten=True).init, param).arrays["params"]
    assert (leaf.sketch.left.shape, leaf.sketch.right.shape) == (left, right)


@pytest.mark.parametrize("whiten", [False, True])
def test_a_state_of_the_other_kind_is_refused(whiten):
    params = jnp.ones((3, 2))
    state = jax.eval_shape(auto_adagrad_norm(whiten=not whiten).init, params)
    with pytest.raises(ValueError, match=r"made with\w* `whiten`"):
        auto_adagrad_norm(whiten=whiten).update(params, state, params)


def test_a_rank_is_refused():
    with pytest.raises(ValueError, match="`whiten` must be True or False"):
        auto_adagrad_norm(whiten=8)


def test_a_masked_gradient_keeps_its_weights_in_place():
    kept = np.random.default_rng(1).random(SHAPE) < 0.8
    found = whitened(spiked() * kept)
    assert not found[:, ~kept].any()
    assert found[:, kept].all()
