"""The encoder of the speech model Whisper tiny, by Radford and others."""

import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import unflatten_dict
from huggingface_hub import hf_hub_download
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import get_window

from testbed.pretrained import hub, layers
from testbed.pretrained.layers import dense, normalise

MODEL = "openai/whisper-tiny"
HEADS, WIDTH = 6, 384
SAMPLE_RATE, WINDOW, HOP = 16_000, 400, 160
# What Hugging Face's Transformers gives for the first frame of `check`'s sound.
KNOWN_FEATURES = 0.0330, 0.0573, 0.0149


def pretrained(frames: int) -> dict[str, Any]:
    """With the positions of a spectrogram of this many frames."""
    weights = {
        tuple(path): jnp.asarray(array)
        for (_, part, *path), array in hub.kernels(MODEL)
        if part == "encoder"
    }
    positions = "embed_positions", "weight"
    return unflatten_dict(weights | {positions: weights[positions][: frames // 2]})


def log_mel(sounds: np.ndarray) -> np.ndarray:
    """The spectrograms that the model was trained on: sound, frame and band."""
    settings = Path(hf_hub_download(MODEL, "preprocessor_config.json")).read_text()
    padded = np.pad(sounds, [(0, 0), (WINDOW // 2, WINDOW // 2)], "reflect")
    frames = sliding_window_view(padded, WINDOW, 1)[:, :-1:HOP]
    power = np.abs(np.fft.rfft(frames * get_window("hann", WINDOW))) ** 2
    bands = power @ np.transpose(json.loads(settings)["mel_filters"])
    logs = np.log10(np.maximum(bands, 1e-10))
    return np.float32(np.maximum(logs, logs.max((1, 2), keepdims=True) - 8) / 4 + 1)


def convolve(layer: Any, x: jax.Array, stride: int) -> jax.Array:
    padded = jnp.pad(x, [(0, 0), (1, 1), (0, 0)])
    windows = [padded[:, n : n + x.shape[1] : stride] for n in range(3)]
    return jax.nn.gelu(dense(layer, jnp.concatenate(windows, -1)), approximate=False)


def block(layer: Any, x: jax.Array) -> jax.Array:
    projections = [layer["self_attn"][f"{x}_proj"] for x in ("q", "k", "v", "out")]
    x += layers.attend(projections, normalise(layer["self_attn_layer_norm"], x), HEADS)
    hidden = normalise(layer["final_layer_norm"], x)
    return x + layers.mlp(layer["fc1"], layer["fc2"], hidden)


def features(weights: Any, spectrograms: jax.Array) -> jax.Array:
    """For every second frame."""
    x = convolve(weights["conv2"], convolve(weights["conv1"], spectrograms, 1), 2)
    x += weights["embed_positions"]["weight"]
    for number in range(len(weights["layers"])):
        x = block(weights["layers"][str(number)], x)
    return normalise(weights["layer_norm"], x)


def check() -> None:
    seconds = np.arange(30 * SAMPLE_RATE) / SAMPLE_RATE
    spectrograms = log_mel(np.sin(500 * seconds**2)[None] / 2)
    found = jax.jit(features)(pretrained(spectrograms.shape[1]), spectrograms)
    hub.check(MODEL, found[0, 0, :3], KNOWN_FEATURES, 1e-3)
