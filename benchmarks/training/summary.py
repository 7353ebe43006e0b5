"""The tables and the plot of the training benchmark."""

import statistics
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from benchmarks import report, step_cost
from benchmarks.training.optimizers import FACTORIES, SWEPT
from benchmarks.training.tasks import HELD_OUT, TUNING


class Result(NamedTuple):
    rate: float
    loss: float


Results = dict[str, Result]  # By optimizer.
HIGHEST = 2.0  # The plot's limit.
HALVES = {
    "tuning half": [task.__name__ for task in TUNING],
    "held-out half": [task.__name__ for task in HELD_OUT],
}


def ratios(results: dict[str, Results], name: str, tasks: Iterable[str]) -> list[float]:
    """The loss over tuned AdamW's, on those tasks where the optimizer ran."""
    rows = (results[task] for task in tasks if name in results.get(task, ()))
    return [row[name].loss / row["AdamW"].loss for row in rows]


def ratio_table(results: dict[str, Results], names: list[str]) -> str:
    names = [name for name in names if name != "AdamW"]

    def row(label: str, tasks: Iterable[str], combine: Callable = max) -> list[str]:
        columns = (ratios(results, name, tasks) for name in names)
        return [label, *(f"{combine(c):.3f}" if c else "" for c in columns)]

    rows = []
    for half, tasks in HALVES.items():
        rows += [row(task, [task]) for task in tasks if task in results]
        rows.append(row(f"*{half}, geometric mean*", tasks, statistics.geometric_mean))
    rows.append(row("*all, geometric mean*", results, statistics.geometric_mean))
    rows.append(row("*all, median*", results, statistics.median))
    return report.table(["loss / AdamW's", *names], rows)


def sweep_table(results: dict[str, Results], names: list[str]) -> str:
    rows = (
        [task, f"{row['AdamW'].loss:.4g}"]
        + [f"{row[name].rate:.2g}" if name in row else "" for name in names]
        for task, row in results.items()
    )
    return report.table(["task", "AdamW's loss", *(f"{n} rate" for n in names)], rows)


def state_share(name: str) -> float:
    """State over parameters, in bytes, on the step-cost benchmark's large tree."""
    params = [jax.ShapeDtypeStruct(s, jnp.float32) for s in step_cost.TREES["large"]]
    state = jax.eval_shape(FACTORIES[name](lambda _: 1.0).init, params)
    return step_cost.tree_bytes(state) / step_cost.tree_bytes(params)


def plot(results: dict[str, Results]) -> Figure:
    """Quality against memory, on the tasks that every optimizer ran."""
    tasks = [t for t, row in results.items() if set(FACTORIES) <= set(row)] or results
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for colour, name in enumerate(FACTORIES):
        if not (values := ratios(results, name, tasks)):
            continue
        share, style = state_share(name), {"color": f"C{colour}"}
        shown = np.minimum(values, HIGHEST)
        axes.plot([share] * len(shown), shown, "_", alpha=0.5, clip_on=False, **style)
        marker = "s" if name in SWEPT else "o"
        label = f"{name} ({'swept' if name in SWEPT else 'no sweep'})"
        axes.plot(share, np.median(values), marker, markersize=8, label=label, **style)
    axes.axhline(1, color="gray", linewidth=0.6, zorder=0)
    axes.set_xscale("symlog", linthresh=1e-3, linscale=0.5)
    axes.set(
        xlabel="optimizer state / parameters",
        ylabel="validation loss / tuned AdamW's (lower is better)",
        title=f"Median and each of {len(tasks)} tasks, cut at {HIGHEST:g}",
        xlim=(-4e-4, 8),
        yscale="log",
        ylim=(0.88, HIGHEST),
    )
    axes.set_yticks(ticks := [0.9, 1, 1.1, 1.25, 1.5, 2], map(str, ticks))
    axes.minorticks_off()
    figure.legend(loc="outside right center")
    return figure
