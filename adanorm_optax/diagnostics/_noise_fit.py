"""The statistics of `estimate_noise`: a line through points with errors."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize

# No real loss follows the model more closely than this.
_LEAST_RELATIVE_ERROR = 0.02


class Measurement(NamedTuple):
    """‖∇F‖² and the variance at one point, each with its standard error."""

    signal: float
    variance: float
    signal_error: float
    variance_error: float

    @classmethod
    def from_stream(cls, squared_mean: float, terms: np.ndarray) -> Self:
        """Row i holds ‖d‖² and ⟨d, m⟩: m is the mean before gradient i, d = g - m."""
        count = len(terms)
        seen = np.arange(1, count)
        # Welford's increments. Each is an unbiased estimate of the variance.
        increments = terms[1:, 0] * seen / (seen + 1)
        variance = increments.mean()
        return cls(
            # The mean of n noisy gradients is too long by variance / n.
            squared_mean - variance / count,
            variance,
            2 * np.sqrt(np.mean(terms[count // 2 :, 1] ** 2) / count),
            increments.std() / np.sqrt(count - 1),
        )


def fit_affine_variance(points: Sequence[Measurement]) -> tuple[float, float, bool]:
    """σ0, σ1 and whether the points tell them apart.

    Residuals are relative to the errors of both coordinates. Plain least squares
    would hear only the largest gradient, and noise in ‖∇F‖² would flatten it.
    """
    signal, variance, signal_error, variance_error = np.transpose(points)
    if not (noisy := variance > 0).any():
        return 0.0, 0.0, True
    scale = np.where(noisy, variance, variance[noisy].min())
    relative = max(np.median((variance_error / scale)[noisy]), _LEAST_RELATIVE_ERROR)
    # The unknowns are σ0² and σ1², each as a share of the most it could be.
    reach = np.abs(signal) + signal_error
    units = np.array([scale.min(), 1 / (np.max(reach / scale) or 1)])
    design = np.stack([np.ones_like(signal), signal], 1) * units

    def residuals(shares: np.ndarray) -> np.ndarray:
        errors = np.hypot(relative * scale, shares[1] * units[1] * signal_error)
        return (design @ shares - variance) / errors

    start, _ = optimize.nnls(design / scale[:, None], variance / scale)
    fit = optimize.least_squares(residuals, start, bounds=(0, np.inf), method="dogbox")
    sigma0, sigma1 = np.sqrt(fit.x * units)

    # The norms must differ by more than their errors, and both shares must be
    # known to within a half.
    smallest = np.min(np.maximum(signal, 0) + 2 * signal_error)
    spread = np.max(signal - 2 * signal_error) > 2 * smallest
    misfit = max(1, np.sqrt(2 * fit.cost / max(len(points) - 2, 1)))
    sharpness = np.linalg.svd(fit.jac, compute_uv=False).min() / misfit
    return float(sigma0), float(sigma1), bool(spread and sharpness > 2)
