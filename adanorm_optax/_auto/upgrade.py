"""Carrying on from a state of format 1 or 2, which no other module knows.

Such a state has today's tree, but its scalars mean other things:

| `Estimate`    | Format 1         | Format 2                   | Format 3       |
|---------------|------------------|----------------------------|----------------|
| unit          | a mean magnitude | the same                   | 0 or negative  |
| distance      | a length         | negated if it was format 1 | in magnitudes  |
| coherence     | the coherence    | perhaps less 2, as a flag  | the coherence  |
| moment_weight | at least 0       | minus the damping          | the damping    |
| path_weight   | a weight         | the latest learning rate   | the held rate  |

Only values tell the formats apart, so both functions run in every update. They leave a
state of format 3 as it is, and cost a few scalar operations.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import magnitudes, step_rule
from adanorm_optax._auto.records import ArrayState, StepRule, WorkingState
from adanorm_optax._auto.state import AutoAdaGradNormState

Tree = TypeVar("Tree")


class _OldConstants(NamedTuple):
    """Format 2's step was longest · unit · (distance / unit)^power, within limits."""

    longest: float
    power: float
    most_distances: float


_OLD_PLAIN = _OldConstants(longest=0.08**0.5, power=1 / 2, most_distances=5)
_OLD_WHITENED = _OldConstants(longest=0.105, power=1 / 6, most_distances=10)
_OLD_DECAY_UPDATES = 2000  # That step fell as 1 / √(1 + count / this).
_OLD_FAR_DISTANCES = 2  # A step was at least this many distances,
_OLD_FAR_DELAY = 25  # over √(count + this).
_OLD_COHERENCE_FLAG = 2
_EASING = 0.001  # The share by which a damping above 1 falls in each update.


def before_step(
    working: WorkingState, saved: AutoAdaGradNormState, whiten: bool
) -> WorkingState:
    """Sets the damping so that this update takes the very step that format 2 would."""
    estimate = saved.estimate
    # A state that began in format 1 holds its magnitudes as multiples of the unit.
    is_in_units = (estimate.moment_weight >= 0) | (estimate.distance < 0)
    factor = _if_old(saved, jnp.where(is_in_units, estimate.unit, 1), 1)
    least = _if_old(saved, estimate.unit, 0)
    arrays = [_with_magnitude(array, factor, least) for array in working.arrays]
    working, old = working._replace(arrays=arrays), _old_rule(saved, whiten)
    old = old._replace(damping=_share_of_longest(old.step_size, working))
    return working._replace(rule=_if_old(saved, old, working.rule))


def after_step(
    working: WorkingState, saved: AutoAdaGradNormState, whiten: bool
) -> WorkingState:
    """Now that the magnitudes are measured, the distance can carry that step on."""
    rule, old = working.rule, _old_rule(saved, whiten)
    share = _share_of_longest(old.step_size / old.damping, working)
    upgraded = rule._replace(
        distance=step_rule.distance_for(share * step_rule.LONGEST_STEP).clip(max=1),
        damping=old.damping * jnp.maximum(share, 1),
    )
    # An old step above today's longest leaves a damping above 1, which falls slowly.
    last_damping = saved.estimate.moment_weight
    eased = jnp.where(last_damping > 1, (1 - _EASING) * last_damping, 0)
    current = rule._replace(damping=jnp.maximum(rule.damping, eased))
    return working._replace(rule=_if_old(saved, upgraded, current))


def _if_old(saved: AutoAdaGradNormState, old: Tree, current: Tree | int) -> Tree:
    return optax.tree.where(saved.estimate.unit > 0, old, current)


def _with_magnitude(
    array: ArrayState, factor: jax.Array, least: jax.Array
) -> ArrayState:
    saved = array.trajectory.measured_magnitude
    measured = jnp.maximum(factor * saved, least).astype(saved.dtype)
    return array._replace(
        trajectory=array.trajectory._replace(measured_magnitude=measured)
    )


def _old_rule(saved: AutoAdaGradNormState, whiten: bool) -> StepRule:
    """An old state as today's rule, with the step that format 2 would take next."""
    # Ones keep the arithmetic finite where the state is not old.
    old = _if_old(saved, saved.estimate, optax.tree.ones_like(saved.estimate))
    is_format_2 = old.moment_weight < 0
    damping = jnp.where(is_format_2, -old.moment_weight, 1)
    distance, count = jnp.abs(old.distance), jnp.asarray(saved.count, old.unit.dtype)

    constants = _OLD_WHITENED if whiten else _OLD_PLAIN
    near = jnp.minimum(distance, old.unit)
    step = constants.longest * old.unit * (near / old.unit) ** constants.power
    step /= jnp.sqrt(1 + count / _OLD_DECAY_UPDATES)
    step = damping * jnp.minimum(step, constants.most_distances * near)
    far = _OLD_FAR_DISTANCES * distance * jnp.sqrt(damping / (count + _OLD_FAR_DELAY))
    return StepRule(
        step_size=jnp.maximum(step, far),
        distance=jnp.ones_like(distance),
        progress=jnp.zeros_like(distance),
        coherence=old.coherence % _OLD_COHERENCE_FLAG,
        damping=damping,
        held_rate=jnp.where(is_format_2, old.path_weight, 0),
    )


def _share_of_longest(step_size: jax.Array, working: WorkingState) -> jax.Array:
    """A step size over the longest that today's rule allows at this count."""
    count = working.count.astype(step_size.dtype)
    longest = step_rule.relative_step_at(jnp.ones_like(count), count)
    return step_size / magnitudes.means(working.arrays).magnitude / longest
