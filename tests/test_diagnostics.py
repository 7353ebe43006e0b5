import jax
import jax.numpy as jnp
import numpy as np
import pytest

from adanorm_optax.diagnostics import estimate_noise, estimate_smoothness

SIZE = 50
KEY = jax.random.key(0)


def noisy_quadratic(sigma0, sigma1):
    def loss_fn(w, noise):
        gain, offset = 1 + sigma1 * noise[0], sigma0 * noise[1] / SIZE**0.5
        return jnp.sum(gain * w**2 / 2 + offset * w)

    return loss_fn


def points_with(norms):
    return [jnp.full(SIZE, norm / SIZE**0.5) for norm in norms]


def batches(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, 2, SIZE)).astype("float32")


@pytest.mark.parametrize(
    ("sigma0", "sigma1"), [(1.0, 1.0), (0.1, 0.1), (5.0, 0.3), (0.3, 5.0)]
)
def test_noise_over_four_orders_of_magnitude(sigma0, sigma1):
    points = points_with(np.logspace(-2, 2, 9))
    noise = estimate_noise(noisy_quadratic(sigma0, sigma1), points, batches(200))
    assert (noise.sigma0, noise.sigma1) == pytest.approx((sigma0, sigma1), rel=0.1)
    assert noise.separable
    assert noise.batch_growth == pytest.approx(max(1, 64 * sigma1**2), rel=0.2)


@pytest.mark.parametrize(("sigma0", "sigma1"), [(0.0, 1.0), (1.0, 0.0), (0.0, 0.0)])
def test_a_missing_term_comes_out_near_zero(sigma0, sigma1):
    points = points_with([0, 0.1, 1, 10])
    noise = estimate_noise(noisy_quadratic(sigma0, sigma1), points, batches(200))
    assert (noise.sigma0, noise.sigma1) == pytest.approx((sigma0, sigma1), abs=0.05)


def test_measured_points_are_the_unbiased_statistics():
    data, points = batches(8).astype(float), points_with([0.1, 10, 1000])
    with pytest.warns(UserWarning, match="`batches` holds only 8"):
        noise = estimate_noise(noisy_quadratic(1.0, 0.1), points, data)
    for index, w in enumerate(points):
        samples = (1 + 0.1 * data[:, 0]) * np.asarray(w) + data[:, 1] / SIZE**0.5
        products = samples @ samples.T
        signal = products[~np.eye(8, dtype=bool)].mean()
        variance = samples.var(0, ddof=1).sum()
        assert noise.squared_gradient_norms[index] == pytest.approx(signal, rel=1e-4)
        assert noise.variances[index] == pytest.approx(variance, rel=1e-4)


def test_stacked_inputs_and_labels_are_not_taken_for_two_batches():
    def loss_fn(w, batch):
        return noisy_quadratic(1.0, 0.75)(w, (batch[0], batch[1]))

    points, pair = (
        points_with(np.logspace(-2, 2, 5)),
        tuple(batches(200).swapaxes(0, 1)),
    )
    with pytest.warns(UserWarning, match=r"`batches` holds only 2.*`list\(zip\("):
        estimate_noise(loss_fn, points, pair)
    noise = estimate_noise(loss_fn, points, list(zip(*pair, strict=True)))
    assert noise.sigma1 == pytest.approx(0.75, rel=0.1)


@pytest.mark.parametrize("norms", [[1], [1, 1.02, 1.05], [1e-4, 1e-3, 1e-2]])
def test_says_when_the_points_cannot_separate_the_terms(norms):
    with pytest.warns(UserWarning, match="cannot separate"):
        noise = estimate_noise(noisy_quadratic(1, 1), points_with(norms), batches(100))
    assert not noise.separable


@pytest.mark.parametrize(
    "spectrum",
    [
        np.linspace(0, 1, 2000),
        np.r_[np.linspace(-0.95, 0.95, 20000), -1.0],
        np.array([1e-6, -1e-6]),
        np.geomspace(1, 1e6, 7),
        np.ones(5),
        np.zeros(3),
    ],
)
def test_smoothness_of_a_known_spectrum(spectrum):
    estimate = estimate_smoothness(
        lambda w, c: jnp.sum(c * w**2) / 2, jnp.ones(len(spectrum)), spectrum, KEY
    )
    assert estimate == pytest.approx(np.abs(spectrum).max(), rel=0.005)


def test_smoothness_matches_the_dense_hessian_of_a_network():
    def loss_fn(w, x):
        return jnp.mean((jnp.tanh(x @ w[:20].reshape(4, 5)) @ w[20:] - x[:, 0]) ** 2)

    rng = np.random.default_rng(0)
    w, x = rng.normal(size=25), rng.normal(size=(30, 4))
    expected = np.linalg.norm(jax.jit(jax.hessian(loss_fn))(w, x), 2)
    assert estimate_smoothness(loss_fn, w, x, KEY) == pytest.approx(expected, rel=1e-3)


def test_smoothness_on_a_mixed_tree():
    def loss_fn(p, _):
        return p["n"] * (p["z"] * p["z"].conj()).real.sum() + (p["h"] ** 2).sum()

    params = {"n": 3, "z": jnp.array([1 + 2j, 3j]), "h": jnp.ones(3, jnp.bfloat16)}
    assert estimate_smoothness(loss_fn, params, None, KEY) == pytest.approx(6, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("batches", batches(1)),
        ("batches", iter(batches(4))),
        ("points", []),
        ("points", {"w": jnp.ones(SIZE)}),
        ("points", points_with([np.nan])),
        ("loss_fn", lambda w, _: w),
    ],
)
def test_bad_input_to_estimate_noise(name, value):
    good = {"points": points_with([1]), "batches": batches(4)}
    with pytest.raises(ValueError, match=f"`{name}"):
        estimate_noise(**{"loss_fn": noisy_quadratic(1, 1), **good, name: value})


def test_hessian_that_is_not_finite():
    with pytest.raises(ValueError, match="not finite at `params`"):
        estimate_smoothness(lambda w, _: jnp.sqrt(w), 0.0, None, KEY)
