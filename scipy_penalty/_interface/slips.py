"""Warn of input that is legal, but seldom what was meant."""

import difflib
import inspect
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from types import FunctionType
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from .._problem.evaluation.function import Function
from .._types import Mask

NEAR = 0.7  # difflib's similarity: a slip or two in a short name, and no chance likeness
KEYS = ("type", "fun", "jac", "args")
SYNONYMS = {"grad": "jac", "gradient": "jac", "fprime": "jac"}
UNREAD_KEYS = ("lb", "ub", "hess", "keep_feasible")  # a NonlinearConstraint's, which a dict lacks


def warn(message: str) -> None:
    """Issue an `OptimizeWarning` at the first frame outside SciPy and this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("scipy", "scipy_penalty"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OptimizeWarning, stacklevel=level)


def looks_wrong(entries: Sequence[object]) -> str:
    """Return a sentence on the entries of given derivatives that the values contradict."""
    return f"A derivative looks wrong: {'; '.join(map(str, entries))}."


def warn_of_replaced(entries: Sequence[str]) -> None:
    """Warn once of the derivatives that were given up, if any."""
    if entries:
        warn(f"{looks_wrong(entries)} An estimate took its place. Correct it, or leave it out.")


def suggestion(name: Any, known: Iterable[str], opening: str = "Did") -> str:
    """Return a sentence that offers the nearest known name, or nothing if none is near."""
    nearest = difflib.get_close_matches(str(name).lower(), list(known), 1, NEAR)
    return f" {opening} you mean {nearest[0]!r}?" if nearest else ""


def check_keys(constraint: Mapping[Any, Any], name: str) -> None:
    """Warn of a key that looks meant to be read. Labels and the like pass, as in SciPy."""
    for key in constraint.keys() - KEYS:
        word = str(key).lower()
        meant = SYNONYMS.get(word) or next((k for k in KEYS if word.startswith(k)), word)
        if word in UNREAD_KEYS:
            warn(f"The key {key!r} of `{name}` is ignored. Use a NonlinearConstraint to give it.")
        elif hint := suggestion(meant, KEYS):
            warn(f"The key {key!r} of `{name}` is ignored; a dict's keys are {KEYS}.{hint}")


def check_late_binding(constraints: Sequence[tuple[Function, Any, Any]]) -> None:
    """Warn of functions that one line made in a loop, and that all see the same variables.

    Each comes with its lower and upper limits.
    """
    seen: dict[Hashable, tuple[Function, Any, Any]] = {}
    for function, lower, upper in constraints:
        fun = function.fun
        if not (type(fun) is FunctionType and (fun.__closure__ or fun.__code__.co_names)):
            continue
        bound = *(fun.__closure__ or ()), *(fun.__defaults__ or ()), *function.args
        bound += tuple((fun.__kwdefaults__ or {}).values())
        key = id(fun.__code__), id(fun.__globals__), *map(id, bound)
        first, *limits = seen.setdefault(key, (function, lower, upper))
        if first.fun is not fun and all(map(np.array_equal, limits, (lower, upper))):
            warn(
                f"`{first.name}` and `{function.name}` are the same constraint: functions made in "
                "a loop all see the last value of its variable. Bind it where the function is "
                "made, as in `lambda x, i=i: 1 - x[i]`."
            )
            return


def boolean_rows(function: Function) -> Mask | None:
    """Return which rows of a constraint's first value were True or False, with a warning."""
    returned = function.first_returned
    parts = returned if isinstance(returned, list | tuple) else [returned]
    flags = [isinstance(part, bool) or getattr(part, "dtype", None) == np.bool_ for part in parts]
    if not any(flags):
        return None
    warn(
        f"`{function.name}` returns True or False, which shows the solver no way to its limit. "
        "Return the margin instead: write `x[0] <= 0.4` as `0.4 - x[0]`, and `x[0] == 1` as "
        "`x[0] - 1` with type 'eq'."
    )
    return np.repeat(flags, [np.size(part) for part in parts])
