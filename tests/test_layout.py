"""The direction of imports, and what belongs in `_core`."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("directory", "forbidden"),
    [
        ("adanorm_optax/_core", r"adanorm_optax(?!\._core)"),
        ("adanorm_optax/_adagrad", r"adanorm_optax(?!\._core|\._adagrad)"),
        ("adanorm_optax/_auto", r"adanorm_optax(?!\._core|\._auto|\._positions)"),
        ("examples", r"adanorm_optax\._|benchmarks|examples"),
        ("benchmarks", r"adanorm_optax\._|examples"),
    ],
)
def test_imports_nothing_that_it_should_not(directory, forbidden):
    pattern = re.compile(rf"^ *(from|import) ({forbidden})", re.MULTILINE)
    paths = list((ROOT / directory).rglob("*.py"))
    assert paths
    assert [p.name for p in paths if pattern.search(p.read_text("utf-8"))] == []


def names_in(node):
    """Every name and attribute that the code mentions."""
    fields = (getattr(x, f, None) for x in ast.walk(node) for f in ("id", "attr"))
    return {name for name in fields if name}


def modules(pattern):
    paths = (ROOT / "adanorm_optax").glob(pattern)
    return {path.stem: ast.parse(path.read_text("utf-8")) for path in paths}


def definitions(module):
    functions = [
        x for x in module.body if isinstance(x, ast.FunctionDef | ast.ClassDef)
    ]
    return {x.name: names_in(x) for x in functions}


def used_by(pattern):
    """The names that these files use, directly or through `_core`."""
    core = [definitions(module) for module in modules("_core/*.py").values()]
    used, reached = set(), set().union(*map(names_in, modules(pattern).values()))
    while new := reached - used:
        used |= new
        reached = {x for module in core for name in new for x in module.get(name, ())}
    return used


@pytest.mark.parametrize("name", modules("_core/[!_]*.py"))
def test_core_holds_only_what_both_optimizers_use(name):
    defined = {x for x in definitions(modules("_core/*.py")[name]) if x[0] != "_"}
    unshared = defined - (used_by("_adagrad/*.py") & used_by("_auto/*.py"))
    assert unshared < defined
    # The hints stay in one place. Two checks of arguments serve `theory` too.
    exceptions = {"xla_hints": defined, "checks": {"positive_scalar", "positive_count"}}
    assert unshared <= exceptions.get(name, set())
