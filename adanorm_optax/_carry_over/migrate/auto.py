"""The formats of `auto_adagrad_norm`. The first three differ only in their values:

| `estimate`    | Format 1         | Format 2                   | Format 3             |
|---------------|------------------|----------------------------|----------------------|
| unit          | a mean magnitude | the same                   | -1; -2 without params|
| distance      | a length         | negated if it was format 1 | in magnitudes        |
| coherence     | the coherence    | perhaps less 2, as a flag  | the coherence        |
| moment_weight | at least 0       | minus the damping          | the damping, 0 for 1 |
| path_weight   | a weight         | the latest learning rate   | the held rate        |

In all of them, `unit` is 0 before the first gradient.
"""

import math
from typing import Any

import jax
import numpy as np

from adanorm_optax._carry_over.migrate import unnamed
from adanorm_optax._carry_over.migrate.unnamed import Model, Shape
from adanorm_optax._carry_over.saved import Node, on_host

Estimate = dict[str, float]
_ESTIMATE = "unit", "distance", "progress", "coherence", "moment_weight", "path_weight"


def _from_1_to_2(old: Estimate) -> Estimate:
    return old | {"moment_weight": -1, "path_weight": 0}


def _from_2_to_3(old: Estimate, count: int, is_whitened: bool) -> Estimate:
    """It never saw the weights, so all that counts is the step that would be next."""
    longest, power, most = (0.105, 1 / 6, 10) if is_whitened else (0.08**0.5, 1 / 2, 5)
    unit, distance, damping = old["unit"], abs(old["distance"]), -old["moment_weight"]
    near = min(distance, unit)
    step = longest * unit * (near / unit) ** power / math.sqrt(1 + count / 2000)
    far = 2 * distance * math.sqrt(damping / (count + 25))
    next_step = max(damping * min(step, most * near), far)
    return old | {"unit": -2, "moment_weight": damping, "next_step": next_step}


def from_3_to_4(node: Node, model: Model) -> dict[str, Any]:
    """Arrays get names, and their followed weights move into one table."""
    count, step = int(node["count"].numbers(())), float(node["step"].numbers(()))
    weights = model.arrays_of(node, len(node["leaves"].children))
    leaves = {name: node["leaves"][str(i)] for i, name in enumerate(weights)}
    leaves = {n: x for n, x in sorted(leaves.items()) if 0 not in _shape(x)}
    shapes = {name: _shape(leaf) for name, leaf in leaves.items()}
    unnamed.check_shapes(shapes, {name: np.shape(x) for name, x in weights.items()})

    old = {field: float(node["estimate"][field].numbers(())) for field in _ESTIMATE}
    if old["unit"] > 0 and old["moment_weight"] >= 0:
        old = _from_1_to_2(old)
    if old["unit"] > 0:
        old = _from_2_to_3(old, count, any("sketch" in x.keys for x in leaves.values()))

    has_origins, damping = old["unit"] == -1, old["moment_weight"] or 1
    table, slopes = _table(list(leaves.values()), has_origins)
    each, mean = _magnitudes(table["measured_magnitude"], list(shapes.values()))
    # Format 3 took at most three distances a step.
    distance = min(old["distance"], _distance_for(3 * abs(old["distance"])))
    if has_origins and 0.1499 < damping <= 1:
        # Each array gets the share of the progress that gives the same estimate.
        progress = old["progress"] * distance / (old["distance"] or 1)
        table["progress"] = progress * each * slopes[1] / (each @ slopes[0] or 1)
    elif old["unit"]:
        if not has_origins:
            table["measured_magnitude"] = np.array(
                [_measured(weights[name], leaf) for name, leaf in leaves.items()]
            )
        _, new = _magnitudes(table["measured_magnitude"], list(shapes.values()))
        relative_step = old.get("next_step", step) / new * math.sqrt(1 + count / 1000)
        # The distance gives that step, or failing that the damping for one update.
        damping = np.clip(damping * min(mean / new, 1), 0.15, 1)
        distance = np.clip(_distance_for(relative_step / damping), 9.6e-5, 1)
        damping = relative_step / min(0.22 * distance ** (1 / 3), 5 * distance)

    rule = {
        "step_size": step,
        "last_rate": old["path_weight"],  # The nearest that these formats have.
        "held_rate": old["path_weight"],
        "held_for": count,
        "time": count,
        "least_time": 0,
        "distance": distance,
        "coherence": old["coherence"] % 2,
        # So the momentum works as it did, and no agreement comes as a surprise.
        "recent_cosine": 0,
        "usual_cosine": (old["coherence"] % 2) ** 0.5,
        "log_damping": math.log(damping),
    }
    if not old["unit"]:
        rule, table = jax.tree.map(np.zeros_like, (rule, table))
    arrays = {name: _array(leaf) for name, leaf in leaves.items()}
    state = {"count": node["count"], "rule": rule, "table": table, "arrays": arrays}
    return state | {"average": node.children.get("average")}


