"""The tables of the training benchmark."""

import statistics
from collections.abc import Callable, Iterable

from benchmarks import report
from benchmarks.training import plan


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
