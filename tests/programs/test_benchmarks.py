"""The benchmarks' commands, on a few steps each."""

import importlib.metadata
import itertools
import json
import math
import statistics

import pytest
from launch import python
from support import coarse_products

from adanorm_optax import __version__
from benchmarks import device, report
from benchmarks.training import (
    fine_tuning,
    held_out,
    plan,
    runs,
)
from testbed.trainer import Outcome, Run

pytestmark = pytest.mark.slow


def results(path):
    record = json.loads(path.read_text())
    assert record["environment"]["versions"]["jax"]
    return record["results"]


def test_step_cost(tmp_path):
    path = tmp_path / "cost.json"
    options = "--trees=mlp", "--rounds=2", "--only", "global", "adam"
    python("-m", "benchmarks.step_cost", *options, "--output", path)
    rows = {row["optimizer"]: row for row in results(path)}
    assert rows["global"]["state_bytes"] == 8
    assert rows["adam"]["state_bytes"] > 2 * rows["adam"]["parameter_bytes"]
    assert all(row["ratio_to_floor"] > 0 for row in rows.values())


def test_paper(tmp_path):
    python("-m", "benchmarks.paper", "--quick", "--output", tmp_path)
    tables = results(tmp_path / "results.json")
    assert {path.stem for path in tmp_path.glob("*.png")} == set(tables)
    # Bad times and the growth lemmas, then the theorem.
    for _, observed, bound, *_ in tables["bad_times"][1:] + tables["bounds"][1:]:
        assert float(observed) <= float(bound)


def test_training_resumes(tmp_path):
    command = "-m", "benchmarks.training", "--quick", "--output", tmp_path
    python(*command)
    first, log = results(tmp_path / "results.json"), tmp_path / "runs.jsonl"
    assert set(first["no schedule"]["variational"]) > {"auto", "Schedule-Free"}

    count = log.read_text().count("]}")
    log.write_text(log.read_text()[:-5])  # As a kill would leave it.
    python(*command)
    assert log.read_text().count("]}") == count
    assert results(tmp_path / "results.json") == first


def test_each_trainer_serves_all_its_tables_in_one_go(tmp_path, monkeypatch):
    asked = []

    def outcome(run):
        if run not in asked:
            asked.append(run)
        return Outcome(losses=[1 + math.log(run.rate) ** 2], step_sizes=[0.1, 0.2])

    known = runs.Runs(tmp_path / "runs.jsonl", quick=True)
    monkeypatch.setattr(known, "outcome", outcome)
    tables = plan.measure(known, plan.TABLES, plan.TASKS)
    trainers = [(run.task, run.optimizer) for run in asked]
    assert len(list(itertools.groupby(trainers))) == len(set(trainers))
    assert {run.first_step_size for run in asked} == {None, 0.1}
    for title, table in plan.TABLES.items():
        assert list(tables[title]) == table.tasks
        assert list(tables[title][table.tasks[0]]) == ["AdamW", *table.optimizers]


def test_a_change_to_the_package_outdates_just_its_own_runs(tmp_path, monkeypatch):
    source, log = tmp_path / "package" / "rule.py", tmp_path / "runs.jsonl"
    source.parent.mkdir()
    source.write_text("STEP = 1")
    monkeypatch.setattr(runs, "PACKAGE", source.parent)
    names = ["AdamW", "AdamW, rounded", "global"]
    for name in names:
        runs.Runs(log, quick=True).outcome(Run("variational", name, 0.01))
    assert [run.optimizer for run in runs.Runs(log, quick=True).known] == names
    source.write_text("STEP = 2")
    assert [run.optimizer for run in runs.Runs(log, quick=True).known] == ["AdamW"]


def test_dashboard(tmp_path):
    options = "--only=healthy", "--plot", tmp_path / "p.png"
    assert "| relative_step" in python("-m", "benchmarks.training.dashboard", *options)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_memory():
    output = python("-m", "benchmarks.memory", "--only", "SGD")
    assert 1 < float(output.splitlines()[-1].split("|")[2]) < 2


