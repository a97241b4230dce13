"""Run SciPy's own choice of solver, and go on with ours from a kink."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from .._engine.bundle_descent import MOST_VARIABLES
from .._interface.call import Arguments, read_problem
from .._interface.options import DEFAULTS, EVALUATIONS
from .._problem.knowledge.kinks import learn_kinks_at
from .watch import KinkMet, Watch

LINE_SEARCH_FAILED = 2  # the status of both BFGS and L-BFGS-B
STEEP = 1e-2  # of max(|f|, 1): a slope that no smooth minimum leaves
WATCHED_OPTIONS = {"maxiter", "gtol"}  # with others, the caller counts on more of BFGS's own ways
CARRIED_OVER = ("eps", "finite_diff_rel_step", "workers")


def by_scipy(given: dict[str, Any]) -> OptimizeResult:
    """Return SciPy's result for its arguments, or its best point if a search runs into a kink."""
    options, size = given["options"] or {}, np.size(given["x0"])
    is_plain = (
        given["bounds"] is None and options.keys() <= WATCHED_OPTIONS and str(given["jac"]) != "cs"
    )
    if not (is_plain and callable(given["fun"]) and 1 < size <= MOST_VARIABLES):
        return scipy.optimize.minimize(**given)
    watch = Watch(given["fun"], given["jac"] is True)
    try:
        return scipy.optimize.minimize(**given | {"fun": watch})
    except KinkMet:
        counts = {"nit": watch.searches, "nfev": watch.calls}
        return OptimizeResult(x=watch.best, hess_inv=np.eye(size), **counts)


def past_a_kink(
    theirs: OptimizeResult, arguments: Arguments, solve: Callable[[Arguments], OptimizeResult]
) -> OptimizeResult:
    """Return SciPy's result, or ours from there if it lies on a kink. `arguments.x0` is its x."""
    if "status" in theirs and not _has_met_kink(theirs, arguments):
        return theirs
    given = {name: value for name, value in arguments.options.items() if value is not None}
    options = {name: given[name] for name in CARRIED_OVER if name in given}
    for name, spent in ("maxiter", theirs.nit), *((name, theirs.nfev) for name in EVALUATIONS):
        if name in given:
            options[name] = max(given[name] - spent, 0)
    ours = solve(replace(arguments, options=options))
    for count in "nit", "nfev", "njev":
        ours[count] += theirs.get(count, 0)
    if type(theirs.get("hess_inv")) is np.ndarray and "hess" in ours:
        theirs.hess_inv = np.linalg.pinv(ours.hess)
    return OptimizeResult({**theirs, **ours, "niter": ours.nit})


def _has_met_kink(theirs: OptimizeResult, arguments: Arguments) -> bool:
    """Return whether a search failed on a plain slope, or a doubtful ending lies on a kink."""
    x, gradient = arguments.x0, theirs.get("jac")
    if gradient is None or x.size > MOST_VARIABLES or not np.isfinite(theirs.fun):
        return False
    is_free = (arguments.lower < x) & (x < arguments.upper)
    slopes = (np.abs(gradient) * np.maximum(np.abs(x), 1.0))[is_free]
    is_steep = (slopes > STEEP * max(abs(theirs.fun), 1.0)).any()
    if theirs.status == LINE_SEARCH_FAILED:
        return bool(is_steep) or _is_on_a_kink(theirs, arguments)
    # Where the pieces of a maximum tie, no forward difference may change it at all.
    is_blind = not (callable(arguments.jac) or arguments.jac is True) and not slopes.any()
    is_doubtful = theirs.success and (is_steep or (is_blind and slopes.size > 1))
    return bool(is_doubtful) and _is_on_a_kink(theirs, arguments)


def _is_on_a_kink(theirs: OptimizeResult, arguments: Arguments) -> bool:
    """Test SciPy's point, and add the calls to its count."""
    problem = read_problem(arguments, DEFAULTS)
    with np.errstate(all="ignore"):
        sample = problem.evaluate(arguments.x0)
        sample.gradient, sample.jacobian = np.nan_to_num(theirs.jac), np.zeros((0, theirs.x.size))
        is_kinked = sample.is_defined and learn_kinks_at(problem, sample)
    theirs.nfev += problem.objective.nfev
    return is_kinked
