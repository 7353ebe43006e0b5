"""Running the step on an explicit mesh, whose types would demand every layout."""

import functools
from collections.abc import Callable

import jax

from adanorm_optax._auto.records import WorkingState
from adanorm_optax._core.placement import check_one_mesh, mesh_of

Step = Callable[..., tuple[list[jax.Array], WorkingState]]


def with_automatic_axes(
    step: Step, gradients: list[jax.Array], state: WorkingState
) -> Step:
    """Leaves the layouts inside `step` to XLA, even on an explicit mesh.

    So its arguments may be placed in any way. It gives moves and a state, which are
    placed as these gradients and this state are.
    """
    meshes = [mesh for mesh in map(mesh_of, gradients) if mesh.explicit_axes]
    if not meshes:
        return step
    check_one_mesh(gradients)
    mesh = meshes[0]

    def placement(x: jax.Array, gradient: jax.Array | None = None) -> jax.NamedSharding:
        # What is not placed yet, such as NumPy's momentum, follows its own gradient.
        if gradient is not None and mesh_of(x).empty and x.shape == gradient.shape:
            x = gradient
        return jax.NamedSharding(mesh, jax.typeof(x).sharding.spec)

    arrays = [
        jax.tree.map(functools.partial(placement, gradient=gradient), array)
        for gradient, array in zip(gradients, state.arrays, strict=True)
    ]
    moves, scalars = jax.tree.map(placement, (gradients, state._replace(arrays=[])))
    places = moves, scalars._replace(arrays=arrays)
    return jax.sharding.auto_axes(step, axes=mesh.explicit_axes, out_sharding=places)
