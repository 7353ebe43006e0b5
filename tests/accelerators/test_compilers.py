"""The real compilers' plans. `make test-accelerators` installs them, and runs this."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
# Each weight has 256 MiB, which no chip's fast memory could hide.
ONE_WEIGHT = "--model=deep", "--optimizer-only", "--layers=1", "--width=8192"


def needs(module):
    is_missing = importlib.util.find_spec(module) is None
    return pytest.mark.skipif(is_missing, reason=f"{module} is not installed")


TPU, GPU = needs("libtpu"), needs("jax_cuda13_plugin")


def run(*arguments):
    command = [sys.executable, "-m", "benchmarks.accelerators", *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def table(*arguments):
    result = run(*arguments)
    assert result.returncode == 0, result.stderr
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in result.stdout.splitlines()
        if line.startswith("|")
    )
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize(
    "topology",
    [
        pytest.param("v5e", marks=TPU),
        pytest.param("v5e:2x2", marks=TPU),
        pytest.param("h100", marks=GPU),
    ],
)
def test_no_temporary_has_a_weights_size(topology, dtype):
    # A GPU's library writes whitening's largest product out.
    names = ["adagrad_norm", "auto", *["whiten"] * (topology != "h100")]
    rows = table(
        *ONE_WEIGHT, "--topology", topology, "--dtype", dtype, "--only", *names
    )
    assert list(rows) == names
    for row in rows.values():
        assert float(row["temporaries / weights"]) < 0.2
        assert 2 <= float(row["memory / weights"]) < 2.3  # The gradient counts too.
        assert (row["collectives"] != "0") == (":" in topology)


@TPU
@pytest.mark.parametrize("options", [[], ["--dtype=bfloat16", "--rounded"]], ids=str)
def test_a_whole_step_holds_few_gradients_at_once(options):
    rows = table("--model=deep", "--only", "auto", "auto, guarded", *options)
    alone, guarded = (float(row["memory / weights"]) for row in rows.values())
    assert alone < 1.25
    assert guarded - alone <= 0.1


@TPU
def test_it_says_what_does_not_fit():
    large = "--model=deep", "--layers=2", "--width=32768"
    rows = table(*large, "--only", "SGD", "AdamW")
    assert (rows["SGD"]["fits"], rows["AdamW"]["fits"]) == ("yes", "no")
    assert float(rows["AdamW"]["GiB"]) >= 3 * 8


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("--topology=a100", "--topology is 'a100'"),
        ("--topology=v5e:0", "Pass one of v5e"),
        pytest.param("--topology=v5e:3x7", "Pass a grid such as 2x2", marks=TPU),
        ("--width=100", "multiple of 128"),
        ("--layers=0", "--layers: '0' is not a whole number"),
    ],
)
def test_bad_arguments_are_named(argument, message):
    result = run(argument)
    assert result.returncode == 2
    assert message in result.stderr


def test_it_says_what_to_install_and_asks_no_metadata_server():
    script = """
import os, runpy, sys
os.environ.update(JAX_PLATFORMS="tpu", TPU_SKIP_MDS_QUERY="0")
import benchmarks.accelerators
assert "jax" not in sys.modules
assert (os.environ["JAX_PLATFORMS"], os.environ["TPU_SKIP_MDS_QUERY"]) == ("cpu", "1")
sys.modules["libtpu"] = None
runpy.run_module("benchmarks.accelerators", run_name="__main__")
"""
    command = [sys.executable, "-c", script]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert 'pip install ".[accelerators]"' in result.stderr
