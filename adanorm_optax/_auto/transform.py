"""The transformation behind `auto_adagrad_norm`."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import sizes
from adanorm_optax._auto.estimate import Estimate
from adanorm_optax._auto.state import AutoAdaGradNormState, check_state, init_state
from adanorm_optax._auto.step_rule import Evidence, Shared, path_fading
from adanorm_optax._auto.tree import update_tree
from adanorm_optax._core import checks, links, mesh


def descend_by_estimate(
    learning_rate: optax.ScalarOrSchedule,
    momentum: jax.typing.ArrayLike | None,
    weight_decay: optax.ScalarOrSchedule | None,
    mask: Any,
    whiten: bool,
    axis_name: mesh.AxisName,
) -> optax.GradientTransformation:
    """Not a chain: the estimate must see the rate and the decay that it moved with."""
    rate_at = links.as_schedule("learning_rate", learning_rate)
    if weight_decay is not None:
        weight_decay = links.as_schedule("weight_decay", weight_decay)
    has_momentum = momentum is not None
    if has_momentum:
        momentum = checks.non_negative_scalar("momentum", momentum, below=1)
    if not isinstance(whiten, bool):
        raise ValueError(
            f"`whiten` must be True or False, but is {whiten!r}. The rank follows "
            "from each array's shape, so pass `whiten=True`."
        )
    axes = mesh.as_axes(axis_name)

    def init(params: optax.Params) -> AutoAdaGradNormState:
        return init_state(params, has_momentum, whiten, axes)

    def update(
        updates: optax.Updates, state: Any, params: optax.Params | None = None
    ) -> tuple[optax.Updates, AutoAdaGradNormState]:
        check_state(state, updates, has_momentum, whiten)
        decays = _decays(weight_decay, mask, state, updates, params)
        if not jax.tree.leaves(updates):
            return updates, state._replace(count=optax.safe_increment(state.count))
        saved = Estimate(*map(jnp.asarray, state.estimate))
        rule, dtype = saved.load(), saved.unit.dtype
        count = jnp.asarray(state.count, dtype)
        rate, step = jnp.asarray(rate_at(state.count), dtype), rule.step(count, whiten)
        shared = Shared(
            count=count,
            rate=rate,
            step_size=rate * step,
            unit_of_scales=jnp.where(saved.scales_are_in_units(), 1, rule.unit),
            moment_share=rule.moment_share(count),
            fading=saved.to_sums() * path_fading(state.step, step),
            momentum=jnp.asarray(momentum if has_momentum else 0, dtype),
            bypass=rule.bypass(),
            has_origins=saved.has_origins(),
        )
        updates, state, report = update_tree(
            updates, state, params, decays, shared, axes
        )

        # 6. Revise the step size.
        evidence = Evidence(*report.sums.T)
        trained_sizes = jnp.where(evidence.energy > 0, report.size, 0)
        unit = sizes.typical_size(trained_sizes, report.vote, rule.unit)
        is_settled = (count >= sizes.VOTING_STEPS) | saved.scales_are_in_units()
        rule = rule._replace(unit=jnp.where(is_settled, rule.unit, unit))
        rule = rule.revise(evidence, shared.fading, rate, count, params is not None)
        return updates, state._replace(
            count=optax.safe_increment(state.count),
            step=step,
            estimate=Estimate.save(
                rule, params is not None, saved.scales_are_in_units()
            ),
        )

    return optax.GradientTransformation(init, update)


def _decays(
    schedule: Any, mask: Any, state: Any, updates: Any, params: Any
) -> dict[jax.tree_util.KeyPath, Any]:
    """The weight decay of each leaf that has one."""
    if schedule is None:
        return {}
    links.check_decay_has_params(params)
    chosen = updates if mask is None else links.decay_mask(mask, updates, params)
    decay = jnp.asarray(schedule(state.count), jnp.result_type(state.step))
    return {
        path: decay for path, on in jax.tree.leaves_with_path(chosen) if on is not False
    }
