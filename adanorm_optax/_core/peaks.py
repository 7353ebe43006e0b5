"""Warnings about hyperparameters that were meant for AdamW, judged by their peak.

Only plain numbers and Optax's own schedules are read. A user's function may do anything
when it is called, so it passes unchecked, as does an array, which may be traced.
"""

import inspect
import math
import numbers
import traceback
import types
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

# Where a schedule is read: at each early step, and later at every 0.3%.
_COUNTS = np.r_[:1000, np.geomspace(1000, 1e8, 4000)].astype(np.int32)


def warn_of_peak(
    optimizer: optax.GradientTransformationExtraArgs,
    factors: Sequence[optax.ScalarOrSchedule],
    message_for: Callable[[float], str | None],
) -> optax.GradientTransformationExtraArgs:
    """The same optimizer, which warns once if the factors' largest product is wrong.

    Call it from a factory: the warning points at the line that called that factory.
    """
    callers = list(traceback.walk_stack(inspect.currentframe()))[2:]
    modules = [frame.f_globals.get("__name__", "") for frame, _ in callers]
    # `inject_hyperparams` makes the optimizer again for every step.
    is_injected = any(module.startswith("optax.") for module in modules)
    if not callers or is_injected or not _is_readable(factors):
        return optimizer
    # `init` gets pickled with all that it refers to, so that must not be a frame.
    frame, line = callers[0]
    filename, module, is_checked = frame.f_code.co_filename, modules[0], False

    def check_once() -> None:
        nonlocal is_checked
        if is_checked:
            return
        is_checked, peak = True, _peak(factors)
        if math.isfinite(peak) and (message := message_for(peak)):
            warnings.warn_explicit(message, UserWarning, filename, line, module)

    if not any(map(callable, factors)):
        check_once()
        return optimizer

    # Reading a schedule starts JAX's backend, which a factory must not do.
    def init(params: optax.Params) -> optax.OptState:
        check_once()
        return optimizer.init(params)

    return optax.GradientTransformationExtraArgs(init, optimizer.update)


def _is_readable(x: Any) -> bool:
    """Whether `x` is made of nothing but plain values and Optax's schedules."""
    if isinstance(x, dict):
        return _is_readable(list(x.items()))
    if isinstance(x, list | tuple):
        return all(map(_is_readable, x))
    if x is None or x is jnp.maximum or x is jnp.minimum:  # In `exponential_decay`.
        return True
    if isinstance(x, types.FunctionType):
        is_optaxs = x.__globals__.get("__name__", "").startswith("optax.schedules")
        # `join_schedules` may hold a user's function.
        return is_optaxs and all(map(_holds_readable, x.__closure__ or ()))
    return isinstance(x, numbers.Real | np.ndarray)


def _holds_readable(cell: types.CellType) -> bool:
    try:
        return _is_readable(cell.cell_contents)
    except ValueError:  # It is empty.
        return True


def _peak(factors: Sequence[optax.ScalarOrSchedule]) -> float:
    """The largest product over a run."""
    values = (_read(x) if callable(x) else x for x in factors)
    with np.errstate(all="ignore"):
        return float(np.max(math.prod(np.asarray(x, complex).real for x in values)))


def _read(schedule: optax.Schedule) -> np.ndarray:
    """Its values at `_COUNTS`, or NaN."""
    try:
        with jax.transfer_guard("allow"), jax.ensure_compile_time_eval():
            program = jax.jit(jax.vmap(schedule)).lower(_COUNTS).compile()
            return np.asarray(program(_COUNTS)).reshape(_COUNTS.shape)
    except Exception:  # A schedule that is broken gets its error from `update`.
        return np.array(math.nan)
