import itertools
import subprocess
import sys

import jax
import mpmath
import numpy as np
import pytest
from mpmath import ceil, log, mpf, sqrt

from adanorm_optax import theory

PROBLEM = theory.Constants(2.0, 0.5, 0.1, 3.0, 1.5)
OPTIONS = {"learning_rate": 0.7, "b0": 1e-8, "delta": 0.05}
BOUNDS = [theory.convergence_bound, theory.small_noise_bound]


@mpmath.workdps(60)
def transcribed(constants, steps, learning_rate, b0, delta):
    """The two bounds and that on bad times, symbol by symbol as they are printed."""
    L, s0, s1, gap, G = map(mpf, constants)
    T, eta, b0, delta = map(mpf, (steps, learning_rate, b0, delta))
    large, n = int(s1 > mpf(1) / 8), max(8 * ceil(4 * s1 - 1), 0)
    f = mpmath.e + s0**2 * T / b0**2 + (1 + s1**2) * T / b0**2 * (G + eta * L * T) ** 2
    c0 = 2 * eta * s0 + L * eta**2 / 2
    c1 = c0 + 128 * eta * s1**2 * G * large
    c1 += L * eta**2 * n * (n / 8 + 2) * (64 * s1**2 + 8192 * s1**4 + 2)
    root = sqrt(32 * (1 + 8 * (n + 1) * s1**2)) * (G + eta * L)

    first = sqrt(1 + s1**2) * 16 * (gap + c1) / (eta * sqrt(delta**3 * T))
    first *= b0 + 2 * s0 + root + 16 * sqrt(2) * (gap + c1) / eta
    first *= log(T**2 * f) ** (mpf(13) / 4)
    tail = sqrt(2) * (128 * s1**2 * (n + 1) * log(f)) ** 1.5 * G**2 * large
    first += tail / (delta * T) ** 1.5

    second = 8 * sqrt(2) * (gap + c0) / (delta**2 * eta * sqrt(T))
    second *= s0 + s1 * (b0 + s0 + root + 16 * sqrt(2) * (gap + c0) / eta)
    second *= log(T**2 * f) ** (mpf(9) / 4)
    top = gap + c0 * log(f)
    second += 8 * top / (delta**2 * eta * T) * (b0 + 4 * (2 + s1**2) * top / eta)
    return float(first), float(second), float(64 * s1**2 * log(f) * large)


@pytest.mark.parametrize("sigma1", [0.0, 0.01, 0.125, 0.126, 0.25, 0.26, 10.0])
def test_bounds_match_a_high_precision_evaluation(sigma1):
    rng = np.random.default_rng(0)
    for steps, b0 in itertools.product([1, 1000, 10**12], [1e-200, 1e-8, 1e3]):
        smoothness, sigma0, gap, norm, eta = 10 ** rng.uniform(-3, 3, 5)
        problem = theory.Constants(smoothness, sigma0, sigma1, gap, norm)
        options = {"learning_rate": eta, "b0": b0}
        first, second, bad = (
            pytest.approx(value, rel=1e-12, abs=0)
            for value in transcribed(problem, steps, delta=0.1, **options)
        )
        assert theory.convergence_bound(problem, steps, delta=0.1, **options) == first
        assert theory.bad_times_bound(problem, steps, **options) == bad
        if sigma1 <= 1 / 8:
            assert (
                theory.small_noise_bound(problem, steps, delta=0.1, **options) == second
            )


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *itertools.product(["learning_rate", "b0", "delta", "steps"], [0, -1, np.nan]),
        *itertools.product(theory.Constants._fields, [-1.0, np.inf]),
        ("delta", 1.0),
        ("steps", 2.5),
    ],
)
def test_arguments_outside_the_theorem(bound, name, value):
    arguments = {"constants": PROBLEM, "steps": 10, **OPTIONS}
    if name in arguments:
        arguments[name] = value
    else:
        arguments["constants"] = PROBLEM._replace(**{name: value})
    with pytest.raises(ValueError, match=name):
        bound(**arguments)


@pytest.mark.parametrize("name", ["steps", "learning_rate", "b0", "delta"])
def test_an_array_gets_advice_that_works(name):
    arguments = {"constants": PROBLEM, "steps": 10, **OPTIONS}
    values = np.full(2, arguments[name])
    with pytest.raises(ValueError, match=f"`{name}`.*Python loop"):
        theory.convergence_bound(**arguments | {name: values})
    bounds = [theory.convergence_bound(**arguments | {name: x}) for x in values]
    assert bounds == [theory.convergence_bound(**arguments)] * 2