def is_format_4(node: Node) -> bool:
    """And not a later state that has lost its number."""
    return "gradient_count" not in node["table"].keys


def from_4_to_5(node: Node) -> dict[str, Any]:
    """Each array gets a count, a distance and a step size of its own."""
    rule = {field: x.numbers(()) for field, x in node["rule"].children.items()}
    old, count = node["table"], node["count"].numbers(())
    arrays = {name: _with_used_rows(x) for name, x in node["arrays"].children.items()}
    by_name = sorted(node["arrays"].children.items())
    shapes = [_shape_in_4(x) for _, x in by_name] or [()]
    measured = old["measured_magnitude"].numbers((len(shapes),))
    each, mean = _magnitudes(measured, shapes)
    # The longest step is now three distances, and not five.
    found = rule["distance"]
    distance = max(found, min(5 * found, 0.22 * np.cbrt(found)) / 3)
    # Format 4's factor on the estimate, so that it gives the same step as it did.
    trust = (1 - rule["coherence"]) ** 2 * distance / (found or 1)
    time = node["rule"]["time"].numbers(())
    paces = np.clip(mean / each, 1 / max(time / 1000, 1), 1)
    has_gradient = old["mean_square"].numbers(measured.shape) > 0
    kept = "row_shift column_shift origin gradient_sum last_scaled mean_square"
    table = {field: old[field] for field in kept.split()} | {
        "weight_rms": old["measured_magnitude"],
        "autocorrelation": old["persistence"],
        # It catches up within some 20 updates, which must not pass for a jump.
        "displacement": 0 * old["origin"].numbers(),
        "expected_lag": 10 * old["reach"].numbers(),
        "last_difference": 0 * old["origin"].numbers(),
        "numerator": old["progress"].numbers() * trust,
        "jump_count": 0 * measured,
        "array_distance": (has_gradient | (measured > 0)) * min(distance, 1),
        "array_step_size": node["rule"]["step_size"].numbers(()) * paces * each / mean,
        "gradient_count": has_gradient * time,
    }
    kept = "step_size last_rate held_rate held_for time recent_cosine log_damping"
    new_rule = {field: rule[field] for field in kept.split()} | {
        "time_floor": rule["least_time"],
        "distance": distance,
        "long_run_cosine": rule["usual_cosine"],
        "squared_cosine": rule["coherence"],
        # Until they are measured, no agreement of the gradients counts as noise.
        "difference_squared_cosine": time > 0,
        "mean_outward_sign": time > 0,
        "log_late_factor": 0,
    }
    return node.children | {
        "format": 5 * (count > 0),
        "rule": new_rule,
        "table": table,
        "arrays": arrays or node["arrays"],
    }


def _shape_in_4(array: Node) -> Shape:
    rows = np.shape(array["row_moments"].value)
    columns = array.children.get("column_moments")
    return tuple(map(max, rows, np.shape(columns.value))) if columns else rows


def _with_used_rows(array: Node) -> dict[str, Any]:
    """A column's mean now leaves out the rows that have had no gradient."""
    if "column_moments" not in array.children:
        return array.children
    share = np.mean(array["row_moments"].numbers() > 0) or 1
    return array.children | {
        "column_moments": array["column_moments"].numbers() / share
    }


