"""The tasks and models that the tests and the benchmarks train."""

import argparse
import math

import jax
import numpy as np
import optax
import pytest

from testbed import optimizers
from testbed.pretrained import dinov2, distilbert, gpt2, pythia, t5, vit, whisper
from testbed.tasks import (
    fine_tuning,
    from_scratch,
    held_out,
    held_out_fine_tuning,
    long_runs,
)
from testbed.trainer import TASKS, Run, Trainer

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
OFFLINE_TASKS = from_scratch.TASKS.values()


def test_no_task_hides_another_of_its_name():
    modules = fine_tuning, from_scratch, held_out, held_out_fine_tuning, long_runs
    assert len(TASKS) == sum(len(module.TASKS) for module in modules)


def test_a_name_gives_the_optimizer_with_its_options_and_wrappers():
    optimizer, gradient = optimizers.build("Global, b0=3, guarded"), 4.0
    updates, _ = optimizer.update([gradient, math.nan], optimizer.init([0.0, 0.0]))
    assert optax.tree.allclose(updates, [-3.0 * 4 / 5, 0.0])
    assert optimizers.parse("auto-momentum") == optimizers.parse("auto, momentum")
    for name in ("lion", "auto, fast", "auto, b0=x", "auto,"):
        with pytest.raises(argparse.ArgumentTypeError, match="names no optimizer"):
            optimizers.parse(name)


@pytest.mark.parametrize("load", [*OFFLINE_TASKS, *long_runs.TASKS.values()])
def test_a_task_has_a_scalar_loss(load):
    task = load()
    params = jax.eval_shape(task.init, jax.random.key(0))
    assert jax.eval_shape(task.loss, params, task.validation).shape == ()
    assert len(task.training[0]) > len(task.validation[0]) > 50
    assert load in OFFLINE_TASKS or task.steps >= 10_000


@pytest.mark.parametrize("load", held_out.TASKS.values())
def test_a_held_out_task_has_a_scalar_loss(load):
    task = load()
    params = jax.eval_shape(task.init, KEY)
    assert jax.eval_shape(task.loss, params, task.validation).shape == ()


def test_the_held_out_language_model_is_large_and_sees_its_text_once():
    trainer, drawn = Trainer("language_model", "AdamW"), []
    params = jax.eval_shape(trainer.task.init, KEY)
    trainer.advance = lambda carry, data, rows, plan: (carry, drawn.append(rows))
    list(trainer.parts(Run("language_model", "AdamW")))
    assert optax.tree.size(params) >= 10**6
    assert np.unique(drawn).size == np.size(drawn)
    assert np.size(drawn) * trainer.task.training[0].shape[1] >= 10**7


@pytest.mark.parametrize("model", [vit, dinov2, t5, distilbert, pythia, whisper])
def test_a_pretrained_model_gives_its_known_outputs(model):
    model.check()


def test_the_fine_tuned_blocks_start_as_the_pretrained_model():
    weights, tokens = gpt2.pretrained(), np.arange(8)[None]
    top = gpt2.top(weights, np.arange(50257), 2)
    logits = jax.jit(gpt2.top_logits)(top, gpt2.last_blocks_input(weights, tokens, 2))
    loss = optax.softmax_cross_entropy_with_integer_labels(logits, tokens).mean()
    assert abs(loss - jax.jit(gpt2.loss)(weights, (tokens, tokens))) < 1e-3


def test_adapters_start_as_the_pretrained_model_and_then_change_it():
    gpt2.check()
    weights, tokens = gpt2.pretrained(), jax.numpy.arange(8)[None]
    x, fresh = gpt2.last_blocks_input(weights, tokens), gpt2.new_adapters(weights, KEY)

    @jax.jit
    def loss(pairs):
        features = gpt2.adapted_features(weights, pairs, x)
        logits = features @ weights["params"]["wte"]["embedding"].T
        return optax.softmax_cross_entropy_with_integer_labels(logits, tokens).mean()

    assert abs(loss(fresh) - jax.jit(gpt2.loss)(weights, (tokens, tokens))) < 1e-3
    gradients = jax.grad(loss)(fresh)
    assert [pair["up"]["kernel"].any() for pair in gradients.values()] == [True] * 4
