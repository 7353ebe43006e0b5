"""Which optimizers run on which tasks, and their losses."""

from typing import NamedTuple

from benchmarks.training.optimizers import OTHER_STARTS, SWEPT
from benchmarks.training.runs import Run, Runs
from benchmarks.training.tasks import CORE, PRETRAINED

TRACKS = {
    "schedule": {},
    "no schedule": {"scheduled": False},
    "60 steps": {"short": True},
}
SHORT_TASKS = ["transformer", "recurrent", "convnet", "mlp"]
OURS = ["auto", "auto, momentum", "whiten", "whiten, momentum"]
ADVISED = ["auto, initial_step", "whiten, initial_step"]
SCHEDULED = ["AdamW", "Muon", *OURS, *ADVISED]
UNSCHEDULED = ["AdamW", "Schedule-Free", "auto", "whiten"]
FEWEST = ["AdamW", "auto", "whiten"]
OTHER_PEERS = ["Prodigy", "DoG", "Adafactor", "SGD", "adagrad_norm"]
# These take up to minutes a run, so they get one seed and fewer optimizers.
COSTLY = {
    "transformer128": SCHEDULED,
    "transformer256": [*FEWEST, "Muon", *ADVISED],
    "width2048": FEWEST + ADVISED,
    **{task.__name__: FEWEST for task in PRETRAINED},
    "vision": FEWEST + ADVISED,
}


class Result(NamedTuple):
    rate: float
    loss: float


def seeds(runs: Runs, task: str) -> list[int]:
    return [0] if runs.quick or task in COSTLY or task == "adapters" else [0, 1, 2]


def best_run(runs: Runs, task: str, name: str, track: str = "schedule") -> Run:
    """At the best rate if the optimizer needs a sweep, and otherwise as it comes."""
    run = Run(task, name, **TRACKS[track])
    if name not in SWEPT:
        return run
    guess = OTHER_STARTS.get((task, name), SWEPT[name])
    return runs.sweep(run._replace(rate=guess), seeds(runs, task))


def measure(runs: Runs, task: str, other_peers: bool) -> dict[str, dict[str, Result]]:
    """The results of each track, by optimizer."""
    tracks = {
        "schedule": COSTLY.get(task, SCHEDULED),
        "no schedule": [] if task in COSTLY else UNSCHEDULED,
        "60 steps": FEWEST + ADVISED if task in SHORT_TASKS else [],
    }
    if other_peers and task in [t.__name__ for t in CORE]:
        tracks["schedule"] = SCHEDULED + OTHER_PEERS
    results: dict[str, dict[str, Result]] = {track: {} for track in tracks}
    # By name, so that each optimizer compiles once.
    for name, track in sorted((n, t) for t, names in tracks.items() for n in names):
        run = best_run(runs, task, name, track)
        results[track][name] = Result(run.rate, runs.mean(run, seeds(runs, task)))
    return results
