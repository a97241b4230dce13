"""Run SciPy's own choice of solver, and go on with ours from a kink or a doubtful answer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from .._engine.bundle_descent import MOST_VARIABLES
from .._interface.bounds import read_start
from .._interface.call import Arguments, read_problem
from .._interface.options import DEFAULTS, EVALUATIONS
from .._problem.knowledge.kinks import learn_kinks_at
from .doubts import is_doubtful, objective_scale
from .watch import KinkMet, Watch

LIMIT_REACHED, LINE_SEARCH_FAILED = 1, 2  # the statuses of both BFGS and L-BFGS-B
USUAL_TOLERANCES = {"gtol": 1e-5, "ftol": 1e-6}  # looser ones ask for a rough answer
MATERIAL = 1e-4  # of the objective's scale: a gain that shows SciPy's success to be false
WATCHED_OPTIONS = {"maxiter", "gtol"}  # with others, the caller counts on more of BFGS's own ways
CARRIED_OVER = ("eps", "finite_diff_rel_step", "workers")
LIMITS = ("maxiter", *EVALUATIONS)


class FirstTry:
    """SciPy's solve of a call, which is cut short if a line search runs into a kink.

    Attributes
    ----------
    result : OptimizeResult
        If it was cut short, only the best point and the counts.
    """

    def __init__(self, given: dict[str, Any]) -> None:
        self._x0, size = given["x0"], np.size(given["x0"])
        is_plain = given["bounds"] is None and (given["options"] or {}).keys() <= WATCHED_OPTIONS
        is_plain &= size > 1 and str(given["jac"]) != "cs"
        self._watch = watch = Watch(given["fun"], given["jac"] is True, may_stop=is_plain)
        if callable(given["fun"]) and size <= MOST_VARIABLES:
            given = given | {"fun": watch}
        self._was_cut_short = False
        try:
            self.result = scipy.optimize.minimize(**given)
        except KinkMet:
            self._was_cut_short = True
            counts = {"nit": watch.searches, "nfev": watch.calls}
            self.result = OptimizeResult(x=watch.best, hess_inv=np.eye(size), **counts)

    def checked(
        self, arguments: Arguments, solve: Callable[[Arguments], OptimizeResult]
    ) -> OptimizeResult:
        """Return SciPy's result, or ours from there if that is better. `arguments.x0` is its x."""
        theirs = self.result
        given = {name: value for name, value in arguments.options.items() if value is not None}
        if not (self._was_cut_short or self._needs_us(arguments, given)):
            return theirs
        options = {name: given[name] for name in CARRIED_OVER if name in given}
        for name in given.keys() & LIMITS:
            options[name] = max(given[name] - theirs["nit" if name == "maxiter" else "nfev"], 0)
        try:
            ours = solve(replace(arguments, options=options))
        except Exception as error:
            spent = getattr(error, "result", None)
            if not (theirs.get("success") and isinstance(spent, OptimizeResult)):
                raise
            # The model is undefined at a point that only our check asked for.
            return OptimizeResult({**theirs, **_counts(theirs, spent)})
        counts = _counts(theirs, ours)
        if theirs.get("success"):
            least_gain = 0.0 if ours.success else MATERIAL * self._scale
            if not ours.fun < theirs.fun - least_gain:
                return OptimizeResult({**theirs, **counts})
        if type(theirs.get("hess_inv")) is np.ndarray and "hess" in ours:
            theirs.hess_inv = np.linalg.pinv(ours.hess)
        return OptimizeResult({**theirs, **ours, **counts, "niter": counts["nit"]})

    @property
    def _scale(self) -> float:
        return objective_scale(self._watch.first, float(self.result.fun))

    def _needs_us(self, arguments: Arguments, options: dict[str, Any]) -> bool:
        theirs = self.result
        is_complete = theirs.keys() >= {"status", "jac"}  # not so if every variable is fixed
        if not (is_complete and np.isfinite([self._watch.first, theirs.fun]).all()):
            return False
        if theirs.status == LIMIT_REACHED:
            return not options.keys() & LIMITS and _is_on_a_kink(theirs, arguments)
        x0 = np.clip(read_start(self._x0), arguments.lower, arguments.upper)
        is_in_doubt = is_doubtful(theirs, arguments, x0, self._scale)
        if theirs.status == LINE_SEARCH_FAILED:
            return is_in_doubt or _is_on_a_kink(theirs, arguments)
        if not (theirs.success and is_in_doubt):
            return False
        is_rough = any(
            options.get(name, arguments.tol or 0.0) > usual
            for name, usual in USUAL_TOLERANCES.items()
        )
        return not is_rough or _is_on_a_kink(theirs, arguments)


def _counts(theirs: OptimizeResult, ours: OptimizeResult) -> dict[str, int]:
    return {name: ours[name] + theirs.get(name, 0) for name in ("nit", "nfev", "njev")}


def _is_on_a_kink(theirs: OptimizeResult, arguments: Arguments) -> bool:
    """Test SciPy's point, and add the calls to its count."""
    problem = read_problem(arguments, DEFAULTS)
    with np.errstate(all="ignore"):
        sample = problem.evaluate(arguments.x0)
        sample.gradient, sample.jacobian = np.nan_to_num(theirs.jac), np.zeros((0, theirs.x.size))
        is_kinked = sample.is_defined and learn_kinks_at(problem, sample)
    theirs.nfev += problem.objective.nfev
    return is_kinked
