"""One training run, in a few calls of one compiled program."""

import functools
import math
import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import optax
from tqdm import tqdm

from adanorm_optax import step_size
from testbed import optimizers, settings
from testbed.tasks import (
    fine_tuning,
    from_scratch,
    held_out,
    held_out_fine_tuning,
    long_runs,
)
from testbed.tasks.task import Task

TASKS = {
    **from_scratch.TASKS,
    **long_runs.TASKS,
    **fine_tuning.TASKS,
    **held_out.TASKS,
    **held_out_fine_tuning.TASKS,
}
PARTS = 10  # The plotted task is validated after each tenth.
QUICK_STEPS, SHORT_STEPS = 30, 60
PLOTTED = "language_model"


class Run(NamedTuple):
    task: str
    optimizer: str
    rate: float = 1.0
    seed: int = 0
    scheduled: bool = True
    dtype: str = "float32"  # Of the stored weights. The model computes in float32.
    quick: bool = False
    short: bool = False
    weight_decay: float | None = None  # In place of the task's.
    first_step_size: float | None = None  # In place of Prodigy's own.


class Outcome(NamedTuple):
    losses: list[float]  # The final validation loss, after any that are plotted.
    # Of `auto_adagrad_norm`, before the schedule: the second update's, and the last.
    step_sizes: list[float]
    growth: float = math.nan  # The weights' last norm over their first.
    probe: float | None = None


class Medians(NamedTuple):
    loss: float
    growth: float
    probe: float | None

    @classmethod
    def of(cls, outcomes: Sequence[Outcome]) -> Self:
        probes = [x.probe for x in outcomes if x.probe is not None]
        return cls(
            loss=statistics.median(x.losses[-1] for x in outcomes),
            growth=statistics.median(x.growth for x in outcomes),
            probe=statistics.median(probes) if probes else None,
        )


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
    first_step_size: float | None


@functools.lru_cache(maxsize=1)
def load(name: str) -> Task:
    return TASKS[name]()


class Trainer:
    """One compiled program for all rates and seeds, scheduled or not."""

    def __init__(self, task: str, optimizer: str) -> None:
        self.task, self.optimizer = load(task), optimizer
        self.training = jax.device_put(self.task.training)
        self.start = jax.jit(lambda p, plan: self._optimizer(plan).init(p))
        self.advance = jax.jit(self._advance, donate_argnums=0)
        self.score = jax.jit(self._score)

    def parts(self, run: Run, count: int = PARTS) -> Iterator[Part]:
        """Where the run stands after each of its parts."""
        steps = SHORT_STEPS if run.short else self.task.steps
        length = (QUICK_STEPS if run.quick else steps) // count
        shape = count, length, self.task.batch_size or 0
        rng = np.random.default_rng(run.seed)
        params, decay = self._first_params(run), run.weight_decay
        plan = Plan(
            rate=float(run.rate),
            steps=count * length,
            scheduled=int(run.scheduled),
            weight_decay=self.task.weight_decay if decay is None else decay,
            first_step_size=run.first_step_size,
        )
        carry = params, self.start(params, plan)
        examples = len(self.training[0])
        for rows in rng.choice(examples, shape, replace=not self.task.is_one_pass):
            rows = rows[np.arange(length) // self.task.repeats]
            carry, sizes = self.advance(carry, self.training, rows, plan)
            yield Part(*carry, sizes)

    def outcome(self, run: Run) -> Outcome:
        losses, sizes = [], []
        validation, probe = self.task.validation, self.task.probe
        # Only a slow run shows a bar of its own.
        parts = tqdm(self.parts(run), "this run", PARTS, leave=False, delay=10)
        for number, part in enumerate(parts, 1):
            sizes += [] if part.step_sizes is None else part.step_sizes.tolist()
            if number == PARTS or run.task == PLOTTED:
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

        options = settings.options(
            self.optimizer, self.task, plan.weight_decay, plan.first_step_size
        )
        return optimizers.build(self.optimizer, schedule, **options)

    def _loss(self, params: Any, batch: Any) -> jax.Array:
        return self.task.loss(optax.tree.cast(params, "float32"), batch)

    def _advance(self, carry: Any, data: Any, rows: jax.Array, plan: Any) -> Any:
        optimizer = self._optimizer(plan)

        def step(carry: Any, chosen: jax.Array) -> Any:
            params, state = carry
            batch = [x[chosen] if self.task.batch_size else x for x in data]
            gradients = jax.grad(self._loss)(params, batch)
            updates, state = optimizer.update(gradients, state, params)
            size = step_size(state, 1.0) if hasattr(state, "rule") else None
            return (optax.apply_updates(params, updates), state), size

        return jax.lax.scan(step, carry, rows)

    def _score(self, params: Any, state: Any, data: Any) -> jax.Array:
        if isinstance(state, optax.contrib.ScheduleFreeState):
            params = optax.contrib.schedule_free_eval_params(state, params)
        if isinstance(state, optimizers.Averaged):
            params = state.average
        return self._loss(params, data)


@jax.jit
def _growth(first: Any, last: Any) -> jax.Array:
    first, last = optax.tree.cast((first, last), "float32")
    return optax.tree.norm(last) / optax.tree.norm(first)


def _or_inf(x: jax.Array) -> float:
    """A run that failed ranks last."""
    return float(x) if math.isfinite(x) else math.inf
