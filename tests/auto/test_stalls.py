"""Networks on which the estimate stays low unless `initial_step` lifts it."""

import pytest
from benchmarks.training.optimizers import FACTORIES

from benchmarks.training.runs import Run, Trainer

pytestmark = [pytest.mark.slow, pytest.mark.costly]


def final_loss(task, optimizer, nudge):
    trainer = Trainer(task, FACTORIES[optimizer])
    init = trainer.task.init
    trainer.task = trainer.task._replace(init=lambda key: nudge(init(key)))
    return trainer.outcome(Run(task, optimizer)).losses[-1]


def test_twenty_layers_with_batch_normalisation(nudge):
    stalled = final_loss("batchnorm", "auto", nudge)
    assert final_loss("batchnorm", "auto, initial_step", nudge) < 0.8 * stalled


def test_a_pretrained_resnet_on_small_batches(nudge):
    """Tuned AdamW ends at 0.17, and chance is 2.3."""
    assert final_loss("vision", "auto, initial_step", nudge) < 0.3


def test_a_block_of_width_2048(nudge):
    slow = final_loss("width2048", "auto", nudge)
    assert final_loss("width2048", "auto, initial_step", nudge) < 0.985 * slow
