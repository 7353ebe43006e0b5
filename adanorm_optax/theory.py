"""The results of the paper, as functions.

They concern `adagrad_norm` at its defaults, with a constant learning rate η, on
an L-smooth objective F. Its stochastic gradients g are unbiased and have affine
variance: E‖g - ∇F‖² ≤ σ0² + σ1²‖∇F‖².

References:
    Faw, Tziotis, Caramanis, Mokhtari, Shakkottai and Ward, "The Power of
    Adaptivity in SGD: Self-Tuning Step Sizes with Unbounded Gradients and Affine
    Variance", 2022. https://arxiv.org/abs/2202.05791
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from adanorm_optax._core import checks

__all__ = [
    "Constants",
    "bad_times_bound",
    "compensation_sets",
    "convergence_bound",
    "is_good_time",
    "small_noise_bound",
    "step_size_proxy",
    "tuned_sgd_step_size",
]

_SMALL_NOISE = 1 / 8


class Constants(NamedTuple):
    """What the results need to know of a problem.

    Attributes:
        smoothness: L, the Lipschitz constant of ∇F.
        sigma0: σ0, the noise that stays where ∇F is 0.
        sigma1: σ1, the noise that grows with ‖∇F‖.
        initial_gap: F(w_1) - F*.
        initial_gradient_norm: ‖∇F(w_1)‖.
    """

    smoothness: float
    sigma0: float
    sigma1: float
    initial_gap: float
    initial_gradient_norm: float


def convergence_bound(
    constants: Constants, steps: int, *, learning_rate: float, b0: float, delta: float
) -> float:
    """The main theorem: with probability 1 - δ, min ‖∇F(w_t)‖² is at most this.

    It falls as 1/√T up to logarithms, for any η > 0 and b0 > 0.

    Example:
        >>> problem = Constants(1.0, 1.0, 0.0, 0.5, 1.0)
        >>> round(convergence_bound(problem, 10**12, learning_rate=1, b0=1, delta=0.5))
        100886
    """
    run, delta = _Run(constants, steps, learning_rate, b0), _probability(delta)
    smoothness, _, sigma1, gap, gradient = run.constants
    eta, n, has_bad_times = run.eta, _n_comp(sigma1), sigma1 > _SMALL_NOISE
    bad_times_moment = 64 * sigma1**2 + 8192 * sigma1**4 + 2
    c1 = (
        run.c0
        + 128 * eta * sigma1**2 * gradient * has_bad_times
        + smoothness * eta**2 * n * (n / 8 + 2) * bad_times_moment
    )
    factor = 16 * math.hypot(1, sigma1) * (gap + c1) / (eta * delta**1.5)
    bracket = run.b0 + 2 * run.constants.sigma0 + run.growth(c1)
    main = factor * bracket * run.log_t2_f ** (13 / 4) / math.sqrt(run.steps)
    bad_share = 128 * sigma1**2 * (n + 1) * run.log_f / (delta * run.steps)
    return main + math.sqrt(2) * bad_share**1.5 * gradient**2 * has_bad_times


def small_noise_bound(
    constants: Constants, steps: int, *, learning_rate: float, b0: float, delta: float
) -> float:
    """The theorem's second bound on min ‖∇F(w_t)‖², which needs σ1 ≤ 1/8.

    It falls as 1/T up to logarithms when σ0 and σ1 shrink as 1/√T.
    """
    run, delta = _Run(constants, steps, learning_rate, b0), _probability(delta)
    _, sigma0, sigma1, gap, _ = run.constants
    if sigma1 > _SMALL_NOISE:
        raise ValueError(
            f"`constants.sigma1` is {sigma1}, but this bound needs at most 1/8. "
            "Use `convergence_bound`, or a larger batch."
        )
    bracket = sigma0 + sigma1 * (run.b0 + sigma0 + run.growth(run.c0))
    noisy = math.sqrt(2 / run.steps) * (gap + run.c0) * bracket * run.log_t2_f**2.25
    descent = gap + run.c0 * run.log_f
    quiet = descent * (run.b0 + 4 * (2 + sigma1**2) * descent / run.eta) / run.steps
    return 8 * (noisy + quiet) / (delta**2 * run.eta)


def bad_times_bound(
    constants: Constants, steps: int, *, learning_rate: float, b0: float
) -> float:
    """A bound on the expected number of bad times. It is 0 for σ1 ≤ 1/8."""
    run = _Run(constants, steps, learning_rate, b0)
    sigma1 = run.constants.sigma1
    return 64 * sigma1**2 * run.log_f if sigma1 > _SMALL_NOISE else 0.0


def step_size_proxy(
    b_squared: Any,
    gradient_norm: Any,
    *,
    learning_rate: float,
    sigma0: float,
    sigma1: float,
) -> Any:
    """The stand-in for η / b_t that does not depend on g_t.

    `b_squared` is b_{t-1}² and `gradient_norm` is ‖∇F(w_t)‖. Both may be arrays.
    """
    eta = _positive("learning_rate", learning_rate)
    noise = _non_negative("sigma0", sigma0) ** 2
    growth = 1 + _non_negative("sigma1", sigma1) ** 2
    signal = _magnitudes("gradient_norm", gradient_norm) ** 2
    return eta / (_b_squared(b_squared) + growth * signal + noise) ** 0.5


def is_good_time(b_squared: Any, squared_norms: Any, *, sigma1: float) -> Any:
    """Whether 64 σ1² E[‖g_t‖² / (b_{t-1}² + ‖g_t‖²)] ≤ 1.

    `b_squared` is b_{t-1}². The first axis of `squared_norms` holds independent
    draws of ‖g_t‖² at w_t, and their mean stands for the expectation.
    """
    draws = _magnitudes("squared_norms", squared_norms)
    if not draws.size or not draws.ndim or draws.shape[1:] != np.shape(b_squared):
        raise ValueError(
            f"`squared_norms` has shape {draws.shape}. Pass at least one draw along "
            f"its first axis, each with the shape {np.shape(b_squared)} of `b_squared`."
        )
    share = (draws / (_b_squared(b_squared)[None] + draws)).mean(0)
    return 64 * _non_negative("sigma1", sigma1) ** 2 * share <= 1


def compensation_sets(is_bad: Sequence[bool], sigma1: float) -> dict[int, list[int]]:
    """For each bad time, the earlier good times that pay for it, counted from 0.

    From the last bad time backwards, each takes the latest good times that are
    still free, max(8⌈4σ1 - 1⌉, 0) of them if there are enough.

    Example:
        >>> compensation_sets([False] * 10 + [True, True], sigma1=0.5)
        {10: [0, 1], 11: [2, 3, 4, 5, 6, 7, 8, 9]}
    """
    flags = np.asarray(is_bad)
    if flags.ndim != 1 or not np.isin(flags, (0, 1)).all():
        raise ValueError("`is_bad` is not a flat list of booleans. Pass one a step.")
    wanted = _n_comp(_non_negative("sigma1", sigma1))
    good = np.flatnonzero(flags == 0)
    sets, free = {}, len(good)
    for time in np.flatnonzero(flags)[::-1]:
        end = min(free, int(np.searchsorted(good, time)))
        free = max(end - wanted, 0)
        sets[int(time)] = good[free:end].tolist()
    return dict(reversed(sets.items()))


def tuned_sgd_step_size(
    constants: Constants, steps: int, *, distance: float | None = None
) -> float:
    """Ghadimi and Lan's step for SGD: min(1 / ((1 + σ1²) L), D / (σ0 √T)).

    `distance` is D. The default, √(2 (F(w_1) - F*) / L), minimises their bound.
    """
    smoothness, sigma0, sigma1, gap, _ = _checked(constants)
    _positive("constants.smoothness", smoothness)
    noise = sigma0 * math.sqrt(checks.positive_count("steps", steps))
    if distance is None:
        distance = math.sqrt(2 * gap / smoothness)
    else:
        distance = _positive("distance", distance)
    stable = 1 / ((1 + sigma1**2) * smoothness)
    return min(stable, distance / noise) if noise else stable


class _Run:
    """Checked arguments, and the terms that the bounds share."""

    def __init__(self, constants: Constants, steps: int, eta: float, b0: float) -> None:
        self.constants = smoothness, sigma0, sigma1, _, gradient = _checked(constants)
        self.steps = steps = checks.positive_count("steps", steps)
        self.eta = eta = _positive("learning_rate", eta)
        self.b0 = b0 = _positive("b0", b0)
        self.c0 = 2 * eta * sigma0 + smoothness * eta**2 / 2
        # f(T) = e + T (size / b0)², which would overflow for a small b0.
        largest_gradient = gradient + eta * smoothness * steps
        size = math.hypot(sigma0, math.hypot(1, sigma1) * largest_gradient)
        log_size = math.log(size) - math.log(b0) if size else -math.inf
        self.log_f = float(np.logaddexp(1, math.log(steps) + 2 * log_size))
        self.log_t2_f = 2 * math.log(steps) + self.log_f

    def growth(self, c: float) -> float:
        smoothness, _, sigma1, gap, gradient = self.constants
        spread = math.sqrt(32 * (1 + 8 * (_n_comp(sigma1) + 1) * sigma1**2))
        descent = 16 * math.sqrt(2) * (gap + c) / self.eta
        return spread * (gradient + self.eta * smoothness) + descent


def _n_comp(sigma1: float) -> int:
    return max(8 * (math.ceil(4 * sigma1) - 1), 0)


def _positive(name: str, value: Any) -> Any:
    return checks.positive_scalar(name, checks.one_number(name, value))


def _non_negative(name: str, value: Any) -> Any:
    return checks.non_negative_scalar(name, checks.one_number(name, value))


def _checked(constants: Constants) -> Constants:
    if not isinstance(constants, Constants):
        raise ValueError(
            f"`constants` is of type {type(constants).__name__}. "
            "Pass a `theory.Constants`."
        )
    fields = constants._asdict().items()
    return Constants(*(_non_negative(f"constants.{k}", v) for k, v in fields))


def _probability(delta: float) -> float:
    if not 0 < (delta := _non_negative("delta", delta)) < 1:
        raise ValueError(
            f"`delta` is {delta}. Pass the probability of failure, between 0 and 1."
        )
    return delta


def _magnitudes(name: str, values: Any) -> Any:
    if isinstance(values, jax.core.Tracer):
        return values
    array = np.asarray(values, float)
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"`{name}` has a negative or non-finite value. Pass norms.")
    return array


def _b_squared(values: Any) -> Any:
    array = _magnitudes("b_squared", values)
    if isinstance(array, np.ndarray) and not array.all():
        raise ValueError("`b_squared` holds a 0, but the paper needs b0 > 0. Raise b0.")
    return array
