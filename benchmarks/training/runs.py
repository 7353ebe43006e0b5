"""Training runs, remembered in a file so that an interrupted sweep resumes.

A run is remembered with the code that made it: the libraries' versions, and for our
optimizers the package's source. Delete the file after changing a task.
"""

import functools
import hashlib
import importlib.metadata
import json
import math
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

import adanorm_optax
from testbed import optimizers
from testbed.trainer import Outcome, Run, Trainer

MAX_SWEEP = 16
PACKAGE = Path(adanorm_optax.__file__).parent

trainer = functools.lru_cache(maxsize=1)(Trainer)


def source_digest(directory: Path) -> str:
    sources = (path.read_bytes() for path in sorted(directory.rglob("*.py")))
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]


class Runs:
    """The outcome of each `Run`, which is computed once."""

    def __init__(self, path: Path, quick: bool) -> None:
        self.path, self.quick, self.source = path, quick, source_digest(PACKAGE)
        self.versions = [*map(importlib.metadata.version, ("jax", "optax", "flax"))]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        # A kill may have cut a line short.
        lines = [line for line in path.read_text().splitlines() if line.endswith("]}")]
        self.known = {
            Run(**record["run"]): Outcome(**record["outcome"])
            for record in map(json.loads, lines)
            if "code" in record and record["code"] == self._code(Run(**record["run"]))
        }
        self.progress = tqdm(desc="new runs", unit="run")

    def outcome(self, run: Run) -> Outcome:
        run = run._replace(quick=self.quick)
        if run not in self.known:
            label = f"{run.task}, {run.optimizer}, rate {run.rate:.2g}"
            self.progress.set_postfix_str(label)
            outcome = trainer(run.task, run.optimizer).outcome(run)
            record = {
                "run": run._asdict(),
                "outcome": outcome._asdict(),
                "code": self._code(run),
            }
            with self.path.open("a") as file:
                file.write("\n" + json.dumps(record))
            self.known[run] = outcome
            self.progress.update()
        return self.known[run]

    def _code(self, run: Run) -> list[str]:
        is_ours = optimizers.parse(run.optimizer).runs_our_code
        return [*self.versions, self.source] if is_ours else self.versions

    def losses(self, run: Run) -> list[float]:
        return self.outcome(run).losses

    def mean(self, run: Run, seeds: Sequence[int]) -> float:
        return statistics.fmean(self._final_losses(run, seeds))

    def _final_losses(self, run: Run, seeds: Sequence[int]) -> list[float]:
        return [self.losses(run._replace(seed=seed))[-1] for seed in seeds]

    def sweep(
        self, guess: Run, seeds: Sequence[int], combine: Callable = statistics.fmean
    ) -> Run:
        """The run at the best half-decade rate. Both neighbours are no better."""
        best = round(2 * math.log10(guess.rate))
        for used in (seeds[:1], seeds):  # One seed finds the region cheaply.
            for _ in range(MAX_SWEEP):
                near = (best, best - 1, best + 1)
                tried = (guess._replace(rate=10 ** (n / 2)) for n in near)
                losses = [combine(self._final_losses(run, used)) for run in tried]
                if min(losses) == math.inf:
                    best -= 2
                elif losses[0] == min(losses):
                    break
                else:
                    best = near[np.argmin(losses)]
            else:
                raise RuntimeError(f"No best rate from {guess}.")
        return guess._replace(rate=10 ** (best / 2))
