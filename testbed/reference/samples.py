"""Step 5 of docs/auto.md, for one array whose state is `a`."""

from types import SimpleNamespace

import ml_dtypes
import numpy as np

from testbed.reference.arrays import Array, as_rows, double, quotient


class Samples:
    """An array's sampled weights, before they move."""

    def __init__(self, a: SimpleNamespace, param: Array) -> None:
        weights, k = as_rows(double(param)), np.arange(len(a.origin))
        m, n = self.shape = weights.shape
        self.rows = (k * m // len(k) + a.row_shift.astype(int)) % m
        golden = k * 2654435769 % 2**32 // 2**16 * n // 2**16
        self.columns = (golden + a.column_shift.astype(int)) % n
        self.w = self.of(weights)
        self.spacing = ml_dtypes.finfo(param.dtype).eps * np.abs(self.w)
        # The samples of one row share its length.
        self.multiplicities = n / np.bincount(self.rows)[self.rows]
        self.is_started = (a.gradient_sum != 0) | (a.last_scaled != 0)

    def of(self, matrix: Array) -> Array:
        return matrix[self.rows, self.columns]

    def total(self, terms: Array) -> float:
        return np.sum(self.multiplicities * terms).real

    def mean_abs(self, values: Array, where: Array) -> float:
        return quotient(self.total(where * np.abs(values)), self.total(where))


def restart_if_jumped(a: SimpleNamespace, samples: Samples) -> None:
    lag, travel, spacing = (
        samples.mean_abs(x, samples.is_started)
        for x in (
            a.origin - samples.w - a.displacement,
            a.displacement,
            samples.spacing,
        )
    )
    usual_lag = 4 ** (1 + min(a.jump_count, 16)) * a.expected_lag + 2 * spacing
    if lag > max(usual_lag, travel / 2):
        a.origin, a.displacement = samples.w, 0 * samples.w
        a.numerator = a.array_distance = a.gradient_count = lag = 0.0
        a.jump_count += 1
    a.expected_lag = lag


def track(
    a: SimpleNamespace, samples: Samples, scaled: Array, plan: SimpleNamespace
) -> dict[str, float]:
    """Adds one update, and gives the array's terms of the sums of step 6."""
    x, w, has_gradient = samples.of(scaled), samples.w, scaled.any()
    is_active, total = samples.is_started | (x != 0), samples.total
    origin = np.where(samples.is_started, a.origin, w)
    kept, step = 1 - plan.ema_rate, plan.rate * plan.step_size
    a.displacement = kept * samples.is_started * a.displacement
    a.displacement = a.displacement + plan.ema_rate * (origin - w)
    is_lost = np.abs(step * x) < samples.spacing / 2
    is_lost &= np.abs(origin - w) < 2 * samples.spacing
    a.origin = origin + is_lost * step * x
    mean_move = step * max(1, samples.mean_abs(x, is_active))
    a.expected_lag = kept * a.expected_lag + mean_move

    row_rms, has_moved = is_active * np.sqrt(a.rows[samples.rows]), a.displacement != 0
    outward = (x.conj() * a.displacement).real
    decay = 0.999 * min(a.array_step_size / plan.step_size, 1) ** 2
    a.gradient_sum = has_moved * (decay * a.gradient_sum + plan.rate * row_rms * x)
    a.numerator = decay * a.numerator + plan.rate * total(row_rms * outward)
    size = samples.multiplicities.sum()
    array_weight = quotient(
        min(size / len(x), 1) ** 1.5 / size, samples.mean_abs(row_rms, is_active)
    )

    def products(new: Array, last: Array) -> tuple[float, float]:
        squares = (np.abs(new) ** 2 + np.abs(last) ** 2) / 2
        terms = new.conj() * last, squares
        return tuple(has_gradient * total(row_rms * y) for y in terms)

    difference = x - a.last_scaled
    inner, squared_norm = products(x, a.last_scaled)
    difference_inner, difference_squared_norm = products(difference, a.last_difference)
    if has_gradient:
        a.last_scaled, a.last_difference = x, difference
        a.gradient_count += 1

    cosine = quotient(inner, squared_norm)
    a.autocorrelation = (
        0.98 * a.autocorrelation + 0.02 * cosine if a.weight_rms else 1.0
    )
    rms, first_rms = (
        np.sqrt(np.pi / 2) * samples.mean_abs(y, is_active) for y in (w, a.origin)
    )
    a.weight_rms = min(rms, max(first_rms, plan.max_rms))
    a.array_step_size = plan.step_size
    resample(a, samples, ~is_active)
    return {
        "numerator": array_weight * a.numerator / plan.param_scale,
        "denominator": array_weight * total(np.abs(a.gradient_sum)),
        "inner": inner,
        "squared_norm": squared_norm,
        "difference_inner": difference_inner,
        "difference_squared_norm": difference_squared_norm,
        "outward_signs": total(np.sign(outward)),
        "moved_count": total(has_moved),
        "has_gradient": has_gradient,
    }


def resample(a: SimpleNamespace, samples: Samples, is_idle: Array) -> None:
    """To the next column if the row learns, and else to its block's next row."""
    (m, n), count = samples.shape, len(is_idle)
    blocks = np.maximum(np.diff(np.arange(count + 1) * m // count), 1)
    row_learns = a.rows[samples.rows] > 0
    a.row_shift = (a.row_shift + (is_idle & ~row_learns)) % blocks
    a.column_shift = (a.column_shift + (is_idle & row_learns)) % n
