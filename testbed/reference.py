"""The algorithms in plain float64 NumPy, sharing no code with the package."""

import copy
import functools
from collections.abc import Iterable, Iterator
from types import SimpleNamespace
from typing import Any

import ml_dtypes
import numpy as np

Array = np.ndarray
Shape = tuple[int, ...]
State = dict[str, Any]


def double(x: Any) -> Array:
    return np.asarray(x).astype(complex if np.iscomplexobj(x) else float)


def group_sums(gradients: list[Array], granularity: str) -> list[Array]:
    """For each value, the sum of squares of the group that it belongs to."""
    squares = [np.abs(g) ** 2 for g in gradients]
    if granularity == "global":
        return [sum(s.sum() for s in squares)] * len(squares)
    if granularity == "leaf":
        return [s.sum() for s in squares]
    if granularity == "row":
        for s in squares:
            for row in np.moveaxis(s, np.argmax(s.shape), 0) if s.ndim > 1 else ():
                row[...] = row.sum()
    return squares


def adagrad_norm(
    params: list[Array],
    gradient_sequence: Iterable[list[Array]],
    learning_rate: float = 1.0,
    b0: float = 1e-8,
    granularity: str = "global",
    momentum: float = 0.0,
    weight_decay: float = 0.0,
) -> Iterator[list[Array]]:
    """Yields each step's updates. Parameters and gradients are lists of arrays."""
    params = [double(p) for p in params]
    b_squared = [b0**2] * len(params)
    average = [0.0] * len(params)
    for gradients in gradient_sequence:
        gradients = [double(g) for g in gradients]
        updates = []
        for i, added in enumerate(group_sums(gradients, granularity)):
            b_squared[i] = b_squared[i] + added
            scaled = gradients[i] / np.sqrt(b_squared[i])
            average[i] = momentum * average[i] + (1 - momentum) * scaled
            updates.append(-learning_rate * (average[i] + weight_decay * params[i]))
            params[i] = params[i] + updates[i]
        yield updates


def as_rows(x: Array) -> Array:
    """A view as a matrix, with one row for each index of the longest axis."""
    x = np.atleast_1d(x)
    return np.moveaxis(x, np.argmax(x.shape), 0).reshape(max(x.shape), -1)


def from_rows(rows: Array, shape: Shape) -> Array:
    axis = np.argmax(shape or (1,))
    moved = rows.reshape(-1, *shape[:axis], *shape[axis + 1 :])
    return np.moveaxis(moved, 0, axis).reshape(shape)


def is_stack(shape: Shape) -> bool:
    if len(shape) == 4:
        return np.argmax(shape) == 1
    return len(shape) == 3 and np.argmax(shape) > 0 and shape[0] * shape[1] != shape[2]


def unpack(state: Any, params: list[Array]) -> State:
    """The state for a list of arrays, as plain matrices, vectors and numbers."""
    names = [f"#{index}" for index in range(len(params))]

    def unpack_array(name: str, param: Array, average: Array | None) -> State:
        own, place = state.arrays[name], sorted(names).index(name)
        average = own.small_average if average is None else average
        array = {field: double(x)[place] for field, x in state.table._asdict().items()}
        array["rows"] = double(own.row_moments).ravel()
        if own.column_moments is not None:
            array["columns"] = double(own.column_moments).ravel()
        if average is not None:
            array["average"] = as_rows(double(average))
        if (sketch := own.sketch) is not None:
            count = param.shape[0] if is_stack(param.shape) else 1
            rank = sketch.values.shape[-1]
            array["left"] = double(sketch.left).reshape(count, -1, rank)
            array["right"] = double(sketch.right).reshape(count, -1, rank)
            array["values"] = double(sketch.values).reshape(2, count, rank)
            array["trace"] = double(sketch.trace).reshape(count)
        return array

    rule = {field: double(x) for field, x in state.rule._asdict().items()}
    rule["damping"] = np.exp(rule.pop("log_damping"))
    averages = state.average or [None] * len(params)
    arrays = list(map(unpack_array, names, params, averages))
    return {**rule, "arrays": arrays}


