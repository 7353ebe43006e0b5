"""Every configuration under JAX's transformations and modes."""

import functools

import chex
import jax
import jax.numpy as jnp
import jax.test_util
import numpy as np
import optax
import pytest
from configurations import guarded
from flax import nnx
from support import (
    assert_close,
    assert_moved_alike,
    first_step,
    make_step,
    random_gradients,
    random_tree,
    run,
    stack,
    types,
)

from adanorm_optax import metrics

PARAMS = random_tree(0)
GRADIENTS = random_gradients()


@pytest.mark.parametrize("wide", [False, True], ids=["x32", "x64"])
@pytest.mark.vital
def test_one_trace(optimizer, wide):
    @jax.jit
    @chex.assert_max_traces(n=1)
    def update(gradients, state, params):
        return optimizer.update(gradients, state, params)

    chex.clear_trace_counter()
    with jax.enable_x64(wide):
        params = {"python": 1.5, "single": jnp.ones((2, 3), jnp.float32)}
        state = first = optimizer.init(params)
        for _ in range(3):
            _, state = update(params, state, params)
        assert types(state) == types(first)


@pytest.mark.parametrize(
    ("param_dtype", "gradient_dtype"),
    [(jnp.bfloat16, jnp.float32), (jnp.float32, jnp.bfloat16)],
)
@pytest.mark.compiles_long
def test_types_hold_in_scan_and_cond(optimizer, param_dtype, gradient_dtype):
    params = random_tree(0, param_dtype)
    gradients = random_gradients(dtype=gradient_dtype)

    def body(state, inputs):
        take, gradient = inputs
        updates, state = jax.lax.cond(
            take,
            lambda: optimizer.update(gradient, state, params),
            lambda: (gradient, state),
        )
        return state, updates

    inputs = jnp.array([True, False, True]), stack(gradients)
    actual, _ = jax.lax.scan(body, optimizer.init(params), inputs)
    expected = optimizer.init(params)
    for gradient in gradients[::2]:
        _, expected = jax.jit(optimizer.update)(gradient, expected, params)
    assert_close(actual, expected)


@pytest.mark.compiles_long
def test_vmap_over_models(optimizer):
    models = [PARAMS, random_tree(9)]
    sequences = [GRADIENTS, GRADIENTS[::-1]]
    batched = jax.vmap(lambda p, g: run(optimizer, p, g))
    expected = [run(optimizer, *pair) for pair in zip(models, sequences, strict=True)]
    assert_close(batched(stack(models), stack(sequences)), stack(expected))


@pytest.mark.compiles_long
def test_vmap_over_hyperparameters(factory):
    numbers = {k: v for k, v in factory.keywords.items() if isinstance(v, float)}
    settings = [numbers, optax.tree.scale(0.5, numbers)]

    def train(options):
        return run(factory(**options), PARAMS, GRADIENTS)[0]

    assert_close(jax.vmap(train)(stack(settings)), stack(map(train, settings)))


@pytest.mark.usefixtures("x64")
@pytest.mark.compiles_long
def test_grad_through_updates_matches_finite_differences(factory):
    shapes = {"bias": (2,), "kernel": (2, 3)}
    params = random_tree(0, jnp.float64, shapes)
    gradients = stack(random_gradients(3, jnp.float64, shapes))
    numbers = {k: v for k, v in factory.keywords.items() if isinstance(v, float)}

    @jax.jit
    def train(gradients, options):
        optimizer = factory(**options)
        step = make_step(optimizer)
        start = params, optimizer.init(params)
        return jax.lax.scan(lambda c, g: (step(*c, g), None), start, gradients)[0][0]

    jax.test_util.check_grads(train, (gradients, numbers), 1, ["rev"], eps=1e-6)


@pytest.mark.vital
def test_donation(optimizer):
    params = jax.tree.map(jnp.copy, PARAMS)
    state = first = optimizer.init(params)
    step = jax.jit(make_step(optimizer), donate_argnums=(0, 1), keep_unused=True)
    for gradients in GRADIENTS:
        params, state = step(params, state, gradients)
    assert all(leaf.is_deleted() for leaf in jax.tree.leaves(first))
    assert_moved_alike(PARAMS, params, run(optimizer, PARAMS, GRADIENTS)[0])


@pytest.mark.compiles_long
def test_no_false_alarm_while_debugging(optimizer):
    params = {"bias": jnp.zeros(2), "kernel": jnp.ones((2, 2))}
    with jax.debug_nans(), jax.debug_infs(), jax.disable_jit():
        updates, _ = optimizer.update(params, optimizer.init(params), params)
    assert updates["kernel"].all()


