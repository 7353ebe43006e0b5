"""The remedies that docs/troubleshooting.md gives."""

import jax
import numpy as np
import optax
import pytest
from problems import each_variant
from remedies import CLASSIFIER, LIMITS, network, unexplained_share, worst_loss
from support import make_step, random_gradients, random_tree, stack

from adanorm_optax import auto_adagrad_norm, step_size, zero_nonfinite


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("inputs far from 0", 0.007),
        ("frequent resets", 0.007),
        ("momentum before", 0.007),
        ("gradients that shrink", 0.001),
    ],
)
def test_a_remedy_works(name, most, nudge):
    program = LIMITS[name].remedied
    shares = [unexplained_share(program, nudge(network(seed))) for seed in range(3)]
    assert np.median(shares) < most


@pytest.mark.slow
@each_variant
def test_a_full_batch_classifier_has_no_bursts_with_smoothed_labels(whiten, nudge):
    for seed in range(2):
        start = nudge(network(seed, CLASSIFIER))
        assert worst_loss(start, smoothing=0.01, whiten=whiten) < 0.05


@pytest.mark.usefixtures("unoptimized")
@each_variant
def test_a_gradient_whose_square_overflows_is_harmless_after_the_guard(whiten):
    params, gradients = random_tree(0), random_gradients(6)
    gradients[2]["kernel"] = gradients[2]["kernel"].at[0, 0].set(1e20)

    @jax.jit
    def train(limit):
        optimizer = optax.chain(zero_nonfinite(limit), auto_adagrad_norm(whiten=whiten))
        start = params, optimizer.init(params)
        step = make_step(optimizer)
        return jax.lax.scan(lambda c, g: (step(*c, g), None), start, stack(gradients))

    (guarded, state), _ = train(1e12)
    assert optax.tree.norm(optax.tree.sub(guarded, params), "inf") < 0.05
    assert 0 < step_size(state) < 0.01
