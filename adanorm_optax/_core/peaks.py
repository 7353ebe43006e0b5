"""Warnings about hyperparameters that were meant for AdamW, judged by their peak.

Nothing here reaches compiled code, and whatever is in doubt passes in silence.
"""

import functools
import inspect
import math
import traceback
import warnings
from collections.abc import Callable, Sequence

import jax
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
    # An array may be one value of a schedule, and so may anything that Optax passes:
    # `inject_hyperparams` makes the optimizer again for every step.
    is_injected = any(module.startswith("optax.") for module in modules)
    if not callers or is_injected or any(isinstance(x, jax.Array) for x in factors):
        return optimizer
    frame, line = callers[0]
    filename, module = frame.f_code.co_filename, modules[0]
    already_shown = frame.f_globals.setdefault("__warningregistry__", {})

    @functools.cache
    def check_once() -> None:
        peak = _peak(factors)
        if math.isfinite(peak) and (message := message_for(peak)):
            warnings.warn_explicit(
                message, UserWarning, filename, line, module, already_shown
            )

    if not any(map(callable, factors)):
        check_once()
        return optimizer

    # Reading a schedule starts JAX's backend, which a factory must not do.
    def init(params: optax.Params) -> optax.OptState:
        check_once()
        return optimizer.init(params)

    return optax.GradientTransformationExtraArgs(init, optimizer.update)


def _peak(factors: Sequence[optax.ScalarOrSchedule]) -> float:
    """The largest product over a run, or NaN if it cannot be known."""
    values = (_read(x) if callable(x) else x for x in factors)
    with np.errstate(all="ignore"):
        return float(np.max(math.prod(np.asarray(x, complex).real for x in values)))


def _read(schedule: optax.Schedule) -> np.ndarray:
    """Its values at `_COUNTS`, or NaN."""
    try:
        with jax.transfer_guard("allow"), jax.ensure_compile_time_eval():
            traced = jax.jit(jax.vmap(schedule)).trace(_COUNTS)
            # Running it must not print, log or fail on the user's behalf.
            if traced.jaxpr.effects or "callback" in str(traced.jaxpr):
                return np.array(math.nan)
            return np.asarray(traced.lower().compile()(_COUNTS)).reshape(_COUNTS.shape)
    except Exception:  # It is Python's own table, say, or holds a traced value.
        return np.array(math.nan)
