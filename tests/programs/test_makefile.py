import os
import subprocess
import sys

from launch import ROOT


def test_a_python_that_is_too_old_leaves_no_environment_behind(tmp_path):
    def make(**environment):
        venv = tmp_path / "venv"
        command = f"VENV={venv}", f"PYTHON={sys.executable}", f"{venv}/bin/python"
        return subprocess.run(
            ["make", *command],
            cwd=ROOT,
            env=os.environ | environment,
            capture_output=True,
            text=True,
        )

    (tmp_path / "sitecustomize.py").write_text("import sys; sys.version_info = 3, 9")
    refused = make(PYTHONPATH=str(tmp_path))
    assert refused.returncode != 0
    assert "is Python 3.9, but 3.11 or later is needed" in refused.stderr
    assert not (tmp_path / "venv").exists()
    assert make().returncode == 0
    assert (tmp_path / "venv/bin/python").exists()