def normalise(
    a: SimpleNamespace,
    g: Array,
    t: float,
    age: float,
    squared_cosine: float,
    shrinkage: float,
) -> Array:
    rising, n = 0.001 + 0.099 * squared_cosine, min(t, a.gradient_count)
    is_stale = a.rows.mean() > 16 * max(np.mean(np.abs(g) ** 2), a.mean_square)

    def averaged(moments: Array, squares: Array, is_stale: bool = False) -> Array:
        forgetting_age = max(1, t / 1000) if is_stale else age
        falling = min(max(rising / forgetting_age**2, 2 * shrinkage), rising)
        falling = max(falling, 1 / (t + 1))
        up, down = max(rising, 1 / (n + 1)), max(falling, 1 / (n + 1))
        if not is_stale:
            down = np.sqrt(down * falling * up / max(rising, 1 / (t + 1)))
        new = np.where(squares > moments, up, down)
        return (1 - new) * moments + new * squares

    squares = np.mean(np.abs(g) ** 2, 1)
    x = g / np.sqrt(averaged(a.rows, squares))[:, None]
    column_squares, columns = np.mean(np.abs(x) ** 2, 0), 1
    if g.shape[1] > 1:
        columns = averaged(a.columns, column_squares, is_stale)
        limited = np.minimum(column_squares, 16 * np.maximum(a.columns, 1))
        a.columns = averaged(a.columns, limited, is_stale)
    excess = squares.sum() / a.rows.sum() if a.rows.any() else 1
    counted, kept = min(1, 16 / excess), min(1, 16 * excess) if n <= 1 else 1
    a.rows = averaged(kept * a.rows, counted * squares, is_stale)
    limit = min(1.2 * np.sqrt(age), 4)
    return x / np.sqrt(np.maximum(columns, column_squares / limit**2))


def whiten(a: SimpleNamespace, x: Array, t: float) -> Array:
    """By explicit projectors and QR, for each matrix of a stack."""
    share, whitened = max(0.1, 1 / (t + 2)), []
    for n, matrix in enumerate(np.hsplit(x, len(a.trace))):
        energy, shrinkers = np.linalg.norm(matrix) ** 2, []
        is_new, trace = a.trace[n] == 0, a.trace[n] or energy
        for side, bases in enumerate([a.left, a.right] * bool(is_new)):
            size, rank = bases[n].shape
            bases[n] = np.eye(rank)[np.arange(size) % rank] * np.sqrt(rank / size)
            a.values[side, n] = energy / size
        old = a.left[n].copy(), a.right[n].copy()
        for side, (bases, m) in enumerate([(a.left, matrix), (a.right, matrix.T)]):
            size, rank = bases[n].shape
            basis, values = old[side], a.values[side, n].copy()
            rest = max(trace - values.sum(), 2e-3 * trace) / (size - rank)
            cuts = 1 - np.clip((rest / values) ** 0.6, 0.1, 1)
            cuts *= 1 - max(a.autocorrelation, 0) ** 2
            shrinkers.append(np.eye(size) - basis * cuts @ basis.conj().T)
            shift = 2e-3 * share * energy
            image = m @ old[1 - side].conj()
            guess = energy * image @ image.conj().T / np.linalg.norm(image) ** 2
            missed = np.diag(basis.conj().T @ (m @ m.conj().T - guess) @ basis)
            stepped = share * (guess @ basis + basis * missed)
            q, r = np.linalg.qr(stepped + basis * ((1 - share) * values + shift))
            bases[n] = q * np.sign(np.diag(r).real)
            a.values[side, n] = np.abs(np.diag(r)) - shift
        a.trace[n] = (1 - share) * trace + share * energy
        white = shrinkers[0] @ matrix @ shrinkers[1].T
        whitened.append(white * np.sqrt(energy) / np.linalg.norm(white))
    return np.hstack(whitened)


def sizes_of(arrays: list[SimpleNamespace], shapes: list[Shape]) -> tuple[Array, Array]:
    """Each array's magnitude, and its share in a mean over the model."""
    usual = np.array([rows**-0.5 for rows, _ in shapes])
    own, counts = np.array([a.weight_rms for a in arrays]), np.prod(shapes, 1)
    votes = counts * (own > 0) if own.any() else counts
    mean_own = np.prod(own ** (votes / votes.sum()))
    mean_usual = np.prod(usual ** (votes / votes.sum())) if own.any() else usual
    sizes = np.maximum(own, np.minimum(np.maximum(mean_own, mean_usual / 4), usual))
    return sizes, votes / votes.sum()