def test_an_error_of_one_in_a_thousand_would_be_seen(optimizer):
    wrong = optax.chain(optimizer, optax.scale(1.001))
    ends = [run(each, PARAMS, GRADIENTS)[0] for each in (wrong, optimizer)]
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_moved_alike(PARAMS, *ends)


def test_eval_shape(optimizer):
    abstract = jax.eval_shape(lambda: PARAMS)
    state = jax.eval_shape(optimizer.init, abstract)
    result = jax.eval_shape(optimizer.update, abstract, state, abstract)
    expected = PARAMS, optimizer.init(PARAMS)
    chex.assert_trees_all_equal_shapes_and_dtypes(result, expected)
    zeros = optax.tree.zeros_like(PARAMS)
    chex.assert_trees_all_equal(optimizer.init(abstract), optimizer.init(zeros))


@pytest.mark.usefixtures("x64")
def test_mixed_dtypes_under_strict_promotion(optimizer):
    dtypes = ["float16", "bfloat16", "float32", "float64", "complex64"]
    params = {dtype: jnp.ones((2, 3), dtype) for dtype in dtypes}
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        state = optimizer.init(params)
        updates, new_state = jax.jit(optimizer.update)(params, state, params)
    assert types((updates, new_state)) == types((params, state))
    assert_close(updates["float32"], updates["complex64"].real)


@pytest.mark.vital
def test_init_allocates_nothing_of_the_weights_size(factory):
    """No machine could hold this leaf, which has 2⁴⁰ values."""
    if factory.keywords.get("granularity") == "coordinate":
        factory = functools.partial(factory, granularity="row")
    if "momentum" in factory.keywords:
        factory = functools.partial(factory, momentum=None)
    state = factory().init(jax.ShapeDtypeStruct((2**20, 2**20), jnp.bfloat16))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 40 * 2**20


@pytest.mark.skipif(not hasattr(nnx, "var_defaults"), reason="This Flax has no refs")
@pytest.mark.parametrize("kind", ["ref", "hijax"])
def test_nnx_variables_of_other_kinds(optimizer, kind):
    def trained_kernel():
        model = nnx.Linear(4, 8, rngs=nnx.Rngs(0))
        trainer = nnx.Optimizer(model, optimizer, wrt=nnx.Param)
        start = model.kernel[...]
        for _ in range(2):
            trainer.update(model, gradients)
        return model.kernel[...] - start

    plain = nnx.state(nnx.Linear(4, 8, rngs=nnx.Rngs(1)), nnx.Param)
    gradients = jax.tree.map(jnp.cos, plain)
    expected = trained_kernel()
    with nnx.var_defaults(**{kind: True}):
        assert_close(trained_kernel(), expected)
    assert expected.all()


@pytest.mark.parametrize("scale", [1e-13, 1e13])
@pytest.mark.vital
@pytest.mark.compiles_long
def test_derivatives_are_finite_where_a_row_is_tiny_or_huge(optimizer, scale):
    gradients = jnp.stack([g["kernel"].at[:, 2].multiply(scale) for g in GRADIENTS])
    derivative = derivative_of_run(optimizer)(gradients)
    assert jnp.isfinite(derivative).all()
    assert derivative.any()


@functools.cache
def derivative_of_run(optimizer):
    def total(gradients):
        step, params = make_step(optimizer), PARAMS["kernel"]
        start = params, optimizer.init(params)
        (end, _), _ = jax.lax.scan(lambda c, g: (step(*c, g), None), start, gradients)
        return jnp.sum(end**2)

    return jax.jit(jax.grad(total))


def test_a_symbolic_shape_is_exported_or_refused_with_a_reason(factory, optimizer):
    def first_update(gradient):
        return first_step(optimizer, gradient)[0]

    leaf = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 8"), jnp.float32)
    export = functools.partial(jax.export.export(jax.jit(first_update)), leaf)
    if "auto" in factory.func.__name__:
        with pytest.raises(ValueError, match=r"symbolic shape.*fixed shapes"):
            export()
    else:
        gradient = random_tree(0, shapes={"w": (11, 8)})["w"]
        assert_close(export().call(gradient), first_update(gradient))


@pytest.mark.skipif(
    jax.__version_info__ < (0, 12), reason="It narrows explicit doubles"
)
def test_an_overflow_is_loud_in_doubles_without_the_x64_flag(factory, optimizer):
    before = jax.config.jax_explicit_x64_dtypes
    jax.config.update("jax_explicit_x64_dtypes", "allow")
    try:
        gradient = jnp.asarray(np.full((3, 2), 1e180), jnp.float64)
        update, state = jax.jit(lambda g: first_step(optimizer, g))(gradient)
        assert update.dtype == np.float64
        if factory.func is guarded:
            assert metrics(state)["bad_updates"] == 1
        else:
            assert np.isnan(update).all()
    finally:
        jax.config.update("jax_explicit_x64_dtypes", before)
