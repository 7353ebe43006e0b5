"""The limits that the docs list. Each test shows the fault, and its remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import problems
import pytest
from problems import dense_layers, each_variant, fit, forward, normal, scheduled, watch
from support import make_step, random_gradients, random_tree, stack

from adanorm_optax import auto_adagrad_norm, step_size


@pytest.mark.slow
@each_variant
def test_inputs_far_from_zero_kill_relus_and_centred_ones_do_not(whiten, nudge):
    inputs = normal(1, 4096, 16)
    targets = jnp.sin(inputs @ normal(0.25, 16, 1, seed=1)) + inputs[:, :1] / 2
    batches = jnp.asarray(np.random.default_rng(0).integers(4096, size=(1500, 32)))
    optimizer = auto_adagrad_norm(scheduled(1500), whiten=whiten)

    @jax.jit
    def unexplained_share(start, mean):
        def error(layers, rows):
            return jnp.mean((forward(layers, inputs[rows] + mean) - targets[rows]) ** 2)

        found = fit(optimizer, lambda p, t: error(p, batches[t]), start, 1500)
        return error(found, slice(None)) / targets.var()

    # Chance decides which runs die. With a mean of 30, every other one does.
    starts = [nudge(dense_layers((16, 48, 48, 1), seed)) for seed in range(16)]
    assert any(unexplained_share(start, 30.0) > 0.99 for start in starts)
    assert all(unexplained_share(start, 0.0) < 0.02 for start in starts[:4])


@pytest.mark.slow
def test_a_classifier_fitted_in_batches_bursts_unless_its_weights_decay(nudge):
    pixels, labels, batches = problems.digits()

    def gradient_at(params, step):
        rows = batches[step % len(batches)]
        return jax.grad(problems.loss)(params, pixels[rows], labels[rows])

    def loss_now_and_then(params, state):
        return jax.lax.cond(
            state.count % 20 == 0,
            lambda: problems.loss(params, pixels, labels),
            lambda: 0.0,
        )

    @jax.jit
    def worst_loss_once_fitted(start, weight_decay):
        optimizer = auto_adagrad_norm(weight_decay=weight_decay)
        losses = watch(optimizer, gradient_at, loss_now_and_then, start, 100_000)
        return losses[30_000:].max()

    start = nudge(problems.network())
    assert (
        worst_loss_once_fitted(start, 0.1) < 0.05 < worst_loss_once_fitted(start, 0.0)
    )


@pytest.mark.slow
@each_variant
def test_a_fitted_classifier_bursts_unless_its_labels_are_smoothed(whiten, nudge):
    points = normal(1, 64, 8)
    labels = jax.nn.one_hot((points @ normal(1, 8, 3, seed=1)).argmax(1), 3)

    def loss(layers, smoothing=0.0):
        targets = optax.smooth_labels(labels, smoothing)
        return optax.softmax_cross_entropy(forward(layers, points), targets).mean()

    @jax.jit
    def worst_loss_once_fitted(start, smoothing):
        losses = watch(
            auto_adagrad_norm(whiten=whiten),
            lambda layers, _: jax.grad(loss)(layers, smoothing),
            lambda layers, _: loss(layers),
            start,
            30_000,
        )
        return losses[3000:].max()

    starts = [nudge(dense_layers((8, 12, 3), seed)) for seed in range(6)]
    assert any(worst_loss_once_fitted(start, 0.0) > 0.5 for start in starts)
    assert all(worst_loss_once_fitted(start, 0.01) < 0.05 for start in starts[:2])


@pytest.mark.slow
def test_a_change_late_in_a_run_is_followed_only_with_a_fresh_state(nudge):
    optimizer, noise = auto_adagrad_norm(initial_step=0.03), normal(1, 10_007, 16)

    @jax.jit
    def descend(params, state, optimum, steps):
        def body(step, carry):
            gradient = carry[0] - optimum + noise[step % len(noise)]
            return make_step(optimizer)(*carry, gradient)

        return jax.lax.fori_loop(0, steps, body, (params, state))

    start, first = nudge(normal(0.25, 16, seed=1)), normal(0.25, 16, seed=2)
    params, state = descend(start, optimizer.init(start), first, 10**6)
    kept, _ = descend(params, state, first + 1, 300)
    fresh, _ = descend(params, optimizer.init(params), first + 1, 300)
    assert jnp.mean(kept - first) < 0.25
    assert jnp.mean(fresh - first) == pytest.approx(1, abs=0.2)


@pytest.mark.usefixtures("unoptimized")
@each_variant
def test_a_gradient_whose_square_overflows_needs_a_clip(whiten):
    params, gradients = random_tree(0), random_gradients(6)
    gradients[2]["kernel"] = gradients[2]["kernel"].at[0, 0].set(1e20)

    @jax.jit
    def train(limit):
        inner = optax.chain(optax.clip(limit), auto_adagrad_norm(whiten=whiten))
        optimizer = optax.apply_if_finite(inner, 5)
        start = params, optimizer.init(params)
        step = make_step(optimizer)
        return jax.lax.scan(lambda c, g: (step(*c, g), None), start, stack(gradients))

    (ruined, _), _ = train(jnp.inf)
    assert all(jnp.isnan(leaf).all() for leaf in ruined.values())
    (guarded, state), _ = train(1e12)
    assert optax.tree.norm(optax.tree.sub(guarded, params), "inf") < 0.05
    assert 0 < step_size(state) < 0.01
