"""Read `callback`, in any of the forms that SLSQP and trust-constr know."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._compat import callers_context, signature
from .._engine.monitor import Observer, Progress


def wants_result(callback: Any) -> bool:
    """Return whether a callback is of the form ``callback(intermediate_result)``."""
    return set(_parameters(callback)) == {"intermediate_result"}


def _parameters(callback: Any) -> Mapping[str, Any]:
    if not callable(callback):
        raise TypeError(f"`callback` must be callable, got {type(callback).__name__}.")
    try:
        return signature(callback).parameters
    except (TypeError, ValueError):  # some builtins have no signature
        return {}


def read_callback(callback: Any, describe: Callable[[Progress], OptimizeResult]) -> Observer:
    """Return an observer that calls the user's callback the way its signature asks."""
    parameters = _parameters(callback)
    required = sum(
        p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        for p in parameters.values()
    )

    def call(progress: Progress) -> bool:
        try:
            if set(parameters) == {"intermediate_result"}:
                # SLSQP ignores what this form returns, so only a real True is taken for a stop.
                returned = callback(intermediate_result=describe(progress))
                return isinstance(returned, bool | np.bool_) and bool(returned)
            if required == 2:
                return bool(callback(progress.sample.x.copy(), describe(progress)))
            callback(progress.sample.x.copy())
        except StopIteration:
            return True
        return False

    # The solver silences floating-point warnings; the user's code keeps the caller's settings.
    run = callers_context()
    return lambda progress: run(call, progress)
