"""The state of `auto_adagrad_norm` in formats 1 to 3, which only values tell apart.

| `estimate`    | Format 1         | Format 2                   | Format 3             |
|---------------|------------------|----------------------------|----------------------|
| unit          | a mean magnitude | the same                   | -1; -2 without params|
| distance      | a length         | negated if it was format 1 | in magnitudes        |
| coherence     | the coherence    | perhaps less 2, as a flag  | the coherence        |
| moment_weight | at least 0       | minus the damping          | the damping, 0 for 1 |
| path_weight   | a weight         | the latest learning rate   | the held rate        |

All follow one weight of each row. Only format 3 with `params` has those weights'
origins, so for the others the table starts anew, and the magnitudes are measured again.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adanorm_optax._auto import readings, step_rule, trajectory
from adanorm_optax._auto.damping import LEAST_DAMPING
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.state import AutoState, StepRule
from adanorm_optax._carry_over import auto, pickles, table
from adanorm_optax._carry_over.auto import SavedArray, SavedAuto
from adanorm_optax._carry_over.saved import Node, on_host
from adanorm_optax._carry_over.table import Followed
from adanorm_optax._carry_over.unnamed import Model
from adanorm_optax._core import names


class _Constants(NamedTuple):
    """Format 2's step was longest · unit · (distance / unit)^power, within limits."""

    longest: float
    power: float
    most_distances: float


_PLAIN = _Constants(longest=0.08**0.5, power=1 / 2, most_distances=5)
_WHITENED = _Constants(longest=0.105, power=1 / 6, most_distances=10)
_DECAY_UPDATES = 2000  # That step fell as 1 / √(1 + count / this).
_FAR_DISTANCES = 2  # A step was at least this many distances,
_FAR_DELAY = 25  # over √(count + this).
_MOST_DISTANCES = 3  # Of format 3.
_COHERENCE_FLAG = 2
_SAW_WEIGHTS = -1


def carry(node: Node, fresh: AutoState, model: Model) -> AutoState:
    fields = pickles.Estimate._fields
    old = pickles.Estimate(**{x: node["estimate"][x].numbers(()) for x in fields})
    count, step_size = node["count"].numbers(()), node["step"].numbers(())
    states, has_origins = names.entries(fresh.arrays), old.unit == _SAW_WEIGHTS
    leaves = model.named(node["leaves"], states)
    arrays = {
        name: _read_array(leaf, has_origins)
        for name, leaf in leaves.items()
        if _plain(leaf)["moments"]["rows"].numbers().size
    }
    model.check_shapes(
        {name: x.layout.shape for name, x in arrays.items()},
        {name: Layout.of_state(x).shape for name, x in states.items()},
    )

    damping, rate = float(old.moment_weight) or 1.0, old.path_weight
    if old.unit > 0:
        is_format_2 = old.moment_weight < 0
        damping, rate = (-damping, rate) if is_format_2 else (1.0, 0 * rate)
    coherence = old.coherence % _COHERENCE_FLAG
    distance = _todays_distance(old.distance)
    rule = StepRule(
        step_size=step_size,
        last_rate=rate,  # The nearest that these formats have.
        held_rate=rate,
        held_for=count,
        time=count,
        least_time=0 * count,
        distance=distance,
        coherence=coherence,
        # So the momentum works as it did, and no agreement comes as a surprise.
        recent_cosine=0 * coherence,
        usual_cosine=coherence**0.5,
        log_damping=jnp.log(damping),
    )
    if has_origins and old.distance > 0:
        arrays = _with_progress(arrays, old.progress * distance / old.distance)
    saved = SavedAuto(
        count=count, rule=rule, arrays=arrays, average=node.get("average")
    )
    state = auto.carry(saved, fresh, model.renaming)
    if old.unit == 0 or not states:  # It has never had a gradient.
        return fresh._replace(count=count)
    if has_origins and LEAST_DAMPING * 0.999 < damping <= 1:
        return state

    if not has_origins:
        state = _measured(state, model.params)
    if old.unit > 0:
        is_whitened = any(leaf.get("plain") for leaf in leaves.values())
        step_size = _next_step_size(old, int(count), damping, is_whitened)
    else:
        # Not through the distance, which `initial_step` may hold up.
        before = float(auto.magnitudes_of(list(arrays.values())).mean)
        damping *= min(before / _mean_magnitude(state), 1)
    return _with_step_size(state, float(step_size), damping)


def _plain(leaf: Node) -> Node:
    return leaf.get("plain") or leaf


