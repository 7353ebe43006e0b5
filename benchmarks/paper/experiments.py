"""The four experiments. Each returns its figure and its table."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from adanorm_optax import theory
from benchmarks.paper import methods
from benchmarks.paper.methods import ADAPTIVE, METHODS, OURS, Outcome
from benchmarks.paper.problems import Problem, diabetes, non_convex, quadratic

Result = tuple[Figure, list[list[Any]]]

DELTA = 0.1
CONVERGED, BLOWN_UP = 1e-2, 1e12  # As shares of ‖∇F(w_1)‖².
SMALLEST = "min ‖∇F‖²"
# A problem may depend on the number of steps.
PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "quadratic": lambda _: quadratic(),
    "non-convex": lambda _: non_convex(),
    "noisy features": lambda _: diabetes(noise=0.5),
    "missing features": lambda _: diabetes(missing=0.3),
    "quadratic, σ = 1/√T": lambda steps: quadratic(steps**-0.5, steps**-0.5),
    "non-convex, σ = 1/√T": lambda steps: non_convex(steps**-0.5, steps**-0.5),
}


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(3.8 * columns, 3.1 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def band(axes: Axes, x: Sequence[float], values: Any, label: str) -> None:
    """The median over seeds, between their 10th and 90th percentiles."""
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9], axis=1, method="nearest")
    colour = f"C{METHODS.index(label)}" if label in METHODS else "gray"
    axes.plot(x, middle, ".-", color=colour, label=label, zorder=2 + (label == OURS))
    axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)


def spans(values: np.ndarray, chosen: np.ndarray) -> str:
    """The stretches of `values` that are chosen."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    ends = (dict.fromkeys(f"{values[i]:.2g}" for i in (a, b - 1)) for a, b in edges)
    return ", ".join(" to ".join(pair) for pair in ends) or "nowhere"


