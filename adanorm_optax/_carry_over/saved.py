"""A saved state as nested dicts with string keys, however it was restored."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jax.experimental import multihost_utils

from adanorm_optax._core import checks, names
from adanorm_optax._core.names import Parts


@dataclass(frozen=True)
class Node:
    """A dict of further nodes, or one array. What has no array is not there at all."""

    path: Parts
    content: Any

    @property
    def label(self) -> str:
        return "/".join(self.path)

    @property
    def children(self) -> dict[str, Self]:
        content = self.content if isinstance(self.content, dict) else {}
        return {k: type(self)((*self.path, k), x) for k, x in content.items()}

    def get(self, key: str) -> Self | None:
        if not isinstance(self.content, dict) or key not in self.content:
            return None
        return type(self)((*self.path, key), self.content[key])

    def __getitem__(self, key: str) -> Self:
        if (child := self.get(key)) is None:
            raise self.damaged(f"lacks {key!r}")
        return child

    def leaves(self) -> dict[Parts, Self]:
        """By their paths from here."""
        if not isinstance(self.content, dict):
            return {(): self}
        return {
            (key, *path): leaf
            for key, child in self.children.items()
            for path, leaf in child.leaves().items()
        }

    def numbers(self, shape: tuple[int, ...] | None = None) -> Any:
        """An array of one of this package's states, checked and on the host."""
        if not checks.is_numeric(self.content):
            raise self.damaged("is not an array")
        x = on_host(self.content)
        if shape is not None and x.shape != shape:
            raise self.damaged(f"has shape {x.shape}, not {shape}")
        checks.check_not_narrowed(x, f"saved[{self.label!r}]")
        if not np.isfinite(x).all():
            raise self.damaged("is not finite")
        return x

    def damaged(self, cause: str) -> ValueError:
        return damaged(self.label, cause)


def damaged(label: str, cause: str) -> ValueError:
    return ValueError(
        f"`saved` is damaged: {label!r} {cause}. Restore the whole state of one model "
        "from an earlier checkpoint, or start afresh with `optimizer.init(params)`."
    )


def read(saved: Any, fresh: Any, params: Any) -> Node:
    """The optimizer's state, from inside a container of Flax's if it is in one."""
    leaves = flat(saved)
    # Some wrappers, such as `optax.contrib.sam`, have a field of that name too.
    own = max((path.count("opt_state") for path in flat(fresh)), default=0)
    containers = {
        path[: path.index("opt_state") + 1]
        for path in leaves
        if path.count("opt_state") > own
    }
    if len(containers) > 1:
        places = ", ".join(sorted(repr("/".join(x)) for x in containers))
        raise ValueError(
            f"`saved` holds the states of several optimizers: {places}. Pass the one "
            "that belongs to `optimizer`."
        )
    root = containers.pop() if containers else ()
    leaves = {path: leaf for path, leaf in leaves.items() if path[: len(root)] == root}

    # A checkpoint of NNX's has the box around every array, as one more key.
    is_boxed = all(path[-1:] == ("value",) for path in leaves)
    if is_boxed and any(path[-1:] != ("value",) for path in flat(params)):
        leaves = {path[:-1]: leaf for path, leaf in leaves.items()}

    nested: dict[str, Any] = {}
    for path, leaf in leaves.items():
        _check_has_values(leaf, path)
        *parents, last = "", *path[len(root) :]
        level = nested
        for key in parents:
            level = level.setdefault(key, {})
        level[last] = leaf
    return Node(path=root, content=nested.get("", {}))


def flat(tree: Any) -> dict[Parts, Any]:
    leaves = jax.tree.leaves_with_path(names.unboxed(tree))
    return {names.parts_along(path): leaf for path, leaf in leaves}


def on_host(x: Any) -> np.ndarray:
    if isinstance(x, jax.Array) and not x.is_fully_addressable:
        x = multihost_utils.process_allgather(x, tiled=True)
    return np.asarray(x)


def _check_has_values(leaf: Any, path: Parts) -> None:
    if not checks.is_numeric(leaf) or isinstance(
        leaf, jax.ShapeDtypeStruct | jax.core.Tracer
    ):
        where = f"{'/'.join(path)!r} in `saved`" if path else "`saved`"
        raise ValueError(
            f"{where} is of type {type(leaf).__name__}, not an array with values. "
            "Restore the checkpoint first, without a target, and call `carry_over` on "
            "the result, outside `jit`."
        )
