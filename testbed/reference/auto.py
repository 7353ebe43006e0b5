"""One update of `auto_adagrad_norm`, as docs/auto.md gives it.

`s` is the run's state, and `a` an array's.
"""

import copy
from types import SimpleNamespace

import numpy as np

from testbed.reference.arrays import Array, as_rows, double, from_rows, quotient
from testbed.reference.direction import normalise, whiten
from testbed.reference.samples import Samples, restart_if_jumped, track
from testbed.reference.state import State


def auto_adagrad_norm(
    state: State,
    gradients: list[Array],
    params: list[Array],
    rate: float,
    momentum: float = 0,
    weight_decay: float = 0,
    initial_step: float = 4.8e-4,
    max_step_size: float = np.inf,
) -> tuple[list[Array], State]:
    """The updates, and the next state."""
    s = SimpleNamespace(**copy.deepcopy(state))
    s.arrays = [SimpleNamespace(**a) for a in s.arrays]
    samples = list(map(Samples, s.arrays, params))
    for a, own_samples in zip(s.arrays, samples, strict=True):
        restart_if_jumped(a, own_samples)

    min_distance = max(initial_step / 3, (initial_step / 0.22) ** 3)
    times = np.array([min(s.time, a.gradient_count) for a in s.arrays])
    distances = np.array([max(a.array_distance, min_distance) for a in s.arrays])
    scales, fractions = param_scales(s.arrays, [x.shape for x in samples])
    rhos, late_factors = relative_steps(s, distances, times, min_distance)
    mean_scale, age = np.prod(scales**fractions), max(1000, s.time, s.time_floor) / 1000
    s.step_size = np.prod(np.minimum(rhos * scales, max_step_size) ** fractions)
    rhos *= np.clip(mean_scale / scales, 1 / age, 1)
    step_sizes = np.minimum(rhos * scales, max_step_size)
    is_measured = any(a.weight_rms for a in s.arrays)
    decay_scales = mean_scale if is_measured else scales
    decay_steps = np.minimum(rhos * decay_scales, max_step_size)
    max_growth = 1 + max(s.distance - 1, 0) * max(s.mean_outward_sign, 0) ** 2

    updates, terms = [], []
    for i, a in enumerate(s.arrays):
        g, w = as_rows(double(gradients[i])), as_rows(double(params[i]))
        x = normalise(a, s, g, s.step_size * weight_decay)
        recent_rate = max(0.02, 1 / (times[i] + 1))
        a.mean_square += recent_rate * (np.mean(np.abs(g) ** 2) - a.mean_square)
        direction = whiten(a, x, times[i]) if hasattr(a, "trace") else x
        if hasattr(a, "average"):
            direction = smooth(a, s, direction, momentum)
        move = step_sizes[i] * direction + g.any() * decay_steps[i] * weight_decay * w
        updates.append(from_rows(-rate * move, gradients[i].shape))
        plan = SimpleNamespace(
            rate=rate,
            step_size=step_sizes[i],
            param_scale=scales[i],
            ema_rate=min(0.2 + 0.8 * (100 * distances[i]) ** 2, 1),
            max_rms=min(max(len(w) ** -0.5, max_growth * scales[i]), 1e15),
        )
        terms.append(track(a, samples[i], x, plan))

    sums = SimpleNamespace(**{k: np.array([x[k] for x in terms]) for k in terms[0]})
    s.last_rate = rate
    if rate and sums.has_gradient.any():
        revise_distances(s, sums, distances, times, min_distance)
        is_moving = sums.has_gradient & (sums.moved_count > 0)
        s.log_late_factor = fractions @ (np.log(late_factors) * is_moving)
        revise_damping(s, rate)
        revise_time_and_cosines(s, sums)
    return updates, {**vars(s), "arrays": list(map(vars, s.arrays))}


def param_scales(arrays: list[SimpleNamespace], shapes: list) -> tuple[Array, Array]:
    """Each array's, and its weight in a mean over the model."""
    init_rms = np.array([rows**-0.5 for rows, _ in shapes])
    rms, sizes = np.array([a.weight_rms for a in arrays]), np.prod(shapes, 1)
    sizes = sizes * (rms > 0) if rms.any() else sizes
    fractions = sizes / sizes.sum()
    mean_init_rms = np.prod(init_rms**fractions) if rms.any() else init_rms
    floor = np.maximum(np.prod(rms**fractions), mean_init_rms / 4)
    return np.maximum(rms, np.minimum(floor, init_rms)), fractions


