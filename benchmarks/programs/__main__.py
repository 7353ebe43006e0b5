"""Our optimizer inside other people's training loops, beside Adam's best rate.

It needs `pip install ".[programs]"`, and for Tunix Python 3.12 or later.
"""

import argparse
import importlib
import sys

import jax

from benchmarks import report

PROGRAMS = ["fits", "tunix_trainer"][: 2 if sys.version_info >= (3, 12) else 1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROGRAMS, default=PROGRAMS)
    names = parser.parse_args().only
    jax.config.update("jax_num_cpu_devices", 4)
    print(report.environment())
    modules = (importlib.import_module(f"{__package__}.{name}") for name in names)
    rows = (row for module in modules for row in module.rows())
    print(report.table(["loss / Adam's", "auto", "whiten"], rows))


if __name__ == "__main__":
    main()
