"""Which saved array is which of today's model, and what a change of shape keeps."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adanorm_optax._carry_over.saved import Node, on_host
from adanorm_optax._core import checks, names


class Renaming:
    """The argument `rename`. It notes which of its keys have been of use."""

    def __init__(self, rename: Mapping[str, str | None] | None) -> None:
        rename = {} if rename is None else rename
        if not isinstance(rename, Mapping) or not all(
            isinstance(old, str) and isinstance(new, str | None)
            for old, new in rename.items()
        ):
            raise ValueError(
                f"`rename` is {rename!r}, but must map strings to strings or None. "
                "Pass old and new paths, as in {'encoder/layers/0': 'trunk/first'}."
            )
        self.rules = {
            old.strip("/"): new and new.strip("/") for old, new in rename.items()
        }
        self._used: set[str] = set()
        self._seen: list[str] = []

    def forward(self, label: str) -> str | None:
        """Its new label, or None if it is dropped."""
        old = _longest_beginning(label, self.rules)
        if old is None:
            return label
        self._used.add(old)
        new = self.rules[old]
        return None if new is None else _joined(new, label[len(old) :])

    def backward(self, label: str) -> str:
        olds = {new: old for old, new in self.rules.items() if new is not None}
        new = _longest_beginning(label, olds)
        return label if new is None else _joined(olds[new], label[len(new) :])

    def sources(self, saved: Collection[str], fresh: Collection[str]) -> dict[str, str]:
        """For each fresh name that has one, the saved name whose state it takes."""
        by_label = {label: name for name, label in names.labels(fresh).items()}
        sources, homeless = dict[str, str](), []
        self._seen += saved
        for old, label in names.labels(saved).items():
            if (new_label := self.forward(label)) is None:
                continue
            is_same = new_label == label and old in fresh
            # A checkpoint of Linen's has the box around an array, as one more key.
            unboxed = by_label.get(new_label.removesuffix("/value"))
            new = old if is_same else by_label.get(new_label, unboxed)
            if new is None:
                homeless.append(old)
            elif sources.setdefault(new, old) != old:
                raise ValueError(
                    f"`rename` gives {checks.listed([new])} the state of both "
                    f"{checks.listed([sources[new], old])}. Map one of them to None."
                )
        if homeless:
            raise no_place(homeless, "which `optimizer` does not train in `params`")
        return sources

    def check_all_used(self) -> None:
        """A state without names, such as the global sum, has no use for any."""
        if self._seen and (unused := sorted(self.rules.keys() - self._used)):
            raise ValueError(
                f"`rename` has {unused[0]!r}, but no saved array's path begins with "
                f"it. They are {checks.listed(list(dict.fromkeys(self._seen)))}. "
                "Correct that key, or leave it out."
            )


def _longest_beginning(label: str, beginnings: Collection[str]) -> str | None:
    found = [x for x in beginnings if not x or f"{label}/".startswith(f"{x}/")]
    return max(found, key=len, default=None)


def _joined(beginning: str, rest: str) -> str:
    return f"{beginning}/{rest.lstrip('/')}".strip("/")


def no_place(array_names: list[str], cause: str) -> ValueError:
    label = names.label_of(array_names[0])
    return ValueError(
        f"`saved` has state for {checks.listed(array_names)}, {cause}. If it has "
        f"moved, pass `rename={{{label!r}: 'its/new/path'}}`. To drop its state, pass "
        f"`rename={{{label!r}: None}}`. A path's beginning stands for all below it."
    )


def check_same_rank(name: str, old: tuple[int, ...], new: tuple[int, ...]) -> None:
    if len(old) != len(new):
        raise no_place([name], f"whose shape {old} cannot become {new}")


def by_name(node: Node | None) -> dict[str, Node]:
    """The arrays of a saved tree."""
    leaves = {} if node is None else node.leaves()
    return {names.name_of(path): leaf for path, leaf in leaves.items()}


def carry_tree(saved: Node, fresh: Any, renaming: Renaming) -> Any:
    """A tree of arrays, such as a momentum."""
    old, new = by_name(saved), names.by_name(fresh)
    if not saved.children:  # Such as a count, which is none of the model's arrays.
        sources = {name: name for name in old.keys() & new.keys()}
        if not sources:
            raise saved.damaged("is one array, and not a tree")
    else:
        sources = renaming.sources(old, new)
    carried = {n: overlaid(x, old[x].content, new[n]) for n, x in sources.items()}
    return names.replaced(fresh, carried)


def overlaid(name: str, old: Any, fresh: Any) -> Any:
    """The saved values wherever both shapes have any, and fresh ones elsewhere."""
    if jnp.shape(old) == jnp.shape(fresh):
        return old
    check_same_rank(name, jnp.shape(old), jnp.shape(fresh))
    shared = tuple(map(slice, np.minimum(old.shape, fresh.shape)))
    result = on_host(fresh).copy()
    result[shared] = on_host(old)[shared]
    return result


def placed_like(value: Any, fresh: Any) -> Any:
    """A copy with the dtype and sharding of `fresh`, which may be donated."""
    if value is fresh:
        return fresh
    if not isinstance(fresh, jax.Array):
        return on_host(value).copy() if hasattr(fresh, "shape") else type(fresh)(value)
    if jax.dtypes.issubdtype(fresh.dtype, jax.dtypes.prng_key):
        return jax.device_put(value, fresh.sharding, may_alias=False)
    # One array at a time goes through the host, since the two meshes may differ.
    values = on_host(value).astype(fresh.dtype)
    if not fresh.committed:
        return jnp.full_like(fresh, values)
    return jax.make_array_from_callback(fresh.shape, fresh.sharding, values.__getitem__)