class Experiments:
    def __init__(self, quick: bool) -> None:
        self.seeds = 3 if quick else 20
        self.steps = 100 if quick else 10_000
        exponents = [2, 2.5] if quick else np.arange(2.5, 5.1, 0.5)
        self.horizons = [round(10**exponent) for exponent in exponents]
        self.ours: list[Outcome] = []
        self.curves: dict[tuple[str, str], np.ndarray] = {}

    def run(self, method: str, problem: Problem, steps: int, **options: Any) -> Outcome:
        outcome = methods.run(method, problem, steps, self.seeds, **options)
        if method == OURS:
            self.ours.append(outcome)
        return outcome

    def curve(self, name: str, method: str) -> np.ndarray:
        if (name, method) not in self.curves:
            runs = (self.run(method, PROBLEMS[name](t), t) for t in self.horizons)
            self.curves[name, method] = np.array([run.smallest for run in runs])
        return self.curves[name, method]

    def rates(self) -> Result:
        """Fitted slope, and in brackets the median min ‖∇F‖² of the longest run."""
        (figure, grid), rows = panels(2, 3), [["problem", *METHODS]]
        for axes, name in zip(grid.T.flat, PROBLEMS, strict=True):
            rows.append([name])
            for method in METHODS:
                medians = np.median(self.curve(name, method), 1)
                slope, _ = np.polyfit(np.log(self.horizons), np.log(medians), 1)
                rows[-1].append(f"{slope:.2f} ({medians[-1]:.1e})")
                band(axes, self.horizons, self.curve(name, method), method)
            title = f"{name}: slope {rows[-1][1].split()[0]}"
            axes.set(
                xscale="log", yscale="log", xlabel="T", ylabel=SMALLEST, title=title
            )
        handles, _ = grid[0, 0].get_legend_handles_labels()
        figure.legend(handles=handles, loc="outside lower center", ncols=len(METHODS))
        return figure, rows

    def robustness(self) -> Result:
        """Where the median run on the non-convex problem converges or blows up."""
        sweeps = {
            "η": (np.logspace(-3, 4, 15), lambda v: (non_convex(), {"eta": v})),
            "b0": (np.logspace(-8, 4, 13), lambda v: (non_convex(), {"b0": v})),
            "σ1": (np.linspace(0, 10, 11), lambda v: (non_convex(0.01, v), {})),
        }
        figure, grid = panels(2, 3)
        rows = [["varied", "method", "converges", "blows up"]]
        start = non_convex().constants().initial_gradient_norm ** 2
        for (top, bottom), name in zip(grid.T, sweeps, strict=True):
            values, setting = sweeps[name]
            for method in METHODS if name == "σ1" else [*ADAPTIVE, "SGD, step η/b0"]:
                outcomes = [
                    self.run(method, problem, self.steps, **options)
                    for problem, options in map(setting, values)
                ]
                smallest = np.array([o.smallest for o in outcomes]) / start
                largest = np.array([o.largest for o in outcomes]) / start
                band(top, values, smallest, method)
                band(bottom, values, np.minimum(largest, 1e20), method)
                blown = np.median(largest, 1) > BLOWN_UP
                good = (np.median(smallest, 1) < CONVERGED) & ~blown
                rows.append([name, method, spans(values, good), spans(values, blown)])
            scales = {"xscale": "linear" if name == "σ1" else "log", "yscale": "log"}
            top.set(ylabel=f"{SMALLEST} / initial", **scales)
            bottom.set(
                xlabel=name, ylabel="max ‖∇F‖² / initial (cut at 1e20)", **scales
            )
            bottom.legend(fontsize="small")
        return figure, rows

    def bad_times(self) -> Result:
        """Bad times on the non-convex problem; the lemmas on all runs so far."""
        sigmas, steps, b0 = [1 / 16, 1 / 8, 0.15, 0.25, 0.5, 1, 2, 4], self.steps, 0.01
        problems = [non_convex(sigma1=sigma1) for sigma1 in sigmas]
        counts = [self.run(OURS, p, steps, b0=b0, draws=32).bad_times for p in problems]
        bounds = [
            theory.bad_times_bound(p.constants(), steps, learning_rate=1, b0=b0)
            for p in problems
        ]
        figure, [(left, right)] = panels(1, 2)
        band(left, sigmas, counts, "observed")
        left.plot(sigmas, bounds, "k.--", label="bound on the mean")
        left.set(xscale="log", yscale="symlog", xlabel="σ1", ylabel="bad times")
        left.set_ylim(bottom=-0.5)
        rows = [["quantity", "observed", "bound"]]
        for sigma1, count, bound in zip(sigmas, counts, bounds, strict=True):
            rows.append(
                [f"mean bad times, σ1 = {sigma1:g}", count.mean(), round(bound)]
            )
        for lemma in ("linear", "logarithmic"):
            shares = np.concatenate([getattr(o, f"{lemma}_share") for o in self.ours])
            right.ecdf(shares, label=f"{lemma} growth")
            label = f"largest share of the {lemma} lemma, {len(shares)} runs"
            rows.append([label, round(shares.max(), 4), 1])
        right.axvline(1, color="k", linestyle="--", label="bound")
        right.set(xlabel="largest share of the bound in a run", ylabel="share of runs")
        left.legend()
        right.legend()
        return figure, rows

    def bounds(self) -> Result:
        """The theorem at δ = 0.1, beside the 90th percentile of the longest run."""
        cases = {
            "non-convex": theory.convergence_bound,
            "noisy features": theory.convergence_bound,
            "non-convex, σ = 1/√T": theory.small_noise_bound,
        }
        figure, [grid] = panels(1, len(cases))
        rows = [["problem", "observed", "bound", "ratio"]]
        for axes, (name, bound) in zip(grid, cases.items(), strict=True):
            limits = [
                bound(
                    PROBLEMS[name](t).constants(), t, learning_rate=1, b0=1, delta=DELTA
                )
                for t in self.horizons
            ]
            band(axes, self.horizons, self.curve(name, OURS), "observed")
            axes.plot(self.horizons, limits, "k.--", label=bound.__name__)
            axes.set(
                xscale="log", yscale="log", xlabel="T", ylabel=SMALLEST, title=name
            )
            axes.legend()
            seen = np.quantile(self.curve(name, OURS)[-1], 1 - DELTA)
            rows.append(
                [name, *(f"{x:.1e}" for x in (seen, limits[-1], limits[-1] / seen))]
            )
        return figure, rows
