"""Read `callback`, in any of the forms that SLSQP and trust-constr know."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._compat import callers_context, signature
from .._engine.monitor import Observer, Progress
from .._types import Array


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
    call = _caller(callback)
    return lambda progress: call(progress.sample.x, partial(describe, progress))


def observer_of(callback: Any) -> Callable[[OptimizeResult], bool]:
    """Return the same for a state that has already been described."""
    call = _caller(callback)
    return lambda state: call(state.x, lambda: state)


def _caller(callback: Any) -> Callable[[Array, Callable[[], OptimizeResult]], bool]:
    parameters = _parameters(callback)
    required = [
        p for p in parameters.values()
        if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
    ]  # fmt: skip

    def call(x: Array, state: Callable[[], OptimizeResult]) -> bool:
        try:
            if set(parameters) == {"intermediate_result"}:
                # SLSQP ignores what this form returns, so only a real True is taken for a stop.
                returned = callback(intermediate_result=state())
                return isinstance(returned, bool | np.bool_) and bool(returned)
            if len(required) == 2:
                return bool(callback(x.copy(), state()))
            callback(x.copy())
        except StopIteration:
            return True
        return False

    # The solver silences floating-point warnings; the user's code keeps the caller's settings.
    return partial(callers_context(), call)
