"""What an optimizer has to know of a task."""

from typing import Any

import jax
from optax.contrib import MuonDimensionNumbers

from testbed.tasks.task import Task

# A sweep is local. Starting it near the best rate saves the slowest runs.
FIRST_RATES = {
    ("distilgpt2", "AdamW"): 3e-4,
    ("distilgpt2_long", "AdamW"): 1e-4,
    ("smollm2", "AdamW"): 1e-4,
    ("encoder", "AdamW"): 3e-4,
    ("width2048", "AdamW"): 3e-3,
    ("transformer128", "AdamW"): 3e-3,
    ("transformer256", "AdamW"): 3e-3,
    ("transformer256", "Muon"): 3e-3,
    ("language_model", "AdamW"): 3e-3,
    ("language_model", "Muon"): 3e-3,
    ("vision_transformer", "AdamW"): 3e-4,
    ("self_supervised", "AdamW"): 1e-4,
    ("vision", "AdamW"): 1e-2,
    ("t5_encoder", "AdamW"): 3e-3,
    ("sentence_encoder", "AdamW"): 3e-4,
    ("last_blocks", "AdamW"): 3e-4,
    ("adapters", "AdamW"): 1e-2,
    ("preferences", "AdamW"): 3e-4,
    **{
        (task, name): 3e-4
        for task in ("capitals", "speech", "source_code")
        for name in ("AdamW", "Muon")
    },
}


def options(
    optimizer: str, task: Task, weight_decay: Any, first_step_size: Any
) -> dict[str, Any]:
    """Keyword arguments for the optimizer. Either number may be None."""
    if optimizer == "Muon":
        params = jax.eval_shape(task.init, jax.random.key(0))
        decay = 0.0 if weight_decay is None else weight_decay
        return {
            "weight_decay": decay,
            "adam_weight_decay": decay,
            "muon_weight_dimension_numbers": _hidden_matrices(params, task.outputs),
            # Steps of AdamW's size, so that one rate serves both of its parts.
            "consistent_rms": 0.2,
        }
    given = {"weight_decay": weight_decay, "estim_lr0": first_step_size}
    return {name: value for name, value in given.items() if value is not None}


def _hidden_matrices(params: Any, outputs: int | None) -> Any:
    """Every kernel but the last layer's. Embeddings and vectors go to Adam."""

    def axes(path: jax.tree_util.KeyPath, p: jax.Array) -> Any:
        *_, layer, name = ["", *(getattr(key, "key", "") for key in path)]
        if name != "kernel" or p.shape[-1] == outputs:
            return None
        if layer in ("query", "key", "value"):
            return MuonDimensionNumbers(0, (1, 2))
        if layer.startswith("Dense"):  # An axis before these two holds the layers.
            return MuonDimensionNumbers(p.ndim - 2, p.ndim - 1)
        return MuonDimensionNumbers(tuple(range(p.ndim - 1)), p.ndim - 1)

    return jax.tree.map_with_path(axes, params)
