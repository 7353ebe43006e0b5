"""Files from Hugging Face, which are cached after the first download."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from huggingface_hub import hf_hub_download
from safetensors import safe_open
from tokenizers import Tokenizer

SENTENCE = "The capital of France is Paris, on the river Seine."


def arrays(model: str) -> Iterator[tuple[list[str], np.ndarray]]:
    """Each array, with the parts of its name."""
    path = hf_hub_download(model, "model.safetensors")
    with safe_open(path, "numpy") as file:
        names = list(file.keys())
    for name in names:
        # Opened anew for each array, or the whole file would stay in memory.
        with safe_open(path, "numpy") as file:
            yield name.split("."), file.get_tensor(name)


def kernels(model: str) -> Iterator[tuple[list[str], np.ndarray]]:
    """As `arrays`, with PyTorch's dense and convolution weights as matrices."""
    for path, array in arrays(model):
        if path[-1] == "weight" and array.ndim > 1 and "embed" not in path[-2]:
            path[-1] = "kernel"
            array = np.moveaxis(array, (0, 1), (-1, -2)).reshape(-1, len(array))
        yield path, array


def tokenizer(model: str) -> Any:
    return Tokenizer.from_file(hf_hub_download(model, "tokenizer.json")).compile()


def check(model: str, found: Any, known: Any, tolerance: float) -> None:
    """Stops a benchmark of a model that was built wrongly."""
    if not np.allclose(found, known, rtol=0, atol=tolerance):
        raise RuntimeError(f"{model} gives {found}, where it is known to give {known}.")


def check_language_model(
    model: str, loss: Callable, weights: Any, known_loss: float
) -> None:
    """`known_loss` is what Hugging Face's Transformers gives on `SENTENCE`."""
    tokens = np.array([tokenizer(model).encode(SENTENCE).ids])
    found = jax.jit(loss)(weights, (tokens[:, :-1], tokens[:, 1:]))
    check(model, found, known_loss, 2e-3)
