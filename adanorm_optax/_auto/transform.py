"""The transformation behind `auto_adagrad_norm`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import array, formats, path, scaling, step_rule
from adanorm_optax._auto.layout import Layout
from adanorm_optax._core import batches, checks, links, mesh, steering
from adanorm_optax._core.placement import with_automatic_axes


def descend_by_estimate(
    learning_rate: optax.ScalarOrSchedule,
    initial_step: jax.typing.ArrayLike | None,
    momentum: jax.typing.ArrayLike | None,
    weight_decay: optax.ScalarOrSchedule | None,
    mask: Any,
    whiten: bool,
    axis_name: mesh.AxisName,
) -> optax.GradientTransformation:
    """Not a chain: the estimate must see the rate and the decay that it moved with."""
    rate_at = links.as_schedule("learning_rate", learning_rate)
    initial_step = _checked_initial_step(initial_step)
    decays_at = links.decay_by_leaf(weight_decay, mask)
    form = formats.Format(momentum is not None, whiten, mesh.as_axes(axis_name))
    momentum = 0.0 if momentum is None else momentum
    momentum = checks.non_negative_scalar("momentum", momentum, below=1)
    if not isinstance(whiten, bool):
        raise ValueError(
            f"`whiten` must be True or False, but is {whiten!r}. The rank follows "
            "from each array's shape, so pass `whiten=True`."
        )

    def update(updates: Any, saved: Any, params: Any = None) -> tuple[Any, Any]:
        form.check(saved, updates)
        count, weights = saved.count, dict(jax.tree.leaves_with_path(params))
        decays, gradients = decays_at(count, updates, params), jax.tree.leaves(updates)
        if not gradients:
            return updates, saved._replace(count=optax.safe_increment(count))
        opened = formats.Opened(form, saved, updates, params)
        rule, states, layouts = opened.rule, opened.states, opened.layouts
        as_scalar = functools.partial(jnp.asarray, dtype=rule.step.dtype)
        least_distance: Any = step_rule.FIRST_DISTANCE
        if initial_step is not None:
            least_distance = step_rule.distance_for(as_scalar(initial_step))
        numbers = count, rate_at(count), momentum, least_distance
        options = tuple(map(as_scalar, numbers))
        decays = {name: as_scalar(decay) for name, decay in decays.items()}
        given = [(weights.get(name), decays.get(name)) for name in opened.names]
        run = with_automatic_axes(_step, gradients, (gradients, rule, states))
        moves, rule, states = run(gradients, rule, states, layouts, given, options)
        updates = jax.tree.unflatten(jax.tree.structure(updates), moves)
        return updates, opened.save(rule, states)

    return optax.GradientTransformation(form.init, update)


def _checked_initial_step(initial_step: jax.typing.ArrayLike | None) -> Any:
    if initial_step is None:
        return None
    step = checks.positive_scalar("initial_step", initial_step)
    if isinstance(step, float) and step > step_rule.LONGEST_STEP:
        raise ValueError(
            f"`initial_step` is {step:g}, which is above the longest step, "
            f"{step_rule.LONGEST_STEP}. It is a share of the weights' magnitude: pass "
            "0.03 to train from scratch, or raise `learning_rate` for longer steps."
        )
    return step


@jax.jit
def _step(
    gradients: list[jax.Array],
    rule: step_rule.StepRule,
    states: list[array.ArrayState],
    layouts: list[Layout],
    weights_and_decays: list[tuple[Any, Any]],
    options: tuple[Any, ...],
) -> tuple[list[jax.Array], step_rule.StepRule, list[array.ArrayState]]:
    # What the arrays share is from the last step, so that none waits for another.
    sizes = step_rule.mean_sizes([state.path.own_size for state in states], layouts)
    pace = steering.apart(rule.pace(options, *sizes))
    stage = functools.partial(steering.together, gradients)
    # 1 to 4. Measure the rows and columns, normalise, whiten, smooth and move.
    measure = functools.partial(scaling.measure_rows, share=pace.moment_share)
    moments = [state.path.moments for state in states]
    rows = stage(map(measure, stage(gradients), moments, layouts))
    sums = stage(map(scaling.add_up, rows, layouts))
    weights, decays = zip(*weights_and_decays, strict=True)
    update = functools.partial(array.update, pace=pace)
    results = map(update, rows, sums, states, weights, decays, layouts)
    moves, moved, samples = zip(*results, strict=True)
    # 5. Follow the path.
    copies = stage(jax.tree.map(steering.replicated, stage(samples)))
    paths = [state.path for state in moved]
    paths, evidence = batches.map_alike(path.follow, paths, copies, pace)
    states = [s._replace(path=p) for s, p in zip(moved, paths, strict=True)]
    # 6. Revise the step size.
    return list(moves), rule.revise(evidence, pace, weights[0] is not None), states
