import json

from launch import python


def results(path):
    record = json.loads(path.read_text())
    assert record["environment"]["versions"]["jax"]
    return record["results"]


def test_step_cost(tmp_path):
    path = tmp_path / "cost.json"
    python("-m", "benchmarks.step_cost", "--trees=mlp", "--rounds=2", "--output", path)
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
