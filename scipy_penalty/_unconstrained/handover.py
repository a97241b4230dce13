"""Run SciPy's own choice of solver, put its answer to the certificate, and go on if it fails."""

import functools
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from .._engine.bundle_descent import MOST_ENTRIES
from .._interface.bounds import read_start
from .._interface.call import Arguments, read_problem
from .._interface.messages import caveats
from .._interface.options import DEFAULTS, EVALUATIONS, OUR_OWN, read_number
from .._problem.evaluation.budget import UNLIMITED, Meter
from .._problem.probing.examination import start_at
from .._problem.problem import Problem
from .._types import BudgetSpent
from .._verdict.certificate import Certifier
from .._verdict.directions import DIRECTIONS, THOROUGH_DIRECTIONS
from .._verdict.kkt import Tolerances
from .._verdict.outcome import Ending, Outcome
from .inverse_hessian import inverse_hessian
from .watch import KinkMet, Watch

LIMIT_REACHED = 1  # the status of both BFGS and L-BFGS-B
LINE_SEARCH_FAILED = 2  # the same
TOLERANCE = 1e-4  # to which SciPy's answer is held: its own tests aim at about that
SCIPYS_TOLERANCES = "gtol", "ftol"  # if looser still, they ask for a rough answer
WATCHED_OPTIONS = {"maxiter", "gtol"}  # with others, the caller counts on more of BFGS's own ways
CARRIED_OVER = ("eps", "finite_diff_rel_step")
LIMITS = ("maxiter", "maxfun")
COUNTS = ("nit", "nfev", "njev")


def has_own_options(options: Mapping[str, Any]) -> bool:
    """Return whether a call needs our solver from the first, for an option that SciPy's lacks."""
    return not options.keys().isdisjoint(OUR_OWN)


