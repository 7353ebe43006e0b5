"""The few numbers that explain a run, read from its saved state alone."""

import jax
import jax.numpy as jnp

from adanorm_optax._auto import magnitudes, state, upgrade
from adanorm_optax._auto.arithmetic import ratio
from adanorm_optax._auto.layout import Layout
from adanorm_optax._auto.state import AutoAdaGradNormState, Place, SavedLeaf


def readings(saved: AutoAdaGradNormState) -> dict[str, jax.Array]:
    """By the names that `metrics` gives them. There are none without any array."""
    leaves = state.leaves_of(saved)
    if not leaves:
        return {}
    places = [Place(key_path=(), slot=slot) for slot in range(len(leaves))]
    layouts = [_layout_of(leaf) for leaf in leaves]
    working = state.to_working(
        saved._replace(average=None), places, layouts, sees_weights=True
    )
    is_whitened = isinstance(leaves[0], state.WhitenedLeafState)
    working = upgrade.before_step(working, saved, is_whitened)

    magnitude = magnitudes.means(working.arrays).magnitude
    size = max(sum(layout.size for layout in layouts), 1)
    mean_square = sum(
        jnp.sum(array.row_moments * (array.layout.row_length / size))
        for array in working.arrays
    )
    return {
        "relative_step": ratio(jnp.asarray(saved.step), magnitude),
        "weight_magnitude": magnitude,
        "gradient_scale": jnp.sqrt(mean_square),
        "damping": working.rule.damping,
    }


def _layout_of(leaf: SavedLeaf) -> Layout:
    """The rows' and the columns' moments together span the array."""
    moments = jax.tree.leaves(state.parts_of(leaf)[0].moments)
    shape = jnp.broadcast_shapes(*(x.shape for x in moments))
    return Layout.of(jax.ShapeDtypeStruct(shape, jnp.float32), axes=())
