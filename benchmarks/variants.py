"""Running a command on a copy of the project with one change to the package."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "adanorm_optax"


def run(sources: dict[Path, str], *arguments: str) -> subprocess.CompletedProcess:
    """Python with these arguments, where these files have this text."""
    with tempfile.TemporaryDirectory() as directory:
        for name in ("adanorm_optax", "benchmarks", "examples", "tests"):
            shutil.copytree(ROOT / name, Path(directory, name))
        shutil.copy(ROOT / "pyproject.toml", directory)
        for path, text in sources.items():
            Path(directory, path.relative_to(ROOT)).write_text(text, "utf-8")
        command = [sys.executable, *arguments]
        return subprocess.run(command, cwd=directory, capture_output=True, text=True)


def first_failure(sources: dict[Path, str], *tests: str) -> str | None:
    """The name of the first of these tests that fails, if one does."""
    result = run(sources, "-m", "pytest", "--full", "--exitfirst", "-q", *tests)
    failed = [x for x in result.stdout.splitlines() if x.startswith("FAILED ")]
    if result.returncode and not failed:
        raise RuntimeError(f"The tests did not run:\n{result.stdout}{result.stderr}")
    return failed[0].split("::")[1].split(" - ")[0] if failed else None
