"""The direction of imports."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TESTS_OF_BENCHMARKS = "test_benchmarks.py", "test_compilers.py"


@pytest.mark.parametrize(
    ("directory", "forbidden"),
    [
        ("adanorm_optax/_core", r"adanorm_optax(?!\._core)"),
        ("adanorm_optax/_adagrad", r"adanorm_optax(?!\._core|\._adagrad)"),
        ("adanorm_optax/_auto", r"adanorm_optax(?!\._core|\._auto)"),
        ("adanorm_optax/_carry_over/migrate", r"adanorm_optax\.(?!_core|_carry_over)"),
        ("adanorm_optax/_carry_over/migrate", r".*\.(match|follow|pickles)\b"),
        ("examples", r"adanorm_optax\._|benchmarks|examples"),
        ("testbed", r"adanorm_optax\._|benchmarks|tests|pytest"),
        ("testbed", r"examples(?! import finetune_gpt2\b)"),
        ("benchmarks", r"adanorm_optax\._|examples|tests|pytest"),
        ("tests", r"benchmarks"),
    ],
)
def test_imports_nothing_that_it_should_not(directory, forbidden):
    pattern = re.compile(rf"^ *(from|import) ({forbidden})", re.MULTILINE)
    paths = (ROOT / directory).rglob("*.py")
    paths = [p for p in paths if p.name not in TESTS_OF_BENCHMARKS]
    assert paths
    assert [p.name for p in paths if pattern.search(p.read_text("utf-8"))] == []