def test_small_noise_bound_needs_small_noise():
    with pytest.raises(ValueError, match=r"sigma1.*1/8"):
        theory.small_noise_bound(PROBLEM._replace(sigma1=0.13), 10, **OPTIONS)


def test_proxy_is_the_step_size_at_the_expected_squared_norm():
    options = {"learning_rate": 2.0, "sigma0": 3.0, "sigma1": 0.5}
    samples = 2 + np.hypot(3.0, 0.5 * 2) * np.random.default_rng(0).normal(size=10**5)
    proxy = theory.step_size_proxy(2.0, 2.0, **options)
    assert proxy == 2 / np.sqrt(2 + 1.25 * 4 + 9)
    assert proxy == pytest.approx(2 / np.sqrt(2 + np.mean(samples**2)), rel=0.01)
    assert proxy < np.mean(2 / np.sqrt(2 + samples**2))
    assert jax.jit(lambda b: theory.step_size_proxy(b, 2.0, **options))(2.0) == proxy


@pytest.mark.parametrize("sigma1", [0.0, 0.125, 0.2, 1.0])
def test_good_times_follow_the_definition(sigma1):
    rng = np.random.default_rng(0)
    b_squared, draws = 10 ** rng.uniform(-6, 6, 200), rng.exponential(size=(50, 200))
    bias = 4 * np.sqrt(np.mean(draws / (b_squared + draws), 0))
    good = theory.is_good_time(b_squared, draws, sigma1=sigma1)
    np.testing.assert_array_equal(good, 1 - sigma1 * bias >= 0.5)
    assert good.all() == (sigma1 <= 1 / 8)


@pytest.mark.parametrize(("sigma1", "wanted"), [(0.25, 0), (0.3, 8), (1.0, 24)])
def test_compensation_sets_have_the_properties_of_the_lemma(sigma1, wanted):
    rng = np.random.default_rng(0)
    for density in 10 ** rng.uniform(-2.5, 0, 100):
        is_bad = rng.random(300) < density
        sets = theory.compensation_sets(is_bad, sigma1)
        assert list(sets) == np.flatnonzero(is_bad).tolist()
        free = np.flatnonzero(~is_bad).tolist()
        for bad, good in reversed(sets.items()):
            earlier = [time for time in free if time < bad]
            assert good == earlier[max(len(earlier) - wanted, 0) :]
            free = [time for time in free if time not in good]
            # The lemma's two cases, allowing for the bad times in between.
            reach = bad - min(good, default=bad) if len(good) == wanted else bad + 1
            assert reach <= wanted * len(sets) + (len(sets) - 1)


def test_tuned_sgd_takes_the_smaller_of_two_steps():
    problem = theory.Constants(4.0, 2.0, 1.0, 18.0, 1.0)
    assert theory.tuned_sgd_step_size(problem, 1) == 1 / 8
    assert theory.tuned_sgd_step_size(problem, 10**4) == 3 / 200
    assert theory.tuned_sgd_step_size(problem, 10**4, distance=1) == 1 / 200
    assert theory.tuned_sgd_step_size(problem._replace(sigma0=0), 10**12) == 1 / 8


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("is_bad", lambda: theory.compensation_sets([3, 5], 1.0)),
        ("sigma1", lambda: theory.compensation_sets([True], -1.0)),
        ("b_squared", lambda: theory.is_good_time(0.0, [1.0], sigma1=1)),
        ("squared_norms", lambda: theory.is_good_time(1.0, [-1.0], sigma1=1)),
        ("squared_norms", lambda: theory.is_good_time([1, 1], [1, 1], sigma1=1)),
        ("constants", lambda: theory.tuned_sgd_step_size((1, 1), 1)),
        ("smoothness", lambda: theory.tuned_sgd_step_size(PROBLEM._make([0] * 5), 1)),
    ],
)
def test_other_bad_input(name, call):
    with pytest.raises(ValueError, match=name):
        call()


def test_importing_the_package_loads_neither_submodule():
    script = "import sys, adanorm_optax; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", script]).split())
    assert b"adanorm_optax" in modules
    assert not modules & {b"adanorm_optax.theory", b"adanorm_optax.diagnostics"}
