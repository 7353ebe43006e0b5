"""The tables and the plot of the training benchmark."""

import statistics
from collections.abc import Callable, Iterable

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks import optimizers, report
from benchmarks.step_cost import tree_bytes
from benchmarks.training import plan, settings
from benchmarks.training.runs import Runs
from benchmarks.training.trainer import PARTS, PLOTTED, load

LINES = {
    "AdamW": ("AdamW", "0.45"),
    "Muon": ("Muon", "C2"),
    "auto": ("auto_adagrad_norm", "C1"),
    "whiten": ("auto_adagrad_norm, whiten=True", "C0"),
}


def ratio_table(title: str, rows: plan.Rows) -> str:
    """Validation losses relative to tuned AdamW's."""
    names = [name for name in next(iter(rows.values())) if name != "AdamW"]

    def row(label: str, tasks: Iterable[str], combine: Callable = max) -> list[str]:
        columns = (
            [rows[t][n].loss / rows[t]["AdamW"].loss for t in tasks] for n in names
        )
        return [label, *(f"{combine(c):.3f}" for c in columns)]

    # A loss that can reach 0 gives ratios that would swamp a mean.
    bounded = [task for task in rows if task != "noiseless"] or rows
    cells = [row(task, [task]) for task in rows] + [
        row("median", rows, statistics.median),
        row("geometric mean, without noiseless", bounded, statistics.geometric_mean),
    ]
    return report.table([title, *names], cells)


def step_size_table(rows: plan.Rows) -> str:
    """How far the estimate took the defaults, beside AdamW's best rate."""
    cells = (
        [task, *(f"{x:.1e}" for x in (row["AdamW"].rate, *row["auto"].step_sizes))]
        for task, row in rows.items()
    )
    return report.table(["task", "AdamW's rate", "first step size", "last"], cells)


def state_share(name: str) -> float:
    """State over parameters, in bytes, on the plotted task."""
    task = load(PLOTTED)
    params = jax.eval_shape(task.init, jax.random.key(0))
    options = settings.options(name, task, weight_decay=None, first_step_size=None)
    state = jax.eval_shape(optimizers.build(name, **options).init, params)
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
            steps, losses, color=colour, linewidth=3.5 if "whiten" in name else 1.8
        )
        # The curves end too close together for labels, so lines lead to them.
        axes.annotate(
            f"{label}\n{tuning}, state {state_share(name):.0%} of the weights",
            (last, losses[-1]),
            (1.07, 0.05 + 0.24 * place),
            textcoords="axes fraction",
            arrowprops={"arrowstyle": "-", "color": colour, "relpos": (0, 0.5)},
            color=colour,
            va="center",
            size=11,
        )
    axes.set(xlabel="step", ylabel="validation loss", xlim=(0, last))
    axes.set_ylim(top=curves["AdamW"][1])
    axes.set_title("A character transformer of width 256, one seed", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    return figure
