"""Validation loss on eight quick fine-tuning tasks, relative to tuned AdamW's.

AdamW's sweep goes on until both neighbours of its best rate are no better. Finished
runs are kept in runs.jsonl, so the command resumes.
"""

import argparse
import statistics
from pathlib import Path
from typing import NamedTuple

from benchmarks import report
from benchmarks.training.runs import Runs
from testbed import optimizers, settings
from testbed.tasks.fine_tuning import QUICK
from testbed.trainer import Run

SEEDS = 0, 1, 2
TASKS = [task.__name__ for task in QUICK]


class Result(NamedTuple):
    step_size: float  # AdamW's best rate, or ours at the end, before the schedule.
    losses: list[float]  # For each seed.


def measure(runs: Runs, task: str, name: str) -> Result:
    run, seeds = Run(task, name), SEEDS[:1] if runs.quick else SEEDS
    if optimizers.parse(name).base.is_swept:
        guess = settings.FIRST_RATES.get((task, "AdamW"), 1e-3)
        run = runs.sweep(run._replace(rate=guess), seeds)
    outcomes = [runs.outcome(run._replace(seed=seed)) for seed in seeds]
    sizes = [x.step_sizes[-1] if x.step_sizes else run.rate for x in outcomes]
    return Result(
        step_size=statistics.median(sizes), losses=[x.losses[-1] for x in outcomes]
    )


def table(results: dict[str, dict[str, Result]], names: list[str]) -> str:
    """The mean of the seeds, then their range and the step size."""

    def ratios(task: str, name: str) -> list[float]:
        adamw = statistics.fmean(results[task]["AdamW"].losses)
        return [loss / adamw for loss in results[task][name].losses]

    def cell(task: str, name: str) -> str:
        found, size = ratios(task, name), results[task][name].step_size
        spread = f"{min(found):.2f} to {max(found):.2f}"
        return f"{statistics.fmean(found):.3f} ({spread}; {size:.1e})"

    rows = [
        [task, f"{statistics.fmean(row['AdamW'].losses):.3g}"]
        + [cell(task, name) for name in names]
        for task, row in results.items()
    ]
    medians = (
        statistics.median(statistics.fmean(ratios(task, name)) for task in results)
        for name in names
    )
    rows.append(["median", "", *(f"{x:.3f}" for x in medians)])
    return report.table(["task", "AdamW's loss", *names], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--tasks", nargs="+", choices=TASKS, default=TASKS, help="default: all")
    add("--only", nargs="+", type=optimizers.checked_name, default=["auto", "whiten"])
    add("--quick", action="store_true", help="a few steps, and one seed")
    add("--output", type=Path, default=Path("out/fine_tuning"))
    args = parser.parse_args()

    runs, names = Runs(args.output / "runs.jsonl", args.quick), ["AdamW", *args.only]
    results = {t: {name: measure(runs, t, name) for name in names} for t in args.tasks}
    runs.progress.close()
    print(table(results, names))
    report.save_json(args.output / "results.json", results)


if __name__ == "__main__":
    main()