def _read_array(leaf: Node, has_origins: bool) -> SavedArray:
    plain, sketch = _plain(leaf), leaf.get("sketch")
    state = auto.read_array(
        rows=plain["moments"]["rows"],
        columns=plain["moments"].get("columns"),
        sketch=sketch,
        small_average=plain.get("average"),
    )
    layout = Layout.of_state(state)

    def by_row(field: str) -> np.ndarray:
        return plain[field].numbers(state.row_moments.shape).ravel()

    rows, magnitude = np.arange(layout.row_count), plain["scale"].numbers(())
    picks = 0 * rows if layout.is_vector else by_row("picks").astype(int)
    followed = Followed(
        row=rows,
        column=np.minimum(picks, layout.row_length - 1),
        origin=by_row("displacement"),
        gradient_sum=by_row("mean_gradient"),
        last_scaled=by_row("last_direction"),
    )
    return SavedArray(
        state=state,
        followed=followed if has_origins else None,
        numbers=auto.Numbers(
            measured_magnitude=magnitude,
            persistence=1.0 if sketch is None else sketch["pinned"].numbers(()),
            progress=0.0,
            reach=magnitude,
            mean_square=state.row_moments.mean(),
        ),
    )


def _todays_distance(distance: Any) -> Any:
    """The distance for which today's rule takes format 3's step."""
    step = _MOST_DISTANCES * distance
    return np.minimum(distance, step_rule.distance_for(step))


def _with_progress(
    arrays: dict[str, SavedArray], progress: Any
) -> dict[str, SavedArray]:
    """Shares the model's progress out, so that each array gives the same estimate."""
    each = auto.magnitudes_of(list(arrays.values())).each.tolist()
    slopes = {
        name: magnitude * table.slope(x.followed, x.layout)
        for magnitude, (name, x) in zip(each, arrays.items(), strict=True)
        if x.followed is not None
    }
    estimate = progress / (math.fsum(slopes.values()) or 1)
    return {
        name: x._replace(numbers=x.numbers._replace(progress=estimate * slopes[name]))
        for name, x in arrays.items()
    }


def _next_step_size(old: Any, count: int, damping: float, is_whitened: bool) -> float:
    """That which format 2 would take."""
    constants = _WHITENED if is_whitened else _PLAIN
    unit, distance = float(old.unit), abs(float(old.distance))
    near = min(distance, unit)
    step = constants.longest * unit * (near / unit) ** constants.power
    step /= math.sqrt(1 + count / _DECAY_UPDATES)
    far = _FAR_DISTANCES * distance * math.sqrt(damping / (count + _FAR_DELAY))
    return max(damping * min(step, constants.most_distances * near), far)


def _measured(state: AutoState, params: Any) -> AutoState:
    """With the magnitudes that the next update will find."""
    arrays = dict(sorted(state.arrays.items()))
    weights = names.by_name(names.subtree_with(arrays, params))
    if any(isinstance(weights[name], jax.ShapeDtypeStruct) for name in arrays):
        raise ValueError(
            "`params` has only shapes, but `saved` is of a format that does not tell "
            "how large the weights are. Pass the restored parameters themselves."
        )
    layouts, measured = list(map(Layout.of_state, arrays.values())), []
    for (name, array), layout, followed in zip(
        arrays.items(), layouts, table.split(state.table, layouts), strict=True
    ):
        values = on_host(weights[name])[*table.indices_of(followed, layout)]
        values = np.nan_to_num(np.abs(values).astype(float), posinf=0)
        has_gradient = on_host(array.row_moments).ravel()[followed.row] > 0
        total, count = (table.total(x * has_gradient, layout) for x in (values, 1))
        measured.append(trajectory.root_mean_square(jnp.asarray(total / (count or 1))))
    new: Any = np.array(measured, state.table.measured_magnitude.dtype)
    return state._replace(table=state.table._replace(measured_magnitude=new))


def _mean_magnitude(state: AutoState) -> float:
    return float(readings.readings(state)["weight_magnitude"])


def _with_step_size(state: AutoState, step_size: float, damping: float) -> AutoState:
    """The distance gives this step size, or failing that the damping for one update."""
    count, relative_step = jnp.float32(state.count), step_size / _mean_magnitude(state)
    damping = min(max(damping, LEAST_DAMPING), 1)
    longest = damping * step_rule.relative_step_at(jnp.ones(()), count)
    distance = step_rule.distance_for(step_rule.LONGEST_STEP * relative_step / longest)
    distance = jnp.clip(distance, step_rule.FIRST_DISTANCE, 1)
    rule = state.rule._replace(
        distance=distance,
        log_damping=jnp.log(
            relative_step / step_rule.relative_step_at(distance, count)
        ),
    )
    no_progress = jnp.zeros_like(state.table.progress)
    return state._replace(rule=rule, table=state.table._replace(progress=no_progress))
