"""Validation loss on real data, as a ratio to that of tuned AdamW.

Every optimizer gets the same steps, batches and schedule. Finished runs are kept
in runs.jsonl, so the command resumes; delete that file after changing the code.
"""

import argparse
from pathlib import Path

from benchmarks import report
from benchmarks.training import summary
from benchmarks.training.optimizers import FACTORIES, OTHER_STARTS, SWEPT
from benchmarks.training.runs import Runs
from benchmarks.training.tasks import TASKS

# A label, then the optimizer, its multiplier and whether it gets the schedule.
UNTUNED = {name: (name, 1.0, True) for name in FACTORIES if name not in SWEPT}
MISUSED = {
    f"{name}, {label}": (name, *setting)
    for name in ("auto", "auto, momentum")
    for label, setting in {
        "no schedule": (1.0, False),
        "× 3": (3.0, True),
        "÷ 3": (1 / 3, True),
    }.items()
}


def measure(runs: Runs, task: str) -> summary.Results:
    # A run of distilgpt2 takes minutes.
    costly = task == "distilgpt2"
    seeds = [0] if costly or runs.quick else [0, 1, 2]
    results = {}
    for name in ["AdamW"] if costly else SWEPT:
        guess = OTHER_STARTS.get((task, name), SWEPT[name])
        results[name] = summary.Result(*runs.sweep(task, name, guess, seeds))
    # Sorted, so that each optimizer compiles once.
    for label, (name, rate, scheduled) in sorted((UNTUNED | MISUSED).items()):
        loss = runs.mean(task, name, rate, seeds, scheduled)
        results[label] = summary.Result(rate, loss)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, help="default: all")
    parser.add_argument(
        "--quick", action="store_true", help="a few steps, one seed and one task"
    )
    parser.add_argument("--output", type=Path, default=Path("out/training"))
    args = parser.parse_args()

    runs = Runs(args.output / "runs.jsonl", FACTORIES, args.quick)
    tasks = args.tasks or (["diabetes"] if args.quick else TASKS)
    results = {task: measure(runs, task) for task in tasks}
    runs.progress.close()

    print(summary.ratio_table(results, [*SWEPT, *UNTUNED]), end="\n\n")
    print(summary.ratio_table(results, list(MISUSED)), end="\n\n")
    print(summary.sweep_table(results, list(SWEPT)))
    summary.plot(results).savefig(args.output / "quality.png", dpi=110)
    record = {t: {k: r._asdict() for k, r in row.items()} for t, row in results.items()}
    report.save_json(args.output / "results.json", record)


if __name__ == "__main__":
    main()
