"""Training runs, remembered in a file so that an interrupted sweep resumes."""

import functools
import json
import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from tqdm import tqdm

from adanorm_optax import step_size
from benchmarks.training import long_tasks
from benchmarks.training.optimizers import Averaged, Factory
from benchmarks.training.tasks import TASKS, Task

PARTS = 10  # A run is made of tenths, so that shorter ones share its program.
QUICK_STEPS, SHORT_STEPS = 30, 60
MAX_SWEEP = 16
PLOTTED = "transformer256"


class Run(NamedTuple):
    task: str
    optimizer: str
    rate: float = 1.0
    seed: int = 0
    scheduled: bool = True
    parts: int = PARTS
    dtype: str = "float32"  # Of the stored weights. The model computes in float32.
    quick: bool = False
    short: bool = False
    weight_decay: float | None = None  # In place of the task's.


class Outcome(NamedTuple):
    losses: list[float]  # The final validation loss, after any that are plotted.
    # Of `auto_adagrad_norm`, before the schedule: the second update's, and the last.
    step_sizes: list[float]
    growth: float = math.nan  # The weights' last norm over their first.
    probe: float | None = None


class Part(NamedTuple):
    params: Any
    state: Any
    step_sizes: jax.Array | None


class Plan(NamedTuple):
    """What may differ between the runs of one compiled program."""

    rate: float
    steps: int
    scheduled: int
    weight_decay: float | None


@functools.lru_cache(maxsize=1)
def load(name: str) -> Task:
    return (TASKS | long_tasks.TASKS)[name]()


class Trainer:
    """One compiled program for all rates, seeds and lengths, scheduled or not."""

    def __init__(self, name: str, factory: Factory) -> None:
        self.task, self.factory = load(name), factory
        self.training = jax.device_put(self.task.training)
        self.start = jax.jit(lambda p, plan: self._optimizer(plan).init(p))
        self.advance = jax.jit(self._advance, donate_argnums=0)
        self.score = jax.jit(self._score)

    def parts(self, run: Run) -> Iterator[Part]:
        """Where the run stands after each of its parts."""
        steps = SHORT_STEPS if run.short else self.task.steps
        length = (QUICK_STEPS if run.quick else steps) // PARTS
        shape = run.parts, length, self.task.batch_size or 0
        rng = np.random.default_rng(run.seed)
        params, decay = self._first_params(run), run.weight_decay
        plan = Plan(
            rate=float(run.rate),
            steps=run.parts * length,
            scheduled=int(run.scheduled),
            weight_decay=self.task.weight_decay if decay is None else decay,
        )
        carry = params, self.start(params, plan)
        for rows in rng.integers(len(self.training[0]), size=shape):
            carry, sizes = self.advance(carry, self.training, rows, plan)
            yield Part(*carry, sizes)

    def outcome(self, run: Run) -> Outcome:
        losses, sizes = [], []
        validation, probe = self.task.validation, self.task.probe
        for number, part in enumerate(self.parts(run), 1):
            sizes += [] if part.step_sizes is None else part.step_sizes.tolist()
            if number == run.parts or (run.task, run.parts) == (PLOTTED, PARTS):
                losses.append(_or_inf(self.score(part.params, part.state, validation)))
        return Outcome(
            losses=losses,
            step_sizes=sizes and [sizes[1], sizes[-1]],
            growth=_or_inf(_growth(self._first_params(run), part.params)),
            probe=probe and _or_inf(probe(part.params, validation)),
        )

    def _first_params(self, run: Run) -> Any:
        return optax.tree.cast(self.task.init(jax.random.key(run.seed)), run.dtype)

    def _optimizer(self, plan: Plan) -> optax.GradientTransformation:
        def schedule(count: jax.Array) -> jax.Array:
            return plan.rate * self.task.schedule(count, plan.steps) ** plan.scheduled

        return self.factory(
            schedule, self.task._replace(weight_decay=plan.weight_decay)
        )

    def _loss(self, params: Any, batch: Any) -> jax.Array:
        return self.task.loss(optax.tree.cast(params, "float32"), batch)

    def _advance(self, carry: Any, data: Any, rows: jax.Array, plan: Any) -> Any:
        optimizer = self._optimizer(plan)

        def step(carry: Any, chosen: jax.Array) -> Any:
            params, state = carry
            batch = [x[chosen] if self.task.batch_size else x for x in data]
            gradients = jax.grad(self._loss)(params, batch)
            updates, state = optimizer.update(gradients, state, params)
            size = step_size(state) if hasattr(state, "estimate") else None
            return (optax.apply_updates(params, updates), state), size

        return jax.lax.scan(step, carry, rows)

    def _score(self, params: Any, state: Any, data: Any) -> jax.Array:
        if isinstance(state, optax.contrib.ScheduleFreeState):
            params = optax.contrib.schedule_free_eval_params(state, params)
        if isinstance(state, Averaged):
            params = state.average
        return self._loss(params, data)


@jax.jit
def _growth(first: Any, last: Any) -> jax.Array:
    first, last = optax.tree.cast((first, last), "float32")
    return optax.tree.norm(last) / optax.tree.norm(first)


def _or_inf(x: jax.Array) -> float:
    """A run that failed ranks last."""
    return float(x) if math.isfinite(x) else math.inf


trainer = functools.lru_cache(maxsize=1)(Trainer)


class Runs:
    """The outcome of each `Run`, which is computed once."""

    def __init__(self, path: Path, factories: dict[str, Factory], quick: bool) -> None:
        self.path, self.factories, self.quick = path, factories, quick
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        # A kill may have cut a line short.
        lines = [line for line in path.read_text().splitlines() if line.endswith("}")]
        self.known = {
            Run(*r["run"]): Outcome(**{x: r[x] for x in Outcome._fields})
            for r in map(json.loads, lines)
            if "growth" in r  # A line without it is from an older optimizer.
        }
        self.progress = tqdm(desc="new runs", unit="run")

    def outcome(self, run: Run) -> Outcome:
        run = run._replace(quick=self.quick)
        if run not in self.known:
            label = f"{run.task}, {run.optimizer}, rate {run.rate:.2g}"
            self.progress.set_postfix_str(label)
            outcome = trainer(run.task, self.factories[run.optimizer]).outcome(run)
            with self.path.open("a") as file:
                file.write("\n" + json.dumps({"run": run, **outcome._asdict()}))
            self.known[run] = outcome
            self.progress.update()
        return self.known[run]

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
