import re
import signal
import socket

import pytest
from launch import ROOT, finish, number_after, python, start

pytestmark = pytest.mark.usefixtures("compile_once")


@pytest.mark.slow
def test_help_prints_as_on_windows():
    script = """
import contextlib, runpy, sys
sys.modules["resource"] = None
for path in sys.argv[1:]:
    sys.argv = [path, "--help"]
    with contextlib.suppress(SystemExit):
        runpy.run_path(path, run_name="__main__")
"""
    paths = list((ROOT / "examples").glob("*.py"))
    output = python("-c", script, *paths, PYTHONIOENCODING="cp1252")
    assert output.count("usage:") == len(paths) > 0


@pytest.mark.compiles_long
def test_mnist(tmp_path):
    output = python("examples/mnist.py", "--steps=100", "--plot", tmp_path / "p.png")
    assert number_after("accuracy", output) > 60
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_linen_resumes_after_a_kill(tmp_path):
    command = "examples/linen_resume.py", "--steps=1000", "--save-every=200"
    whole = python(*command, "--directory", tmp_path / "whole")
    assert number_after("accuracy", whole) > 90

    process = start(*command, "--directory", tmp_path / "killed")
    # A save starts only when the one before it is complete.
    next(line for line in process.stdout if "Saving step 400" in line)
    process.kill()
    finish(process, status=-signal.SIGKILL)
    resumed = python(*command, "--directory", tmp_path / "killed")
    assert 200 <= number_after("Resumed at step", resumed) < 1000
    assert re.findall("SHA.*", resumed) == [re.search("SHA.*", whole)[0]]


@pytest.mark.slow
def test_nnx_resumes_after_a_kill_and_runs_adamw(tmp_path):
    command = "examples/nnx_resume.py", "--steps=400", "--directory"
    whole = python(*command, tmp_path / "whole")
    assert number_after("accuracy", whole) > 90

    process = start(*command, tmp_path / "killed")
    next(line for line in process.stdout if "Step 200" in line)
    process.kill()
    finish(process, status=-signal.SIGKILL)
    resumed = python(*command, tmp_path / "killed")
    assert 100 <= number_after("Resumed at step", resumed) < 400
    assert resumed.splitlines()[-2:] == whole.splitlines()[-2:]

    adamw = python(*command, tmp_path / "whole", "--adamw")
    assert "Resumed" not in adamw
    assert number_after("accuracy", adamw) > 90


@pytest.mark.slow
def test_sharded_example_gives_one_result_on_devices_and_processes():
    command = "examples/sharded.py", "--steps=30"
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    cluster = "--cpu-devices=2", "--processes=2", "--coordinator", address
    processes = [start(*command, *cluster, "--process-id", n) for n in range(2)]
    try:
        outputs = [finish(process) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all("Processes: 2" in output for output in outputs)
    outputs.append(python(*command, "--cpu-devices=4"))

    expected = number_after("loss", python(*command, "--cpu-devices=1"))
    assert expected < 1
    for output in outputs:
        assert number_after("loss", output) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_measure_noise(tmp_path):
    options = "--steps=200", "--batches=20", "--plot", tmp_path / "p.png"
    output = python("examples/measure_noise.py", *options)
    assert number_after("sigma0", output) > 0
    assert number_after("Smoothness at the start", output) > 0
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
