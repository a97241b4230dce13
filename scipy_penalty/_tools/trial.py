"""One solver's run in a comparison."""

import copy
import functools
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import Bounds, HessianUpdateStrategy, NonlinearConstraint, OptimizeResult

from .._interface.constraints import listed
from .._interface.options import OUR_OWN, read_number
from .._minimize import Method, minimize
from .._routes import METHODS, SCIPY_METHODS, check_scipy_can_solve
from .._types import Array, OutOfTime
from .._verdict.outcome import Ending
from .._workers import recorded_warnings

# The options of ours that a method of SciPy's has too, with the same meaning.
SHARED_OPTIONS = {
    "nelder-mead": ("maxfev",),
    "powell": ("maxfev",),
    "cobyqa": ("maxfev", "feasibility_tol"),
}
# Where the other methods warn of an option that they lack, trust-constr raises a TypeError.
TRUST_CONSTR_OPTIONS = (
    "xtol", "gtol", "barrier_tol", "sparse_jacobian", "maxiter", "verbose", "disp",
    "finite_diff_rel_step", "initial_constr_penalty", "initial_tr_radius",
    "initial_barrier_parameter", "initial_barrier_tolerance", "factorization_method",
)  # fmt: skip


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
    """Counts the calls of a function until its time is up, and pickles whenever that does."""

    def __init__(self, fun: Callable[..., Any], seconds: float = np.inf) -> None:
        self.fun, self.calls, self._deadline = fun, 0, time.time() + seconds

    def __call__(self, x: Array, *args: Any) -> Any:
        if time.time() >= self._deadline:
            raise OutOfTime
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
            trial.result.setdefault("fun", trial.check.fun)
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
    method, options, seconds = str(arguments["method"]).lower(), arguments.get("options"), np.inf
    if method in SCIPY_METHODS and isinstance(options, Mapping):
        seconds = read_number(options, ("maxtime",), np.inf)
        arguments["options"] = {k: v for k, v in options.items() if _is_passed_on(k, method)}
        if lacking := [f"`{k}`" for k in options if k not in (*arguments["options"], "maxtime")]:
            trial.notes.append(f"It ran without {', '.join(lacking)}.")
    fun, given = Counted(arguments["fun"], seconds), arguments.get("callback") or (lambda *_: None)

    @functools.wraps(given)  # the solver reads the signature to choose what it passes
    def callback(*args: Any, **keywords: Any) -> Any:
        x = args[0] if args else keywords["intermediate_result"].x
        trial.steps.append((fun.calls, np.array(x, dtype=float)))
        return given(*args, **keywords)

    arguments.update(fun=fun, callback=callback)
    try:
        trial.result = minimize(**arguments)
    except OutOfTime:
        trial.result = OptimizeResult(
            x=trial.steps[-1][1] if trial.steps else np.array(arguments["x0"], dtype=float),
            success=False, status=int(Ending.TIME_LIMIT),
            message=f"Time limit reached (maxtime = {seconds:g}). This x is its last iterate.",
        )  # fmt: skip
    trial.result.setdefault("nfev", fun.calls)


def _is_passed_on(option: str, method: str) -> bool:
    if method == "trust-constr":
        return option in TRUST_CONSTR_OPTIONS
    return option not in OUR_OWN or option in SHARED_OPTIONS.get(method, ())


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
