"""What each mechanism of `auto_adagrad_norm` is worth.

Each is switched off in a process of its own, and related ones also together. It is
needed if its trial is a test that then fails, or a task whose loss rises by over two
standard errors. Run this with `make ablations`.
"""

import argparse
import functools
import json
import math
import statistics
import subprocess
import sys
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple
from unittest import mock

import jax.numpy as jnp

from adanorm_optax._auto import (
    age,
    correlation,
    damping,
    distance,
    jumps,
    momentum,
    param_scale,
    sampling,
    scaling,
    step_rule,
    trajectory,
    whitening,
)


class Ablation(NamedTuple):
    module: ModuleType
    name: str
    # A constant's new value, or a function that gets the old one before its arguments.
    replacement: Any
    # A test in tests/auto, or "task: optimizer", with ": bare" for no schedule.
    trial: str

    def applied(self) -> Any:
        """A context manager. JAX's caches must not have seen the optimizer before."""
        new = self.replacement
        if callable(new):
            new = functools.partial(new, getattr(self.module, self.name))
        return mock.patch.object(self.module, self.name, new)


def result_with(**fields: float) -> Callable:
    def replacement(function: Callable, *arguments: Any) -> Any:
        record = function(*arguments)
        old = record._asdict()
        return record._replace(
            **{n: jnp.full_like(old[n], x) for n, x in fields.items()}
        )

    return replacement


def constant(value: float) -> Callable:
    def replacement(function: Callable, *arguments: Any, **keywords: Any) -> Any:
        return jnp.full_like(function(*arguments, **keywords), value)

    return replacement


def rows_only(normalise: Callable, gradient: Any, state: Any, *others: Any) -> Any:
    scaled, new = normalise(gradient, state._replace(column_moments=None), *others)
    return scaled, new._replace(column_moments=state.column_moments)


def falling_as_rising(factors: Callable, *arguments: Any) -> age.AgeFactors:
    found = factors(*arguments)
    return found._replace(falling_rate=found.rising_rate)


def never_beyond_one(plan: Callable, rule: Any, *others: Any) -> step_rule.Plan:
    return plan(rule._replace(distance=jnp.minimum(rule.distance, 1)), *others)


def without_spacing(track: Callable, table: Any, sample: Any, *others: Any) -> Any:
    return track(table, sample._replace(spacing=0 * sample.spacing), *others)


