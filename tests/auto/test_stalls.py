"""Networks in which a few arrays would mislead the estimate, if they had their way."""

import itertools
import statistics

import pytest
from nudged import nudged_trainer

from testbed.trainer import Run

pytestmark = [pytest.mark.slow, pytest.mark.costly]


@pytest.mark.parametrize(
    ("task", "seeds", "tuned_adamw"), [("batchnorm", 6, 0.442), ("vision", 1, 0.167)]
)
def test_the_defaults_do_not_stall(task, seeds, tuned_adamw, nudge):
    """A stalled run ends near chance, at 2.3. One seed's loss varies by a third."""
    trainer = nudged_trainer(task, "auto", nudge)
    runs = (trainer.outcome(Run(task, "auto", seed=seed)) for seed in range(seeds))
    assert statistics.fmean(x.losses[-1] for x in runs) < 2 * tuned_adamw


def test_the_norms_of_a_wide_transformer_do_not_set_its_step(nudge):
    """AdamW's best rate is 1e-3. At 3e-3 after the warm-up, attention saturates."""
    trainer = nudged_trainer("transformer256", "auto", nudge)
    *_, part = itertools.islice(trainer.parts(Run("transformer256", "auto"), 20), 3)
    assert part.step_sizes.max() < 2.5e-3
