"""The saved state of `auto_adagrad_norm`, and the way to the working one and back.

Every release saves the same tree, shapes and dtypes, under the first one's names.
Zeros are a fresh state of format 3, and `unit` is positive in the older ones:

| `Estimate`    | Format 1      | Format 2             | Format 3                  |
|---------------|---------------|----------------------|---------------------------|
| unit          | a mean size   | the same             | -1 with `params`, else -2 |
| distance      | a length      | negated if upgraded  | in sizes                  |
| coherence     | the coherence | perhaps less 2       | the coherence             |
| moment_weight | at least 0    | minus the damping    | the damping               |
| path_weight   | a weight      | the latest rate      | the held rate             |
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adanorm_optax._auto import momentum, step_rule, whitening
from adanorm_optax._auto.array import ArrayState
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.path import Path
from adanorm_optax._auto.step_rule import StepRule
from adanorm_optax._core import checks, mesh
from adanorm_optax._core.precision import wide_zeros, working_dtype
from adanorm_optax._core.rows import reduced_shape, reduced_zeros
from adanorm_optax._core.trees import slots_in_tuple, trainable_leaves


class Estimate(NamedTuple):
    unit: jax.Array
    distance: jax.Array
    progress: jax.Array
    coherence: jax.Array
    moment_weight: jax.Array
    path_weight: jax.Array


class AutoAdaGradNormState(NamedTuple):
    """The state of `auto_adagrad_norm`."""

    count: jax.Array  # type: ignore[assignment]
    step: jax.Array  # The latest step size, before the learning rate multiplied it.
    estimate: Estimate
    leaves: Any  # The state of each floating-point leaf, in a flat tuple.
    average: Any  # The momentum, a tree like the parameters, or None.


class Moments(NamedTuple):
    rows: jax.Array
    columns: jax.Array | None


class LeafState(NamedTuple):
    scale: jax.Array  # The own size. Older formats hold the initial one.
    moments: Moments
    picks: jax.Array | None  # This and the next three are as in a `Path`.
    displacement: jax.Array
    mean_gradient: jax.Array
    last_direction: jax.Array
    average: jax.Array | None  # A small array's momentum, if the model keeps none.


class Sketch(NamedTuple):
    left: jax.Array
    right: jax.Array
    values: jax.Array
    trace: jax.Array
    marks: jax.Array  # Unused.
    pinned: jax.Array  # The persistence.


class WhitenedLeafState(NamedTuple):
    plain: LeafState
    sketch: Sketch | None


class Format(NamedTuple):
    """The options that decide a state's tree."""

    momentum: bool
    whiten: bool
    axes: mesh.Axes

    def init(self, params: Any) -> AutoAdaGradNormState:
        """Zeros, for which only the types of `params` count."""
        arrays, axes = trainable_leaves(params), mesh.bound_axes(self.axes)
        leaves = tuple(self._zeros(p, Layout.of(p, axes)) for p in arrays)
        zero = mesh.scalar_zero(arrays, axes)
        return AutoAdaGradNormState(
            count=jnp.zeros_like(zero, jnp.int32),
            step=jnp.zeros_like(zero),
            estimate=Estimate(*(jnp.zeros_like(zero) for _ in Estimate._fields)),
            # `optax.tree.map_params` needs a leaf in the place of an empty tuple.
            leaves=leaves or zero,
            average=wide_zeros(params) if self.momentum else None,
        )

    def _zeros(self, param: jax.Array, layout: Layout) -> Any:
        rows = reduced_zeros(param, layout.row_axes)
        columns = picks = average = sketch = None
        size = mesh.scalar_zero([param], layout.split)
        if layout.row_axes:
            columns = reduced_zeros(param, layout.column_axes, layout.split)
            picks = jnp.zeros_like(rows, jnp.uint32)
        if layout.row_axes and self.whiten:
            spare = jnp.zeros_like(rows, jnp.bfloat16), jnp.zeros_like(size)
            sketch = Sketch(*whitening.init(param, layout), *spare)
        if momentum.is_small(layout, self.whiten) and not self.momentum:
            average = wide_zeros(param)
        x, y, z = (jnp.zeros_like(rows, working_dtype(param)) for _ in range(3))
        plain = LeafState(size, Moments(rows, columns), picks, x, y, z, average)
        return WhitenedLeafState(plain, sketch) if self.whiten else plain

    def check(self, saved: Any, updates: Any) -> None:
        """Raises unless `saved` was made with these options."""
        checks.check_state_type(saved, AutoAdaGradNormState)
        checks.check_not_narrowed(saved.estimate, "state.estimate")
        if jax.tree.leaves(updates):
            checks.check_option("momentum", self.momentum, saved.average is not None)
        for leaf in _leaves(saved):
            checks.check_option("whiten", self.whiten, type(leaf) is WhitenedLeafState)
        if self.momentum:
            remedy = checks.STATE_REMEDY
            checks.check_match(updates, saved.average, "state.average", remedy)


