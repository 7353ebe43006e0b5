import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import linen, nnx

from adanorm_optax import metrics, zero_nonfinite
from adanorm_optax._core import names

KEYS = ["a", "", "0", "#0", "a.a", "a/a", "%2E", "..", "#", "ä", "a b", "value"]
ONE = jnp.ones(1)


def test_no_two_paths_share_a_name_and_none_is_a_number_or_a_folder():
    paths = [x for n in (1, 2, 3) for x in itertools.product(KEYS, repeat=n)]
    found = list(map(names.name_of, paths))
    assert list(map(names.parts_of, found)) == paths
    assert not [name for name in found if "/" in name or name.isdigit() or not name]


@pytest.mark.parametrize("use_ocdbt", [True, False])
def test_orbax_saves_any_name(use_ocdbt, tmp_path):
    state = {names.name_of((key,)): np.full(1, index) for index, key in enumerate(KEYS)}
    handler = ocp.PyTreeCheckpointHandler(use_ocdbt=use_ocdbt)
    with ocp.Checkpointer(handler) as checkpointer:
        checkpointer.save(tmp_path / "saved", state)
        assert checkpointer.restore(tmp_path / "saved") == state


class Head(eqx.Module):
    value: jax.Array


def test_only_flaxs_boxes_are_left_out():
    tree = {
        "equinox": Head(ONE),
        "linen": linen.Partitioned(ONE, ("x",)),
        "nnx": {"value": nnx.Param(ONE)},
    }
    assert list(names.by_name(tree)) == ["equinox.value", "linen", "nnx.value"]


def test_metrics_tell_a_key_with_a_slash_from_a_path():
    params, guard = {"a/b": ONE, "a": {"b": ONE}}, zero_nonfinite()
    _, state = guard.update({**params, "a/b": jnp.nan * ONE}, guard.init(params))
    found = metrics(state, params=params)
    assert (found["bad_updates/a%2Fb"], found["bad_updates/a.b"]) == (1, 0)