def without_idle_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options but for those of our own that are switched off."""
    return {
        name: value
        for name, value in options.items()
        if not (name in OUR_OWN and (value is None or value is False))
    }


class FirstTry:
    """SciPy's solve of a call, which is cut short if a line search runs into a kink.

    Attributes
    ----------
    result : OptimizeResult
        If it was cut short, only the best point and the counts.
    """

    def __init__(self, given: dict[str, Any]) -> None:
        self._x0, size = read_start(given["x0"]), np.size(given["x0"])
        is_plain = given["bounds"] is None and (given["options"] or {}).keys() <= WATCHED_OPTIONS
        is_plain &= 1 < size**2 <= MOST_ENTRIES and str(given["jac"]) != "cs"
        self._watch = watch = Watch(given["fun"], given["jac"] is True, may_stop=is_plain)
        try:
            wrapped = {"fun": watch} if callable(given["fun"]) else {}
            self.result = scipy.optimize.minimize(**given | wrapped)
        except KinkMet:
            counts = {"nit": watch.searches, "nfev": watch.calls, "status": LINE_SEARCH_FAILED}
            self.result = OptimizeResult(
                x=watch.best, fun=watch.least, hess_inv=np.eye(size), **counts
            )

    def checked(
        self, arguments: Arguments, solve: Callable[[Arguments], OptimizeResult]
    ) -> OptimizeResult:
        """Return SciPy's result if it stands, or else ours from there. `arguments.x0` is its x."""
        theirs = OptimizeResult(self.result)
        given = {name: value for name, value in arguments.options.items() if value is not None}
        if not self._is_open(given):
            return theirs
        loosest = max(read_number(given, (name,), 0.0) for name in SCIPYS_TOLERANCES)
        tol = loosest if loosest > TOLERANCE else arguments.tol
        if theirs.get("success") and self._passes(theirs, arguments, tol):
            return theirs
        options = {name: given[name] for name in CARRIED_OVER if name in given}
        for name in given.keys() & LIMITS:
            options[name] = max(given[name] - theirs["nit" if name == "maxiter" else "nfev"], 0)
        callback = _Noticed(arguments.callback)
        try:
            ours = solve(replace(arguments, options=options, tol=tol, callback=callback.wrapped))
        except Exception as error:
            spent = getattr(error, "result", None)
            if callback.has_raised or not (
                theirs.get("success") and isinstance(spent, OptimizeResult)
            ):
                raise
            reason = f"`fun` raised {type(error).__name__} at a point that only our test needed."
            return _unverified(_with_counts(theirs, spent), reason)
        theirs = _with_counts(theirs, ours)
        if ours.success and ours.fun >= theirs.fun and theirs.get("success"):
            return theirs
        if not ours.success and theirs.get("success"):
            scale = min(abs(theirs.fun), abs(self._watch.first - theirs.fun))
            if not ours.fun < theirs.fun - TOLERANCE * scale:
                return _unverified(theirs, ours.message)
        both = OptimizeResult({**theirs, **ours, **{name: theirs[name] for name in COUNTS}})
        both["niter"] = both.nit
        self._renew_inverse_hessian(both, replace(arguments, x0=ours.x))
        return both

    def _is_open(self, options: dict[str, Any]) -> bool:
        """Return whether SciPy ended by its own tests, at a point from which we could go on."""
        theirs = self.result
        if "status" not in theirs or not np.isfinite([self._watch.first, theirs.fun]).all():
            return False  # as when every variable is fixed
        if theirs.status == LIMIT_REACHED:
            return not options.keys() & LIMITS
        return bool(theirs.get("success")) or theirs.status == LINE_SEARCH_FAILED

    def _passes(self, result: OptimizeResult, arguments: Arguments, tol: Any) -> bool:
        """Put SciPy's answer to the certificate. If it passes, add the findings to the result."""
        problem, outcome = self._certified(
            result, arguments, TOLERANCE if tol is None else tol, arguments.x0.size <= DIRECTIONS
        )
        if outcome is None or not outcome.success:
            return False
        if said := caveats(problem, outcome):
            result.message = f"{result.message.rstrip('.')}. {said}"
        _measure_inverse_hessian(result, outcome)
        return True

    def _renew_inverse_hessian(self, result: OptimizeResult, arguments: Arguments) -> None:
        """Replace SciPy's, which belongs to a point that we have left, or drop it."""
        is_small = result.success and result.x.size <= THOROUGH_DIRECTIONS
        outcome = self._certified(result, arguments, TOLERANCE, True)[1] if is_small else None
        if outcome is None or not _measure_inverse_hessian(result, outcome):
            del result["hess_inv"]
            if "hess" in result:
                result["hess_inv"] = np.linalg.pinv(result.hess)

    def _certified(
        self, result: OptimizeResult, arguments: Arguments, tol: float, is_thorough: bool
    ) -> tuple[Problem, Outcome | None]:
        """Test `arguments.x0`, and add the calls to the result. None if no test could be made."""
        problem, outcome = read_problem(arguments, DEFAULTS), None
        problem.objective.budget = Meter(
            read_number(arguments.options, EVALUATIONS, np.inf) - result.nfev
        )
        # Where the model cannot bear our differences, the solve that follows will say so.
        with np.errstate(all="ignore"), suppress(BudgetSpent, Exception):
            if (sample := start_at(problem, arguments.x0)) is not None:
                start = replace(sample, x=problem.region.clip(self._x0), value=self._watch.first)
                candidate = Outcome.without_multipliers(Ending.STALLED, sample, "")
                outcome = Certifier(problem, start, Tolerances(tol)).certify(candidate, is_thorough)
        problem.objective.budget = UNLIMITED
        if outcome is not None:
            problem.visit(arguments.x0)
        result.nfev += problem.objective.nfev
        result.njev = result.get("njev", 0) + problem.objective.njev
        return problem, outcome


class _Noticed:
    """A callback whose exceptions can be told from the model's."""

    def __init__(self, callback: Callable[..., Any] | None) -> None:
        self.has_raised, self.wrapped = False, callback
        if callback is None:
            return

        @functools.wraps(callback)  # its signature says what it is to be given
        def wrapped(*args: Any, **keywords: Any) -> Any:
            self.has_raised = True
            returned = callback(*args, **keywords)
            self.has_raised = False
            return returned

        self.wrapped = wrapped


def _measure_inverse_hessian(result: OptimizeResult, outcome: Outcome) -> bool:
    """Set `hess_inv` from the certificate's model. Return False if that is not complete."""
    if outcome.evidence is None or not outcome.evidence.test.is_complete:
        return False
    result["hess_inv"] = inverse_hessian(outcome.evidence.test.model, result["hess_inv"])
    return True


def _with_counts(theirs: OptimizeResult, ours: OptimizeResult) -> OptimizeResult:
    return OptimizeResult({**theirs, **{name: ours[name] + theirs.get(name, 0) for name in COUNTS}})


def _unverified(theirs: OptimizeResult, reason: str) -> OptimizeResult:
    theirs.message = (
        f"{theirs.message.rstrip('.')}. This is SciPy's answer, and it is unverified: {reason}"
    )
    return theirs
