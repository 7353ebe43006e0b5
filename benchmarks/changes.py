"""Runs in which something changes, beside AdamW at the best of three rates.

A figure is the share of the variance that is left, as a median of three seeds.
"""

import argparse
from collections.abc import Callable

import numpy as np
import optax

from benchmarks import report
from testbed.changes import SCRIPTS, Layers, Script, network, score

ADAMW_RATES = 1e-3, 3e-3, 1e-2


def adamw_score(script: Script, start: Callable = network) -> float:
    scripts = (script._replace(rate=x * np.asarray(script.rate)) for x in ADAMW_RATES)
    return min(score("AdamW", x, start) for x in scripts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=SCRIPTS, default=list(SCRIPTS))
    add("--dtype", choices=["float32", "bfloat16"], default="float32")
    args = parser.parse_args()

    def start(seed: int) -> Layers:
        return optax.tree.cast(network(seed), args.dtype)

    def row(title: str) -> list[str]:
        script = SCRIPTS[title]()
        ours = (score(name, script, start) for name in ("auto", "whiten"))
        return [title, *(f"{x:.1e}" for x in [adamw_score(script, start), *ours])]

    print(report.table(["", "AdamW", "defaults", "whiten"], map(row, args.only)))


if __name__ == "__main__":
    main()
