"""Which saved array is which of today's model, and what a change of shape keeps."""

import math
from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np

from adanorm_optax._carry_over.renaming import Renaming
from adanorm_optax._carry_over.saved import STACK_REMEDY, Node, on_host
from adanorm_optax._core import checks, names

Shape = tuple[int, ...]


class Model:
    """Today's parameters, and how `rename` leads to them."""

    def __init__(self, params: Any, renaming: Renaming) -> None:
        self._params, self._renaming, self._seen = params, renaming, list[str]()
        self.size = sum(x.size for x in names.trainable(params).values())
        # A checkpoint of Linen's has each box around an array as one more key.
        paths = (Node.of(tree).leaves() for tree in (params, names.unboxed(params)))
        pairs = zip(*paths, strict=False)
        self._box_keys = {"value", *(k for x, bare in pairs for k in x[len(bare) :])}

    def find(self, label: str, named: dict[str, str]) -> str | None:
        """The name with this label, once the keys of any boxes are cut off."""
        while label not in named and label.rpartition("/")[2] in self._box_keys:
            label = label.rpartition("/")[0]
        return named.get(label)

    def sources(self, old: dict[str, Shape], new: dict[str, Shape]) -> dict[str, str]:
        """For each fresh name that has one, the saved name whose state it takes."""
        self._check_not_flattened(old, new)
        sources, homeless, places = dict[str, str](), [], by_label(new)
        self._seen += old
        for name, label in names.labels(old).items():
            if (moved := self._renaming.forward(label)) is None:
                continue
            place = name if moved == label and name in new else self.find(moved, places)
            if place is None:
                homeless.append(name)
            elif sources.setdefault(place, name) != name:
                raise ValueError(
                    f"`rename` gives {checks.listed([place])} the state of both "
                    f"{checks.listed([sources[place], name])}. Map one of them to None."
                )
            else:
                _check_is_resized(name, old[name], new[place])
        if homeless:
            raise _no_place(homeless, "which `optimizer` does not train in `params`")
        return sources

    def check_all_keys_used(self) -> None:
        """A state without names, such as the global sum, has no use for any."""
        unused = sorted(self._renaming.unused & self._renaming.rules.keys())
        if self._seen and unused:
            raise ValueError(
                f"`rename` has {unused[0]!r}, but no saved array's path begins with "
                f"it. They are {checks.listed(list(dict.fromkeys(self._seen)))}. "
                "Correct that key, or leave it out."
            )

    def _check_not_flattened(
        self, old: dict[str, Shape], new: dict[str, Shape]
    ) -> None:
        if list(new) != [names.ROOT] or len(new[names.ROOT]) != 1:
            return
        array = names.by_name(names.subtree_with(new, self._params)).get(names.ROOT)
        if getattr(array, "ndim", 0) != 1 and (old != new or self._renaming.rules):
            raise ValueError(
                "`saved` has one vector for the whole model, as `optax.flatten` keeps, "
                "which does not show where each array lies. So it cannot follow a "
                "change to the model. Call `optimizer.init(params)`."
            )


def _check_is_resized(name: str, old: Shape, new: Shape) -> None:
    """Raises if the values are more likely to have been rearranged."""
    if old[1:] == new != old:
        raise _no_place([name], f"whose shape {old} is {STACK_REMEDY[:-1]}")
    if len(old) == len(new):
        changes = {a < b for a, b in zip(old, new, strict=True) if 1 < a != b > 1}
        is_turned = len(changes) == 2 and np.argmax(old) != np.argmax(new)
        if old == new or not (is_turned or math.prod(old) == math.prod(new)):
            return
    raise _no_place([name], f"whose shape {old} cannot become {new}")


def _no_place(array_names: list[str], cause: str) -> ValueError:
    label = names.label_of(array_names[0])
    return ValueError(
        f"`saved` has state for {checks.listed(array_names)}, {cause}. If it has "
        f"moved, pass `rename={{{label!r}: 'its/new/path'}}`. To drop its state, pass "
        f"`rename={{{label!r}: None}}`. A path's beginning stands for all below it."
    )


def by_label(array_names: Collection[str]) -> dict[str, str]:
    return {label: name for name, label in names.labels(array_names).items()}


def by_name(tree: Node) -> dict[str, Node]:
    return {names.name_of(path): leaf for path, leaf in tree.leaves().items()}


def shapes(leaves: dict[str, Node]) -> dict[str, Shape]:
    return {name: np.shape(leaf.value) for name, leaf in leaves.items()}


def sources_in(saved: Node, fresh: Node, model: Model) -> dict[str, Node]:
    old, new = by_name(saved), by_name(fresh)
    if saved.is_array and fresh.is_array:
        saved.check_not_stacked(np.shape(fresh.value))
        # Such as a count or a key, which is none of the model's arrays.
        if shapes(old) == shapes(new) and np.size(fresh.value) != model.size:
            return old
    return {name: old[x] for name, x in model.sources(shapes(old), shapes(new)).items()}


def follow_tree(saved: Node, fresh: Node, model: Model) -> Any:
    """A tree of arrays, such as a momentum."""
    new, sources = by_name(fresh), sources_in(saved, fresh, model)
    found = {name: overlaid(x.value, new[name].value) for name, x in sources.items()}
    return names.replaced(fresh.value, found)


def overlaid(old: Any, fresh: Any) -> Any:
    """The saved values wherever both shapes have any, and fresh ones elsewhere."""
    if np.shape(old) == np.shape(fresh):
        return old
    shared = tuple(map(slice, np.minimum(old.shape, fresh.shape)))
    result = on_host(fresh).astype(jnp.promote_types(old.dtype, fresh.dtype))
    result[shared] = on_host(old)[shared]
    return result
