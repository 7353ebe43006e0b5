"""Tunix's `PeftTrainer` on a 2 × 2 mesh, with gradient accumulation and a restart.

A small Llama learns the bytes of Python's reference from scratch.
"""

import tempfile
from collections.abc import Iterator
from pydoc_data.topics import topics

import jax
import numpy as np
import optax
from flax import nnx
from tunix.models.llama3.model import Llama3, ModelConfig
from tunix.sft import peft_trainer

from testbed import optimizers

ADAMW_RATES = 3e-3, 1e-2, 3e-2
BATCH, LENGTH, ACCUMULATED = 8, 33, 2
MODEL = ModelConfig(
    num_layers=2,
    vocab_size=128,
    embed_dim=32,
    hidden_dim=64,
    num_heads=4,
    head_dim=8,
    num_kv_heads=2,
    rope_theta=10_000,
    norm_eps=1e-5,
)


def windows(count: int, rows: int, held_out: bool = False) -> list[dict]:
    text = np.frombuffer("".join(topics.values()).encode("ascii", "ignore"), np.uint8)
    text = np.split(text, [len(text) * 9 // 10])[held_out]
    places = np.random.default_rng(0).integers(len(text) - LENGTH, size=(count, rows))
    return [{"tokens": np.int32(text[p[:, None] + np.arange(LENGTH)])} for p in places]


def loss(model: Llama3, tokens: jax.Array) -> jax.Array:
    rows, length = tokens[:, 1:].shape
    positions = np.broadcast_to(np.arange(length), (rows, length))
    causal = np.broadcast_to(np.tri(length, dtype=bool), (rows, length, length))
    logits, _ = model(tokens[:, :-1], positions, None, causal)
    return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean()


def train(name: str, peak: float, steps: int) -> float:
    """The validation loss. Halfway, a new model and trainer open the checkpoint."""
    schedule = optax.warmup_cosine_decay_schedule(0, peak, steps // 10, steps)
    mesh = jax.sharding.Mesh(np.reshape(jax.devices()[:4], (2, 2)), ("fsdp", "tp"))
    with tempfile.TemporaryDirectory() as directory, jax.set_mesh(mesh):
        for stop in (steps // 2, steps):
            model = Llama3(MODEL, rngs=nnx.Rngs(0))
            config = peft_trainer.TrainingConfig(
                eval_every_n_steps=steps,
                max_steps=stop,
                gradient_accumulation_steps=ACCUMULATED,
                checkpoint_root_directory=directory,
                pbar_description=None,
            )
            optimizer = optimizers.build(name, schedule)
            trainer = peft_trainer.PeftTrainer(model, optimizer, config)
            assert trainer.train_steps == stop - steps // 2, "It did not resume."
            trainer.with_loss_fn(loss).train(windows(ACCUMULATED * steps, BATCH))
        return float(nnx.jit(loss)(model, **windows(1, 512, held_out=True)[0]))


def rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as programs:  # A restart compiles nothing.
        jax.config.update("jax_compilation_cache_dir", programs)
        for steps in (60, 300):
            adamw = np.nanmin([train("AdamW", r, steps) for r in ADAMW_RATES])
            ratios = (f"{train(x, 1.0, steps) / adamw:.3f}" for x in ("auto", "whiten"))
            yield [f"tunix, {steps} updates", *ratios]