SLOW_TASKS = "transformer encoder repeated_characters vision_transformer"
# The other trials get six seeds.
SEED_COUNTS = dict.fromkeys(SLOW_TASKS.split(), 3) | {"small weights": 24}
AUTO, LOOP = "test_auto.py::test_", "test_interference.py::test_"
CONVERGENCE, RULE = "test_convergence.py::test_", "test_step_rule.py::test_"
LONG, SAMPLING = "test_long_runs.py::test_", "test_sampling.py::test_"
DAMPING, RECOVERY = "test_damping.py::test_", "test_recovery.py::test_"
CASE = "test_hard_cases.py::test_is_not_misled"
NEAR = "test_hard_cases.py::test_ends_near_tuned_adamw"
# The names are those of docs/auto.md.
ABLATIONS = {
    "column moments": Ablation(scaling, "normalise", rows_only, "co2: auto"),
    "limit on a column": Ablation(
        scaling, "MAX_COLUMN_RMS", 1e9, AUTO + "a_spike_moves_no_further_than_the_limit"
    ),
    "limit on a spike": Ablation(
        scaling,
        "MAX_SPIKE",
        1e9,
        AUTO + "steps_are_back_to_size_soon_after_a_spike",
    ),
    "short moments without noise": Ablation(
        age,
        "NOISELESS_MOMENT_RATE",
        age.NOISY_MOMENT_RATE,
        CASE + "[a Gaussian process]",
    ),
    "autocorrelation": Ablation(
        trajectory,
        "_next_autocorrelation",
        constant(0),
        CONVERGENCE + "a_later_link_may_hold_weights_back[nonnegative-True]",
    ),
    "gain": Ablation(whitening, "_gain", constant(1), "co2: whiten"),
    "momentum of small arrays": Ablation(
        momentum, "MIN_SMALL_MOMENTUM", 0.0, "co2: auto"
    ),
    "bypass": Ablation(momentum, "MAX_BYPASS", 0.0, "transformer: auto, momentum"),
    "measured RMS": Ablation(
        param_scale,
        "from_rms",
        lambda function, x, layouts: function(function(x, layouts).init_rms, layouts),
        RULE + "a_far_target[defaults]",
    ),
    "scales below the initial RMS": Ablation(
        param_scale, "MIN_INIT_FRACTION", 1.0, "small weights: auto"
    ),
    "limit on the RMS": Ablation(
        step_rule,
        "plan",
        result_with(max_rms=math.inf),
        LOOP + "a_rate_that_is_too_high_still_trains",
    ),
    "growth of that limit": Ablation(
        step_rule, "plan", never_beyond_one, RULE + "a_far_target[defaults]"
    ),
    "limit of three distances": Ablation(
        step_rule, "MAX_STEP_PER_DISTANCE", 1e3, "encoder: auto"
    ),
    "decay with time": Ablation(
        step_rule,
        "relative_step_at",
        lambda function, distance, _: function(distance, 0),
        LONG + "a_fitted_classifier_has_no_bursts",
    ),
    "limit loosens with age": Ablation(
        age,
        "factors",
        result_with(clip_scale=1),
        LONG + "skewed_noise_moves_nothing[200]",
    ),
    "moments fall slowly with age": Ablation(
        age, "factors", falling_as_rising, LONG + "a_fitted_classifier[defaults]"
    ),
    "faster with weight decay": Ablation(
        age,
        "factors",
        lambda function, rule, _: function(rule, 0),
        LOOP + "a_hundred_thousand_steps[0.3-1]",
    ),
    "estimate shrinks with age": Ablation(
        age, "factors", result_with(estimate_scale=1), "bag_of_words: auto"
    ),
    "large weights slow down": Ablation(
        age,
        "factors",
        result_with(min_step_scale=1),
        LONG + "activations_stay_small[cosine-whiten]",
    ),
    "rewind": Ablation(
        age,
        "next_time",
        lambda _, rule: rule.time + 1,
        RECOVERY + "learns_the_teacher[new data at step 20,000-auto]",
    ),
    "time floor": Ablation(
        age,
        "floored_time",
        lambda _, rule: rule.time,
        LONG + "the_step_decays_under_endless_change[defaults]",
    ),
    "moments of a new array": Ablation(
        age,
        "for_array",
        lambda _, factors, array_time: factors,
        "../carry_over/test_ambiguous_changes.py::"
        "test_a_new_array_in_an_old_run_steps_as_its_twin_does[shape0-False]",
    ),
    "long-run cosine": Ablation(
        age,
        "_excess_cosine",
        lambda function, rule: function(rule._replace(long_run_cosine=0)),
        "repeated_characters: auto",
    ),
    "damping": Ablation(damping, "MIN_DAMPING", 1.0, "mlp: auto: bare"),
    "short holds": Ablation(
        damping,
        "SHORT_HOLD",
        0.0,
        DAMPING + "a_long_schedule_is_not_taken_for_a_constant",
    ),
    "warm-up undoes damping": Ablation(
        damping,
        "_after_warm_up",
        lambda _, rule, rate: rule.log_damping,
        RECOVERY + "a_finished_run_goes_on_with_more_domains",
    ),
    "discounted estimate": Ablation(
        correlation,
        "estimate_factor",
        constant(1),
        LOOP + "ends_near_adamw[momentum before-defaults]",
    ),
    "correlation time": Ablation(
        correlation,
        "step_factor",
        constant(1),
        CASE + "[a network, with 0.9 before]",
    ),
    "straightness": Ablation(
        correlation,
        "STRAIGHTNESS_POWER",
        10**6,
        LOOP + "ends_near_adamw[heavy momentum before-defaults]",
    ),
    "smoothness": Ablation(
        correlation,
        "_noise_correlation",
        lambda function, rule: function(rule._replace(difference_squared_cosine=0)),
        "co2: auto",
    ),
    "sums decay as the step rises": Ablation(
        step_rule,
        "plan",
        result_with(sum_decays=1 - step_rule.LONG_RUN_RATE),
        RULE + "a_far_target[defaults]",
    ),
    "array weight": Ablation(
        trajectory, "_array_weight", constant(1), "batchnorm: auto"
    ),
    "averaged weights": Ablation(
        distance, "MIN_EMA_RATE", 1.0, "vision_transformer: auto"
    ),
    "no average of long steps": Ablation(
        distance,
        "MAX_AVERAGED_DISTANCE",
        math.inf,
        "test_stalls.py::test_the_norms_of_a_wide_transformer_do_not_set_its_step",
    ),
    "jumps": Ablation(
        jumps, "_has_jumped", constant(False), NEAR + "[weights loaded at step 10]"
    ),
    "late arrays": Ablation(
        distance, "is_late", constant(False), CASE + "[a body is unfrozen, whiten]"
    ),
    "rows in use": Ablation(
        scaling,
        "_rows_in_use",
        lambda _, used, layout: layout.row_count,
        "test_hard_cases.py::test_unused_rows_lengthen_no_step",
    ),
    "rounded moves count": Ablation(
        trajectory,
        "track",
        without_spacing,
        CONVERGENCE + "weights_that_ignore_the_first_steps_still_move",
    ),
    "resampling": Ablation(
        sampling,
        "resample_idle",
        lambda _, table, *others: table,
        SAMPLING + "a_large_table_of_which_four_rows_learn",
    ),
}

