"""What a compiler plans for one step. Nothing is run."""

import math
import re
import time
from typing import Any, NamedTuple

import jax
import optax

from benchmarks.accelerators.models import Model
from testbed.collectives import COLLECTIVE

UNKNOWN_CYCLES = 2**63 - 1
_KERNEL = re.compile(r" (fusion|copy|custom-call|convolution|dot|while)\(")


class Plan(NamedTuple):
    """Bytes are those on each chip."""

    weight_bytes: int
    state_bytes: int
    argument_bytes: int  # The batch, or the gradient if it is given.
    temporary_bytes: int
    cycles: int | None  # A TPU's estimate, without collectives. A loop counts once.
    kernels: int
    collectives: int
    compile_seconds: float  # Of the processor, so other programs hardly change it.
    text: str

    @property
    def total_bytes(self) -> int:
        held = self.weight_bytes + self.state_bytes + self.argument_bytes
        return held + self.temporary_bytes


def plan(
    optimizer: optax.GradientTransformation, model: Model, mesh: jax.sharding.Mesh
) -> Plan:
    """A donated step. If the model has no loss, the gradient is an argument."""

    def step(params: Any, state: Any, given: Any) -> tuple[Any, Any]:
        gradients = jax.grad(model.loss)(params, given) if model.loss else given
        updates, new = optimizer.update(gradients, state, params)
        return optax.apply_updates(params, updates), optax.tree.cast_like(new, state)

    params = jax.tree.map(lambda x: _split(x, _longest(x), mesh), model.params)
    state = _state_like(jax.eval_shape(optimizer.init, model.params), params, mesh)
    given = _split(model.batch, 0, mesh) if model.loss else params
    places = jax.tree.map(lambda x: x.sharding, (params, state))

    jax.clear_caches()
    start = time.process_time()
    jitted = jax.jit(step, donate_argnums=(0, 1), out_shardings=places)
    compiled = jitted.lower(params, state, given).compile()
    seconds, text = time.process_time() - start, compiled.as_text()
    cycles = [int(x) for x in re.findall(r'"estimated_cycles":"?(\d+)', text)]
    return Plan(
        weight_bytes=_shard_bytes(params),
        state_bytes=_shard_bytes(state),
        argument_bytes=_shard_bytes(given),
        temporary_bytes=compiled.memory_analysis().temp_size_in_bytes,
        cycles=sum(cycles) if cycles and UNKNOWN_CYCLES not in cycles else None,
        kernels=len(_KERNEL.findall(text[text.index("\nENTRY") :])),
        collectives=len(COLLECTIVE.findall(text)),
        compile_seconds=seconds,
        text=text,
    )


def _longest(x: jax.ShapeDtypeStruct) -> int | None:
    return x.shape.index(max(x.shape)) if x.shape else None


def _split(
    x: jax.ShapeDtypeStruct, axis: int | None, mesh: jax.sharding.Mesh
) -> jax.ShapeDtypeStruct:
    """Along this axis if it divides, and otherwise on every chip."""
    divides = axis is not None and x.shape[axis] % mesh.size == 0
    spec = jax.P(*[None] * axis, "x") if divides else jax.P()
    sharding = jax.NamedSharding(mesh, spec)
    return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding)


def _state_like(state: Any, params: Any, mesh: jax.sharding.Mesh) -> Any:
    """What has a value for each row of a weight is split as that weight is."""
    rows = {(x.ndim, _longest(x), max(x.shape)) for x in jax.tree.leaves(params)}

    def place(x: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        axis = _longest(x)
        kinds = {(x.ndim - extra, axis, max(x.shape, default=1)) for extra in (0, 1)}
        return _split(x, axis if kinds & rows else None, mesh)

    return jax.tree.map(place, state)


def _shard_bytes(tree: Any) -> int:
    return sum(
        math.prod(x.sharding.shard_shape(x.shape)) * x.dtype.itemsize
        for x in jax.tree.leaves(tree)
    )
