"""Validation loss on real data, as a ratio to that of tuned AdamW.

Every optimizer gets the same steps, batches and schedule. Finished runs are kept
in runs.jsonl, so the command resumes. A change to the package makes its own runs anew.
"""

import argparse
from pathlib import Path

from benchmarks import report
from benchmarks.training import plan, summary
from benchmarks.training.runs import Runs
from testbed.trainer import Run

NARROW_TASKS = ["long", "distilgpt2"]


def narrow_row(runs: Runs, task: str) -> list[str]:
    """The loss with bfloat16 weights over that with float32 weights."""
    seeds = plan.seeds(runs, task)
    wide = runs.mean(Run(task, "auto"), seeds)
    narrow = (Run(task, n, dtype="bfloat16") for n in ("auto", "auto, rounded"))
    return [task, *(f"{runs.mean(run, seeds) / wide:.3f}" for run in narrow)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--tasks", nargs="+", choices=plan.TASKS, help="default: all")
    add("--quick", action="store_true", help="a few steps, one seed and one task")
    add("--output", type=Path, default=Path("out/training"))
    args = parser.parse_args()

    runs = Runs(args.output / "runs.jsonl", args.quick)
    tasks = args.tasks or (["variational"] if args.quick else plan.TASKS)
    results = plan.measure(runs, plan.TABLES, tasks)
    narrow = [narrow_row(runs, task) for task in NARROW_TASKS if task in tasks]
    runs.progress.close()

    for title, rows in results.items():
        if rows:
            print(summary.ratio_table(title, rows), end="\n\n")
    print(summary.step_size_table(results["fine-tuning"]), end="\n\n")
    print(report.table(["bfloat16 / float32", "nearest", "stochastic"], narrow))
    report.save_json(args.output / "results.json", results)


if __name__ == "__main__":
    main()