# Each of these might only make up for the harm of another. All their trials run.
GROUPS = [
    ("limit on the RMS", "growth of that limit"),
    ("correlation time", "straightness", "smoothness"),
    ("jumps", "late arrays"),
]


def losses(trial: str) -> list[float]:
    """For each seed."""
    # Not at the top, since pytest must be the first to import its plugins.
    from testbed import cases
    from testbed.trainer import Run, Trainer

    task, name, *bare = trial.split(": ")
    seeds = range(SEED_COUNTS.get(task, 6))
    if task in cases.CASES:
        return [cases.score(task, name, seeds=[seed]) for seed in seeds]
    trainer = Trainer(task, name)
    each = (Run(task, name, seed=seed, scheduled=not bare) for seed in seeds)
    return [trainer.outcome(run).losses[-1] for run in each]


def outcome(trial: str, switched_off: tuple[str, ...]) -> list[float] | int:
    """A task's losses, or pytest's exit status."""
    for name in switched_off:
        ABLATIONS[name].applied().start()
    if "::" not in trial:
        return losses(trial)
    import pytest

    return int(pytest.main(["--full", "--devices=1", "-xq", f"tests/auto/{trial}"]))


@functools.cache
def in_a_new_process(trial: str, switched_off: tuple[str, ...] = ()) -> Any:
    found = f"json.dumps(outcome{trial, switched_off})"
    code = f"from tests.ablations import *; print({found})"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    return json.loads(printed.splitlines()[-1])


def rise(without: Sequence[float], baseline: Sequence[float]) -> str:
    """The geometric mean of the seeds' ratios, and whether it is clearly above 1."""
    if not all(map(math.isfinite, without)):
        return "diverges"
    logs = [math.log(x / y) for x, y in zip(without, baseline, strict=True)]
    mean, error = statistics.fmean(logs), statistics.stdev(logs) / len(logs) ** 0.5
    verdict = "rises" if mean > 2 * error else "DOES NOT RISE"
    return f"{verdict}: × {math.exp(mean):.3f} ± {error:.1%}"


def row(switched_off: tuple[str, ...]) -> str:
    def verdict(trial: str) -> str:
        found = in_a_new_process(trial, switched_off)
        if "::" in trial:
            return {0: "PASSES", 1: "fails"}.get(found, "DID NOT RUN")
        return rise(found, in_a_new_process(trial))

    trials = dict.fromkeys(ABLATIONS[name].trial for name in switched_off)
    verdicts = "; ".join(f"`{trial}` {verdict(trial)}" for trial in trials)
    return f"| {' and '.join(switched_off)} | {verdicts} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ABLATIONS, default=ABLATIONS)
    chosen = parser.parse_args().only
    groups = [group for group in GROUPS if set(group) <= set(chosen)]
    for switched_off in [*((name,) for name in chosen), *groups]:
        print(row(switched_off), flush=True)


if __name__ == "__main__":
    main()
