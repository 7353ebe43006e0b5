"""Ray, Dask and joblib send an optimizer to their workers with cloudpickle."""

import pickle
import subprocess
import sys

import cloudpickle
import optax
import pytest
from support import assert_close, first_step, random_tree

from adanorm_optax import (
    adagrad_norm,
    auto_adagrad_norm,
    round_stochastically,
    scale_by_adagrad_norm,
    zero_nonfinite,
)

pytestmark = pytest.mark.usefixtures("unoptimized")

WORKER = """
import pickle, sys, jax
jax.config.update("jax_disable_most_optimizations", True)
optimizers, x = pickle.load(sys.stdin.buffer)
updates = [each.update(x, each.init(x), x)[0] for each in optimizers]
pickle.dump(jax.device_get(updates), sys.stdout.buffer)
"""


@pytest.mark.compiles_long
def test_every_factory_runs_in_another_process():
    optimizers = [scale_by_adagrad_norm(), round_stochastically(), zero_nonfinite()]
    for rate in (0.5, optax.linear_schedule(1.0, 0.0, 10), lambda count: 0.5**count):
        optimizers += [
            auto_adagrad_norm(rate, momentum=0.9, weight_decay=0.1),
            adagrad_norm(rate, momentum=0.9, weight_decay=1e-3),
        ]
    tree = random_tree(0, shapes={"kernel": (4, 8)})
    fresh = pickle.loads(cloudpickle.dumps(optimizers))
    expected = [first_step(optimizer, tree)[0] for optimizer in optimizers]
    sent = cloudpickle.dumps((fresh + optimizers, tree))
    command = [sys.executable, "-c", WORKER]
    result = subprocess.run(command, input=sent, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
    assert_close(pickle.loads(result.stdout), 2 * expected)
