"""The errors on small problems that can mislead an estimated step size.

Each is the median of three seeds, beside AdamW's at its best rate.
"""

import argparse

import jax

from benchmarks import report
from testbed.cases import CASES, score

ADAMW_RATES = [10 ** (n / 2) for n in range(-10, 1)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))

    def row(title: str) -> list[str]:
        adamw, rate = min((score(title, "AdamW", x), x) for x in ADAMW_RATES)
        ours = [score(title, name) for name in ("auto", "whiten")]
        jax.clear_caches()
        return [title, *(f"{x:.3g}" for x in [rate, adamw, *ours])]

    header = ["", "AdamW's best rate", "AdamW", "defaults", "whiten"]
    print(report.table(header, map(row, parser.parse_args().only)))


if __name__ == "__main__":
    main()
