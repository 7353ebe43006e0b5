"""`adagrad_norm`, put together from its links."""

from typing import Any

import jax
import optax

from adanorm_optax._adagrad import links
from adanorm_optax._adagrad.granularity import Granularity
from adanorm_optax._adagrad.transform import divide_by_b
from adanorm_optax._core.mapped_axes import AxisName
from adanorm_optax._core.peaks import warn_of_peak
from adanorm_optax._core.trees import keep_types

_MOST_SHRINKAGE = 0.005  # In a step. AdamW's usual numbers give 0.001 at most.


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
        weight_decay: Decoupled weight decay: each step shrinks the weights by the
            share η · `weight_decay`. Since η is large, AdamW's value is far too
            strong: divide it by the factor by which η exceeds AdamW's rate. `update`
            then needs `params`.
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
        Affine Variance", 2022. https://arxiv.org/abs/2202.05791
    """
    optimizer = keep_types(
        links.chain(
            divide_by_b(b0, granularity, axis_name),
            links.average(momentum),
            links.decay_weights(weight_decay, mask),
            links.descend(learning_rate),
        )
    )
    if weight_decay is None:
        return optimizer
    return warn_of_peak(optimizer, [learning_rate, weight_decay], _decay_warning)


def _decay_warning(shrinkage: float) -> str | None:
    if shrinkage <= _MOST_SHRINKAGE:
        return None
    return (
        f"`learning_rate` times `weight_decay` reaches {shrinkage:.3g}, and each step "
        "shrinks the weights by that share, so the model will hardly train. The rate "
        "of `adagrad_norm` is far larger than AdamW's. Lower `weight_decay` until the "
        "product is what it was with AdamW, such as 1e-3 * 0.01."
    )
