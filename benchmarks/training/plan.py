"""Which optimizers run on which tasks, and their results."""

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
OTHER_PEERS = Table(
    "schedule", names(tasks.SMALL), ["DoG", "Adafactor", "SGD", "adagrad_norm"]
)
# These take up to minutes a run.
ONE_SEED = [*names(tasks.WIDE, tasks.PRETRAINED), "width2048", "adapters"]


class Result(NamedTuple):
    rate: float
    loss: float
    step_sizes: list[float]


def seeds(runs: Runs, task: str) -> list[int]:
    return [0] if runs.quick or task in ONE_SEED else [0, 1, 2]


def best_run(runs: Runs, task: str, name: str, track: str = "schedule") -> Run:
    """At the best rate if the optimizer needs a sweep, and otherwise as it comes."""
    run = Run(task, name, **TRACKS[track])
    if name not in SWEPT:
        return run
    guess = OTHER_STARTS.get((task, name), SWEPT[name])
    return runs.sweep(run._replace(rate=guess), seeds(runs, task))


def measure(runs: Runs, table: Table, task: str) -> dict[str, Result]:
    """One row of a table."""
    results = {}
    for name in ["AdamW", *table.optimizers]:
        run = best_run(runs, task, name, table.track)
        results[name] = Result(
            rate=run.rate,
            loss=runs.mean(run, seeds(runs, task)),
            step_sizes=runs.outcome(run).step_sizes,
        )
    return results
