"""Objectives whose constants L, σ0 and σ1 are known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes

from adanorm_optax.theory import Constants

DIMENSION = 16


class Synthetic(NamedTuple):
    """F(w) = Σ c (w² + ripple sin² w) / 2, with exactly affine variance.

    Its gradient is unbounded, and it is not convex when `ripple` exceeds 1.
    """

    ripple: float
    sigma0: float
    sigma1: float

    @property
    def start(self) -> np.ndarray:
        return np.full(DIMENSION, 3.0)

    @property
    def weights(self) -> np.ndarray:
        return np.geomspace(0.1, 1, DIMENSION)

    def gradient(self, w: jax.Array) -> jax.Array:
        return self.weights * (w + self.ripple * jnp.sin(2 * w) / 2)

    def sample(self, w: jax.Array, key: jax.Array) -> jax.Array:
        noise = jax.random.normal(key, (1 + DIMENSION,), jnp.float32).astype(w.dtype)
        additive = self.sigma0 * noise[1:] / np.sqrt(DIMENSION)
        return (1 + self.sigma1 * noise[0]) * self.gradient(w) + additive

    def constants(self) -> Constants:
        w = self.start
        gap = self.weights @ (w**2 + self.ripple * np.sin(w) ** 2) / 2
        norm = float(jnp.linalg.norm(self.gradient(w)))
        return Constants(1 + self.ripple, self.sigma0, self.sigma1, gap, norm)


class Regression(NamedTuple):
    """Least squares on one row a step. σ0 and σ1 are valid bounds, not tight."""

    features: np.ndarray
    targets: np.ndarray
    hessian: np.ndarray
    solution: np.ndarray

    @property
    def start(self) -> np.ndarray:
        return np.ones(self.solution.shape)

    def gradient(self, w: jax.Array) -> jax.Array:
        return self.hessian @ (w - self.solution)

    def sample(self, w: jax.Array, key: jax.Array) -> jax.Array:
        row = jax.random.randint(key, (), 0, len(self.targets), jnp.int32)
        return self.features[row] * (self.features[row] @ w - self.targets[row])

    def constants(self) -> Constants:
        # g - ∇F = (x xᵀ - H) H⁻¹ ∇F + (g at the solution); ‖a+b‖² ≤ 2‖a‖² + 2‖b‖².
        x, hessian, offset = self.features, self.hessian, self.start - self.solution
        lengths, inverse = (x**2).sum(1), np.linalg.inv(hessian)
        spread = (x.T * lengths) @ x / len(x) - hessian @ hessian
        return Constants(
            smoothness=np.linalg.norm(hessian, 2),
            sigma0=np.sqrt(
                2 * np.mean(lengths * (x @ self.solution - self.targets) ** 2)
            ),
            sigma1=np.sqrt(2 * np.linalg.norm(inverse @ spread @ inverse, 2)),
            initial_gap=offset @ hessian @ offset / 2,
            initial_gradient_norm=np.linalg.norm(hessian @ offset),
        )


Problem = Synthetic | Regression


def non_convex(sigma0: float = 1.0, sigma1: float = 1.0) -> Synthetic:
    return Synthetic(3.0, sigma0, sigma1)


def quadratic(sigma0: float = 1.0, sigma1: float = 1.0) -> Synthetic:
    return Synthetic(0.0, sigma0, sigma1)


def diabetes(noise: float = 0.0, missing: float = 0.0) -> Regression:
    """Twenty corrupted copies of each patient (Efron et al.), standardised."""
    x, y = ((a - a.mean(0)) / a.std(0) for a in load_diabetes(return_X_y=True))
    x, y, rng = np.tile(x, (20, 1)), np.tile(y, 20), np.random.default_rng(0)
    x = (x + noise * rng.normal(size=x.shape)) * (rng.random(x.shape) >= missing)
    return Regression(x, y, x.T @ x / len(x), np.linalg.lstsq(x, y)[0])
