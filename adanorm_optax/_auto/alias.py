"""`auto_adagrad_norm`, as users call it."""

from functools import partial
from typing import Any

import jax
import optax

from adanorm_optax._auto.initial import init
from adanorm_optax._auto.options import Options
from adanorm_optax._auto.transform import update
from adanorm_optax._core.mapped_axes import AxisName
from adanorm_optax._core.peaks import warn_of_peak
from adanorm_optax._core.trees import keep_types

_MIN_PEAK = 0.02  # AdamW's usual rates end at 0.01.


def auto_adagrad_norm(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    initial_step: jax.typing.ArrayLike | None = None,
    max_step_size: optax.ScalarOrSchedule | None = None,
    momentum: jax.typing.ArrayLike | None = None,
    weight_decay: optax.ScalarOrSchedule | None = None,
    mask: Any = None,
    whiten: bool = False,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer that finds its own step size, and keeps little state.

    Like Adafactor, it divides each gradient by the recent root mean square of its
    rows and columns. Like Prodigy, it raises its step size with an estimate of how
    far the weights have to go. The guarantee of `adagrad_norm` does not cover it.

    `init` reads only shapes and dtypes. `update` needs `params`, which
    show how large the weights are, and how far they really moved.

    Args:
        learning_rate: A multiplier of the estimated step size. A schedule that
            warms up to 1 and decays is best. If it stays constant, the optimizer
            decays the step size itself. The estimate makes up for some of a lower
            peak, so shorten the steps with `max_step_size`.
        initial_step: The step from which the estimate rises, as a fraction of the root
            mean square of each array. The default is 0.00048, and the most is 0.22.
            In a very short run from scratch, 0.03 saves the steps that the estimate
            takes to rise. It may be raised on resuming.
        max_step_size: A limit on each array's step size, in the units of AdamW's
            learning rate. It holds from the first update on, for weight decay too,
            and `learning_rate` multiplies the result. Pass a recipe's peak rate where
            the loss cannot show what a long step costs, as in preference tuning, in
            reinforcement learning or on little data. It may be changed on resuming.
        momentum: The decay, in [0, 1), of an average of the scaled gradient. It
            costs a copy of the parameters; 0.9 helps on badly conditioned problems.
            Vectors, such as biases, always get at least 0.8, even with `None`. With
            `whiten`, so do matrices of up to 2,048 values.
        weight_decay: Decoupled weight decay, multiplied by the step size. That can
            be ten times AdamW's learning rate, and AdamW's value then decays ten
            times as fast. An array whose gradient is all zeros does not decay.
        mask: Where to apply weight decay: a tree of booleans, or a function from
            the parameters to one.
        whiten: Also shrink the few strongest directions on each side of every
            matrix, for a few percent of state and a slower step. That usually lowers
            the loss when training from scratch, but seldom when fine-tuning.
        axis_name: The axis or axes that split the arrays' rows under `shard_map`
            or `pmap`. `jit` needs none.

    Example:
        >>> import jax.numpy as jnp
        >>> optimizer = auto_adagrad_norm(optax.linear_schedule(1.0, 0.0, 300))
        >>> params, optimum = jnp.zeros(2), jnp.array([300.0, -40.0])
        >>> state, update = optimizer.init(params), jax.jit(optimizer.update)
        >>> for _ in range(300):
        ...     updates, state = update(params - optimum, state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> [round(w) for w in params.tolist()]
        [300, -40]

    References:
        Mishchenko and Defazio, "Prodigy: An Expeditiously Adaptive Parameter-Free
        Learner", 2023. Shazeer and Stern, "Adafactor: Adaptive Learning Rates with
        Sublinear Memory Cost", 2018.
    """
    options = Options.checked(
        learning_rate=learning_rate,
        initial_step=initial_step,
        max_step_size=max_step_size,
        momentum=momentum,
        weight_decay=weight_decay,
        mask=mask,
        whiten=whiten,
        axis_name=axis_name,
    )
    inner = optax.GradientTransformation(
        partial(init, options), partial(update, options)
    )
    return warn_of_peak(keep_types(inner), [learning_rate], _rate_warning)


def _rate_warning(peak: float) -> str | None:
    if not 0 < peak < _MIN_PEAK:
        return None
    return (
        f"`learning_rate` is {peak:.3g} at most, as for AdamW. In `auto_adagrad_norm` "
        "it multiplies a step size that the optimizer finds itself, so the model will "
        "hardly train. Pass 1.0, or a schedule that peaks at 1. To keep the "
        "steps below AdamW's rate, pass that rate as `max_step_size`."
    )
