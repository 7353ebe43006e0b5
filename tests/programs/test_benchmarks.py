import itertools
import json
import math

import jax
import pytest
from launch import python

from benchmarks.ablations import ABLATIONS
from benchmarks.training import long_tasks, plan
from benchmarks.training.runs import Outcome, Runs
from benchmarks.training.tasks import PRETRAINED, TASKS, adapters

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

    runs = log.read_text().count("}")
    log.write_text(log.read_text()[:-5])  # As a kill would leave it.
    python(*command)
    assert log.read_text().count("}") == runs
    assert results(tmp_path / "results.json") == first


def test_each_trainer_serves_all_its_tables_in_one_go(tmp_path, monkeypatch):
    asked = []

    def outcome(run):
        asked.append((run.task, run.optimizer))
        return Outcome(losses=[1 + math.log(run.rate) ** 2], step_sizes=[])

    runs = Runs(tmp_path / "runs.jsonl", factories={}, quick=True)
    monkeypatch.setattr(runs, "outcome", outcome)
    tables = plan.measure(runs, plan.TABLES, plan.TASKS)
    assert len(list(itertools.groupby(asked))) == len(set(asked))
    for title, table in plan.TABLES.items():
        assert list(tables[title]) == table.tasks
        assert list(tables[title][table.tasks[0]]) == ["AdamW", *table.optimizers]


def test_memory():
    output = python("-m", "benchmarks.memory", "--only", "SGD")
    assert 1 < float(output.splitlines()[-1].split("|")[2]) < 2


def test_remedies(tmp_path):
    options = "--quick", "--only=diffusion", "--runs", tmp_path / "runs.jsonl"
    header, _, row = python("-m", "benchmarks.remedies", *options).splitlines()[-3:]
    ratios = [float(cell) for cell in row.split("|")[2:-1]]
    assert len(ratios) == header.count("|") - 2
    assert all(0 < ratio < 10 for ratio in ratios)


def test_long_runs(tmp_path):
    options = "--quick", "--tasks=rare_label", "--runs", tmp_path / "runs.jsonl"
    rows = python("-m", "benchmarks.training.long", *options).splitlines()[-4:]
    assert all(row.count("×") == row.count("probe") == 3 for row in rows)


def test_limits():
    output = python("-m", "benchmarks.limits", "--only", "inputs far from 0")
    *_, median, worst = map(float, output.splitlines()[-1].split("|")[2:-1])
    assert 0 < median <= worst < 0.02


def test_choosing(tmp_path):
    options = "--quick", "--tasks=diabetes", "--runs", tmp_path / "runs.jsonl"
    output = python("-m", "benchmarks.choosing", *options)
    row = next(line for line in output.splitlines() if "| global" in line)
    lower, best, higher = map(float, row.split("|")[-4:-1])
    assert best <= min(lower, higher)


@pytest.mark.parametrize(
    "name",
    [name for name, task in TASKS.items() if task not in (*PRETRAINED, adapters)],
)
def test_a_task_has_a_scalar_loss(name):
    task = TASKS[name]()
    params = jax.eval_shape(task.init, jax.random.key(0))
    assert jax.eval_shape(task.loss, params, task.validation).shape == ()
    assert len(task.training[0]) > len(task.validation[0]) > 50


@pytest.mark.parametrize("name", long_tasks.TASKS)
def test_a_long_task_has_a_scalar_loss(name):
    task = long_tasks.TASKS[name]()
    params = jax.eval_shape(task.init, jax.random.key(0))
    assert jax.eval_shape(task.loss, params, task.validation).shape == ()
    assert task.steps >= 10_000


def test_device():
    output = python("-m", "benchmarks.device", "--tree=mlp")
    assert output.count("| ok") == 8
    assert "| adam" in output


@pytest.mark.parametrize("name", ABLATIONS)
def test_an_ablation_still_changes_the_package(name):
    ((path, text),) = ABLATIONS[name].sources().items()
    assert compile(text, path, "exec") != compile(path.read_text("utf-8"), path, "exec")
