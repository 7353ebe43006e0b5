"""Training runs, remembered in a file so that an interrupted sweep resumes."""

import functools
import json
import math
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from tqdm import tqdm

from benchmarks.training.tasks import TASKS, Task

Factory = Callable[[optax.Schedule], optax.GradientTransformation]
QUICK_STEPS = 30
MAX_SWEEP = 16


def warm_up_and_decay(count: jax.Array, steps: int) -> jax.Array:
    """Rises to 1 over a tenth of the steps, then falls linearly towards 0."""
    rising, falling = (count + 1) / (0.1 * steps), (steps - count) / (0.9 * steps)
    return jax.numpy.minimum(rising, falling)


@functools.lru_cache(maxsize=1)
def load(name: str) -> Task:
    return TASKS[name]()


@functools.lru_cache(maxsize=1)
def compile_training(name: str, factory: Factory) -> Callable:
    """One program for all rates and seeds, with or without the schedule."""
    task = load(name)

    @jax.jit
    def train(params: Any, data: Any, rows: Any, rate: Any, scheduled: Any) -> Any:
        optimizer = factory(
            lambda count: rate * warm_up_and_decay(count, len(rows)) ** scheduled
        )

        def step(carry: Any, chosen: jax.Array) -> Any:
            params, state = carry
            batch = [x[chosen] if task.batch_size else x for x in data[0]]
            gradients = jax.grad(task.loss)(params, batch)
            updates, state = optimizer.update(gradients, state, params)
            return (optax.apply_updates(params, updates), state), None

        (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), rows)
        return task.loss(params, data[1])

    return train


def validation_loss(
    name: str, factory: Factory, rate: float, seed: int, scheduled: bool, quick: bool
) -> float:
    """The loss after the last step, or infinity if the run diverged."""
    task = load(name)
    shape = QUICK_STEPS if quick else task.steps, task.batch_size or 0
    rows = np.random.default_rng(seed).integers(len(task.training[0]), size=shape)
    params, data = task.init(jax.random.key(seed)), (task.training, task.validation)
    loss = compile_training(name, factory)(params, data, rows, rate, int(scheduled))
    return float(loss) if np.isfinite(loss) else math.inf


class Runs:
    """Losses by task, optimizer, rate and seed. Each is computed once."""

    def __init__(self, path: Path, factories: dict[str, Factory], quick: bool) -> None:
        self.path, self.factories, self.quick = path, factories, quick
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        # A kill may have cut a line short.
        lines = [line for line in path.read_text().splitlines() if line.endswith("}")]
        self.losses = {tuple(r["run"]): r["loss"] for r in map(json.loads, lines)}
        self.progress = tqdm(desc="new runs", unit="run")

    def mean(
        self,
        task: str,
        optimizer: str,
        rate: float,
        seeds: Sequence[int],
        scheduled: bool = True,
    ) -> float:
        runs = [(task, optimizer, rate, s, scheduled, self.quick) for s in seeds]
        for run in runs:
            if run not in self.losses:
                self.progress.set_postfix_str(f"{task}, {optimizer}, rate {rate:.2g}")
                loss = validation_loss(task, self.factories[optimizer], *run[2:])
                with self.path.open("a") as file:
                    file.write("\n" + json.dumps({"run": run, "loss": loss}))
                self.losses[run] = loss
                self.progress.update()
        return statistics.fmean(self.losses[run] for run in runs)

    def sweep(
        self, task: str, optimizer: str, guess: float, seeds: Sequence[int]
    ) -> tuple[float, float]:
        """The best half-decade rate and its loss. Both neighbours are no better."""
        best = round(2 * math.log10(guess))
        for used in (seeds[:1], seeds):  # One seed finds the region cheaply.
            for _ in range(MAX_SWEEP):
                near = (best, best - 1, best + 1)
                losses = [self.mean(task, optimizer, 10 ** (n / 2), used) for n in near]
                if min(losses) == math.inf:
                    best -= 2
                elif losses[0] == min(losses):
                    break
                else:
                    best = near[np.argmin(losses)]
            else:
                raise RuntimeError(f"No best rate for {optimizer} on {task}.")
        return 10 ** (best / 2), losses[0]
