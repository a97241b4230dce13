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
from .._engine.lone_point import judge_sample
from .._interface.bounds import read_start
from .._interface.call import Arguments, read_problem
from .._interface.messages import caveats
from .._interface.options import DEFAULTS, EVALUATIONS, OUR_OWN, read_number
from .._problem.evaluation.budget import UNLIMITED, Meter
from .._problem.probing.examination import start_at
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import Array, BudgetSpent
from .._verdict.kkt import Tolerances
from .._verdict.outcome import Ending, Outcome
from .inverse_hessian import inverse_hessian
from .watch import KinkMet, Watch

LIMIT_REACHED = 1  # the status of both BFGS and L-BFGS-B
LINE_SEARCH_FAILED = 2  # the same
LEFT_THE_BOX = "`x0` violates bound constraints."  # when L-BFGS-B rounds a step past a bound
STOPPED_BY_CALLBACK = 99
# The most variables for which `hess_inv` is measured: at SciPy's answer, and at one of ours.
MAX_MEASURED_AT_THEIRS, MAX_MEASURED_AT_OURS = 12, 60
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
        self._lower: Array | None = None  # the point that refuted the latest one to be tested
        is_plain = given["bounds"] is None and (given["options"] or {}).keys() <= WATCHED_OPTIONS
        is_plain &= 1 < size**2 <= MOST_ENTRIES and str(given["jac"]) != "cs"
        self._watch = watch = Watch(given["fun"], given["jac"] is True, may_stop=is_plain)
        try:
            wrapped = {"fun": watch} if callable(given["fun"]) else {}
            self.result = scipy.optimize.minimize(**given | wrapped)
        except (KinkMet, ValueError) as error:
            if isinstance(error, ValueError) and (
                str(error) != LEFT_THE_BOX or watch.least == np.inf
            ):
                raise
            counts = {"nit": watch.searches, "nfev": watch.calls, "status": LINE_SEARCH_FAILED}
            self.result = OptimizeResult(
                x=watch.best, fun=watch.least, hess_inv=np.eye(size), **counts
            )

    @property
    def x(self) -> Array:
        """Where we go on from: SciPy's answer, or the start if it has ended at NaN or infinity."""
        is_usable = np.isfinite(self.result.x).all() and np.isfinite(self.result.fun)
        return self.result.x if is_usable else self._x0

    def checked(
        self, arguments: Arguments, solve: Callable[[Arguments], OptimizeResult]
    ) -> OptimizeResult:
        """Return SciPy's result if it stands, or else ours from there. `arguments.x0` is `x`."""
        theirs = OptimizeResult(self.result)
        given = {name: value for name, value in arguments.options.items() if value is not None}
        if not self._is_open(given):
            return theirs
        loosest = max(read_number(given, (name,), 0.0) for name in SCIPYS_TOLERANCES)
        tol = loosest if loosest > TOLERANCE else arguments.tol
        if "status" not in theirs:  # the bounds fix every variable, so only NaN can be at fault
            ours = solve(replace(arguments, callback=None, options={}))
            return theirs if ours.success else ours
        is_claimed = theirs.get("success") and self.x is theirs.x
        if is_claimed and self._passes(theirs, arguments, tol):
            return theirs
        if self._lower is not None:  # from SciPy's answer, our steps might stay in its basin
            arguments = replace(arguments, x0=self._lower)
        options = {name: given[name] for name in CARRIED_OVER if name in given}
        for name in given.keys() & LIMITS:
            options[name] = max(
                given[name] - theirs.get("nit" if name == "maxiter" else "nfev", 0), 0
            )
        callback = _Noticed(arguments.callback)
        try:
            ours = solve(replace(arguments, options=options, tol=tol, callback=callback.wrapped))
        except Exception as error:
            spent = getattr(error, "result", None)
            if callback.has_raised or not (is_claimed and isinstance(spent, OptimizeResult)):
                raise
            message = (
                f"SciPy's answer could not be tested: `fun` raised {type(error).__name__} close to "
                "it. Set `bounds` to keep clear of that, or name the exception in `catch`."
            )
            untested = {"success": False, "status": int(Ending.STALLED), "message": message}
            return OptimizeResult(_with_counts(theirs, spent), **untested)
        theirs = _with_counts(theirs, ours)
        is_confirmed = ours.success and np.array_equal(ours.x, theirs.x)
        if is_claimed and is_confirmed and not ours.wrong_derivatives:
            return theirs
        both = OptimizeResult({**theirs, **ours, **{name: theirs[name] for name in COUNTS}})
        both["niter"] = both.nit
        arguments = replace(arguments, x0=ours.x)
        is_small = ours.success and ours.x.size <= MAX_MEASURED_AT_OURS
        outcome = self._certified(both, arguments, TOLERANCE, True)[1] if is_small else None
        if outcome is not None and _is_clearly_refuted(outcome, max(tol or 0.0, TOLERANCE)):
            self.result = OptimizeResult(both, success=False)
            return self.checked(arguments, solve)
        _renew_inverse_hessian(both, outcome)
        return both

    def _is_open(self, options: dict[str, Any]) -> bool:
        """Return whether SciPy has ended by itself, and not at the caller's word."""
        status = self.result.get("status")
        if status == LIMIT_REACHED:
            return not options.keys() & LIMITS
        return bool(status != STOPPED_BY_CALLBACK)

    def _passes(self, result: OptimizeResult, arguments: Arguments, tol: Any) -> bool:
        """Put SciPy's answer to the certificate. If it passes, add the findings to the result."""
        problem, outcome = self._certified(
            result,
            arguments,
            TOLERANCE if tol is None else tol,
            arguments.x0.size <= MAX_MEASURED_AT_THEIRS,
        )
        if outcome is None or not outcome.success:
            return False
        if said := caveats(problem, outcome):
            result.message = f"{result.message.rstrip('.')}. {said}"
        _measure_inverse_hessian(result, outcome)
        return True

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
                origin = Sample(problem.region.clip(self._x0), self._watch.first, sample.rows)
                outcome = judge_sample(
                    problem, sample, Tolerances(tol), is_thorough=is_thorough,
                    origin=origin if np.isfinite(origin.value) else None,
                )  # fmt: skip
        problem.objective.budget = UNLIMITED
        if outcome is not None:
            self._lower = None if outcome.lower is None else outcome.lower.x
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


def _is_clearly_refuted(outcome: Outcome, tol: float) -> bool:
    """Return whether a lower point gains more than the tolerance, as one far off need not."""
    if outcome.lower is None or outcome.evidence is None:
        return False
    return outcome.sample.value - outcome.lower.value > tol * outcome.evidence.scale


def _renew_inverse_hessian(result: OptimizeResult, outcome: Outcome | None) -> None:
    """Replace SciPy's, which belongs to a point that we have left, or drop it."""
    if outcome is None or not _measure_inverse_hessian(result, outcome):
        result.pop("hess_inv", None)
        if "hess" in result:
            result["hess_inv"] = np.linalg.pinv(result.hess)


def _measure_inverse_hessian(result: OptimizeResult, outcome: Outcome) -> bool:
    """Set `hess_inv` from the certificate's model. Return False if that is not complete."""
    evidence = outcome.evidence
    if evidence is None or not evidence.test.is_complete or "hess_inv" not in result:
        return False
    result["hess_inv"] = inverse_hessian(evidence.test.model, result["hess_inv"])
    return True


def _with_counts(theirs: OptimizeResult, ours: OptimizeResult) -> OptimizeResult:
    return OptimizeResult({**theirs, **{name: ours[name] + theirs.get(name, 0) for name in COUNTS}})
