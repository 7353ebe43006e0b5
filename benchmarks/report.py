"""What every benchmark prints and saves."""

import json
import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import optax

import adanorm_optax


def environment() -> dict[str, Any]:
    """The versions and the device behind a result."""
    packages = adanorm_optax, jax, jaxlib, optax  # In a clone, ours is not installed.
    return {
        "versions": {package.__name__: package.__version__ for package in packages},
        "python": platform.python_version(),
        "backend": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "machine": platform.machine(),
        "cores": os.cpu_count(),
    }


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """An aligned Markdown table."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def save_json(path: Path, results: Any) -> None:
    """Writes results with their environment."""
    path.parent.mkdir(parents=True, exist_ok=True)
    record = {"environment": environment(), "results": results}
    path.write_text(json.dumps(record, indent=1) + "\n")
