"""A fresh state, for which only the types of the parameters count."""

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import momentum, sampling, validation, whitening
from adanorm_optax._auto.layout import Layout, with_values
from adanorm_optax._auto.options import Options
from adanorm_optax._auto.state import (
    ArrayState,
    AutoAdaGradState,
    RuleState,
    SampleTable,
)
from adanorm_optax._core import names
from adanorm_optax._core.mapped_axes import bound_axes, scalar_zero
from adanorm_optax._core.precision import wide_zeros, working_dtype
from adanorm_optax._core.rows import reduced_zeros


def init(options: Options, params: optax.Params) -> AutoAdaGradState:
    arrays, axes = with_values(names.trainable(params)), bound_axes(options.axes)
    layouts = {name: Layout.of(x, axes) for name, x in arrays.items()}
    for name, layout in layouts.items():
        validation.check_rows_are_known(name, layout)
    zero = scalar_zero(list(arrays.values()), axes)
    dtype = jnp.result_type(zero, *map(working_dtype, arrays.values()))
    # Orbax saves no array of size 0.
    shape = max(len(arrays), 1), sampling.count_for(layouts.values())

    # Each field gets a buffer of its own, so that all can be donated.
    def zeros(shape: tuple[int, ...], dtype: jnp.dtype = zero.dtype) -> jax.Array:
        return jnp.broadcast_to(jnp.zeros_like(zero, dtype), shape)

    return AutoAdaGradState(
        format=zeros((), jnp.dtype("int32")),
        count=zeros((), jnp.dtype("int32")),
        rule=RuleState(**{field: zeros(()) for field in RuleState._fields}),
        table=SampleTable(
            row_shift=zeros(shape, jnp.dtype("uint32")),
            column_shift=zeros(shape, jnp.dtype("uint32")),
            origin=zeros(shape, dtype),
            displacement=zeros(shape, dtype),
            gradient_sum=zeros(shape, dtype),
            last_scaled=zeros(shape, dtype),
            last_difference=zeros(shape, dtype),
            weight_rms=zeros(shape[:1]),
            autocorrelation=zeros(shape[:1]),
            numerator=zeros(shape[:1]),
            expected_lag=zeros(shape[:1]),
            jump_count=zeros(shape[:1]),
            array_distance=zeros(shape[:1]),
            array_step_size=zeros(shape[:1]),
            mean_square=zeros(shape[:1]),
            gradient_count=zeros(shape[:1]),
        ),
        arrays=names.keyed_or_zero(
            {n: _init_array(options, x, layouts[n]) for n, x in arrays.items()}, zero
        ),
        average=None if options.momentum is None else wide_zeros(params),
    )


def _init_array(options: Options, param: jax.Array, layout: Layout) -> ArrayState:
    columns = sketch = average = None
    if not layout.is_vector:
        columns = reduced_zeros(param, layout.column_axes)
        sketch = whitening.init(param, layout) if options.whiten else None
    if options.momentum is None and momentum.is_small(layout, options.whiten):
        average = wide_zeros(param)
    return ArrayState(
        row_moments=reduced_zeros(param, layout.row_axes),
        column_moments=columns,
        sketch=sketch,
        small_average=average,
    )
