import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from launch import ROOT

from adanorm_optax import auto_adagrad_norm, step_size

PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    *sorted((ROOT / "docs").glob("*.md")),
]


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def with_its_devices(page):
    devices = 4 if page.name in ("sharding.md", "CHANGELOG.md") else 1
    return pytest.param(page, id=page.name, marks=pytest.mark.devices(devices))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", list(map(with_its_devices, filter(code_of, PAGES))))
def test_code_runs(page):
    namespace = {"__name__": "__main__"}
    for block in code_of(page):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_local_links_resolve(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [t for t in targets if not (page.parent / t).exists()] == []


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_linked_headings_exist(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", page.read_text("utf-8"))
    for path, anchor in links:
        assert anchor in anchors_of(page.parent / (path or page.name))


@pytest.mark.parametrize(
    "file", ["runs/auto", "format-2/auto", "format-3/auto", "format-3-after-5000/auto"]
)
@pytest.mark.compiles_long
def test_the_changelogs_step_resumes_each_released_format(file):
    blocks = code_of(ROOT / "CHANGELOG.md")
    (block,) = (x for x in blocks if "def resume(" in x)
    exec(block, namespace := {})
    data = (ROOT / f"tests/contract/saved_states/{file}.msgpack").read_bytes()
    tx = auto_adagrad_norm(lambda _: 1.0)
    params, state = namespace["resume"](data, tx)
    _, state = jax.jit(tx.update)(params, state, params)
    released = serialization.msgpack_restore(data)["sizes"][0]
    assert step_size(state) == pytest.approx(released, rel=1e-3)


def test_the_wrapper_for_a_loop_without_params_moves_as_if_it_passed_them():
    blocks = code_of(ROOT / "docs/migrating.md")
    (block,) = (x for x in blocks if "def with_own_params(" in x)
    exec(block, namespace := dict(globals()))

    def moves(tx, passes_params):
        def step(params, state):
            given = params if passes_params else None
            updates, state = tx.update(params - 3, state, given)
            return optax.apply_updates(params, updates), state

        params = jnp.arange(4.0)
        state, step = tx.init(params), jax.jit(step, donate_argnums=(0, 1))
        for _ in range(30):
            params, state = step(params, state)
        return params - jnp.arange(4.0)

    expected = moves(auto_adagrad_norm(), passes_params=True)
    wrapped = moves(namespace["tx"], passes_params=False)
    np.testing.assert_allclose(wrapped, expected, rtol=1e-4)
