"""Networks on which the estimate stays low unless `initial_step` lifts it."""

import pytest
from nudged import nudged_trainer

from benchmarks.training.trainer import Run

pytestmark = [pytest.mark.slow, pytest.mark.costly]


def final_loss(task, optimizer, nudge):
    trainer = nudged_trainer(task, optimizer, nudge)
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
