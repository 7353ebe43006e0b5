"""AdaGrad-Norm and its baselines, run over many seeds at once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax import adagrad_norm, theory
from benchmarks.paper.problems import Problem

OURS = "AdaGrad-Norm"


def delayed(eta: float, b0: float) -> optax.GradientTransformation:
    """Li and Orabona's variant, whose step uses b_{t-1}."""

    def update(g: jax.Array, b_squared: jax.Array, _: Any = None) -> tuple[Any, Any]:
        return -eta * g / jnp.sqrt(b_squared), b_squared + g @ g

    return optax.GradientTransformation(lambda _: jnp.square(b0), update)


def sgd(eta: float, b0: float) -> optax.GradientTransformation:
    return optax.sgd(eta / b0)


ADAPTIVE = {
    OURS: adagrad_norm,
    "delayed": delayed,
    "coordinate": functools.partial(adagrad_norm, granularity="coordinate"),
}
# What each SGD believes of the problem when it sets its step.
BELIEFS = {
    "SGD, tuned": lambda true: true,
    "SGD, L/100": lambda true: true._replace(smoothness=true.smoothness / 100),
    "SGD, σ1 = 0": lambda true: true._replace(sigma1=0.0),
}
METHODS = [*ADAPTIVE, *BELIEFS]


class Outcome(NamedTuple):
    """One value for each seed. A lemma holds while its share is at most 1."""

    smallest: Any  # min ‖∇F‖²
    largest: Any
    bad_times: Any
    linear_share: Any  # of |‖∇F(w_t)‖ - ‖∇F(w_{t-1})‖| ≤ η L
    logarithmic_share: Any  # of ‖∇F(w_t)‖² ≤ 2‖∇F(w_1)‖² + 2 η² L² t log(b_t²/b0²)


def run(
    method: str,
    problem: Problem,
    steps: int,
    seeds: int,
    eta: float = 1.0,
    b0: float = 1.0,
    draws: int = 0,
) -> Outcome:
    """Bad times are counted from `draws` extra gradients a step, if there are any."""
    true = problem.constants()
    if method in BELIEFS:
        eta, b0 = theory.tuned_sgd_step_size(BELIEFS[method](true), steps), 1.0
    keys = jax.random.split(jax.random.key(0), seeds)
    factory, true = ADAPTIVE.get(method, sgd), jax.tree.map(float, true)
    numbers = steps, float(eta), float(b0)
    return jax.device_get(_run(factory, draws, problem, true, *numbers, keys))


@functools.partial(jax.jit, static_argnums=(0, 1))
@functools.partial(jax.vmap, in_axes=(None,) * 7 + (0,))
def _run(
    factory: Callable,
    draws: int,
    problem: Problem,
    true: theory.Constants,
    steps: int,
    eta: float,
    b0: float,
    key: jax.Array,
) -> Outcome:
    optimizer, reach = factory(eta, b0), eta * true.smoothness
    first = true.initial_gradient_norm

    def step(t: jax.Array, carry: Any) -> Any:
        w, state, b_squared, last_norm, so_far = carry
        keys = jax.random.split(jax.random.fold_in(key, t), 1 + draws)
        samples = jax.vmap(problem.sample, (None, 0))(w, keys)
        squares = (samples**2).sum(1)
        good = theory.is_good_time(b_squared, squares, sigma1=true.sigma1)
        b_squared += squares[0]
        norm = jnp.linalg.norm(problem.gradient(w))
        ceiling = 2 * first**2 + 2 * reach**2 * t * jnp.log(b_squared / b0**2)
        outcome = Outcome(
            jnp.fmin(so_far.smallest, norm**2),
            jnp.fmax(so_far.largest, norm**2),
            so_far.bad_times + ~good,
            jnp.maximum(so_far.linear_share, jnp.abs(norm - last_norm) / reach),
            jnp.maximum(so_far.logarithmic_share, norm**2 / ceiling),
        )
        update, state = optimizer.update(samples[0], state)
        return w + update, state, b_squared, norm, outcome

    w = jnp.asarray(problem.start)
    start = w, optimizer.init(w), b0**2, first, Outcome(jnp.inf, 0.0, 0, 0.0, 0.0)
    return jax.lax.fori_loop(1, steps + 1, step, start)[-1]
