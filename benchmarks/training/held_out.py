"""Validation loss on the tasks that were held out from the optimizer's design.

AdamW and Muon get a sweep of learning rates, and the others their defaults. Fine-tuning
has three seeds. Finished runs are kept in runs.jsonl, so the command resumes.
"""

import argparse
import statistics
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks import report
from benchmarks.training import plan
from benchmarks.training.runs import Runs
from testbed.tasks import held_out, held_out_fine_tuning
from testbed.trainer import PARTS, PLOTTED

TASKS = held_out.TASKS | held_out_fine_tuning.TASKS
# The label and the colour of each optimizer's curve.
LINES = {
    "AdamW": ("AdamW", "0.4"),
    "auto": ("auto_adagrad_norm", "C1"),
    "whiten": ("auto_adagrad_norm, whiten=True", "C0"),
    "Muon": ("Muon", "C2"),
    "Prodigy": ("Prodigy", "C4"),
}


class Result(NamedTuple):
    rate: float
    runs: int
    losses: list[float]  # The seeds' mean. The last is the final one.


def measure(runs: Runs, task: str, name: str) -> Result:
    """A sweep goes on until both neighbours of its best rate are no better."""
    run = plan.best_run(runs, task, name)
    curves = [runs.losses(run._replace(seed=x)) for x in plan.seeds(runs, task)]
    losses = np.mean(curves, 0).tolist()
    tried = [x for x in runs.known if x._replace(rate=run.rate, quick=False) == run]
    return Result(rate=run.rate, runs=len({x.rate for x in tried}), losses=losses)


def table(results: dict[str, dict[str, Result]]) -> str:
    """Each loss is relative to AdamW's."""

    def relative(task: str, name: str) -> float:
        return results[task][name].losses[-1] / results[task]["AdamW"].losses[-1]

    def cell(task: str, name: str) -> str:
        found = results[task][name]
        sweep = f"best of {found.runs} runs, at {found.rate:.1e}"
        return f"{relative(task, name):.3f} ({sweep if found.runs > 1 else 'one run'})"

    rows = [
        [task, f"{row['AdamW'].losses[-1]:.4g}", *(cell(task, name) for name in LINES)]
        for task, row in results.items()
    ]
    medians = (statistics.median(relative(t, name) for t in results) for name in LINES)
    rows.append(["median", "", *(f"{x:.3f}" for x in medians)])
    return report.table(["task", "AdamW's loss", *LINES], rows)


def plot(results: dict[str, Result]) -> Figure:
    """The language model's curves, each labelled with the runs that it took."""
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes, percent = figure.subplots(), np.arange(1, PARTS + 1) * 100 / PARTS
    for name in sorted(results, key=lambda name: -results[name].losses[-1]):
        (label, colour), found = LINES[name], results[name]
        tuning = f"best of {found.runs} runs" if found.runs > 1 else "one run"
        label = f"{label} ({tuning}): {found.losses[-1]:.3f}"
        axes.plot(percent, found.losses, color=colour, linewidth=2, label=label)
    axes.set(xlabel="training done, %", ylabel="validation loss, nats a byte")
    axes.set_title("A held-out language model: 1.1M weights, 10M tokens", loc="left")
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add, tasks = parser.add_argument, list(TASKS)
    add("--tasks", nargs="+", choices=tasks, default=tasks, help="default: all")
    add("--quick", action="store_true", help="a few steps a run")
    add("--output", type=Path, default=Path("out/held_out"))
    args = parser.parse_args()

    runs = Runs(args.output / "runs.jsonl", args.quick)
    results = {t: {name: measure(runs, t, name) for name in LINES} for t in args.tasks}
    runs.progress.close()
    print(table(results))
    if PLOTTED in results:
        plot(results[PLOTTED]).savefig(args.output / "held_out.png", dpi=110)
    report.save_json(args.output / "results.json", results)


if __name__ == "__main__":
    main()
