"""The direction of imports."""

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
        ("adanorm_optax/_carry_over/migrate", r"adanorm_optax\.(?!_core|_carry_over)"),
        ("adanorm_optax/_carry_over/migrate", r".*\.(match|follow|pickles)\b"),
        ("examples", r"adanorm_optax\._|benchmarks|examples"),
        ("benchmarks", r"adanorm_optax\._|tests|examples(?! import finetune_gpt2\b)"),
    ],
)
def test_imports_nothing_that_it_should_not(directory, forbidden):
    pattern = re.compile(rf"^ *(from|import) ({forbidden})", re.MULTILINE)
    # Switching a mechanism off means reaching for it.
    paths = [p for p in (ROOT / directory).rglob("*.py") if p.name != "ablations.py"]
    assert paths
    assert [p.name for p in paths if pattern.search(p.read_text("utf-8"))] == []
