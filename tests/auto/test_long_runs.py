"""The defaults for 10,000 steps and more, by the median of three seeds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import problems
import pytest
from nudged import nudged_trainer

from adanorm_optax import auto_adagrad_norm
from testbed import optimizers
from testbed.tasks import long_runs
from testbed.trainer import Medians, Run, Trainer

pytestmark = [pytest.mark.slow, pytest.mark.costly]
SEEDS = 0, 1, 2
each_variant = pytest.mark.parametrize(
    "name", ["auto", "whiten"], ids=["defaults", "whiten"]
)


def medians(trainer, run, seeds=SEEDS):
    return Medians.of([trainer.outcome(run._replace(seed=seed)) for seed in seeds])


def ours(task, name, nudge, seeds=SEEDS, **settings):
    return medians(
        nudged_trainer(task, name, nudge), Run(task, name, **settings), seeds
    )


@functools.cache
def adamw(task, rate, **settings):
    """Its best rates are from the sweeps of `python -m benchmarks.training.long`."""
    return medians(Trainer(task, "AdamW"), Run(task, "AdamW", rate, **settings))


@each_variant
def test_a_model_on_fresh_data(name, nudge):
    assert ours("characters", name, nudge).loss < 1.05 * adamw("characters", 1e-2).loss


@each_variant
def test_the_step_decays_on_repeated_batches(name, nudge):
    # A step that never decays ends at 1.7 times AdamW's loss.
    task = "repeated_characters"
    assert ours(task, name, nudge).loss < 1.08 * adamw(task, 3e-3).loss


def characters_in_order(name, order, nudge):
    """The loss and the growth of a run on the batches `order(labels)`."""
    task = long_runs.characters()
    rows = order(np.asarray(task.training[1]))
    inputs, labels = (jnp.asarray(x[rows]) for x in task.training)
    optimizer = optimizers.build(name, lambda t: task.schedule(t, len(rows)))
    start = nudge(task.init(jax.random.key(0)))
    end = problems.fit(
        optimizer, lambda w, t: task.loss(w, (inputs[t], labels[t])), start, len(rows)
    )
    return task.loss(end, task.validation), optax.tree.norm(end) / optax.tree.norm(
        start
    )


@each_variant
def test_the_step_decays_under_endless_change(name, nudge):
    def now_and_then_repeated(labels):
        step = np.arange(60_000)
        rows = np.random.default_rng(0).integers(len(labels), size=(len(step), 16))
        return rows[np.where(step // 500 % 2, step // 8, step)]

    # Tuned AdamW ends at 1.7, and a step that never decays at 2.9.
    assert characters_in_order(name, now_and_then_repeated, nudge)[0] < 2


@each_variant
def test_data_that_is_sorted_by_label_blows_nothing_up(name, nudge):
    """Each label is fitted so well that the gradients' squares underflow."""

    def by_label(labels):
        return np.argsort(labels, kind="stable")[: 16 * 10_000].reshape(-1, 16)

    assert characters_in_order(name, by_label, nudge)[1] < 100


@each_variant
def test_a_fitted_classifier(name, nudge):
    # At a lower rate AdamW stops before it has fitted the data, and overfits less.
    fitted = adamw("small_digits", 10**-3.5)
    found = ours("small_digits", name, nudge)
    assert found.loss < 1.5 * fitted.loss
    assert found.growth < 1.5 * fitted.growth


def test_weight_decay_mends_a_classifier_that_overfits(nudge):
    found = ours("small_digits", "auto", nudge, weight_decay=0.1)
    assert found.loss < adamw("small_digits", 1e-4).loss


def test_a_fitted_classifier_has_no_bursts(nudge):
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
        losses = problems.watch(
            optimizer, gradient_at, loss_now_and_then, start, 100_000
        )
        return losses[30_000:].max()

    assert worst_loss_once_fitted(nudge(problems.network()), 0.0) < 0.05
    assert worst_loss_once_fitted(nudge(problems.network()), 0.1) < 0.05


@each_variant
@pytest.mark.parametrize(
    ("task", "scheduled", "best_rate"),
    [("residual", True, 1e-2), ("residual_40k", False, 1e-3)],
    ids=["cosine", "constant"],
)
def test_activations_stay_small(task, scheduled, best_rate, name, nudge):
    # Whitened, with the cosine, seeds differ tenfold, so three say little.
    seeds = range(21) if scheduled and "whiten" in name else SEEDS
    found = ours(task, name, nudge, seeds, scheduled=scheduled)
    assert found.probe < 5 * adamw(task, best_rate, scheduled=scheduled).probe


@each_variant
def test_a_small_head(name, nudge):
    assert ours("bag_of_words", name, nudge, weight_decay=0.1).probe < 20


@each_variant
def test_a_rare_label(name, nudge):
    assert ours("rare_label", name, nudge).probe < 0.1


@pytest.mark.parametrize("period", [50, 200])
def test_skewed_noise_moves_nothing(period):
    """As for a rare class: one large gradient makes up for many small ones."""
    optimizer, weights = auto_adagrad_norm(), jnp.ones(4)

    def body(state, step):
        gradient = jnp.where(step % period == 0, period - 1.0, -1.0) * weights
        update, state = optimizer.update(gradient, state, weights)
        return state, update / state.rule.step_size

    _, directions = jax.lax.scan(body, optimizer.init(weights), jnp.arange(20_000))
    assert abs(directions[10_000:].sum()) < 0.04 * abs(directions[10_000:]).sum()


@pytest.mark.parametrize(
    ("name", "weight_decay"),
    [("auto", 0.1), ("whiten", 0.0)],
    ids=["weight decay", "whiten"],
)
def test_attention_learns_on_tiny_batches_with_a_remedy(name, weight_decay, nudge):
    found = ours("tiny_batches", name, nudge, weight_decay=weight_decay)
    tuned = adamw("tiny_batches", 3e-3, weight_decay=weight_decay)
    assert found.loss < 1.05 * tuned.loss
