"""Validation. All of it happens while tracing, so compiled code pays nothing."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from adanorm_optax._core import names
from adanorm_optax._core.precision import is_inexact, widen

STATE_REMEDY = (
    "Pass the state that `init` returned for these parameters and options, or adapt a "
    "saved one with `adanorm_optax.carry_over`."
)
ANOTHER_MODEL = (
    f"It was made for another model, or by an earlier release. {STATE_REMEDY}"
)
_GRADIENT_REMEDY = "Differentiate with respect to the same tree that you pass."


def is_none(node: Any) -> bool:
    """An `is_leaf` that keeps the gaps where a leaf has no gradient."""
    return node is None


def describe(path: jax.tree_util.KeyPath, name: str = "updates") -> str:
    """Names a leaf as the user would index it."""
    return f"`{name}{jax.tree_util.keystr(path)}`"


def non_negative_scalar(name: str, value: Any, below: float = math.inf) -> Any:
    """Checks a hyperparameter. Returns a float, or a wide real value if traced."""
    number = _real_scalar(name, value)
    if isinstance(number, float) and not 0 <= number < below:
        limit = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(
            f"`{name}` must be in [0, {below:g}), but is {value}. "
            f"Pass a real number that is at least 0 and {limit}."
        )
    return number


def momentum(value: Any) -> Any:
    """As `non_negative_scalar`, for a momentum that may have been rounded up to 1.

    `optax.inject_hyperparams` casts it to the parameters' dtype, and at 1 no weight
    would ever move. It counts as the middle of what rounds to 1: in bfloat16, 0.999.
    """
    if is_inexact(value) and (kind := jnp.finfo(jnp.result_type(value))).bits < 32:
        wide = _real_scalar("momentum", value)
        value = wide - (wide == 1) * np.float32(kind.epsneg) / 4
    return non_negative_scalar("momentum", value, below=1)


def positive_scalar(name: str, value: Any, may_be_infinite: bool = False) -> Any:
    """As `non_negative_scalar`, but 0 is refused too."""
    number = _real_scalar(name, value)
    if may_be_infinite and isinstance(number, float) and number == math.inf:
        return number
    if isinstance(number, float) and not 0 < number < math.inf:
        raise ValueError(
            f"`{name}` is {value}, but must be positive. "
            "Pass a finite real number above 0."
        )
    return number


def checked_rate(name: str, rate: optax.ScalarOrSchedule) -> Any:
    """A checked scalar, or a schedule that checks what it returns."""
    if callable(rate):
        return lambda count: non_negative_scalar(name, rate(count))
    return non_negative_scalar(name, rate)


def _real_scalar(name: str, value: Any) -> Any:
    """A float, which is NaN if it is not real, or a wide real value if traced.

    `optax.inject_hyperparams` gives hyperparameters the dtype of the parameters,
    so they may arrive as 16-bit or complex arrays.
    """
    if not is_numeric(value) or jnp.result_type(value) == jnp.bool_:
        raise ValueError(
            f"`{name}` must be a scalar, but is of type {type(value).__name__}. "
            "Pass a single number."
        )
    chex.assert_rank(
        value,
        0,
        custom_message=f"`{name}` must be a scalar, but has shape {np.shape(value)}. "
        "Pass a single number; `optax.partition` gives each leaf its own, and "
        "`jax.vmap` tries several.",
        include_default_message=False,
        exception_type=ValueError,
    )
    if isinstance(value, jax.core.Tracer):
        return widen(jnp.real(value))
    number = complex(np.asarray(value).item())
    return number.real if number.imag == 0 else math.nan


def one_number(name: str, value: Any) -> Any:
    """The argument of a function that computes in Python, where `vmap` cannot help."""
    if is_numeric(value) and np.ndim(value):
        raise ValueError(
            f"`{name}` must be a scalar, but has shape {np.shape(value)}. Pass a "
            "single number, and try several in a Python loop."
        )
    return value


def positive_count(name: str, value: Any) -> int:
    """Checks a whole number, which may be written as a float such as 1e12."""
    one_number(name, value)
    number = positive_scalar(name, float(value) if type(value) is int else value)
    if number % 1:
        raise ValueError(f"`{name}` is {value}, not a count. Pass a whole number.")
    return int(number)


def check_shape(name: str, leaf: Any, shape: tuple[int, ...], why: str) -> None:
    """Raises unless `leaf` has exactly `shape`; `why` completes the message."""
    chex.assert_shape(
        leaf,
        shape,
        custom_message=f"{name} has shape {np.shape(leaf)}, not {shape}, {why}",
        include_default_message=False,
        exception_type=ValueError,
    )


def check_gradients(updates: Any, params: Any) -> None:
    """Raises unless the gradients are arrays that match `params`, if given."""
    check_arrays(updates)
    if params is not None:
        check_match(updates, params, "params", _GRADIENT_REMEDY)


def check_arrays(updates: Any) -> None:
    """Raises unless the gradients are arrays."""
    for path, leaf in jax.tree.leaves_with_path(updates):
        if not is_numeric(leaf):
            raise ValueError(
                f"{describe(path)} is of type {type(leaf).__name__}, not an array. "
                "Pass gradients, with None for a leaf that is not trained."
            )


def check_match(updates: Any, tree: Any, name: str, remedy: str) -> None:
    """Raises unless `tree` has a leaf of the same shape for every gradient."""
    structure: Any
    gradients, structure = jax.tree.flatten_with_path(updates, is_leaf=is_none)
    try:
        partners = structure.flatten_up_to(tree)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"`updates` and `{name}` differ in structure: "
            f"{_structural_difference(updates, tree, name)}. {remedy}"
        ) from error
    for (path, gradient), partner in zip(gradients, partners, strict=True):
        if gradient is None:
            continue
        if not is_numeric(partner):
            raise ValueError(
                f"{describe(path)} is an array, but {describe(path, name)} is of "
                f"type {type(partner).__name__}. {remedy}"
            )
        why = f"the shape of {describe(path, name)}. {remedy}"
        check_shape(describe(path), gradient, np.shape(partner), why)


def check_state_type(state: Any, expected: type, name: str = "state") -> None:
    """Raises if the state belongs to another transformation."""
    if not isinstance(state, expected):
        raise ValueError(
            f"`{name}` is of type {type(state).__name__}, not {expected.__name__}: "
            f"it belongs to another optimizer, to other options or to an earlier "
            f"release. {STATE_REMEDY}"
        )


def check_names(
    keyed: Any, gradients: Collection[str], params: Any, name: str, remedy: str
) -> None:
    """Raises unless a state has a part for each gradient, and none for a stranger."""
    kept = names.entries(keyed).keys()
    if kept == set(gradients) or not gradients:
        return
    if not isinstance(keyed, dict):
        cause = "is not keyed by the arrays' names"
    elif missing := sorted(set(gradients) - kept):
        cause = f"has nothing for {listed(missing)}"
    elif strangers := sorted(kept - set(gradients) - names.by_name(params).keys()):
        cause = f"has a part for {listed(strangers)}, which the model lacks"
    else:
        return
    hint = " If some gradients are None, pass `params` too." if params is None else ""
    raise ValueError(f"`{name}` {cause}. {remedy}{hint}")


def listed(array_names: Sequence[str]) -> str:
    """The first few arrays, for a message."""
    shown = ", ".join(repr(names.label_of(name)) for name in array_names[:3])
    return shown + (f" and {len(array_names) - 3} more" if array_names[3:] else "")


def check_not_narrowed(tree: Any, name: str) -> None:
    """Raises if sums have been cast to 16 bits, in which they would stop growing."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        if is_inexact(leaf) and (dtype := jnp.result_type(leaf)).itemsize < 4:
            raise ValueError(
                f"{describe(path, name)} is {dtype}, which is too coarse for the "
                "optimizer's sums. Leave the state out of any cast: casting back "
                "cannot undo the rounding. Restore it from a checkpoint that was not "
                "cast, or start afresh with `optimizer.init(params)`."
            )


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, numbers.Number | jax.Array | jax.ShapeDtypeStruct)


def is_key(x: Any) -> bool:
    """Whether it is an array of typed PRNG keys."""
    is_array = isinstance(x, jax.Array)
    return is_array and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _structural_difference(updates: Any, tree: Any, name: str) -> str:
    ours, theirs = (
        [path for path, _ in jax.tree.leaves_with_path(t, is_leaf=is_none)]
        for t in (updates, tree)
    )
    unmatched = [describe(path) for path in ours if path not in theirs][:3]
    unmatched += [describe(path, name) for path in theirs if path not in ours][:3]
    if unmatched:
        return f"nothing corresponds to {', '.join(unmatched)}"
    return f"{jax.tree.structure(updates)} is not {jax.tree.structure(tree)}"
