"""How the validation loss of `adagrad_norm` depends on η, b0 and granularity.

One seed, with warm-up and linear decay. It resumes where it was stopped.
"""

import argparse
from pathlib import Path

from benchmarks import report
from benchmarks.training.runs import Runs
from testbed import optimizers
from testbed.tasks.from_scratch import TASKS
from testbed.trainer import Run

NAMES = ["global", "leaf", "row", "coordinate", "AdamW"]
B0_VALUES = (1e-8, 1e-2, 1.0, 10.0, 100.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = ["mlp", "deep", "embeddings", "transformer"]
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=default)
    parser.add_argument("--quick", action="store_true", help="a few steps a run")
    parser.add_argument("--runs", type=Path, default=Path("out/choosing.jsonl"))
    args = parser.parse_args()

    runs, rate_rows, b0_rows = Runs(args.runs, args.quick), [], []
    for task in args.tasks:
        rates = {}
        for name in NAMES:
            guess = optimizers.parse(name).base.usual_rate
            rate = rates[name] = runs.sweep(Run(task, name, guess), [0]).rate
            losses = (runs.mean(Run(task, name, rate * k), [0]) for k in (0.1, 1, 10))
            rate_rows.append([task, name, f"{rate:.2g}", *map("{:.3f}".format, losses)])
        each = (Run(task, f"global, b0={b:g}", rates["global"]) for b in B0_VALUES)
        losses = (runs.mean(run, [0]) for run in each)
        b0_rows.append([task, *map("{:.3f}".format, losses)])
    runs.progress.close()
    header = ["task", "optimizer", "best η", "loss at η/10", "at η", "at 10η"]
    print(report.table(header, rate_rows), end="\n\n")
    print(report.table(["task", *(f"b0={b0:g}" for b0 in B0_VALUES)], b0_rows))


if __name__ == "__main__":
    main()
