"""Fine-tunes distilgpt2 on a text file, with no learning rate to choose.

The first run downloads the model (350 MB) from Hugging Face.
"""

import argparse
import contextlib
import ctypes
import functools
import json
import sys
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn
from flax import serialization
from flax.traverse_util import unflatten_dict
from huggingface_hub import hf_hub_download
from safetensors import safe_open
from tokenizers import CompiledTokenizer, Tokenizer
from tqdm import trange

import adanorm_optax

MODEL = "distilbert/distilgpt2"
WORDS, POSITIONS, WIDTH, HEADS, LAYERS = 50257, 1024, 768, 12, 6
MOST_HELD_OUT_WINDOWS = 16

LayerNorm = functools.partial(nn.LayerNorm, epsilon=1e-5)


class Block(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        mixed = nn.Dense(3 * WIDTH, name="attn_c_attn")(LayerNorm(name="ln_1")(x))
        heads = jnp.split(mixed.reshape(*x.shape[:2], 3 * HEADS, -1), 3, axis=2)
        attended = jax.nn.dot_product_attention(*heads, is_causal=True)
        x += nn.Dense(WIDTH, name="attn_c_proj")(attended.reshape(x.shape))
        hidden = nn.Dense(4 * WIDTH, name="mlp_c_fc")(LayerNorm(name="ln_2")(x))
        return x + nn.Dense(WIDTH, name="mlp_c_proj")(nn.gelu(hidden))


class GPT2(nn.Module):
    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        words = nn.Embed(WORDS, WIDTH, name="wte")
        positions = nn.Embed(POSITIONS, WIDTH, name="wpe")
        x = words(tokens) + positions(jnp.arange(tokens.shape[1]))
        for layer in range(LAYERS):
            x = Block(name=f"h_{layer}")(x)
        return words.attend(LayerNorm(name="ln_f")(x))


def download(name: str) -> str:
    """The path of one of the model's files, which is cached after the first time."""
    try:
        return hf_hub_download(MODEL, name)
    except Exception as error:  # The hub and its HTTP client share no base class.
        sys.exit(
            f"Cannot download {name} of {MODEL} from Hugging Face: {error}\n"
            "Check the connection, any proxy, and that HF_HUB_OFFLINE is not set."
        )


def load_pretrained(dtype: str = "float32") -> Any:
    """The published weights, under Flax's names."""
    params = {}
    path = download("model.safetensors")
    with safe_open(path, "numpy") as file:
        keys = list(file.keys())
    for key in keys:
        *names, kind = key.removeprefix("transformer.").split(".")
        if names[-1] in ("attn", "lm_head"):  # A stored mask; a tied copy.
            continue
        if kind == "weight":
            kind = {"w": "embedding", "l": "scale", "c": "kernel"}[names[-1][0]]
        modules = filter(None, ("_".join(names[:2]), "_".join(names[2:])))
        # Opened anew for each array, or the whole file would stay in memory.
        with safe_open(path, "numpy") as file:
            array = file.get_tensor(key).astype(jnp.dtype(dtype), copy=False)
        params["params", *modules, kind] = jax.device_put(array)
    return unflatten_dict(params)


def load_tokenizer() -> CompiledTokenizer:
    return Tokenizer.from_file(download("tokenizer.json")).compile()


def loss_fn(params: Any, batch: Any) -> jax.Array:
    logits = GPT2().apply(params, batch[0]).astype(jnp.float32)
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def default_text() -> str:
    """The language reference that ships with Python, each paragraph once."""
    paragraphs = (p for topic in topics.values() for p in topic.split("\n\n"))
    return "\n\n".join(dict.fromkeys(paragraphs))


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, without a byte-order mark and with plain line endings."""
    remedy = "Name its encoding, as in --encoding cp1252 for Western text from Windows."
    try:
        text = path.read_text(encoding or json.detect_encoding(path.read_bytes()))
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not {error.encoding}. {remedy}") from error
    if "\0" in text:
        raise ValueError(f"{path} has NUL characters, so it may be no text. {remedy}")
    if not text.strip():
        raise ValueError(f"{path} is empty. Pass a file with some text in it.")
    return text.removeprefix("\ufeff")


def split_windows(tokens: list[int], length: int) -> tuple[np.ndarray, np.ndarray]:
    """Training and held-out windows. The text's last tenth is held out."""
    length = min(length, len(tokens) // 10 - 1)  # A short text gets short windows.
    if length < 1:
        raise ValueError(f"it has only {len(tokens)} tokens. Pass a longer text.")
    training, held_out = (
        np.lib.stride_tricks.sliding_window_view(part, length + 1)
        for part in np.split(np.array(tokens), [len(tokens) * 9 // 10])
    )
    stride = max(length, -(-len(held_out) // MOST_HELD_OUT_WINDOWS))
    return training, held_out[::stride]


def held_out_loss(params: Any, windows: np.ndarray) -> float:
    evaluate = jax.jit(loss_fn)
    return np.mean([evaluate(params, (w[None, :-1], w[None, 1:])) for w in windows])


def make_optimizer(args: argparse.Namespace) -> optax.GradientTransformation:
    warm_up = args.steps // 10
    schedule = optax.join_schedules(
        [
            optax.linear_schedule(1 / (warm_up + 1), 1.0, warm_up),
            optax.linear_schedule(1.0, 0.0, args.steps - warm_up),
        ],
        [warm_up],
    )
    optimizer = adanorm_optax.auto_adagrad_norm(schedule, whiten=args.whiten)
    if args.adamw is not None:
        optimizer = optax.adamw(lambda count: args.adamw * schedule(count))
    if args.bfloat16:
        optimizer = optax.chain(
            optimizer, adanorm_optax.round_stochastically(args.seed)
        )

    return optimizer


def compile_training(windows: np.ndarray, args: argparse.Namespace) -> tuple[Any, Any]:
    """`init` and the step, made before the weights take up any memory."""
    optimizer, batch = make_optimizer(args), windows[[0] * args.batch_size]
    dtype = "bfloat16" if args.bfloat16 else "float32"

    # One donated step, and no clipping, so that XLA can update each array in place
    # as soon as its gradient exists.
    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params: Any, state: Any, batch: jax.Array) -> tuple[Any, Any, jax.Array]:
        pair = batch[:, :-1], batch[:, 1:]
        loss, gradients = jax.value_and_grad(loss_fn)(params, pair)
        updates, state = optimizer.update(gradients, state, params)
        return optax.apply_updates(params, updates), state, loss

    model = GPT2().init
    params = jax.eval_shape(
        lambda: optax.tree.cast(model(jax.random.key(0), batch[:, 1:]), dtype)
    )
    init = jax.jit(optimizer.init).lower(params).compile()
    compiled = step.lower(
        params, jax.eval_shape(optimizer.init, params), batch
    ).compile()
    if plan := compiled.memory_analysis():
        size = plan.argument_size_in_bytes + plan.temp_size_in_bytes
        print(f"Weights, state and temporaries: {size / 1e9:.2f} GB")
    # Linux's allocator would keep the hundreds of megabytes that compiling freed.
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    return init, compiled


def train(
    params: Any, windows: np.ndarray, args: argparse.Namespace, compiled: Any = None
) -> Any:
    init, step = compiled or compile_training(windows, args)
    state, rng = init(params), np.random.default_rng(args.seed)
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(state))
    print(f"Optimizer state: {size / 1e6:.1f} MB")
    for _ in (progress := trange(args.steps, desc="training")):
        batch = windows[rng.integers(len(windows), size=args.batch_size)]
        params, state, loss = step(params, state, batch)
        progress.set_postfix(loss=f"{loss:.3f}", refresh=False)
    return params


def peak_memory() -> str:
    """The accelerator's peak if there is one, or else this process's."""
    if stats := jax.local_devices()[0].memory_stats():
        return f"{stats['peak_bytes_in_use'] / 1e9:.2f} GB"
    try:
        import resource
    except ImportError:  # Windows has none.
        return "not measured on this system"
    unit = 1 if sys.platform == "darwin" else 1024
    return f"{unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9:.2f} GB"


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("text", nargs="?", type=Path, help="UTF-8 or UTF-16 (default: Python's manual)")
    add("--encoding", help="of the text, such as cp1252 (default: detected)")
    add("--steps", type=int, default=60, help="training steps (default: 60)")
    add("--batch-size", type=int, default=2, help="windows a step (default: 2)")
    add("--length", type=int, default=64, help="tokens a window (default: 64)")
    add("--seed", type=int, default=0, help="for the batches (default: 0)")
    add("--whiten", action="store_true", help="whiten the gradients")
    add("--bfloat16", action="store_true", help="keep the weights in 16 bits")
    add("--adamw", type=float, metavar="RATE", help="use AdamW instead, to compare")
    add("--save", type=Path, metavar="FILE", help="write the weights as Flax msgpack")
    return parser


def main() -> None:
    args = (parser := make_parser()).parse_args()
    if min(args.steps, args.batch_size, args.length, args.seed + 1) < 1:
        parser.error("--seed must be at least 0, and the other counts at least 1")
    if args.length > POSITIONS:
        parser.error(f"--length must be at most {POSITIONS}, the model's context")
    if args.adamw is not None and not 0 < args.adamw < np.inf:
        parser.error("--adamw must be a positive number, such as 1e-4")
    if args.adamw is not None and args.whiten:
        parser.error("--whiten is not an option of AdamW, so pass only one of them")
    if args.save and (args.save.exists() or not args.save.parent.is_dir()):
        parser.error("--save must name a new file in a directory that exists")
    try:
        text = read_text(args.text, args.encoding) if args.text else default_text()
    except LookupError:
        parser.error(f"--encoding {args.encoding} is unknown. Try cp1252 or utf-32")
    except (OSError, ValueError) as error:
        parser.error(f"cannot train on the text: {error}")
    tokens = load_tokenizer().encode(text).ids
    try:
        training, held_out = split_windows(tokens, args.length)
    except ValueError as error:
        parser.error(f"cannot train on the text: {error}")

    compiled = compile_training(training, args)
    params = load_pretrained("bfloat16" if args.bfloat16 else "float32")
    print(f"Held-out loss before: {held_out_loss(params, held_out):.3f}")
    params = train(params, training, args, compiled)
    print(f"Held-out loss after: {held_out_loss(params, held_out):.3f}")
    print(f"Peak memory: {peak_memory()}")
    if args.save:
        args.save.write_bytes(serialization.to_bytes(params))


if __name__ == "__main__":
    main()
