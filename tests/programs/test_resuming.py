"""The examples and the manual's recipe, after the devices or the model have changed."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from launch import ROOT, number_after, python

from adanorm_optax import auto_adagrad_norm, step_size
from examples import nnx_resume

pytestmark = pytest.mark.usefixtures("compile_once")

ON_THE_LAST_DEVICE = """
import runpy, sys, jax
jax.config.update("jax_default_device", jax.devices()[-1])
sys.argv.pop(0)
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def pretend_a_gpu_saved(directory):
    for path in directory.rglob("_sharding"):
        text, count = re.subn(r"cpu:\d|TFRT_CPU_\d", "cuda:7", path.read_text())
        assert count
        path.write_text(text)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [["examples/linen_resume.py"], ["examples/nnx_resume.py", "--adamw", "--blocks=0"]],
    ids=["linen", "nnx"],
)
def test_an_example_resumes_on_fewer_more_and_other_devices(command, tmp_path):
    def resumed_at(steps, devices):
        options = f"--steps={steps}", "--directory", tmp_path
        arguments = "-c", ON_THE_LAST_DEVICE, *command, *options
        output = python(*arguments, JAX_NUM_CPU_DEVICES=str(devices))
        assert number_after("accuracy", output) > 30
        return "Resumed" in output and number_after("Resumed at step", output)

    assert not resumed_at(20, devices=2)
    assert resumed_at(30, devices=1) == 20
    pretend_a_gpu_saved(tmp_path)
    assert resumed_at(40, devices=3) == 30


RESUME_ON_ALL_DEVICES = """
import sys
from adanorm_optax import auto_adagrad_norm, carry_over, step_size
saved, tx = restore_to_host(sys.argv[1]), auto_adagrad_norm(momentum=0.5)
rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("x",)), jax.P("x"))
params = jax.device_put(saved["params"], rows)
state = carry_over(saved["state"], tx, params)
assert state.average.sharding == rows
print(f"Step size {step_size(jax.jit(tx.update)(params, state, params)[1]):.12f}")
"""


@pytest.mark.slow
@pytest.mark.devices(4)
@pytest.mark.parametrize("devices", [2, 8])
def test_the_manuals_recipe_resumes_from_four_devices(devices, tmp_path):
    page = (ROOT / "docs/checkpoints.md").read_text("utf-8")
    (recipe,) = re.findall(r"```python\n([^`]*def restore_to_host[^`]*)```", page)
    rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("x",)), jax.P("x"))
    params = jax.device_put(jnp.arange(32.0).reshape(8, 4), rows)
    optimizer = auto_adagrad_norm(momentum=0.5)
    update = jax.jit(optimizer.update)
    _, state = update(params, optimizer.init(params), params)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", {"params": params, "state": state})
    script, count = recipe + RESUME_ON_ALL_DEVICES, str(devices)
    output = python("-c", script, tmp_path / "saved", JAX_NUM_CPU_DEVICES=count)
    expected = float(step_size(update(params, state, params)[1]))
    assert number_after("Step size", output) == pytest.approx(expected, rel=1e-4)


@pytest.mark.compiles_long
@pytest.mark.usefixtures("unoptimized")
def test_the_nnx_example_resumes_a_changed_model_with_attention(tmp_path):
    def pair(blocks, classes, seed):
        model = nnx_resume.Classifier(blocks, classes, nnx.Rngs(seed))
        tx = nnx_resume.new_optimizer(steps=10, adamw=False)
        return model, nnx.Optimizer(model, tx, wrt=nnx.Param)

    def trees(model, optimizer):
        """The weights and their average."""
        mean = optax.tree.get(optimizer.opt_state, "mean_weights")
        weights = nnx.state(model, nnx.Not(nnx.RngKey))
        return [nnx.to_pure_dict(x) for x in (weights, mean)]

    old = pair(blocks=1, classes=5, seed=0)
    images = np.random.default_rng(0).random((4, 28, 28, 1), "float32")
    for _ in range(7):  # It stops within a step.
        nnx_resume.train_on_batch(*old, images, np.arange(4))
    new, handler = pair(blocks=2, classes=8, seed=1), ocp.StandardCheckpointHandler()
    first = trees(*new)
    with ocp.CheckpointManager(tmp_path, item_handlers=handler) as manager:
        manager.save(1, args=ocp.args.StandardSave(nnx.state(old)))
        manager.wait_until_finished()
        nnx_resume.resume(manager, 1, *new, rename={"blocks/0": "blocks/1"})

    for found, saved, fresh in zip(trees(*new), trees(*old), first, strict=True):
        head = jax.tree.map(
            lambda x, y: x.at[..., :5].set(y), fresh["head"], saved["head"]
        )
        blocks = {0: fresh["blocks"][0], 1: saved["blocks"][0]}
        chex.assert_trees_all_equal(found, saved | {"head": head, "blocks": blocks})
    assert new[0].dropout.rngs.key[...] == old[0].dropout.rngs.key[...]
    assert step_size(new[1].opt_state) == step_size(old[1].opt_state) > 0
    assert (new[1].step[...], new[1].opt_state[1].mini_step[...]) == (7, 1)
