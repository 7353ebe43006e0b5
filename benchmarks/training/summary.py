"""The tables and the plot of the training benchmark."""

import statistics
from collections.abc import Callable, Iterable

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks import report
from benchmarks.step_cost import tree_bytes
from benchmarks.training import plan
from benchmarks.training.optimizers import FACTORIES
from benchmarks.training.runs import PARTS, PLOTTED, Runs, load
from benchmarks.training.tasks import BLIND, PRETRAINED

LINES = {
    "AdamW": ("AdamW", "0.45"),
    "auto": ("auto_adagrad_norm()", "C1"),
    "whiten": ("auto_adagrad_norm(whiten=True)", "C0"),
}


def ratio_table(track: str, results: dict[str, dict[str, plan.Result]]) -> str:
    """Losses over tuned AdamW's, on those tasks where each optimizer ran."""
    names = sorted({name for row in results.values() for name in row} - {"AdamW"})

    def row(label: str, tasks: Iterable[str], combine: Callable = max) -> list[str]:
        rows = [results[task] for task in tasks if task in results]
        columns = ([r[n].loss / r["AdamW"].loss for r in rows if n in r] for n in names)
        return [label, *(f"{combine(c):.3f}" if c else "" for c in columns)]

    # Fine-tuning is reported task by task.
    scratch = [t for t in results if t not in [task.__name__ for task in PRETRAINED]]
    # A loss that can reach 0 gives ratios that would swamp a mean.
    bounded = [task for task in scratch if task != "noiseless"]
    mean = statistics.geometric_mean
    rows = [row(task, [task]) for task in results] + [
        row("*median, but for fine-tuning*", scratch, statistics.median),
        row("*geometric mean*", scratch, mean),
        row("*the same without noiseless*", bounded, mean),
        row("*the same of the blind three*", [task.__name__ for task in BLIND], mean),
    ]
    return report.table([track, *names], rows)


def state_share(name: str) -> float:
    """State over parameters, in bytes, on the plotted task."""
    task = load(PLOTTED)
    params = jax.eval_shape(task.init, jax.random.key(0))
    state = jax.eval_shape(FACTORIES[name](lambda _: 1.0, task).init, params)
    return tree_bytes(state) / tree_bytes(params)


def plot(runs: Runs) -> Figure:
    """Loss curves, each labelled with what it cost."""
    figure = Figure(figsize=(8.5, 4.2), layout="constrained")
    axes, last = figure.subplots(), load(PLOTTED).steps
    steps = np.arange(1, PARTS + 1) * last / PARTS
    curves = {name: runs.losses(plan.best_run(runs, PLOTTED, name)) for name in LINES}
    for place, name in enumerate(sorted(curves, key=lambda name: curves[name][-1])):
        (label, colour), losses = LINES[name], curves[name]
        tried = {
            run.rate
            for run in runs.known
            if (run.task, run.optimizer, run.scheduled) == (PLOTTED, name, True)
        }
        tuning = f"best of {len(tried)} runs" if len(tried) > 1 else "no tuning"
        axes.plot(
            steps, losses, color=colour, linewidth=3.5 if name == "whiten" else 1.8
        )
        # The curves end too close together for labels, so lines lead to them.
        axes.annotate(
            f"{label}\n{tuning}, state {state_share(name):.0%} of the weights",
            (last, losses[-1]),
            (1.07, 0.05 + 0.22 * place),
            textcoords="axes fraction",
            arrowprops={"arrowstyle": "-", "color": colour, "relpos": (0, 0.5)},
            color=colour,
            va="center",
            size=11,
        )
    axes.set(xlabel="step", ylabel="validation loss", xlim=(0, last))
    axes.set_ylim(top=curves["AdamW"][1])
    axes.set_title("A character transformer of width 256", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    return figure
