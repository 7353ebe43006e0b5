"""Measures the paper's constants σ0, σ1 and L on your own loss."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence, Sized
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.linalg import eigvalsh_tridiagonal

from adanorm_optax._core.checks import positive_count
from adanorm_optax._core.precision import is_inexact, widen
from adanorm_optax.diagnostics._noise_fit import Measurement, fit_affine_variance

__all__ = ["NoiseEstimate", "estimate_noise", "estimate_smoothness"]

LossFn = Callable[[Any, Any], jax.Array]
_Leaves = list[jax.Array]
_FEW_BATCHES = 30  # With fewer, a variance may be off by more than a quarter.


class NoiseEstimate(NamedTuple):
    """A fit of E‖g - ∇F‖² = σ0² + σ1²‖∇F‖², for batches of the size given.

    Attributes:
        sigma0: The noise that stays where ∇F is 0.
        sigma1: The noise that grows with ‖∇F‖.
        separable: False if other pairs of σ0 and σ1 fit the points as well.
        squared_gradient_norms: ‖∇F‖² at each point. The estimate is unbiased, so
            it can be negative where noise hides the gradient.
        variances: E‖g - ∇F‖² at each point.
    """

    sigma0: float
    sigma1: float
    separable: bool
    squared_gradient_norms: np.ndarray
    variances: np.ndarray

    @property
    def batch_growth(self) -> float:
        """The factor by which the batch must grow for σ1 ≤ 1/8; 1 if it need not."""
        return max(1.0, 64 * self.sigma1**2)


def estimate_noise(
    loss_fn: LossFn, points: Iterable[Any], batches: Sequence[Any]
) -> NoiseEstimate:
    """Fits the affine variance model, holding a few copies of the parameters.

    It warns if there are few batches, or if the points cannot separate σ0 from σ1.

    Args:
        loss_fn: `loss_fn(params, batch)`, a scalar that `jax.jit` can trace.
        points: Parameter trees with gradients of very different sizes, such as
            checkpoints from the start to the end of a run.
        batches: Independent batches of one size, read once for each point. For
            stacked inputs and labels, pass `list(zip(inputs, labels))`.

    Example:
        >>> def loss_fn(w, noise):  # σ0 = 2 and σ1 = 0.5
        ...     return jnp.sum((1 + 0.5 * noise[0]) * w**2 / 2 + 0.2 * noise[1] * w)
        >>> batches = np.random.default_rng(0).normal(size=(200, 2, 100))
        >>> points = [jnp.full(100, size) for size in (0.01, 0.1, 1.0, 10.0)]
        >>> noise = estimate_noise(loss_fn, points, batches)
        >>> print(f"{noise.sigma0:.1f} {noise.sigma1:.1f} {noise.batch_growth:.0f}")
        2.0 0.5 16
    """
    if not isinstance(batches, Sized) or len(batches) < 2:
        raise ValueError(
            "`batches` must be a sequence of at least 2 batches, since each point "
            "reads them all. Pass a list; a hundred or more give a good fit."
        )
    if isinstance(points, dict) or not isinstance(points, Iterable):
        raise ValueError("`points` is not a sequence. Pass a list of parameter trees.")

    @jax.jit
    def absorb(mean: _Leaves, count: int, params: Any, batch: Any) -> Any:
        gradient = _gradient_fn(loss_fn, params, batch)(_trainable(params))
        deviation = optax.tree.sub(gradient, mean)
        terms = _dot(deviation, deviation), _dot(deviation, mean)
        return _add_multiple(mean, 1 / count, deviation), terms

    def measure(index: int, params: Any) -> Measurement:
        mean, terms = optax.tree.zeros_like(_trainable(params)), []
        for count, batch in enumerate(batches, 1):
            mean, term = absorb(mean, count, params, batch)
            terms.append(jax.device_get(term))
        if not np.isfinite(terms).all():
            raise ValueError(
                f"The gradient at `points[{index}]` is not finite for every batch. "
                "Leave that point out, or repair `loss_fn`."
            )
        return Measurement.from_stream(float(_dot(mean, mean)), np.array(terms, float))

    measured = [measure(index, params) for index, params in enumerate(points)]
    if not measured:
        raise ValueError("`points` is empty. Pass a list of parameter trees.")
    sigma0, sigma1, separable = fit_affine_variance(measured)
    if len(batches) < _FEW_BATCHES:
        warnings.warn(
            f"`batches` holds only {len(batches)} batches, too few to trust the fit. "
            "Pass a hundred or more. If it is a pair of stacked inputs and labels, "
            "pass `list(zip(inputs, labels))`.",
            stacklevel=2,
        )
    elif not separable:
        warnings.warn(
            "These `points` cannot separate sigma0 from sigma1. Add points whose "
            "gradient norms differ more, or more `batches`.",
            stacklevel=2,
        )
    signals, variances, *_ = np.transpose(measured)
    return NoiseEstimate(sigma0, sigma1, separable, signals, variances)


def estimate_smoothness(
    loss_fn: LossFn, params: Any, batch: Any, key: jax.Array, *, iterations: int = 64
) -> float:
    """The Hessian's spectral norm at `params`, by Lanczos's method.

    L is the largest such norm anywhere, so this is a lower bound on L.

    Args:
        loss_fn: `loss_fn(params, batch)`, a scalar that `jax.jit` can trace.
        params: Where to measure.
        batch: What to measure on.
        key: A random key for the starting direction.
        iterations: The most Hessian-vector products to take.

    Example:
        >>> def loss_fn(w, curvatures):
        ...     return jnp.sum(curvatures * w**2) / 2
        >>> curvatures, key = jnp.array([1.0, -3.0, 2.0]), jax.random.key(0)
        >>> print(f"{estimate_smoothness(loss_fn, jnp.ones(3), curvatures, key):.2f}")
        3.00
    """
    iterations = positive_count("iterations", iterations)

    @jax.jit
    def advance(now: _Leaves, before: _Leaves, beta: Any, *arguments: Any) -> Any:
        gradient_fn = _gradient_fn(loss_fn, *arguments)
        _, product = jax.jvp(gradient_fn, (_trainable(arguments[0]),), (now,))
        product = _add_multiple(product, -beta, before)
        alpha = _dot(product, now)
        return alpha, *_normalised(_add_multiple(product, -alpha, now))

    beta, now = _normalised(optax.tree.random_like(key, _trainable(params)))
    before, alphas, betas = optax.tree.zeros_like(now), [], []
    for _ in range(iterations):
        before, (alpha, beta, now) = now, advance(now, before, beta, params, batch)
        alphas.append(float(alpha))
        betas.append(float(beta))
        if not math.isfinite(alphas[-1] + betas[-1]):
            raise ValueError(
                "The Hessian of `loss_fn` is not finite at `params`. "
                "Measure where the loss has a second derivative."
            )
        if betas[-1] == 0:  # The directions so far span all that can be reached.
            break
    return float(np.abs(eigvalsh_tridiagonal(alphas, betas[:-1])).max())


def _trainable(params: Any) -> _Leaves:
    leaves = [widen(jnp.asarray(p)) for p in jax.tree.leaves(params) if is_inexact(p)]
    if not leaves:
        raise ValueError(
            "The parameters (`params`, or one of `points`) hold no floating-point "
            "array. Pass the tree that is trained."
        )
    return leaves


def _gradient_fn(loss_fn: LossFn, params: Any, batch: Any) -> Callable:
    """The gradient as a function of the trainable leaves alone."""
    leaves, structure = jax.tree.flatten(params)

    def loss(trainable: _Leaves) -> jax.Array:
        supply = iter(trainable)
        merged = [next(supply) if is_inexact(leaf) else leaf for leaf in leaves]
        value = loss_fn(jax.tree.unflatten(structure, merged), batch)
        if getattr(value, "shape", None) != ():
            raise ValueError(
                "`loss_fn` did not return a scalar. Return the mean loss alone."
            )
        return value

    # JAX's gradient in a complex value is the conjugate of the steepest ascent.
    return lambda trainable: [g.conj() for g in jax.grad(loss)(trainable)]


def _dot(left: _Leaves, right: _Leaves) -> Any:
    return sum((a.conj() * b).real.sum() for a, b in zip(left, right, strict=True))


def _normalised(vector: _Leaves) -> tuple[jax.Array, _Leaves]:
    norm = jnp.sqrt(_dot(vector, vector))
    return norm, [(x / jnp.where(norm > 0, norm, 1)).astype(x.dtype) for x in vector]


def _add_multiple(left: _Leaves, factor: Any, right: _Leaves) -> _Leaves:
    return [(a + factor * b).astype(a.dtype) for a, b in zip(left, right, strict=True)]
