"""Steps 1 and 2 of docs/auto.md. `a` is an array's state, and `s` the run's."""

from types import SimpleNamespace

import numpy as np

from testbed.reference.arrays import Array, quotient


def normalise(
    a: SimpleNamespace, s: SimpleNamespace, g: Array, decay_rate: float
) -> Array:
    if not g.any():
        return g
    t, n = s.time, min(s.time, a.gradient_count)
    rising, age = 0.001 + 0.099 * s.squared_cosine, max(1000, t, s.time_floor) / 1000

    def averaged(moments: Array, squares: Array) -> Array:
        falling = min(max(rising / max(1, t / 1000) ** 2, 2 * decay_rate), rising)
        falling = max(falling, 1 / (t + 1))
        up, down = max(rising, 1 / (n + 1)), max(falling, 1 / (n + 1))
        down = np.sqrt(down * falling * up / max(rising, 1 / (t + 1)))
        new = np.where(squares > moments, up, down)
        return (1 - new) * moments + new * squares

    squares = np.mean(np.abs(g) ** 2, 1)
    rows = averaged(a.rows, squares)
    x = quotient(g, np.sqrt(rows)[:, None])
    column_squares, columns = np.mean(np.abs(x) ** 2, 0), 1
    if g.shape[1] > 1:
        column_squares = np.mean(np.abs(x[rows > 0]) ** 2, 0)
        columns = averaged(a.columns, column_squares)
        limited = np.minimum(column_squares, 16 * np.maximum(a.columns, 1))
        a.columns = averaged(a.columns, limited)
    excess = squares.sum() / a.rows.sum() if a.rows.any() else 1
    counted, kept = min(1, 16 / excess), min(1, 16 * excess) if n <= 1 else 1
    a.rows = averaged(kept * a.rows, counted * squares)
    limit = min(1.2 * np.sqrt(age), 4)
    return quotient(x, np.sqrt(np.maximum(columns, column_squares / limit**2)))


def whiten(a: SimpleNamespace, x: Array, t: float) -> Array:
    """By explicit projectors and QR, for each matrix of a stack."""
    rate, whitened = max(0.1, 1 / (t + 2)), []
    if not x.any():
        a.values, a.trace = (1 - rate) * a.values, (1 - rate) * a.trace
        return x
    for n, matrix in enumerate(np.hsplit(x, len(a.trace))):
        squared_norm, shrinkers = np.linalg.norm(matrix) ** 2, []
        is_new, trace = a.trace[n] == 0, a.trace[n] or squared_norm
        for side, bases in enumerate([a.left, a.right] * bool(is_new)):
            size, rank = bases[n].shape
            bases[n] = np.eye(rank)[np.arange(size) % rank] * np.sqrt(rank / size)
            a.values[side, n] = squared_norm / size
        old = a.left[n].copy(), a.right[n].copy()
        for side, (bases, m) in enumerate([(a.left, matrix), (a.right, matrix.T)]):
            size, rank = bases[n].shape
            basis, values = old[side], a.values[side, n].copy()
            rest = max(trace - values.sum(), 2e-3 * trace) / (size - rank)
            shrinkage = 1 - np.clip((rest / values) ** 0.6, 0.1, 1)
            shrinkage *= 1 - max(a.autocorrelation, 0) ** 2
            shrinkers.append(np.eye(size) - basis * shrinkage @ basis.conj().T)
            shift = 2e-3 * rate * squared_norm
            image = m @ old[1 - side].conj()
            guess = squared_norm * image @ image.conj().T / np.linalg.norm(image) ** 2
            missed = np.diag(basis.conj().T @ (m @ m.conj().T - guess) @ basis)
            stepped = rate * (guess @ basis + basis * missed)
            q, r = np.linalg.qr(stepped + basis * ((1 - rate) * values + shift))
            bases[n] = q * np.sign(np.diag(r).real)
            a.values[side, n] = np.abs(np.diag(r)) - shift
        a.trace[n] = (1 - rate) * trace + rate * squared_norm
        white = shrinkers[0] @ matrix @ shrinkers[1].T
        whitened.append(white * np.sqrt(squared_norm) / np.linalg.norm(white))
    return (x != 0) * np.hstack(whitened)
