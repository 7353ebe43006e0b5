"""The arguments of `auto_adagrad_norm`: their checks, and their values at a step."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike, DTypeLike

from adanorm_optax._auto import step_rule
from adanorm_optax._auto.step_rule import Hyperparameters
from adanorm_optax._core import checks, decay, names
from adanorm_optax._core.mapped_axes import Axes, AxisName, as_axes


@dataclass(frozen=True)
class Options:
    learning_rate: optax.Schedule
    initial_step: ArrayLike | None
    max_step_size: optax.Schedule | None
    momentum: ArrayLike | None
    weight_decay: optax.Schedule | None
    mask: Any
    whiten: bool
    axes: Axes

    @classmethod
    def checked(
        cls,
        *,
        learning_rate: optax.ScalarOrSchedule,
        initial_step: ArrayLike | None,
        max_step_size: optax.ScalarOrSchedule | None,
        momentum: ArrayLike | None,
        weight_decay: optax.ScalarOrSchedule | None,
        mask: Any,
        whiten: bool,
        axis_name: AxisName,
    ) -> Self:
        if initial_step is not None:
            initial_step = _checked_initial_step(initial_step)
        if max_step_size is not None:
            max_step_size = _checked_limit(max_step_size)
        if momentum is not None:
            momentum = checks.momentum(momentum)
        if weight_decay is not None:
            weight_decay = _as_schedule("weight_decay", weight_decay)
        if not isinstance(whiten, bool):
            raise ValueError(
                f"`whiten` must be True or False, but is {whiten!r}. The rank follows "
                "from each array's shape, so pass `whiten=True`."
            )
        return cls(
            learning_rate=_as_schedule("learning_rate", learning_rate),
            initial_step=initial_step,
            max_step_size=max_step_size,
            momentum=momentum,
            weight_decay=weight_decay,
            mask=mask,
            whiten=whiten,
            axes=as_axes(axis_name),
        )

    def hyperparameters(self, count: jax.Array, dtype: DTypeLike) -> Hyperparameters:
        min_distance = jnp.asarray(step_rule.INITIAL_DISTANCE, dtype)
        if self.initial_step is not None:
            initial_step = jnp.asarray(self.initial_step, dtype)
            min_distance = step_rule.distance_for(initial_step)
        limit = None
        if self.max_step_size is not None:
            # A traced limit cannot be checked, and a negative one would step uphill.
            limit = jnp.maximum(jnp.asarray(self.max_step_size(count), dtype), 0)
        return Hyperparameters(
            learning_rate=jnp.asarray(self.learning_rate(count), dtype),
            momentum=jnp.asarray(0 if self.momentum is None else self.momentum, dtype),
            min_distance=min_distance,
            max_step_size=limit,
        )

    def weight_decays(
        self,
        count: jax.Array,
        updates: optax.Updates,
        params: optax.Params | None,
        dtype: DTypeLike,
    ) -> dict[str, jax.Array]:
        """By name, for the arrays that decay."""
        if self.weight_decay is None:
            return {}
        chosen = names.by_name(decay.chosen_leaves(self.mask, updates, params))
        value = jnp.asarray(self.weight_decay(count), dtype)
        return {name: value for name, decays in chosen.items() if decays}


def _as_schedule(name: str, rate: optax.ScalarOrSchedule) -> optax.Schedule:
    checked = checks.checked_rate(name, rate)
    return checked if callable(checked) else optax.constant_schedule(checked)


def _checked_limit(limit: optax.ScalarOrSchedule) -> optax.Schedule:
    def checked(value: ArrayLike) -> ArrayLike:
        return checks.positive_scalar("max_step_size", value, may_be_infinite=True)

    if callable(limit):
        return lambda count: checked(limit(count))
    return optax.constant_schedule(checked(limit))


def _checked_initial_step(initial_step: ArrayLike) -> ArrayLike:
    step = checks.positive_scalar("initial_step", initial_step)
    if isinstance(step, float) and step > step_rule.MAX_RELATIVE_STEP:
        raise ValueError(
            f"`initial_step` is {step:g}, which is above the longest step, "
            f"{step_rule.MAX_RELATIVE_STEP}. It is a fraction of the weights' RMS: "
            "pass 0.03 for a short run, or raise `learning_rate` for longer steps."
        )
    return step
