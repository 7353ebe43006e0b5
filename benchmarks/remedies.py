"""What the remedies of docs/troubleshooting.md do, each on a task that needs one.

A figure is the validation loss relative to tuned AdamW's, as a mean of three seeds. It
resumes where it was stopped.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import NamedTuple

import optax

from benchmarks import report
from benchmarks.training import optimizers
from benchmarks.training.optimizers import FROM_SCRATCH, averaged
from benchmarks.training.runs import Run, Runs

SEEDS = [0, 1, 2]
advised = partial(optimizers.auto, initial_step=FROM_SCRATCH)
RECIPES = {
    "AdamW": optimizers.factory(optax.adamw),
    "defaults": optimizers.auto(),
    "initial_step": advised(),
    "momentum": advised(momentum=0.9),
    "whiten": advised(whiten=True),
    "both": advised(whiten=True, momentum=0.9),
    "weight decay": advised(weight_decay=1.0),
}
FACTORIES = RECIPES | {f"averaged {n}": averaged(make) for n, make in RECIPES.items()}


class Trial(NamedTuple):
    task: str
    prefix: str = ""
    scheduled: bool = True


TRIALS = {
    "contrastive": Trial("contrastive"),
    "overfitted": Trial("overfitted"),
    "deep": Trial("deep"),
    "noiseless": Trial("noiseless"),
    "diffusion": Trial("diffusion", prefix="averaged ", scheduled=False),
}


def row(runs: Runs, trial: Trial) -> dict[str, float]:
    def run(name: str, rate: float = 1.0) -> Run:
        return Run(trial.task, trial.prefix + name, rate, scheduled=trial.scheduled)

    tried = {name: run(name) for name in RECIPES if name != "AdamW"}
    tried |= {f"peak {peak}": run("initial_step", peak) for peak in (0.3, 3.0)}
    tried |= {f"whiten, peak {peak}": run("whiten", peak) for peak in (3.0, 10.0)}
    adamw = runs.mean(runs.sweep(run("AdamW", 1e-2), SEEDS), SEEDS)
    return {name: runs.mean(x, SEEDS) / adamw for name, x in tried.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TRIALS, default=list(TRIALS))
    parser.add_argument("--quick", action="store_true", help="a few steps a run")
    parser.add_argument("--runs", type=Path, default=Path("out/remedies.jsonl"))
    args = parser.parse_args()

    runs = Runs(args.runs, FACTORIES, args.quick)
    rows = {name: row(runs, TRIALS[name]) for name in args.only}
    runs.progress.close()
    cells = ([name, *(f"{x:.3f}" for x in r.values())] for name, r in rows.items())
    print(report.table(["task", *rows[args.only[0]]], cells))


if __name__ == "__main__":
    main()
