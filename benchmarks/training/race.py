"""Steps and seconds to reach tuned AdamW's final loss, on three transformers.

Each run has a schedule of its own length, in tenths of AdamW's, and Muon keeps the
rate of its sweep. Seconds are the steps times the time of a step, without compiling.
It shares the runs of `python -m benchmarks.training`.
"""

import argparse
import itertools
import time
from pathlib import Path

import jax

from benchmarks import report
from benchmarks.training import plan
from benchmarks.training.optimizers import FACTORIES
from benchmarks.training.runs import PARTS, Run, Runs, Trainer, load

TASKS = ["transformer", "transformer128", "transformer256"]


def shortest(runs: Runs, run: Run, target: float) -> Run | None:
    """The shortest run that reaches the target, searched from half the length."""

    def reaches(parts: int) -> bool:
        return runs.losses(run._replace(parts=parts))[-1] <= target

    parts = next(filter(reaches, range(PARTS // 2, PARTS + 1)), None)
    if parts is None:
        return None
    while parts > 1 and reaches(parts - 1):
        parts -= 1
    return run._replace(parts=parts)


def seconds_a_part(run: Run) -> float:
    trainer = Trainer(run.task, FACTORIES[run.optimizer])
    ends = []
    for part in itertools.islice(trainer.parts(run), 2):
        jax.block_until_ready(part)
        ends.append(time.perf_counter())
    return ends[1] - ends[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument(
        "--only", nargs="+", choices=FACTORIES, default=["whiten", "Muon"]
    )
    parser.add_argument("--runs", type=Path, default=Path("out/training/runs.jsonl"))
    args = parser.parse_args()

    runs, rows = Runs(args.runs, FACTORIES, quick=False), []
    for task in args.tasks:
        adamw = plan.best_run(runs, task, "AdamW")
        for name in ["AdamW", *args.only]:
            full = plan.best_run(runs, task, name)
            target = runs.losses(adamw)[-1]
            run = adamw if name == "AdamW" else shortest(runs, full, target)
            if run is None:
                rows.append([task, name, "not reached", ""])
                continue
            steps = load(task).steps * run.parts // PARTS
            rows.append([task, name, steps, f"{run.parts * seconds_a_part(full):.1f}"])
    runs.progress.close()
    print(report.table(["task", "optimizer", "steps", "seconds"], rows))


if __name__ == "__main__":
    main()
