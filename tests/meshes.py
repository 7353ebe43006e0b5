"""Meshes of simulated devices."""

import jax
from jax import P
from jax.sharding import AxisType, NamedSharding

LAYOUTS = {
    "replicated": {"bias": P(), "kernel": P(), "scale": P(), "stack": P()},
    "full": {
        "bias": P(("x", "y")),
        "kernel": P(None, ("x", "y")),
        "scale": P(),
        "stack": P(None, ("x", "y")),
    },
    "2d": {
        "bias": P("y"),
        "kernel": P("x", "y"),
        "scale": P(),
        "stack": P(None, None, "x"),
    },
}


def make_mesh(kind=AxisType.Auto, shape=(2, 2)):
    return jax.make_mesh(shape, ("x", "y"), axis_types=(kind, kind))


def shard(tree, mesh, specs):
    return jax.device_put(tree, jax.tree.map(lambda s: NamedSharding(mesh, s), specs))


def mapped(function, in_specs, out_specs, **options):
    return jax.jit(
        jax.shard_map(
            function,
            mesh=make_mesh(),
            in_specs=in_specs,
            out_specs=out_specs,
            **options,
        )
    )
