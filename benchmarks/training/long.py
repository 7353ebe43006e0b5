"""Runs of 10,000 to 100,000 steps: the validation loss, and how the weights grow.

Each figure is the median of three seeds. AdamW has its best rate, and the same weight
decay. Growth is the weights' norm over the one they started with. The command resumes.
"""

import argparse
import itertools
import statistics
from pathlib import Path
from typing import NamedTuple

from benchmarks import report
from benchmarks.training import plan
from benchmarks.training.runs import Runs
from testbed.tasks.long_runs import TASKS
from testbed.trainer import Medians, Run

SEEDS = [0, 1, 2]
OPTIMIZERS = ["AdamW", *plan.OURS]
# A sweep is local, and a model that overfits has a second best rate that stops early.
FIRST_RATES = [3e-3, 1e-4]
# Their runs take longest, so one seed finds AdamW's rate.
SWEPT_BY_ONE_SEED = ["two_blocks", "fitted_mnist"]


class Setting(NamedTuple):
    scheduled: bool
    weight_decay: float


SETTINGS = list(
    itertools.starmap(Setting, itertools.product([True, False], [0.0, 0.1]))
)


def medians(runs: Runs, task: str, optimizer: str, setting: Setting) -> Medians:
    run = Run(task, optimizer, **setting._asdict())
    if optimizer == "AdamW":
        seeds = SEEDS[:1] if task in SWEPT_BY_ONE_SEED else SEEDS
        best = {
            runs.sweep(run._replace(rate=rate), seeds, statistics.median)
            for rate in FIRST_RATES
        }
        return min((of_all_seeds(runs, x) for x in best), key=lambda x: x.loss)
    return of_all_seeds(runs, run)


def of_all_seeds(runs: Runs, run: Run) -> Medians:
    return Medians.of([runs.outcome(run._replace(seed=seed)) for seed in SEEDS])


def cell(found: Medians, relative_to: float = 1.0) -> str:
    probe = "" if found.probe is None else f", probe {found.probe:.2g}"
    return f"{found.loss / relative_to:.3f} (× {found.growth:.2g}{probe})"


def rows(runs: Runs, task: str) -> list[list[str]]:
    # Only the latest trainer is kept, so each serves all settings in one go.
    columns = [[medians(runs, task, name, x) for x in SETTINGS] for name in OPTIMIZERS]
    return [
        [
            task,
            "cosine" if setting.scheduled else "constant",
            f"{setting.weight_decay:g}",
            cell(adamw),
            *(cell(found, relative_to=adamw.loss) for found in ours),
        ]
        for setting, adamw, *ours in zip(SETTINGS, *columns, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    add("--quick", action="store_true", help="a few steps a run")
    add("--runs", type=Path, default=Path("out/training/runs.jsonl"))
    args = parser.parse_args()

    runs = Runs(args.runs, args.quick)
    cells = [row for task in args.tasks for row in rows(runs, task)]
    runs.progress.close()
    ours = (f"{name}: loss / AdamW's" for name in plan.OURS)
    header = ["task", "rate", "weight decay", "AdamW: loss (growth)", *ours]
    print(report.table(header, cells))


if __name__ == "__main__":
    main()
