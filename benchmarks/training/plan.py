"""Which optimizers run on which tasks, and their results."""

from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from benchmarks.training.runs import Runs
from testbed import optimizers, settings
from testbed.tasks import fine_tuning, from_scratch, held_out, held_out_fine_tuning
from testbed.trainer import Run

TRACKS = {
    "schedule": {},
    "no schedule": {"scheduled": False},
    "60 steps": {"short": True},
}


class Table(NamedTuple):
    """Each of these optimizers runs on each task, and so does AdamW."""

    track: str
    tasks: list[str]
    optimizers: list[str]


def names(tasks: Iterable[Callable]) -> list[str]:
    return [task.__name__ for task in tasks]


SMALL = [*names(from_scratch.SMALL), "adapters"]
WIDE = names(from_scratch.WIDE)
PRETRAINED = [*names(fine_tuning.WHOLE_MODELS), "vision"]
OURS = ["auto", "whiten"]
RAISED = "auto, initial_step"
RAISED_PRODIGY = "Prodigy from the same initial step"
UNTUNED = [*OURS, RAISED, RAISED_PRODIGY]
TABLES = {
    "from scratch": Table("schedule", SMALL + WIDE, [*UNTUNED, "Muon"]),
    "noisy gradients": Table(
        "schedule", [*names(from_scratch.NOISY), "vision"], UNTUNED
    ),
    "fine-tuning": Table("schedule", PRETRAINED, [*OURS, "Prodigy"]),
    "60 steps": Table(
        "60 steps", ["transformer", "recurrent", "convnet", "mlp"], UNTUNED
    ),
    "no schedule": Table(
        "no schedule",
        SMALL,
        [*OURS, "Schedule-Free"],
    ),
}
TASKS = list(dict.fromkeys(t for table in TABLES.values() for t in table.tasks))
# These take up to minutes a run.
ONE_SEED = [
    *WIDE,
    *PRETRAINED,
    *held_out.TASKS,
    "width2048",
    "adapters",
]


class Cell(NamedTuple):
    title: str  # Of its table.
    task: str
    optimizer: str


class Result(NamedTuple):
    rate: float
    loss: float
    step_sizes: list[float]


Rows = dict[str, dict[str, Result]]  # By task, and then by optimizer.


def seeds(runs: Runs, task: str) -> list[int]:
    return [0] if runs.quick or task in ONE_SEED else [0, 1, 2]


def best_run(runs: Runs, task: str, name: str, track: str = "schedule") -> Run:
    """At the best rate if the optimizer needs a sweep, and otherwise as it comes."""
    run = Run(task, name, **TRACKS[track])
    if name == RAISED_PRODIGY:
        first, _ = runs.outcome(run._replace(optimizer=RAISED)).step_sizes
        return run._replace(optimizer="Prodigy", first_step_size=float(f"{first:.2g}"))
    base = optimizers.parse(name).base
    if not base.is_swept:
        return run
    guess = settings.FIRST_RATES.get((task, name), base.usual_rate)
    # On a pretrained model Muon takes ten times as long, so one seed finds its rate.
    is_slow = name == "Muon" and task in held_out_fine_tuning.TASKS
    return runs.sweep(run._replace(rate=guess), [0] if is_slow else seeds(runs, task))


def measure(
    runs: Runs, tables: dict[str, Table], chosen: Collection[str]
) -> dict[str, Rows]:
    """Each table's rows for the chosen tasks."""
    cells = [
        Cell(task=task, optimizer=name, title=title)
        for title, table in tables.items()
        for task in table.tasks
        if task in chosen
        for name in ["AdamW", *table.optimizers]
    ]
    # Only the latest trainer is kept, so each serves all its tables in one go. Ours
    # come before Prodigy's, which needs a first step size from one of them.
    cells_by_trainer = sorted(cells, key=lambda x: (x.task, x.optimizer.lower()))
    found = {c: _result(runs, c, tables[c.title].track) for c in cells_by_trainer}
    results: dict[str, Rows] = {title: {} for title in tables}
    for cell in cells:
        results[cell.title].setdefault(cell.task, {})[cell.optimizer] = found[cell]
    return results


def _result(runs: Runs, cell: Cell, track: str) -> Result:
    run = best_run(runs, cell.task, cell.optimizer, track)
    return Result(
        rate=run.rate,
        loss=runs.mean(run, seeds(runs, cell.task)),
        step_sizes=runs.outcome(run).step_sizes,
    )