def test_remedies(tmp_path):
    options = "--quick", "--only=diffusion", "--runs", tmp_path / "runs.jsonl"
    rows = python("-m", "benchmarks.remedies", *options).splitlines()[-8:]
    known, finals = runs.Runs(tmp_path / "runs.jsonl", quick=True).known, {}
    for run, outcome in known.items():
        finals.setdefault((run.optimizer, run.rate), []).append(outcome.losses[-1])
    means = {key: statistics.fmean(x) for key, x in finals.items() if len(x) == 3}
    adamw = min(x for (name, _), x in means.items() if name == "AdamW, averaged")
    for _, label, figure, _ in (row.split("|") for row in rows):
        name, peak = label.strip().split("; peak ")
        expected = means[f"{name}, averaged", float(peak)] / adamw
        assert float(figure) == pytest.approx(expected, abs=6e-4)
    assert len(set(means.values())) == len(means)  # Each remedy does something.


def test_held_out(tmp_path):
    options = "--quick", "--tasks=flow", "--output", tmp_path
    output = python("-m", "benchmarks.training.held_out", *options)
    found = results(tmp_path / "results.json")["flow"]
    counts = {name: count for name, (_, count, _) in found.items()}
    assert counts.pop("AdamW") >= 3 <= counts.pop("Muon")
    assert counts == {"auto": 1, "whiten": 1, "Prodigy": 1}
    ratio = found["auto"][2][-1] / found["AdamW"][2][-1]
    assert f"{ratio:.3f} (one run)" in output


def test_fine_tuning_is_relative_to_a_sweep_that_ends_inside_its_range(tmp_path):
    def outcome(run):
        if run.optimizer == "AdamW":  # Its best rate is a decade from the first.
            loss = 2 + run.seed + math.log10(run.rate / 3e-2) ** 2
            return Outcome(losses=[loss], step_sizes=[])
        return Outcome(losses=[4.0 + run.seed], step_sizes=[0.1, 0.2])

    known = runs.Runs(tmp_path / "runs.jsonl", quick=False)
    known.outcome, names = outcome, ["AdamW", "auto"]
    row = {name: fine_tuning.measure(known, "t5_encoder", name) for name in names}
    assert row["AdamW"].step_size == pytest.approx(10**-1.5)
    table = fine_tuning.table({"t5_encoder": row}, names)
    assert "1.666 (1.33 to 2.00; 2.0e-01)" in table


def test_the_held_out_plot_shows_each_optimizers_losses():
    losses = {"auto": list(range(10, 0, -1)), "Muon": list(range(20, 0, -2))}
    figure = held_out.plot(
        {n: held_out.Result(rate=1.0, runs=1, losses=x) for n, x in losses.items()}
    )
    curves = [list(line.get_ydata()) for line in figure.axes[0].lines]
    assert sorted(curves) == sorted(losses.values())


def test_long_runs(tmp_path):
    options = "--quick", "--tasks=rare_label", "--runs", tmp_path / "runs.jsonl"
    rows = python("-m", "benchmarks.training.long", *options).splitlines()[-4:]
    assert all(row.count("×") == row.count("probe") == 3 for row in rows)


def test_choosing(tmp_path):
    options = "--quick", "--tasks=diabetes", "--runs", tmp_path / "runs.jsonl"
    output = python("-m", "benchmarks.choosing", *options)
    row = next(line for line in output.splitlines() if "| global" in line)
    lower, best, higher = map(float, row.split("|")[-4:-1])
    assert best <= min(lower, higher)


def test_device_beside_an_installed_package_named_tests(tmp_path):
    (tmp_path / "tests").mkdir()
    (tmp_path / "tests" / "__init__.py").touch()
    command = "-m", "benchmarks.device", "--tree=mlp", "--only=Adam"
    output = python(*command, PYTHONPATH=str(tmp_path))
    assert output.count("| ok") == 10
    assert float(output.splitlines()[-1].split("|")[2]) > 0


@pytest.mark.parametrize(("bits", "passes"), [(10, True), (7, False)])
def test_the_device_check_tells_tensorfloat_from_bfloat16(bits, passes, monkeypatch):
    with coarse_products("cuda", bits, monkeypatch):
        assert (device.check_auto("float32", True) < device.WHITENED_BOUND) == passes


def test_a_report_needs_no_installed_package(monkeypatch):
    monkeypatch.delattr(importlib.metadata, "version")
    assert report.environment()["versions"]["adanorm_optax"] == __version__


def test_changes():
    title = "no gradient for 10,000 steps"
    row = python("-m", "benchmarks.changes", "--only", title).splitlines()[-1]
    adamw, *ours = map(float, row.split("|")[2:-1])
    assert 0 < max(ours) < 3 * adamw < 0.1
