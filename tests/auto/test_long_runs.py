"""The README's recipe for 10,000 steps and more, judged by the median of three seeds."""

import functools

import numpy as np
import pytest

from benchmarks.training.long import SEEDS, Medians
from benchmarks.training.optimizers import FACTORIES
from benchmarks.training.runs import Run, Trainer

pytestmark = [pytest.mark.slow, pytest.mark.costly]
each_variant = pytest.mark.parametrize(
    "name", ["auto, initial_step", "whiten, initial_step"], ids=["defaults", "whiten"]
)


def medians(trainer, run):
    return Medians.of([trainer.outcome(run._replace(seed=seed)) for seed in SEEDS])


def ours(task, name, nudge, **settings):
    trainer = Trainer(task, FACTORIES[name])
    init = trainer.task.init
    trainer.task = trainer.task._replace(init=lambda key: nudge(init(key)))
    return medians(trainer, Run(task, name, **settings))


@functools.cache
def tuned_adamw(task, **settings):
    trainer, rates = Trainer(task, FACTORIES["AdamW"]), np.geomspace(1e-4, 1e-1, 7)
    found = (medians(trainer, Run(task, "AdamW", x, **settings)) for x in rates)
    return min(found, key=lambda x: x.loss)


@each_variant
def test_a_model_on_fresh_data(name, nudge):
    assert ours("characters", name, nudge).loss < 1.05 * tuned_adamw("characters").loss


@each_variant
def test_a_fitted_classifier(name, nudge):
    found = ours("small_digits", name, nudge)
    assert found.loss < 1.5 * tuned_adamw("small_digits").loss
    assert found.growth < 10


@each_variant
@pytest.mark.parametrize(
    ("task", "scheduled"),
    [("residual", True), ("residual_40k", False)],
    ids=["cosine", "constant"],
)
def test_activations_stay_small(task, scheduled, name, nudge):
    found = ours(task, name, nudge, scheduled=scheduled)
    assert found.probe < 5 * tuned_adamw(task, scheduled=scheduled).probe


@each_variant
def test_a_small_head(name, nudge):
    assert ours("bag_of_words", name, nudge, weight_decay=0.1).probe < 20


@each_variant
def test_a_rare_label(name, nudge):
    assert ours("rare_label", name, nudge).probe < 0.1


@pytest.mark.parametrize(
    ("name", "weight_decay"),
    [("auto, initial_step", 0.1), ("whiten, initial_step", 0.0)],
    ids=["weight decay", "whiten"],
)
def test_attention_learns_on_tiny_batches_with_a_remedy(name, weight_decay, nudge):
    found = ours("tiny_batches", name, nudge, weight_decay=weight_decay)
    trainer = Trainer("tiny_batches", FACTORIES["AdamW"])
    at_its_best_rate = Run("tiny_batches", "AdamW", 3e-3, weight_decay=weight_decay)
    assert found.loss < 1.05 * medians(trainer, at_its_best_rate).loss
