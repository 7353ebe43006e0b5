"""Changes each constant of the optimizers by 1%, and expects a test to fail.

The rank changes by 1. Names with a leading underscore are left out: they keep the
arithmetic finite, or describe an old format. Run it with `make test-constants`.
"""

import ast
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "adanorm_optax"
TESTS = {
    "_auto": [
        "tests/auto/test_reference.py",
        "tests/auto/test_whitening.py",
        "tests/auto/test_damping.py",
    ],
    "_adagrad": ["tests/adagrad/test_transform.py"],
}
DEFAULTS = "tests/test_defaults.py"


def constants(tree):
    """Each module constant and each numeric default, as a name and an expression."""
    for node in tree.body:
        if isinstance(node, ast.Assign):
            sides = (getattr(x, "elts", [x]) for x in (node.targets[0], node.value))
            pairs = zip(*sides, strict=False)
            yield from (
                (x.id, y) for x, y in pairs if x.id[0] != "_" and x.id.isupper()
            )
        if isinstance(node, ast.FunctionDef):
            pairs = zip(node.args.args[::-1], node.args.defaults[::-1], strict=False)
            yield from ((f"{node.name}({x.arg})", y) for x, y in pairs)


def mutants(path):
    lines = path.read_text("utf-8").splitlines(keepends=True)
    for name, node in constants(ast.parse("".join(lines))):
        old = eval(ast.unparse(node))
        if type(old) in (int, float):
            new = old + 1 if name == "RANK" else 1.01 * old
            row, line = node.lineno - 1, lines[node.lineno - 1]
            line = f"{line[: node.col_offset]}{new}{line[node.end_col_offset :]}"
            yield name, "".join([*lines[:row], line, *lines[row + 1 :]])


def first_failure(sources, *tests):
    """The first of these tests that fails in a copy whose files have these texts."""
    with tempfile.TemporaryDirectory() as directory:
        for name in ("adanorm_optax", "testbed", "tests"):
            shutil.copytree(ROOT / name, Path(directory, name))
        shutil.copy(ROOT / "pyproject.toml", directory)
        for path, text in sources.items():
            Path(directory, path.relative_to(ROOT)).write_text(text, "utf-8")
        command = [sys.executable, "-m", "pytest", "--full", "-xq", *tests]
        result = subprocess.run(command, cwd=directory, capture_output=True, text=True)
    failed = [x for x in result.stdout.splitlines() if x.startswith("FAILED ")]
    if result.returncode and not failed:
        raise RuntimeError(f"The tests did not run:\n{result.stdout}{result.stderr}")
    return failed[0].split("::")[1].split(" - ")[0] if failed else None


def main(wanted):
    survivors = []
    for directory, tests in TESTS.items():
        if failure := first_failure({}, DEFAULTS, *tests):
            return f"{failure} fails without any change."
        for path in sorted((PACKAGE / directory).glob("*.py")):
            for name, text in mutants(path):
                if name in wanted or not wanted:
                    failure = first_failure({path: text}, DEFAULTS, *tests)
                    print(f"{name}: {failure or 'NO TEST FAILS'}", flush=True)
                    survivors += [name] * (failure is None)
    return f"No test holds {', '.join(survivors)}." if survivors else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