def noise_correlation(s: SimpleNamespace) -> float:
    straightness = max(s.mean_outward_sign, 0) ** 8
    smoothness = (4 * s.difference_squared_cosine - 1) / 3
    return np.clip(s.recent_cosine, -0.99, 0.99) * (1 - max(straightness, smoothness))


def relative_steps(
    s: SimpleNamespace, distances: Array, times: Array, min_distance: float
) -> tuple[Array, Array]:
    """Each array's, and the factor by which it is shorter for being late."""

    def step_at(distance: Array, time: Array) -> Array:
        step = np.minimum(3 * distance, 0.22 * np.minimum(distance, 1) ** (1 / 3))
        return step / np.sqrt(1 + time / 1000)

    rho = s.damping * step_at(max(s.distance, min_distance), max(s.time, s.time_floor))
    is_late = distances < min(s.distance, 1)
    late_factors = np.where(is_late, np.minimum(step_at(distances, times) / rho, 1), 1)
    v = noise_correlation(s)
    rho *= np.sqrt(min(1.5 * (1 - v) / (1 + v), 1))
    factors = np.where(is_late, late_factors, np.exp(s.log_late_factor))
    return rho * factors, late_factors


def smooth(a: SimpleNamespace, s: SimpleNamespace, d: Array, momentum: float) -> Array:
    is_small = d.shape[1] == 1 or (hasattr(a, "trace") and d.size <= 2048)
    decay = max(momentum, 0.8 * is_small)
    a.average = decay * a.average + (1 - decay) * d
    oscillation = max(s.squared_cosine - max(s.recent_cosine, 0) ** 2, 0)
    return a.average + 0.6 * (1 - oscillation) ** 4 * (d - a.average)


def revise_distances(
    s: SimpleNamespace,
    sums: SimpleNamespace,
    distances: Array,
    times: Array,
    min_distance: float,
) -> None:
    before, v = min(s.distance, 1), noise_correlation(s)
    q = max(v, -v * (1 - before))
    discount = (1 - q) / (1 + q)

    def estimate(is_chosen: Array, time: float) -> float:
        found = quotient(is_chosen @ sums.numerator, is_chosen @ sums.denominator)
        return min(min_distance, 1.6e-4) + discount * found / max(1, time / 1000)

    s.distance = max(before, estimate(distances > 0, max(s.time, s.time_floor)))
    for a, distance, time in zip(s.arrays, distances, times, strict=True):
        found = estimate(distances <= 2 * distance, time)
        risen = max(a.array_distance, found) if distance < before else 1
        if a.gradient_count:
            a.array_distance = np.float64(min(risen, s.distance, 1))


def revise_damping(s: SimpleNamespace, rate: float) -> None:
    s.damping += (1 - s.damping) * max(rate - s.held_rate, 0) / rate
    if rate == s.held_rate:
        s.damping *= 1 - 1 / (300 + s.time)
    elif 0 < s.held_for < s.time / 8:
        s.damping *= 1 + (2 * s.held_for - 1) / (300 + s.time)
    s.damping = np.clip(s.damping, 0.15, 1)
    s.held_for = s.held_for + 1 if rate == s.held_rate else 1
    s.held_rate = rate


def revise_time_and_cosines(s: SimpleNamespace, sums: SimpleNamespace) -> None:
    t, excess = s.time, max(s.recent_cosine - max(s.long_run_cosine, 0), 0)
    s.time = t + 1 - excess**3 * max(t - 1000, 0)
    s.time_floor += 32 * excess**2 * (t > 1000)

    cosine = quotient(sums.inner.sum(), sums.squared_norm.sum())
    s.recent_cosine = 0.98 * s.recent_cosine + 0.02 * cosine
    s.long_run_cosine = 0.999 * s.long_run_cosine + 0.001 * cosine
    s.squared_cosine = 0.98 * s.squared_cosine + 0.02 * cosine**2
    cosine = quotient(sums.difference_inner.sum(), sums.difference_squared_norm.sum())
    rate = max(0.02, 1 / (t + 1))
    s.difference_squared_cosine += rate * (cosine**2 - s.difference_squared_cosine)
    s.mean_outward_sign = quotient(sums.outward_signs.sum(), sums.moved_count.sum())
