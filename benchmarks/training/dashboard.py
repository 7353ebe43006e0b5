"""What `metrics` shows in healthy runs and in a runaway, with one seed."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from adanorm_optax import metrics
from benchmarks import report
from testbed.trainer import Run, Trainer

READINGS = 100  # In a run.
HEALTHY = "healthy"
RUNS = {
    HEALTHY: Run("characters", "auto"),
    "healthy, at a constant rate": Run("characters", "auto", scheduled=False),
    "runaway, at a rate of 30": Run("characters", "auto", rate=30.0),
}
Curves = dict[str, np.ndarray]


def watch(run: Run) -> Curves:
    trainer, readings = Trainer(run.task, run.optimizer), []
    task = trainer.task
    for number, part in enumerate(trainer.parts(run, READINGS), 1):
        step = number * (task.steps // READINGS)
        rate = run.rate * task.schedule(step - 1, task.steps) ** run.scheduled
        loss = trainer.score(part.params, part.state, task.validation)
        found = metrics(part.state, rate, params=part.params)
        readings.append({"step": step, "loss": loss, **found})
    return {name: np.array([x[name] for x in readings]) for name in readings[0]}


def plot(curves: Curves) -> Figure:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    names = ["loss", "step_size", "relative_step"]
    names += ["weight_magnitude", "weight_rms", "gradient_scale"]
    for axes, name in zip(figure.subplots(2, 3, sharex=True).flat, names, strict=True):
        axes.plot(curves["step"], curves[name])
        axes.set_title("validation loss" if name == "loss" else name, loc="left")
        axes.set_ylim(None if name == "loss" else 0, 1.1 * curves[name].max())
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("step")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--plot", type=Path, default=Path("out/healthy.png"))
    args = parser.parse_args()

    found = {label: watch(RUNS[label]) for label in args.only}
    moments = [0, READINGS // 10, READINGS // 2, -1]
    rows = (
        [
            name,
            *(" → ".join(f"{x:.2g}" for x in c[name][moments]) for c in found.values()),
        ]
        for name in found[args.only[0]]
    )
    print(report.table(["", *found], rows))
    if HEALTHY in found:
        args.plot.parent.mkdir(parents=True, exist_ok=True)
        plot(found[HEALTHY]).savefig(args.plot, dpi=100)


if __name__ == "__main__":
    main()
