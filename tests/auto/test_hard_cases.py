"""Small problems that once misled the estimate of the step size."""

import pytest

from testbed import cases

pytestmark = pytest.mark.slow

# AdamW's errors at its best rates, from `python -m benchmarks.cases`.
ADAMW = {
    "a learnt variance": 0.307,
    "weights loaded at step 10": 0.298,
    "units are reordered": 0.184,
    "learnt quantisation": 0.0132,
    "a factorisation machine": 0.0425,
}


@pytest.mark.parametrize("title", ADAMW)
def test_ends_near_tuned_adamw(title, nudge):
    assert cases.score(title, "auto", nudge=nudge) < 1.5 * ADAMW[title]


def test_more_noise_gives_no_longer_step(nudge):
    # Rounding moves the median of three seeds by 6%, and that of 24 by 1%.
    error = cases.score("batches of four", "auto", nudge=nudge, seeds=range(24))
    assert error < 0.15  # AdamW leaves 0.081, and version 0.3.0 left 0.18.


def test_unused_rows_lengthen_no_step(nudge):
    # So few weights train that seeds differ twofold. On these, AdamW leaves 0.00446.
    found = cases.score(
        "four rows of 50,000 train", "auto", nudge=nudge, seeds=range(9)
    )
    assert found < 2.5 * 0.00446


MOST_ERRORS = {
    # The error at the start is 1, and a new optimizer at that step leaves 0.56.
    "a body is unfrozen": 1.5 * 0.56,
    "a body is unfrozen, whiten": 1.5 * 0.56,
    # Three times AdamW's error.
    "98% pruned": 3 * 0.000387,
    # A fifth above AdamW's.
    "a Gaussian process": 1.2 * 12.3,
    # Three times our own error without the link.
    "a network, with 0.9 before": 3 * 0.00038,
}


@pytest.mark.parametrize("title", MOST_ERRORS)
def test_is_not_misled(title, nudge):
    name = "whiten" if title.endswith("whiten") else "auto"
    error = cases.score(title.removesuffix(", whiten"), name, nudge=nudge)
    assert error < MOST_ERRORS[title]