def followed_in(a: SimpleNamespace, m: int, n: int) -> tuple[tuple[Array, Array], Any]:
    """Where an array's followed weights are, and a function for their means."""
    slots = np.arange(len(a.origin))
    rows = (slots * m // len(slots) + a.row_shift.astype(int)) % m
    columns = slots * 2654435769 % 2**32 // 2**16 * n // 2**16
    shares = 1 / np.bincount(rows)[rows]  # Slots that have one row share it.
    mean = functools.partial(np.average, axis=-1, weights=shares)
    return (rows, (columns + a.column_shift.astype(int)) % n), mean


def restart_if_jumped(a: SimpleNamespace, param: Array) -> None:
    weights = as_rows(double(param))
    followed, mean = followed_in(a, *weights.shape)
    w, average = weights[followed], a.origin - a.displacement
    spacing = ml_dtypes.finfo(param.dtype).eps * np.abs(w)
    lag, bar = mean(np.abs(w - average)), 4 ** (1 + min(a.jump_count, 16))
    usual_lag = bar * a.expected_lag + 2 * mean(spacing)
    if lag > max(usual_lag, mean(np.abs(a.displacement)) / 2):
        a.origin, a.displacement = w, 0 * w
        a.numerator = a.array_distance = a.gradient_count = lag = 0.0
        a.jump_count += 1
    a.expected_lag = lag


def auto_adagrad_norm(
    state: State,
    gradients: list[Array],
    params: list[Array],
    rate: float,
    momentum: float = 0,
    weight_decay: float = 0,
    initial_step: float = 4.8e-4,
    max_step_size: float = np.inf,
) -> tuple[list[Array], State]:
    """One step from an unpacked state, which gives the updates and the next state.

    No gradient value may be 0, so that no slot moves and every array counts, and nor
    may the rate.
    """
    s = SimpleNamespace(**copy.deepcopy(state))
    arrays, t, c = [SimpleNamespace(**a) for a in s.arrays], s.time, s.squared_cosine
    shapes = [as_rows(g).shape for g in gradients]
    for a, param in zip(arrays, params, strict=True) if t else ():
        restart_if_jumped(a, param)
    sizes, parts = sizes_of(arrays, shapes)
    typical, lasting_time = np.prod(sizes**parts), max(t, s.time_floor)
    damping, age = s.damping, max(1, lasting_time / 1000)

    def step_at(distance: float, time: float) -> float:
        step = max(initial_step, min(3 * distance, 0.22 * min(distance, 1) ** (1 / 3)))
        return step / np.sqrt(1 + time / 1000)

    rho = damping * step_at(s.distance, lasting_time)
    least = max(initial_step / 3, (initial_step / 0.22) ** 3)
    own_times = np.array([min(t, a.gradient_count) for a in arrays])
    is_late = np.array(
        [max(a.array_distance, least) < min(s.distance, 1) for a in arrays]
    )
    own_rhos = [step_at(a.array_distance, min(t, a.gradient_count)) for a in arrays]
    late_factors = np.where(is_late, np.minimum(np.divide(own_rhos, rho), 1), 1)
    steady = max(
        max(s.mean_outward_sign, 0) ** 8, (4 * s.difference_squared_cosine - 1) / 3
    )
    v = np.clip(s.recent_cosine, -0.99, 0.99) * (1 - steady)
    rhos = rho * np.where(is_late, late_factors, np.exp(s.log_late_factor))
    rhos *= np.sqrt(min(1.5 * (1 - v) / (1 + v), 1))
    step_size = np.prod(np.minimum(rhos * sizes, max_step_size) ** parts)

    updates, sums, voted, has_moved = [], np.zeros(6), [], []
    for i, (a, size, (m, n)) in enumerate(zip(arrays, sizes, shapes, strict=True)):
        gradient = as_rows(double(gradients[i]))
        x = d = smoothed = normalise(a, gradient, t, age, c, step_size * weight_decay)
        own_time = own_times[i]
        recent = max(0.02, 1 / (own_time + 1))
        a.mean_square += recent * (np.mean(np.abs(gradient) ** 2) - a.mean_square)
        if hasattr(a, "trace"):
            d = smoothed = whiten(a, d, own_time)
        if hasattr(a, "average"):
            is_small = n == 1 or (hasattr(a, "trace") and m * n <= 2048)
            decay = max(momentum, 0.8 * is_small)
            a.average = decay * a.average + (1 - decay) * d
            oscillation = max(c - max(s.recent_cosine, 0) ** 2, 0)
            smoothed = a.average + 0.6 * (1 - oscillation) ** 4 * (d - a.average)
        decay_size = typical if t else size
        weights = as_rows(double(params[i]))
        paced = rhos[i] * np.clip(typical / size, 1 / age, 1)
        step, decay_step = (min(paced * y, max_step_size) for y in (size, decay_size))
        fading = 0.999 * min(a.array_step_size / step, 1) ** 2
        a.array_step_size = step
        move = rate * (step * smoothed + decay_step * weight_decay * weights)
        updates.append(from_rows(-move, gradients[i].shape))

        followed, mean = followed_in(a, m, n)
        x, w, move = x[followed], weights[followed], rate * step * x[followed]
        first, average = (a.origin, a.origin - a.displacement) if t else (w, w)
        spacing = ml_dtypes.finfo(params[i].dtype).eps * np.abs(w)
        a.gradient_count += 1
        present = (100 * max(a.array_distance, least)) ** 2 + max(
            s.mean_outward_sign, 0
        )
        kept = 0.8 * max(1 - present, 0)
        a.expected_lag = kept * a.expected_lag + rate * step * max(1, mean(np.abs(x)))
        gone = a.displacement = first - (w + kept * (average - w))
        scale = np.sqrt(a.rows[followed[0]])
        is_lost = (np.abs(move) < spacing / 2) & (np.abs(first - w) < 2 * spacing)
        first = a.origin = first + is_lost * move
        a.gradient_sum = (gone != 0) * (fading * a.gradient_sum + rate * scale * x)
        change = x - a.last_scaled
        terms = [
            scale * x.conj() * gone,
            size * np.abs(a.gradient_sum),
            scale * x.conj() * a.last_scaled,
            scale * (np.abs(x) ** 2 + np.abs(a.last_scaled) ** 2) / 2,
            scale * change.conj() * a.last_difference,
            scale * (np.abs(change) ** 2 + np.abs(a.last_difference) ** 2) / 2,
            np.sign((x.conj() * gone).real),
            gone != 0,
        ]
        count = min(m, len(w)) * n
        own_sums = count * mean(terms).real
        own_sums[0] = a.numerator = fading * a.numerator + rate * own_sums[0]
        say = min(count / len(w), 1) ** 1.5 / mean(scale)
        voted.append(say / (size * count) * own_sums[:2])
        has_moved.append(gone.any())
        sums, a.last_scaled, a.last_difference = sums + own_sums[2:], x, change
        cosine = min(own_sums[2] / own_sums[3] + mean(w == 0), 1)
        lasting = 0.98 * a.autocorrelation + 0.02 * cosine
        a.autocorrelation = lasting if a.weight_rms else 1.0
        now, first = (np.sqrt(np.pi / 2) * mean(np.abs(y)) for y in (w, first))
        excess = max(s.distance - 1, 0)
        grown = min((1 + excess * max(s.mean_outward_sign, 0) ** 2) * size, 1e15)
        a.weight_rms = min(now, max(first, m**-0.5, grown))

    def estimate(is_chosen: Array, age: float) -> float:
        numerator, slope = is_chosen @ np.array(voted)
        doubt = max(v, -v * (1 - before))
        trust = (1 - doubt) / (1 + doubt) / (age * max(rate, 1))
        return min(least, 1.6e-4) + (trust * numerator / slope if slope else 0.0)

    before = min(s.distance, 1)
    s.distance = max(before, estimate(np.ones(len(arrays)), age))
    owns = np.array([max(a.array_distance, least) for a in arrays])
    for a, own, own_time in zip(arrays, owns, own_times, strict=True):
        found = estimate(owns <= 2 * own, max(1, own_time / 1000))
        risen = max(a.array_distance, found) if own < before else 1
        a.array_distance = np.float64(min(risen, s.distance, 1))
    s.log_late_factor = parts @ (np.log(late_factors) * has_moved)

    agreement, energy, change_agreement, change_energy, onward, moved = sums
    cosine, s.mean_outward_sign = agreement / energy, onward / (moved or 1)
    share = max(0.02, 1 / (t + 1))
    s.difference_squared_cosine += share * (
        (change_agreement / change_energy) ** 2 - s.difference_squared_cosine
    )
    s.squared_cosine = 0.98 * c + 0.02 * cosine**2

    surprise = max(s.recent_cosine - max(s.long_run_cosine, 0), 0)
    s.time = t + 1 - surprise**3 * max(t - 1000, 0)
    s.time_floor += 32 * surprise**2 * (t > 1000)
    s.recent_cosine = 0.98 * s.recent_cosine + 0.02 * cosine
    s.long_run_cosine = 0.999 * s.long_run_cosine + 0.001 * cosine

    damping += (1 - damping) * max(rate - s.held_rate, 0) / rate
    if rate == s.held_rate:
        damping *= 1 - 1 / (300 + t)
    elif 0 < s.held_for < t / 8:
        damping *= 1 + (2 * s.held_for - 1) / (300 + t)
    s.damping = np.clip(damping, 0.15, 1)
    s.held_for = s.held_for + 1 if rate == s.held_rate else 1
    s.step_size, s.last_rate, s.held_rate = step_size, rate, rate
    return updates, {**vars(s), "arrays": list(map(vars, arrays))}
