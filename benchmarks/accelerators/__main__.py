"""What a training step would cost on a TPU or GPU, by its own compiler's estimate.

It needs no device, and runs nothing. With several chips, each array is split along its
longest axis. Memory is that of each chip: weights, state, temporaries, and the batch or
the given gradient.
"""

import argparse
import re
import sys
from pathlib import Path

import jax

from benchmarks import report
from benchmarks.accelerators import chips, models
from benchmarks.accelerators.models import Model, Size
from benchmarks.accelerators.plans import Plan, plan
from testbed import optimizers

NAMES = ["SGD", "Adafactor", "AdamW", "adagrad_norm", "auto", "whiten"]
LLAMA = Size(layers=8, width=2048, hidden=5632, words=32000, tokens=512, unrolled=False)
SMALL = LLAMA._replace(layers=6, width=512, words=12288)
MODELS = {
    "llama": (models.llama, LLAMA),
    "7b": (models.llama, LLAMA._replace(layers=32, width=4096, hidden=11008)),
    "deep": (models.deep, LLAMA._replace(layers=12, width=4096, tokens=256)),
    "transformer": (models.transformer, SMALL),
    "resnet": (models.resnet, LLAMA),
}
HEADER = [
    "optimizer",
    "GiB",
    "fits",
    "memory / weights",
    "temporaries / weights",
    "cycles",
    "/ AdamW's",
    "kernels an array",
    "collectives",
    "compile s",
]


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--topology", default="v5e", help="v5e, v6e, v5p or h100; or as in v5e:2x2")
    add("--model", choices=MODELS, default="llama")
    for name in ("layers", "width", "hidden", "words", "tokens"):
        add(f"--{name}", type=positive, help="in place of the model's own")
    add("--unrolled", action="store_true", help="separate layers, in place of `scan`")
    add("--dtype", choices=["float32", "bfloat16"], default="float32")
    add("--rounded", action="store_true", help="add `round_stochastically`")
    add("--optimizer-only", action="store_true", help="take the gradient as given")
    add("--only", nargs="+", type=optimizers.checked_name, default=NAMES)
    add("--programs", type=Path, help="a folder for the compiled programs' text")
    return parser


def chosen_model(args: argparse.Namespace) -> Model:
    build, size = MODELS[args.model]
    size = size._replace(**{x: n for x in Size._fields if (n := getattr(args, x))})
    if build is models.llama and size.width % models.HEAD_WIDTH:
        raise ValueError(
            f"--width is {size.width}, which is no whole number of heads. Pass a "
            f"multiple of {models.HEAD_WIDTH}."
        )
    model = build(size)
    params = jax.tree.map(lambda x: x.update(dtype=args.dtype), model.params)
    return (
        Model(params=params) if args.optimizer_only else model._replace(params=params)
    )


def cells(found: Plan, adamw: Plan | None, arrays: int, memory: int) -> list[str]:
    is_compared = found.cycles and adamw and adamw.cycles
    return [
        f"{found.total_bytes / chips.GIB:.2f}",
        "yes" if found.total_bytes <= memory else "no",
        f"{found.total_bytes / found.weight_bytes:.2f}",
        f"{found.temporary_bytes / found.weight_bytes:.3f}",
        f"{found.cycles:.3g}" if found.cycles else "unknown",
        f"{found.cycles / adamw.cycles:.2f}" if is_compared else "",
        f"{found.kernels / arrays:.1f}",
        str(found.collectives),
        f"{found.compile_seconds:.1f}",
    ]


def refusal_cells(error: Exception) -> list[str]:
    """A TPU's compiler gives no plan for a step that does not fit."""
    used = re.search(r"([\d.]+)G\b", str(error))
    return [used[1] if used else "unknown", "no", *[""] * (len(HEADER) - 3)]


def main() -> None:
    parser = make_parser()
    args = parser.parse_args()
    try:
        topology, model = chips.Topology.parse(args.topology), chosen_model(args)
        mesh = topology.mesh()
    except (ValueError, chips.MissingCompilerError) as error:
        parser.error(str(error))

    plans, rows = {}, {}
    for name in args.only:
        print(f"Compiling {name}.", file=sys.stderr)
        optimizer = optimizers.build(f"{name}, rounded" if args.rounded else name)
        try:
            plans[name] = plan(optimizer, model, mesh)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            rows[name] = refusal_cells(error)

    arrays, memory = jax.tree.leaves(model.params), chips.MEMORY[topology.chip]
    for name, found in plans.items():
        rows[name] = cells(found, plans.get("AdamW"), len(arrays), memory)
        if args.programs:
            args.programs.mkdir(parents=True, exist_ok=True)
            (args.programs / f"{name}.txt").write_text(found.text, "utf-8")
    print(
        f"{'A whole' if model.loss else 'An optimizer'} step for "
        f"{sum(x.size for x in arrays):,} {args.dtype} weights on {args.topology}, "
        f"with JAX {jax.__version__}. These are the compiler's estimates, not timings."
    )
    print(report.table(HEADER, ([name, *rows[name]] for name in args.only)))


if __name__ == "__main__":
    main()
