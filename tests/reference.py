"""The algorithms in plain float64 NumPy, sharing no code with the package."""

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


def auto_adagrad_norm(params, gradient_sequence, rates, momentum=0.0, weight_decay=0.0):
    """Yields each step's updates and step size. It keeps sums, not averages.

    No gradient value may be 0, so the sampled positions never move.
    """
    shapes = [np.shape(p) for p in params]
    weights = [as_rows(double(p)) for p in params]
    sizes = np.array([np.sqrt(np.mean(np.abs(w) ** 2)) for w in weights])
    votes = np.array([w.size * (1 if w.shape[1] > 1 else 1e-6) for w in weights])
    unit = 1e-3
    if (known := sizes > 0).any():
        unit = np.exp(np.average(np.log(sizes[known]), weights=votes[known]))
    scales = np.maximum(sizes / unit, 1)

    d, coherence, total, progress = 1e-5 * unit, 0.0, 0.0, 0.0
    rows, columns, average, moved, gradient_sum, last = (
        [0.0] * len(weights) for _ in range(6)
    )
    for t, (gradients, rate) in enumerate(zip(gradient_sequence, rates, strict=True)):
        usual = np.sqrt(d * 0.08 * unit / (1 + t / 2000))
        step = rate * min(max(usual, 0.25 * d), 5 * d)
        memory = 0.999 - 0.049 * coherence
        total = memory * total + d**2
        progress *= 0.9995
        updates, slope, products = [], 0.0, np.zeros(3)
        for i, gradient in enumerate(gradients):
            g = as_rows(double(gradient))
            length = g.shape[1]
            rows[i] = memory * rows[i] + d**2 * np.mean(
                np.abs(g) ** 2, 1, keepdims=True
            )
            u = g / np.sqrt(rows[i] / total)
            if length > 1:
                columns[i] = memory * columns[i] + d**2 * np.mean(np.abs(u) ** 2, 0)
                u = u / np.sqrt(columns[i] / total)
            u = u / max(1, np.sqrt(np.mean(np.abs(u) ** 2)) / 1.2)

            decay = momentum if length > 1 else max(momentum, 0.8)
            average[i] = decay * average[i] + (1 - decay) * u
            ahead = 0.6 * (1 - coherence) ** 4 * (u - average[i])
            move = step * scales[i] * (average[i] + ahead)
            update = -move - step * weight_decay * weights[i]
            weights[i] = weights[i] + update
            updates.append(from_rows(update, shapes[i]))

            weighted = rate * d**2 * sampled(g)
            progress += length * np.sum(weighted.conj() * moved[i]).real
            gradient_sum[i] = 0.9995 * gradient_sum[i] + weighted
            slope += length * scales[i] * np.abs(gradient_sum[i]).sum()
            moved[i] = moved[i] + sampled(move)
            now = sampled(u)
            pairs = (now, last[i]), (now, now), (last[i], last[i])
            products += [length * np.sum(np.conj(a) * b).real for a, b in pairs]
            last[i] = now
        if slope > 0:
            d = max(d, progress / slope)
        squared_cosine = products[0] ** 2 / (products[1] * products[2]) if t else 0.0
        coherence = 0.98 * coherence + 0.02 * squared_cosine
        yield updates, step
