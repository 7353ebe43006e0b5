"""What a host with one device compiles, for itself and for a mesh elsewhere."""

import re

import jax
import jax.numpy as jnp
import pytest
from support import make_step

from adanorm_optax import auto_adagrad_norm

CHOICE = "case", "constant", "return"


def exported_for_a_mesh(kind):
    mesh = jax.sharding.AbstractMesh((4,), ("x",), (kind,))
    split = jax.NamedSharding(mesh, jax.P("x"))
    params = [
        jax.ShapeDtypeStruct(shape, dtype, sharding=split)
        for shape, dtype in [((512, 256), jnp.float32), ((512, 8, 32), jnp.float16)]
    ]
    optimizer = auto_adagrad_norm(whiten=True)
    state = jax.eval_shape(optimizer.init, params)
    exported = jax.export.export(jax.jit(make_step(optimizer)))(params, state, params)
    return re.sub(r"#?loc.*", "", exported.mlir_module())


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.compiles_long
def test_the_hosts_devices_do_not_shape_a_program_for_a_mesh(kind, monkeypatch):
    programs = []
    for count in (1, 4):
        monkeypatch.setattr(jax, "device_count", lambda count=count: count)
        jax.clear_caches()
        programs.append(exported_for_a_mesh(getattr(jax.sharding.AxisType, kind)))
    jax.clear_caches()
    assert programs[0] == programs[1]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.compiles_long
def test_the_hosts_devices_do_not_shape_an_accelerators_program(platform, monkeypatch):
    params = [jax.ShapeDtypeStruct((n, 128), jnp.float32) for n in (128, 160, 160)]
    optimizer, programs = auto_adagrad_norm(whiten=True), []
    for count in (1, 4):
        monkeypatch.setattr(jax, "device_count", lambda count=count: count)
        jax.clear_caches()
        export = jax.export.export(jax.jit(make_step(optimizer)), platforms=[platform])
        code = export(params, jax.eval_shape(optimizer.init, params), params)
        operations = re.findall(r"stablehlo\.(\w+)", code.mlir_module())
        # A choice of platform leaves a `case` with one branch, which XLA drops.
        programs.append(sorted(x for x in operations if x not in CHOICE))
    jax.clear_caches()
    assert programs[0] == programs[1]
