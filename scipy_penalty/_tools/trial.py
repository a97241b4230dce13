"""One solver's run in a comparison."""

import copy
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import Bounds, HessianUpdateStrategy, NonlinearConstraint, OptimizeResult

from .._interface.constraints import listed
from .._minimize import Method, minimize
from .._routes import METHODS, check_scipy_can_solve
from .._types import Array
from .._workers import recorded_warnings


@dataclass(slots=True)
class Trial:
    """What a solver returned, and how it got there.

    Attributes
    ----------
    steps : list of (nfev, x)
        The iterates, each with the objective's calls up to it.
    check : OptimizeResult or None
        What `check_kkt` says of the answer; None if the solver raised.
    notes : list of str
        The solver's exception and its warnings.
    """

    result: OptimizeResult = field(default_factory=OptimizeResult)
    seconds: float = 0.0
    steps: list[tuple[int, Array]] = field(default_factory=list)
    check: OptimizeResult | None = None
    notes: list[str] = field(default_factory=list)

    def path(self, x0: Array) -> tuple[Array, Array]:
        """Return the objective's calls up to each point, and the points, from start to answer."""
        counts, points = zip((0, x0), *self.steps, (self.result.nfev, self.result.x), strict=True)
        return np.array(counts), np.array(points)


class Counted:
    """Counts the calls of a function, and pickles whenever that does."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self.fun, self.calls = fun, 0

    def __call__(self, x: Array, *args: Any) -> Any:
        self.calls += 1
        return self.fun(x, *args)


def run_trial(arguments: dict[str, Any], check: Callable[[Array], OptimizeResult]) -> Trial:
    """Call `minimize` and check its answer. An exception becomes a failed result."""
    trial, method = Trial(), arguments["method"]
    is_ours = isinstance(method, Method) or str(method).lower() in METHODS
    arguments = {name: _own_copy(value) for name, value in arguments.items()}
    arguments["constraints"] = list(map(_own_copy, listed(arguments["constraints"])))
    started = time.perf_counter()
    try:
        with recorded_warnings() as caught:
            try:
                (_run_ours if is_ours else _run_other)(trial, arguments)
            finally:
                trial.seconds = time.perf_counter() - started
            trial.notes += dict.fromkeys(map(_summary, caught))
            trial.check = check(trial.result.x)
    except Exception as error:
        trial.notes.append(_summary(error))
        trial.result = OptimizeResult(
            x=np.full(np.size(arguments["x0"]), np.nan), fun=np.nan, success=False,
            message=f"{type(error).__name__}: {error}",
        )  # fmt: skip
    return trial


def _run_ours(trial: Trial, arguments: dict[str, Any]) -> None:
    arguments["options"] = dict(arguments.get("options") or {}, history=True)
    trial.result = minimize(**arguments)
    trial.steps = [(step["nfev"], step["x"]) for step in trial.result.get("history", ())]


def _run_other(trial: Trial, arguments: dict[str, Any]) -> None:
    # `minimize` cannot make this test itself once the objective is wrapped.
    check_scipy_can_solve(arguments["method"], arguments["fun"], arguments["constraints"])
    fun, given = Counted(arguments["fun"]), arguments.get("callback") or (lambda *_: None)

    @functools.wraps(given)  # the solver reads the signature to choose what it passes
    def callback(*args: Any, **keywords: Any) -> Any:
        x = args[0] if args else keywords["intermediate_result"].x
        trial.steps.append((fun.calls, np.array(x, dtype=float)))
        return given(*args, **keywords)

    arguments.update(fun=fun, callback=callback)
    trial.result = minimize(**arguments)
    trial.result.setdefault("nfev", fun.calls)


def _own_copy(value: Any) -> Any:
    """Return a copy of what SciPy's solvers change in place, so that every run starts alike."""
    if isinstance(value, NonlinearConstraint):
        value = copy.copy(value)
        value.hess = _own_copy(value.hess)
    elif isinstance(value, Bounds | HessianUpdateStrategy | np.ndarray):
        value = copy.deepcopy(value)
    return value


def _summary(problem: Exception) -> str:
    return f"{type(problem).__name__}: {' '.join(str(problem).split())}"
