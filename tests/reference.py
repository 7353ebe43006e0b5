"""The algorithms in plain float64 NumPy, sharing no code with the package."""

import ml_dtypes
import numpy as np


def double(x):
    return np.asarray(x).astype(complex if np.iscomplexobj(x) else float)


def group_sums(gradients, granularity):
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
    params,
    gradient_sequence,
    learning_rate=1.0,
    b0=1e-8,
    granularity="global",
    momentum=0.0,
    weight_decay=0.0,
):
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


def as_rows(x):
    """A view as a matrix, with one row for each index of the longest axis."""
    x = np.atleast_1d(x)
    return np.moveaxis(x, np.argmax(x.shape), 0).reshape(max(x.shape), -1)


def from_rows(rows, shape):
    axis = np.argmax(shape or (1,))
    moved = rows.reshape(-1, *shape[:axis], *shape[axis + 1 :])
    return np.moveaxis(moved, 0, axis).reshape(shape)


def sampled(rows):
    count, length = rows.shape
    return np.array(
        [rows[i, i * 2654435769 % 2**32 // 256 % length] for i in range(count)]
    )


class Whitener:
    """The two-sided sketch of one matrix, by explicit projectors and QR."""

    def __init__(self, shape):
        rank = min(15, min(shape) // 2)
        waves = [
            np.cos(np.pi / n * np.outer(np.arange(n) + 0.5, range(rank))) for n in shape
        ]
        self.bases = [w / np.linalg.norm(w, axis=0) for w in waves]
        self.values, self.trace = [np.zeros(rank)] * 2, 0.0

    def __call__(self, x, t):
        energy, share, shrinkers = np.linalg.norm(x) ** 2, max(0.05, 1 / (t + 2)), []
        for side, matrix in enumerate((x, x.T)):
            basis, values = self.bases[side], self.values[side]
            size, rank = basis.shape
            rest = max(self.trace - values.sum(), 1e-3 * self.trace) / (size - rank)
            factors = np.clip((rest / values) ** 0.6, 0.1, 1) if t else 1
            shrinkers.append(np.eye(size) - basis * (1 - factors) @ basis.conj().T)
            shift, past = 2e-3 * share * energy, values if t else energy / size
            stepped = share * matrix @ matrix.conj().T @ basis
            q, r = np.linalg.qr(stepped + basis * ((1 - share) * past + shift))
            self.bases[side], self.values[side] = q, np.abs(np.diag(r)) - shift
        self.trace = (1 - share) * self.trace + share * energy if t else energy
        # With one direction, nothing tells a matrix from one of rank one.
        white = shrinkers[0] @ x @ shrinkers[1].T if rank > 1 else x
        return white * np.sqrt(energy) / np.linalg.norm(white)


class Array:
    """One array's part in `auto_adagrad_norm`, as a matrix of rows."""

    def __init__(self, param, momentum, whiten):
        self.shape, weights = np.shape(param), as_rows(double(param))
        self.length, self.size = (
            weights.shape[1],
            np.sqrt(np.mean(np.abs(weights) ** 2)),
        )
        self.vote = weights.size * (1 if self.length > 1 else 1e-6) * (self.size > 0)
        is_small = self.length == 1 or (whiten and weights.size <= 2048)
        self.momentum = max(momentum, 0.8 * is_small)
        self.origin, self.whiteners = sampled(weights), []
        if whiten and self.length > 1:
            s = self.shape
            is_stack = len(s) == 3 and np.argmax(s) > 0 and s[0] * s[1] != s[2]
            parts = np.hsplit(weights, s[0] if is_stack else 1)
            self.whiteners = [Whitener(part.shape) for part in parts]
        self.rows = self.columns = self.average = self.gradient_sum = self.last = 0.0

    def direction(self, g, share, t):
        squares = np.mean(np.abs(g) ** 2, 1, keepdims=True)
        u = g / np.sqrt((1 - share) * self.rows + share * squares)
        column_squares = np.mean(np.abs(u) ** 2, 0)
        columns = (1 - share) * self.columns + share * column_squares
        u /= np.sqrt(
            np.maximum(columns if self.length > 1 else 1, column_squares / 1.44)
        )

        excess = squares.sum() / np.sum(self.rows) if t else 1
        counted, kept = min(1, 16 / excess), min(1, 16 * excess) if t == 1 else 1
        self.rows = (1 - share) * kept * self.rows + share * counted * squares
        self.columns = self.columns + share * counted * (column_squares - self.columns)
        self.gradient_sum = np.sqrt(kept) * self.gradient_sum
        if self.whiteners:
            parts = np.hsplit(u, len(self.whiteners))
            u = np.hstack([w(x, t) for w, x in zip(self.whiteners, parts, strict=True)])
        return u


class AutoAdaGradNorm:
    """It is given `params`, and no gradient value is 0, so no pick ever moves."""

    def __init__(self, params, momentum=0.0, weight_decay=0.0, whiten=False):
        self.arrays = [Array(p, momentum, whiten) for p in params]
        self.precision = float(ml_dtypes.finfo(params[0].dtype).eps)
        self.weight_decay = weight_decay
        self.pace = (0.105, 1 / 6, 10) if whiten else (0.08**0.5, 1 / 2, 5)
        sizes, votes = np.array([(a.size, a.vote) for a in self.arrays if a.vote]).T
        self.unit = np.exp(np.average(np.log(sizes), weights=votes))
        self.distance, self.damping = 1e-5 * sizes.min(), 1.0
        self.t = self.progress = self.coherence = 0
        self.rate = self.step = None

    def update(self, gradients, params, rate):
        """The updates, and the step size before the rate."""
        t, u, (usual, power, longest) = self.t, self.unit, self.pace
        near = min(self.distance, u)
        midway = min(
            usual * u * (near / u) ** power / np.sqrt(1 + t / 2000), longest * near
        )
        far = 2 * self.distance / np.sqrt(t + 25)
        step = max(self.damping * midway, np.sqrt(self.damping) * far)
        fading = 0.9995 * min((self.step / step) ** 2, 1.05) if t else 0
        share = max(1 / (t + 1), 0.001 + 0.049 * self.coherence)
        updates, sums = [], np.zeros(6)
        for a, gradient, param in zip(self.arrays, gradients, params, strict=True):
            scale, weights = max(a.size / u, 1), as_rows(double(param))
            direction = a.direction(as_rows(double(gradient)), share, t)
            a.average = a.momentum * a.average + (1 - a.momentum) * direction
            ahead = 0.6 * (1 - self.coherence) ** 4 * (direction - a.average)
            move = rate * step * scale * (a.average + ahead)
            decay = rate * step * self.weight_decay * weights
            updates.append(from_rows(-move - decay, a.shape))

            w, now, move = sampled(weights), sampled(direction), sampled(move)
            moved, spacing = a.origin - w, self.precision * np.abs(w)
            lost = np.abs(move) < spacing / 2
            a.origin = a.origin + move * (lost & (np.abs(moved) < 2 * spacing))
            if self.precision > 1e-10:  # Such small moves show the state's precision.
                a.origin = double(a.origin.astype(np.float32))
            size = np.sqrt(a.rows[:, 0]) * (
                lost | (np.abs(moved) > 3 * spacing) | (t == 0)
            )
            g = size * (now + self.weight_decay * w / scale)
            a.gradient_sum = fading * a.gradient_sum + rate * g
            terms = [
                g.conj() * moved,
                np.abs(g * moved),
                scale * np.abs(a.gradient_sum),
            ]
            pairs = (now, a.last), (now, now), (a.last, a.last)
            terms += [size * np.conj(x) * y for x, y in pairs]
            sums += a.length * np.sum(terms, 1).real
            a.last = now
        self.revise(*sums, fading, rate)
        self.t, self.rate, self.step = t + 1, rate, step
        return updates, step

    def revise(self, progress, reach, slope, agreement, energy, last, fading, rate):
        cosine = agreement / np.sqrt(energy * last) if energy * last else 0.0
        straightness = max(progress / reach, 0) if reach else 0.0
        trust = max(
            (1 - max(self.coherence, max(cosine, 0) ** 2)) ** 2, straightness**16
        )
        self.progress = fading * self.progress + rate * progress
        self.distance = max(
            self.distance, 1e-5 * self.unit, trust * self.progress / slope
        )
        self.coherence = 0.98 * self.coherence + 0.02 * cosine**2
        change, most = 0.01 * (cosine + 0.5), self.damping
        if rate == self.rate:
            most *= 1 - 1 / (100 + self.t)
        else:
            change = max(change, 0)
        self.damping = min(self.damping * np.exp(change), max(most, 0.15))
