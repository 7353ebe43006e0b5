"""A state as a tree with string keys, however it was restored."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from adanorm_optax._core import checks, names
from adanorm_optax._core.names import Parts


@dataclass(frozen=True, eq=False)
class Node:
    """One array, or a container of further nodes."""

    path: Parts  # Where it was found, for messages.
    value: Any  # The array, or the container as it was given.
    children: dict[str, "Node"]  # Only those that hold an array.
    keys: frozenset[str]  # Also those of empty ones, unless NNX has left them out.

    @classmethod
    def of(cls, tree: Any, path: Parts = ()) -> "Node":
        if isinstance(tree, cls):
            return tree
        parts = {k: cls.of(x, (*path, k)) for k, x in names.children(tree).items()}
        children = {k: x for k, x in parts.items() if x.children or x.is_array}
        value = jax.random.key_data(tree) if checks.is_key(tree) else tree
        return cls(path=path, value=value, children=children, keys=frozenset(parts))

    @property
    def is_array(self) -> bool:
        return not self.keys and jax.tree_util.all_leaves([self.value])

    @property
    def type_name(self) -> str | None:
        """That of a named tuple. A checkpoint has lost it."""
        return type(self.value).__name__ if hasattr(self.value, "_fields") else None

    def __getitem__(self, key: str) -> "Node":
        if key not in self.children:
            raise self.damaged(f"lacks {key!r}")
        return self.children[key]

    def walk(self, path: Parts = ()) -> Iterator[tuple[Parts, "Node"]]:
        """This node and all below it, with their paths from here."""
        yield path, self
        for key, child in self.children.items():
            yield from child.walk((*path, key))

    def leaves(self) -> dict[Parts, "Node"]:
        return {path: node for path, node in self.walk() if node.is_array}

    def numbers(self, shape: tuple[int, ...] | None = None) -> Any:
        """An array of one of this package's states, checked and on the host."""
        if not self.is_array:
            raise self.damaged("is not an array")
        x = on_host(self.value)
        if shape is not None and x.shape != shape:
            self.check_not_stacked(shape)
            raise self.damaged(f"has shape {x.shape}, not {shape}")
        checks.check_not_narrowed(x, f"saved[{'/'.join(self.path)!r}]")
        if not np.isfinite(x).all():
            raise self.damaged("is not finite")
        return x

    def check_not_stacked(self, shape: tuple[int, ...]) -> None:
        found = np.shape(self.value)
        if len(found) > len(shape) and found[len(found) - len(shape) :] == shape:
            raise ValueError(
                f"`saved` has shape {found} in {'/'.join(self.path)!r}, not {shape}, "
                f"{STACK_REMEDY}"
            )

    def damaged(self, cause: str) -> ValueError:
        return ValueError(
            f"`saved` is damaged: {'/'.join(self.path)!r} {cause}. Restore the whole "
            "state from an earlier checkpoint, or start afresh with "
            "`optimizer.init(params)`."
        )


STACK_REMEDY = (
    "like a stack of states from `vmap` or `pmap`. Carry one model over at a time, "
    "with `jax.tree.map(lambda x: x[i], saved)` and its own `params`."
)


def read(saved: Any, fresh: Node) -> Node:
    """The optimizer's state, from inside a container of Flax's if it is in one."""
    root, fresh_paths = Node.of(names.unboxed(saved)), fresh.leaves()
    # Some wrappers, such as `optax.contrib.sam`, have a field of that name too.
    own = max((path.count("opt_state") for path in fresh_paths), default=0)
    containers = {
        path[: path.index("opt_state") + 1]
        for path in root.leaves()
        if path.count("opt_state") > own
    }
    if len(containers) > 1:
        places = ", ".join(sorted(repr("/".join(x)) for x in containers))
        raise ValueError(
            f"`saved` holds the states of several optimizers: {places}. Pass the one "
            "that belongs to `optimizer`."
        )
    for key in containers.pop() if containers else ():
        root = root[key]
    for path, leaf in root.leaves().items():
        is_abstract = isinstance(leaf.value, jax.ShapeDtypeStruct | jax.core.Tracer)
        if is_abstract or not checks.is_numeric(leaf.value):
            where = f"{'/'.join(path)!r} in `saved`" if path else "`saved`"
            raise ValueError(
                f"{where} is of type {type(leaf.value).__name__}, not an array with "
                "values. Restore the checkpoint first, without a target, and call "
                "`carry_over` on the result, outside `jit`."
            )
    return _unboxed(root) if _is_boxed(root) and not _is_boxed(fresh) else root


def _is_boxed(node: Node) -> bool:
    """A checkpoint of NNX's has the box around every array, as one more key."""
    return all("value" in path for path in node.leaves())


def _unboxed(node: Node) -> Node:
    if node.keys == {"value"} and not _is_boxed(node["value"]):
        return node["value"]
    return replace(node, children={k: _unboxed(x) for k, x in node.children.items()})


def on_host(x: Any) -> np.ndarray:
    if not isinstance(x, jax.Array):
        return np.asarray(x)
    if not x.is_fully_addressable:
        return multihost_utils.process_allgather(x, tiled=True)
    # JAX caches the host's copy on the array that was read, so that must not be `x`.
    return np.asarray(jax.device_put(x, x.sharding, may_alias=False))
