"""Running the step on an explicit mesh, whose types would demand every layout."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from adanorm_optax._auto.state import AutoAdaGradState
from adanorm_optax._core import names
from adanorm_optax._core.placement import check_one_mesh, mesh_of

Step = Callable[..., tuple[dict[str, jax.Array], AutoAdaGradState]]


def with_automatic_axes(
    step: Step, gradients: dict[str, jax.Array], state: AutoAdaGradState
) -> Step:
    """Leaves the layouts inside `step` to XLA, even on an explicit mesh.

    So its arguments may be placed in any way. It gives moves and a state, which are
    placed as these gradients and this state are.
    """
    meshes = [mesh for mesh in map(mesh_of, gradients.values()) if mesh.explicit_axes]
    if not meshes:
        return step
    check_one_mesh(list(gradients.values()))
    mesh = meshes[0]

    def placement(x: jax.Array, gradient: jax.Array | None = None) -> jax.NamedSharding:
        # What is not placed yet, such as NumPy's momentum, follows its own gradient.
        if gradient is not None and mesh_of(x).empty and x.shape == gradient.shape:
            x = gradient
        return jax.NamedSharding(mesh, jax.typeof(x).sharding.spec)

    def beside_gradients(parts: dict[str, Any]) -> dict[str, Any]:
        return {
            name: jax.tree.map(
                functools.partial(placement, gradient=gradients.get(name)), part
            )
            for name, part in parts.items()
        }

    moves, shardings = jax.tree.map(placement, (gradients, state))
    averages = beside_gradients(names.by_name(state.average))
    shardings = shardings._replace(
        arrays=beside_gradients(state.arrays),
        average=names.replaced(state.average, averages),
    )
    return jax.sharding.auto_axes(
        step, axes=mesh.explicit_axes, out_sharding=(moves, shardings)
    )