def row_shape(shape: Shape) -> Shape:
    return tuple(n if axis == np.argmax(shape) else 1 for axis, n in enumerate(shape))


def _plain(leaf: Node) -> Node:
    """The part of an array's state that is not whitening's."""
    return leaf.children.get("plain", leaf)


def _shape(leaf: Node) -> Shape:
    moments = _plain(leaf)["moments"].children.values()
    return np.broadcast_shapes(*(np.shape(x.value) for x in moments))


def _array(leaf: Node) -> dict[str, Any]:
    plain, sketch = _plain(leaf), leaf.children.get("sketch")
    fields = "left", "right", "values", "trace"
    return {
        "row_moments": plain["moments"]["rows"],
        "column_moments": plain["moments"].children.get("columns"),
        "sketch": sketch and {field: sketch[field] for field in fields},
        "small_average": plain.children.get("average"),
    }


def _table(leaves: list[Node], has_origins: bool) -> tuple[dict[str, Any], np.ndarray]:
    """Also each array's ‖Σ λ g‖₁ over all of its rows, and over those with a slot."""
    mean_size = np.mean([math.prod(_shape(leaf)) for leaf in leaves])
    slot = np.arange(np.clip(2 ** round(math.log2(mean_size) / 2), 256, 4096))
    entries, slopes = [], []
    for leaf in leaves:
        plain, moments = _plain(leaf), _plain(leaf)["moments"]["rows"].numbers()
        length = math.prod(_shape(leaf)) // moments.size
        row = slot * moments.size // len(slot)
        column = (slot * 0x9E3779B9 % 2**32 >> 16) * length >> 16
        picks, origin, gradient_sum, last_scaled = (
            has_origins * plain[field].numbers(moments.shape).ravel()
            if field != "picks" or length > 1
            else np.zeros(moments.size)
            for field in ("picks", "displacement", "mean_gradient", "last_direction")
        )
        sketch = leaf.children.get("sketch")
        entry = {
            "row_shift": 0 * slot,
            "column_shift": has_origins * (picks[row].astype(int) - column) % length,
            "origin": origin[row],
            "gradient_sum": gradient_sum[row],
            "last_scaled": last_scaled[row],
            "measured_magnitude": plain["scale"].numbers(()),
            "persistence": sketch["pinned"].numbers(()) if sketch else 1.0,
            "progress": 0.0,
            "reach": plain["scale"].numbers(()),
            "mean_square": moments.mean(),
        }
        entries.append(entry)
        terms = length * np.abs(gradient_sum)
        slopes.append([terms.sum(), terms[np.unique(row)].sum()])
    return jax.tree.map(lambda *x: np.stack(x), *entries), np.transpose(slopes)


def _measured(weights: Any, leaf: Node) -> float:
    """About what the next update will find. It is 0 before any gradient."""
    if isinstance(weights, jax.ShapeDtypeStruct):
        raise ValueError(
            "`params` has only shapes, but `saved` is of a format that does not tell "
            "how large the weights are. Pass the restored parameters themselves."
        )
    mean = np.nan_to_num(np.abs(on_host(weights)).astype(float), posinf=0).mean()
    has_gradient = _plain(leaf)["moments"]["rows"].numbers().any()
    return has_gradient * math.sqrt(math.pi / 2) * mean


def _magnitudes(measured: np.ndarray, shapes: list[Shape]) -> tuple[np.ndarray, float]:
    """Format 4's, for each array and as a geometric mean."""
    standard = np.array([max(shape, default=1) ** -0.5 for shape in shapes])
    sizes = np.array(list(map(math.prod, shapes)), float)
    if measured.any():
        sizes *= measured > 0
    shares = sizes / sizes.sum()
    least = np.clip(np.prod(measured**shares), standard / 4, standard)
    each = np.maximum(measured, least)
    return each, float(np.prod(each**shares))


def _distance_for(relative_step: float) -> float:
    """Format 4's, at a time of 0 and without damping."""
    return max((relative_step / 0.22) ** 3, relative_step / 5)
