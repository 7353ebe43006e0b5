"""What the remedies of docs/troubleshooting.md do, each on a task that needs one.

A figure is the validation loss relative to tuned AdamW's, as a mean of three seeds. It
resumes where it was stopped.
"""

import argparse
from pathlib import Path

from benchmarks import report
from benchmarks.training.runs import Runs
from testbed.trainer import Run

SEEDS = [0, 1, 2]
# Each task, with what all its optimizers are wrapped in.
TRIALS = {
    "contrastive": "",
    "overfitted": "",
    "deep": "",
    "noiseless": "",
    "diffusion": ", averaged",
}
# Each optimizer, with the peaks of its learning rate.
REMEDIES = {
    "auto": [1.0, 0.3, 3.0],
    "whiten": [1.0, 3.0, 10.0],
    "auto, momentum": [1.0],
    "auto, weight_decay=1": [1.0],
}


def column(runs: Runs, task: str) -> list[str]:
    wrapper = TRIALS[task]
    adamw = runs.mean(runs.sweep(Run(task, f"AdamW{wrapper}", 1e-2), SEEDS), SEEDS)
    return [
        f"{runs.mean(Run(task, name + wrapper, peak), SEEDS) / adamw:.3f}"
        for name, peaks in REMEDIES.items()
        for peak in peaks
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TRIALS, default=list(TRIALS))
    parser.add_argument("--quick", action="store_true", help="a few steps a run")
    parser.add_argument("--runs", type=Path, default=Path("out/remedies.jsonl"))
    args = parser.parse_args()

    runs = Runs(args.runs, args.quick)
    columns = [column(runs, task) for task in args.only]
    runs.progress.close()
    labels = [f"{name}; peak {x:g}" for name, xs in REMEDIES.items() for x in xs]
    print(report.table(["optimizer", *args.only], zip(labels, *columns, strict=True)))


if __name__ == "__main__":
    main()
