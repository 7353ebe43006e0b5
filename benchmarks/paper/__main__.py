"""Runs the paper's experiments, prints their tables and saves their plots."""

import argparse
import time
from pathlib import Path

import jax

from benchmarks import report
from benchmarks.paper.experiments import Experiments


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few steps and seeds")
    parser.add_argument("--output", type=Path, default=Path("out/paper"))
    args = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    args.output.mkdir(parents=True, exist_ok=True)
    experiments, tables, start = Experiments(args.quick), {}, time.perf_counter()
    for name in ("rates", "robustness", "bad_times", "bounds"):
        experiment = getattr(experiments, name)
        print(f"\n{experiment.__doc__}", flush=True)
        figure, tables[name] = experiment()
        figure.savefig(args.output / f"{name}.png", dpi=85)
        print(report.table(tables[name][0], tables[name][1:]))
    report.save_json(args.output / "results.json", tables)
    print(f"\nSaved in {args.output} after {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