class Opened:
    """A saved state at work: the step rule, and each array that has a gradient."""

    def __init__(self, form: Format, saved: Any, updates: Any, params: Any) -> None:
        self._form, self._saved = form, saved
        self._mark = jnp.full_like(saved.step, -2 if params is None else -1)
        self._slots = slots_in_tuple(updates, params, len(_leaves(saved)))
        self._pairs: Any = [x if form.whiten else (x, None) for x in _leaves(saved)]
        self.names, gradients = zip(*jax.tree.leaves_with_path(updates), strict=True)
        self.layouts = list(map(self._layout, gradients, self.names, self._slots))
        self._averages = dict(jax.tree.leaves_with_path(saved.average))
        self.states = list(map(self._state, self.names, self._slots))

        unit, distance, progress, coherence, damping, peak = saved.estimate
        # Sums of another format, or that saw other weights, start again.
        self._keeps_sums = (unit == self._mark).astype(self._mark.dtype)
        damping = jnp.where(damping == 0, 1, damping)
        scalars = saved.step, distance, progress, coherence, damping, peak
        rule = StepRule._make(map(jnp.asarray, (*scalars, self._keeps_sums)))
        # Through the damping, an older state takes the very step that it would have.
        self._older = older = self._older_rule()
        damping = self._share_of_longest(older.step, self.states)
        self.rule = self._if_older(older._replace(damping=damping), rule)

    def save(self, rule: StepRule, states: Sequence[ArrayState]) -> Any:
        rule = self._if_older(self._upgraded(rule, states), self._eased(rule))
        new, averages = dict(zip(self._slots, states, strict=True)), self._averages
        averages |= {n: s.average for n, s in zip(self.names, states, strict=True)}
        return AutoAdaGradNormState(
            count=optax.safe_increment(self._saved.count),
            step=rule.step,
            estimate=Estimate(self._mark, *rule[1:-1]),
            leaves=tuple(self._leaf(n, new.get(n)) for n in range(len(self._pairs))),
            average=jax.tree.map_with_path(averages.get, self._saved.average),
        )

    def _state(self, name: Any, slot: int) -> ArrayState:
        (plain, sketch), estimate = self._pairs[slot], self._saved.estimate
        # A state that began in format 1 has its sizes in units.
        in_units = (estimate.moment_weight >= 0) | (estimate.distance < 0)
        size = plain.scale * jnp.where(in_units, estimate.unit, 1)
        size = self._if_older(jnp.maximum(size, estimate.unit), plain.scale)
        size, persistence = size.astype(plain.scale.dtype), sketch and sketch.pinned
        return ArrayState(
            columns=plain.moments.columns,
            sketch=sketch and whitening.Sketch(*sketch[:4]),
            average=self._averages.get(name, plain.average),
            path=Path._make((plain.moments.rows, *plain[2:6], size, persistence)),
        )

    def _leaf(self, slot: int, state: ArrayState | None) -> Any:
        plain, sketch = self._pairs[slot]
        if state is None:  # It had no gradient, but it too must take the new format.
            names = "scale", "mean_gradient", "last_direction"
            kept = {n: self._keeps_sums * getattr(plain, n) for n in names}
            plain = plain._replace(**kept)
        else:
            rows, *followed, size, persistence = state.path
            average = None if self._form.momentum else state.average
            moments = Moments(rows, state.columns)
            plain = LeafState._make((size, moments, *followed, average))
            sketch = state.sketch and Sketch(*state.sketch, sketch.marks, persistence)
        return WhitenedLeafState(plain, sketch) if self._form.whiten else plain

    def _layout(self, gradient: jax.Array, name: Any, slot: int) -> Layout:
        """Raises unless the slot was made for this gradient, and is split as it is."""
        layout, moments = Layout.of(gradient, self._form.axes), self._pairs[slot][0][1]
        (rows, columns), shape = moments, gradient.shape
        name, place = checks.describe(name), f"state.leaves[{slot}]"
        checks.check_not_narrowed(moments, f"{place}.moments")
        if layout.split and columns is not None:
            # A shard's longest axis may not be the array's, but the state knows.
            spanned = (a for a, n in enumerate(columns.shape[: len(shape)]) if n > 1)
            layout = Layout(shape, tuple(spanned), layout.split)
        mesh.check_split_by_rows(rows, columns, layout.split, f"{name} and `{place}`")
        sides = [layout.row_axes, layout.column_axes] if layout.row_axes else [()]
        needed = tuple(reduced_shape(shape, summed) for summed in sides)
        if (found := tuple(m.shape for m in jax.tree.leaves(moments))) != needed:
            raise ValueError(
                f"`{place}` has moments of shapes {found}, but {name} needs {needed}: "
                f"the state was made for another model. {checks.STATE_REMEDY}"
            )
        return layout

    def _older_rule(self) -> StepRule:
        """The rule of an older state, with the step that format 2 would take next."""
        one, count = jnp.ones_like(self._mark), self._saved.count
        estimate = self._if_older(self._saved.estimate, Estimate(*[one] * 6))
        unit, distance, _, coherence, weight, rate = estimate
        damping, distance = jnp.where(weight < 0, -weight, 1), jnp.abs(distance)
        pace = (0.105, 1 / 6, 10) if self._form.whiten else (0.08**0.5, 1 / 2, 5)
        near, count = jnp.minimum(distance, unit), jnp.asarray(count, one.dtype)
        usual = pace[0] * unit * (near / unit) ** pace[1] / jnp.sqrt(1 + count / 2000)
        far = 2 * distance * jnp.sqrt(damping / (count + 25))
        step = jnp.maximum(damping * jnp.minimum(usual, pace[2] * near), far)
        peak = jnp.where(weight < 0, rate, 0)
        return StepRule(step, one, 0 * one, coherence % 2, damping, peak, 0 * one)

    def _upgraded(self, rule: StepRule, states: Sequence[ArrayState]) -> StepRule:
        """Now that the sizes are measured, the distance can carry that step on."""
        older = self._older
        share = self._share_of_longest(older.step / older.damping, states)
        distance = step_rule.distance_for(share * step_rule.LONGEST_STEP).clip(max=1)
        damping = older.damping * jnp.maximum(share, 1)
        return rule._replace(distance=distance, damping=damping)

    def _eased(self, rule: StepRule) -> StepRule:
        """An older step that is longer than today's longest comes down gradually."""
        damping = self._saved.estimate.moment_weight
        eased = jnp.where(damping > 1, (1 - step_rule.SLOW_SHARE) * damping, 0)
        return rule._replace(damping=jnp.maximum(rule.damping, eased))

    def _share_of_longest(self, step: jax.Array, states: Sequence[ArrayState]) -> Any:
        own_sizes = [state.path.own_size for state in states]
        count = jnp.asarray(self._saved.count, self._mark.dtype)
        longest = step_rule.relative_step_at(jnp.ones_like(count), count)
        return step / step_rule.mean_sizes(own_sizes, self.layouts)[1] / longest

    def _if_older(self, older: Any, current: Any) -> Any:
        return optax.tree.where(self._saved.estimate.unit > 0, older, current)


def _leaves(saved: AutoAdaGradNormState) -> tuple[Any, ...]:
    return saved.leaves if isinstance(saved.leaves, tuple) else ()
