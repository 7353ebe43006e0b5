"""What a GPU's or TPU's compiler may change, read from the exported programs."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import coarse_products

from adanorm_optax import adagrad_norm, auto_adagrad_norm, round_stochastically

LARGE, SMALL = (160, 128), (24, 20)


def exported(optimizer, dtype, platform="tpu"):
    params = [jax.ShapeDtypeStruct(shape, dtype) for shape in (LARGE, SMALL, (7,))]
    state = jax.eval_shape(optimizer.init, params)
    export = jax.export.export(jax.jit(optimizer.update), platforms=[platform])
    return re.sub(r"loc\(.*", "", export(params, state, params).mlir_module())


def test_no_product_on_a_tpu_has_its_default_precision():
    code = exported(auto_adagrad_norm(whiten=True), "float32")
    products = re.findall(r"dot_general.*", code)
    assert products
    assert all("HIGH" in line for line in products)


def test_on_a_gpu_only_the_correction_of_a_large_array_has_less_precision():
    code = exported(auto_adagrad_norm(whiten=True), "float32", "cuda")
    products = re.findall(r"dot_general.*", code)
    loose = [line for line in products if "HIGHEST" not in line]
    assert len(loose) == 1 < len(products)
    assert all("tensor<160x128xf32>" in line for line in loose)


@pytest.mark.parametrize(
    "optimizer",
    [adagrad_norm(), auto_adagrad_norm(whiten=True), round_stochastically()],
    ids=["adagrad_norm", "whiten", "rounding"],
)
@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_nothing_but_an_update_is_cast_down(optimizer, dtype):
    """XLA may drop a cast down and up again, so no result may depend on one."""
    casts = re.findall(
        r"convert .*f32>\) -> tensor<(.*)xb?f16>", exported(optimizer, dtype)
    )
    assert sorted(casts) == ["160x128", "24x20", "7"]


def test_an_overflow_is_loud_under_fast_math():
    params, optimizer = jnp.full((2, 2), 1e25), auto_adagrad_norm()
    options = {"xla_cpu_enable_fast_math": True}
    update = jax.jit(optimizer.update, compiler_options=options)
    assert np.isnan(update(params, optimizer.init(params), params)[0]).all()


@pytest.mark.parametrize("noise", [1.0, 0.0], ids=["noisy", "rank one"])
@pytest.mark.parametrize(
    ("platform", "bits", "count"), [("tpu", 15, 3), ("cuda", 10, 1)]
)
@pytest.mark.compiles_long
def test_whitening_bears_coarse_products(platform, bits, count, noise, monkeypatch):
    """High precision is two bfloat16 parts on a TPU, and TensorFloat-32 on a GPU."""
    rng = np.random.default_rng(0)
    strong = rng.normal(size=(150, 1, 1)) * np.outer(
        *(rng.normal(size=n) for n in LARGE)
    )
    gradients = jnp.float32(strong + noise * rng.normal(size=strong.shape))
    optimizer = optax.chain(auto_adagrad_norm(whiten=True))

    def body(state, gradient):
        update, state = optimizer.update(gradient, state, jnp.ones(LARGE))
        return state, jnp.linalg.norm(update) / state[0].rule.step_size

    with coarse_products(platform, bits, monkeypatch) as rounded:
        _, norms = jax.lax.scan(body, optimizer.init(gradients[0]), gradients)
    assert rounded == ["HIGH"] * count
    assert np.median(norms) / math.prod(LARGE) ** 0.5 > 0.1
    assert norms.max() < 1.5 * math.prod(LARGE) ** 0.5
