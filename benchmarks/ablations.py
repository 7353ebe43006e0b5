"""What each mechanism of `auto_adagrad_norm` is worth.

Each is switched off in a copy of the package. Then a test runs that should fail, or a
task of the training benchmark, whose loss is given over that with the mechanism.
"""

import argparse
import functools
import statistics
from typing import NamedTuple

from benchmarks import variants


class Ablation(NamedTuple):
    module: str
    old: str
    new: str
    # A test in tests/auto, or "task: optimizer", with ": bare" for no schedule.
    trial: str

    def sources(self) -> dict:
        path = variants.PACKAGE / "_auto" / f"{self.module}.py"
        text = path.read_text("utf-8")
        if text.count(self.old) != 1:
            raise ValueError(f"{path.name} should have {self.old!r} once.")
        return {path: text.replace(self.old, self.new)}


scaling, whitening, momentum, magnitudes, slots, trajectory, rule = (
    functools.partial(Ablation, module)
    for module in (
        "scaling",
        "whitening",
        "momentum",
        "magnitudes",
        "slots",
        "trajectory",
        "step_rule",
    )
)
AUTO, LOOP = "test_auto.py::test_", "test_loops.py::test_ends_near_adamw"
REST, RULE = "test_rest.py::test_", "test_step_rule.py::test_"
LONG, SLOTS = "test_long_runs.py::test_", "test_slots.py::test_"
# The names are those of docs/auto.md.
ABLATIONS = {
    "column moments": scaling(
        "1 if column_moments is None else", "1 if True else", "co2: auto"
    ),
    "limit on a column": scaling(
        "RMS = 1.2", "RMS = 1e9", AUTO + "a_spike_moves_no_further_than_the_limit"
    ),
    "limit on a spike": scaling(
        "SPIKE = 4.0", "SPIKE = 1e9", AUTO + "steps_are_back_to_size_soon_after_a_spike"
    ),
    "shorter moments with coherence": rule(
        "COHERENT_MOMENT_SHARE, coherence",
        "COHERENT_MOMENT_SHARE, 0",
        RULE + "a_few_numbers_that_start_near_zero",
    ),
    "persistence": whitening(
        "maximum(persistence, 0)",
        "maximum(0, 0)",
        REST + "a_later_link_may_hold_weights_back[nonnegative-True]",
    ),
    "persistence of weights at 0": trajectory(
        " + share_at_zero", "", LOOP + "[pruned-whiten]"
    ),
    "gain": whitening("(kept + _TINY))", "(seen.energy + _TINY))", "co2: whiten"),
    "momentum of small arrays": momentum(
        "MOMENTUM = 0.8", "MOMENTUM = 0.0", "co2: auto"
    ),
    "bypass": momentum("BYPASS = 0.6", "BYPASS = 0.0", "transformer: auto, momentum"),
    "measured magnitude": magnitudes(
        "jnp.maximum(measured, least)",
        "standard + 0 * measured",
        RULE + "a_far_target[defaults]",
    ),
    "magnitudes below the standard": magnitudes(
        "MAGNITUDE = 0.25", "MAGNITUDE = 1.0", "mlp: auto"
    ),
    "ceiling": trajectory(
        "jnp.minimum(now, ceilings)",
        "now",
        "test_loops.py::test_a_rate_that_is_too_high_still_trains",
    ),
    "growth of the ceiling": rule(
        "growth = jnp.maximum(rule.distance, 1)",
        "growth = 1",
        RULE + "a_far_target[defaults]",
    ),
    "limit of three distances": rule(
        "DISTANCES = 3.0", "DISTANCES = 1e3", "encoder: auto"
    ),
    "decay with the count": rule(
        " / jnp.sqrt(1 + count / DECAY_UPDATES)",
        "",
        "characters_100k: auto, initial_step",
    ),
    "limit opens with age": rule(
        "slack=age", "slack=1 + 0 * age", LONG + "skewed_noise_moves_nothing[200]"
    ),
    "moments fall slowly with age": rule(
        "share / age**2", "share", LONG + "a_fitted_classifier[defaults]"
    ),
    "faster with weight decay": rule(
        "2 * shrinkage", "0", "test_loops.py::test_a_hundred_thousand_steps[0.3-1]"
    ),
    "late evidence counts little": rule(
        "weight=1 / age", "weight=1 + 0 * age", "bag_of_words: auto, initial_step"
    ),
    "large weights slow down": rule(
        "pace=1 / age",
        "pace=1 + 0 * age",
        LONG + "activations_stay_small[cosine-whiten]",
    ),
    "damping": rule("jnp.where(is_held, -1, 1)", "1", "mlp: auto: bare"),
    "damping after a drop in the rate": rule(
        "jnp.where(has_fallen, rate,",
        "jnp.where(False, rate,",
        "test_damping.py::test_a_lower_rate_gives_shorter_steps_and_less_error",
    ),
    "trust": rule("trust * ratio", "ratio", LOOP + "[momentum before-defaults]"),
    "straightness": rule(
        ", _straightness(total))", ", 0)", RULE + "a_far_target[defaults]"
    ),
    "fading as the step rises": rule(
        " * jnp.minimum(last_over_next, 1) ** 2", "", "co2: whiten"
    ),
    "credit for rounded moves": trajectory(
        "jnp.where(is_credited, move, 0)",
        "0",
        REST + "weights_that_ignore_the_first_steps_still_move",
    ),
    "moving along a row": slots(
        "is_idle & ~row_is_idle",
        "False",
        SLOTS + "finds_the_one_weight_of_a_large_array_that_matters",
    ),
    "moving through a block": slots(
        "is_idle & row_is_idle",
        "False",
        SLOTS + "a_large_table_of_which_four_rows_learn",
    ),
}


def loss(trial: str) -> float:
    """With the package that Python finds."""
    from benchmarks.training.trainer import Run, Trainer

    task, name, *bare = trial.split(": ")
    trainer = Trainer(task, name)
    seeds = [0] if task in ("transformer", "encoder", "long") else [0, 1, 2]
    each = (Run(task, name, seed=seed, scheduled=not bare) for seed in seeds)
    return statistics.fmean(trainer.outcome(run).losses[-1] for run in each)


def loss_with(sources: dict, trial: str) -> float:
    code = f"from benchmarks.ablations import loss; print(loss({trial!r}))"
    result = variants.run(sources, "-c", code)
    if result.returncode:
        raise RuntimeError(result.stderr)
    return float(result.stdout.split()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ABLATIONS, default=ABLATIONS)
    usual_loss = functools.cache(functools.partial(loss_with, {}))
    for name in parser.parse_args().only:
        sources, trial = ABLATIONS[name].sources(), ABLATIONS[name].trial
        if "::" in trial:
            failure = variants.first_failure(sources, f"tests/auto/{trial}")
            result = f"`{failure}` fails" if failure else "NO TEST FAILS"
        else:
            result = f"{trial}, × {loss_with(sources, trial) / usual_loss(trial):.3f}"
        print(f"| {name} | {result} |", flush=True)


if __name__ == "__main__":
    main()
