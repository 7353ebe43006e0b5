"""Networks whose noisiest arrays would keep the estimate low, if they had their way."""

import statistics

import pytest
from nudged import nudged_trainer

from benchmarks.training.trainer import Run

pytestmark = [pytest.mark.slow, pytest.mark.costly]


@pytest.mark.parametrize(
    ("task", "seeds", "tuned_adamw"), [("batchnorm", 6, 0.442), ("vision", 1, 0.167)]
)
def test_the_defaults_do_not_stall(task, seeds, tuned_adamw, nudge):
    """A stalled run ends near chance, at 2.3. One seed's loss varies by a third."""
    trainer = nudged_trainer(task, "auto", nudge)
    runs = (trainer.outcome(Run(task, "auto", seed=seed)) for seed in range(seeds))
    assert statistics.fmean(x.losses[-1] for x in runs) < 2 * tuned_adamw
