"""The optimizers, put together from their parts."""

from typing import Any

import jax
import optax

from adanorm_optax import _links
from adanorm_optax._auto import descend_by_estimate
from adanorm_optax._grouping import Granularity
from adanorm_optax._leaves import keep_types
from adanorm_optax._mesh import AxisName
from adanorm_optax._transform import divide_by_b


def adagrad_norm(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    b0: jax.typing.ArrayLike = 1e-8,
    *,
    granularity: Granularity = "global",
    momentum: jax.typing.ArrayLike | None = None,
    weight_decay: optax.ScalarOrSchedule | None = None,
    mask: Any = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """AdaGrad-Norm: SGD whose one step size adapts to the gradients seen so far.

    At the defaults, with learning rate η::

        b_t² = b_{t-1}² + ‖g_t‖²
        w_{t+1} = w_t - (η / b_t) g_t

    Args:
        learning_rate: η, or a schedule for it. No group of values moves further
            than η in a step, so good values are far larger than Adam's.
        b0: The starting value of b. It may be 0.
        granularity: Which values share a sum: all of them ("global"), each array
            ("leaf"), each index of an array's longest axis ("row"), or none
            ("coordinate", which is AdaGrad).
        momentum: The decay, in [0, 1), of an average of g_t / b_t.
        weight_decay: Decoupled weight decay, multiplied by η as in `optax.adamw`.
            With it, `update` needs `params`.
        mask: Where to apply weight decay: a tree of booleans, or a function from
            the parameters to one.
        axis_name: The axis or axes that split the gradient under `shard_map` or
            `pmap`. `jit` needs none.

    Example:
        >>> import jax.numpy as jnp
        >>> optimizer = adagrad_norm(learning_rate=5.0)
        >>> params = jnp.array([6.0, 8.0])
        >>> gradient = 2 * params
        >>> updates, state = optimizer.update(gradient, optimizer.init(params))
        >>> [round(w, 3) for w in optax.apply_updates(params, updates).tolist()]
        [3.0, 4.0]

    References:
        Faw, Tziotis, Caramanis, Mokhtari, Shakkottai and Ward, "The Power of
        Adaptivity in SGD: Self-Tuning Step Sizes with Unbounded Gradients and
        Affine Variance", 2022.
    """
    return keep_types(
        _links.chain(
            divide_by_b(b0, granularity, axis_name),
            _links.average(momentum),
            _links.decay_weights(weight_decay, mask),
            _links.descend(learning_rate),
        )
    )


def auto_adagrad_norm(
    learning_rate: optax.ScalarOrSchedule = 1.0,
    *,
    momentum: jax.typing.ArrayLike | None = None,
    weight_decay: optax.ScalarOrSchedule | None = None,
    mask: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer that finds its own step size, with a few numbers of state a row.

    It divides each gradient by the recent size of its rows and then of its
    columns. The step size starts tiny, and grows with an estimate of how far the
    weights have to go. The guarantee of `adagrad_norm` does not cover it.

    `init` measures the parameters, so give it their real initial values.

    Args:
        learning_rate: A multiplier of the estimated step size. Pass a schedule
            that warms up to 1 and decays.
        momentum: The decay, in [0, 1), of an average of the scaled gradient. It
            costs a copy of the parameters; 0.9 helps on badly conditioned problems.
        weight_decay: Decoupled weight decay, multiplied by the step size, so values
            carry over from `optax.adamw`. With it, `update` needs `params`.
        mask: Where to apply weight decay: a tree of booleans, or a function from
            the parameters to one.

    Example:
        >>> import jax.numpy as jnp
        >>> optimizer = auto_adagrad_norm(optax.linear_schedule(1.0, 0.0, 300))
        >>> params, optimum = jnp.zeros(2), jnp.array([300.0, -40.0])
        >>> state, update = optimizer.init(params), jax.jit(optimizer.update)
        >>> for _ in range(300):
        ...     updates, state = update(params - optimum, state)
        ...     params = optax.apply_updates(params, updates)
        >>> [round(w) for w in params.tolist()]
        [300, -40]

    References:
        Mishchenko and Defazio, "Prodigy: An Expeditiously Adaptive Parameter-Free
        Learner", 2023. Shazeer and Stern, "Adafactor: Adaptive Learning Rates with
        Sublinear Memory Cost", 2018.
    """
    return keep_types(descend_by_estimate(learning_rate, momentum, weight_decay, mask))
