"""Which optimizers run on which tasks, and their results."""

from collections.abc import Collection
from typing import NamedTuple

from benchmarks.training import tasks
from benchmarks.training.optimizers import OTHER_STARTS, SWEPT
from benchmarks.training.runs import Run, Runs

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


def names(*groups: tuple) -> list[str]:
    return [task.__name__ for group in groups for task in group]


ADVISED = ["auto, initial_step", "whiten, initial_step"]
UNTUNED = ["auto", *ADVISED, "Prodigy"]
TABLES = {
    "from scratch": Table(
        "schedule", names(tasks.SMALL, tasks.FURTHER, tasks.WIDE), [*UNTUNED, "Muon"]
    ),
    "noisy gradients": Table("schedule", [*names(tasks.NOISY), "vision"], UNTUNED),
    "fine-tuning": Table(
        "schedule", names(tasks.PRETRAINED), ["auto", "whiten", "Prodigy"]
    ),
    "60 steps": Table(
        "60 steps", ["transformer", "recurrent", "convnet", "mlp"], UNTUNED
    ),
    "no schedule": Table(
        "no schedule",
        names(tasks.SMALL, tasks.FURTHER),
        ["auto", "whiten", "Schedule-Free"],
    ),
}
TASKS = list(dict.fromkeys(t for table in TABLES.values() for t in table.tasks))
OTHER_PEERS = Table(
    "schedule", names(tasks.SMALL), ["DoG", "Adafactor", "SGD", "adagrad_norm"]
)
# These take up to minutes a run.
ONE_SEED = [*names(tasks.WIDE, tasks.PRETRAINED), "width2048", "adapters"]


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
    if name not in SWEPT:
        return run
    guess = OTHER_STARTS.get((task, name), SWEPT[name])
    return runs.sweep(run._replace(rate=guess), seeds(runs, task))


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
    # Only the latest trainer is kept, so each serves all its tables in one go.
    cells_by_trainer = sorted(cells, key=lambda cell: (cell.task, cell.optimizer))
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
