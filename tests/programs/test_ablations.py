"""`make ablations`, which is too slow to run whole."""

from unittest import mock

import jax
import numpy as np
import pytest
from ablations import ABLATIONS, rise
from launch import ROOT, python

from testbed import optimizers
from testbed.cases import CASES
from testbed.trainer import TASKS

pytestmark = pytest.mark.slow


def test_an_ablation_makes_its_test_fail():
    output = python("-m", "tests.ablations", "--only", "limit on a column")
    assert output.endswith("fails |\n")


def test_a_loss_must_rise_by_two_standard_errors():
    """The logarithms -1, 0 and 1 have a standard error of 1 / √3, which is 0.577."""
    baseline = np.array([1.0, 5.0, 0.1])
    for mean, verdict in [(1.16, "rises"), (1.15, "DOES NOT RISE")]:
        without = baseline * np.exp(mean + np.array([-1, 0, 1]))
        assert rise(without, baseline) == f"{verdict}: × {np.exp(mean):.3f} ± 57.7%"


@pytest.mark.parametrize("name", ABLATIONS)
def test_an_ablation_fits_the_package_and_has_a_trial(name):
    """Whether each mechanism is still needed takes the whole command to tell."""
    ablation = ABLATIONS[name]
    params, optimizer = [jax.numpy.ones((4, 4))], optimizers.build("whiten")
    if callable(ablation.replacement):
        replacement = mock.Mock(wraps=ablation.replacement)
        jax.clear_caches()
        with ablation._replace(replacement=replacement).applied():
            jax.eval_shape(optimizer.update, params, optimizer.init(params), params)
        jax.clear_caches()
        replacement.assert_called()
    else:
        assert getattr(ablation.module, ablation.name) != ablation.replacement
    if "::" in ablation.trial:
        file, test = ablation.trial.partition("[")[0].split("::")
        assert f"def {test}(" in (ROOT / "tests/auto" / file).read_text()
    else:
        assert ablation.trial.partition(":")[0] in TASKS | CASES
