"""Solve a request with our methods, and answer as the method that it names would."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import OptimizeResult

from .._compat import identity
from .._engine.lone_point import judge_point
from .._interface.callback import wants_result
from .._interface.display import print_ending, print_step
from .._interface.options import read_number
from .._interface.slips import warn
from .._tools.trial import Counted
from .._types import Array, Matrix
from .._verdict.kkt import Tolerances
from .._verdict.outcome import Ending, Outcome
from .dialects import OTHER_SUCCESS, SLSQP, TARGET_REACHED, TRUST_CONSTR, USUAL
from .request import Request

STUCK = Ending.STALLED, Ending.INFEASIBLE
CHECK_COST = 30  # forward gradients: more than `check_kkt` takes, so that `maxfev` still holds
# Fields of trust-constr for parts that our methods do not have.
IDLE_FIELDS = dict.fromkeys(("cg_niter", "cg_stop_cond"), 0) | dict.fromkeys(
    ("tr_radius", "constr_penalty", "barrier_parameter", "barrier_tolerance"), np.float64(0.0)
)


class Imitation:
    """One solve in place of SciPy's."""

    def __init__(self, request: Request, traces: bool = False) -> None:
        dialect, options = request.dialect, request.options
        if unknown := [str(name) for name in options if name not in dialect.options]:
            warn(f"Unknown solver options: {', '.join(unknown)}")
        options = {name: value for name, value in options.items() if name in dialect.options}
        self._request, self._options = request, dialect.translate(options, request.tol)
        self._own = {"trace": True} if traces else {}
        self._target = read_number(options, ("f_target",), -np.inf, least=-np.inf)
        self._verbosity = _verbosity(request)
        self._callback = None if request.callback is None else _on_states(request)
        self._on_target: Outcome | None = None
        # For the calls that are made outside the solve, and belong in `nfev` too.
        self._aside = replace(request, fun=Counted(request.fun))

    def result(self) -> OptimizeResult:
        """Solve, and return the result with the named method's status and fields."""
        request = self._request
        is_watched = self._callback or self._verbosity > 1 or self._target > -np.inf
        options = self._options | self._own
        result = request.solve(request.x0, options, self._watch if is_watched else None)
        if self._on_target is not None:
            _update(result, self._on_target, "The objective has reached `f_target`.")
        elif result.status in STUCK and self._may_settle_for_usual(result):
            _update(result, self._judged(result.x, USUAL), "Optimization terminated successfully")
        result.status = self._status(result)
        result.pop("hess", None)  # the Lagrangian's, which a caller could take for the objective's
        self._complete(result)
        if self._verbosity > 0:
            print_ending(result)
        return result

    def _status(self, result: OptimizeResult) -> int:
        request = self._request
        if self._on_target is not None:
            return TARGET_REACHED
        if result.success and request.dialect is TRUST_CONSTR:
            gtol = TRUST_CONSTR.tolerances(request.options, request.tol)[0]
            if not max(result.optimality, result.maxcv) < gtol:
                return OTHER_SUCCESS
        return request.dialect.status(result.status)

    def _watch(self, intermediate_result: OptimizeResult) -> bool:
        state = intermediate_result
        if self._verbosity > 1:
            print_step(state)
        if self._callback is not None:
            state.status = None
            self._complete(state)
            if self._callback(state):
                return True
        if state.fun <= self._target and state.maxcv <= self._options["feasibility_tol"]:
            tolerances = Tolerances(
                feasibility=self._options["feasibility_tol"], target=self._target
            )
            self._on_target = self._judged(state.x, tolerances)
        return self._on_target is not None

    def _may_settle_for_usual(self, result: OptimizeResult) -> bool:
        """SciPy's methods take a tolerance beyond reach to mean "go on", and not "fail"."""
        is_strict = (
            self._options["gtol"] != USUAL.optimality  # noise may forbid a looser one too
            or self._options["feasibility_tol"] < USUAL.feasibility
        )
        spare = (self._options.get("maxfev") or np.inf) - result.nfev
        return bool(is_strict and spare >= CHECK_COST * (result.x.size + 1))

    def _judged(self, x: Array, tolerances: Tolerances) -> Outcome | None:
        """Return the success that x earns under these tolerances, if any."""
        with np.errstate(all="ignore"):
            problem = self._aside.problem(x)
            outcome = judge_point(problem, x, tolerances)
            problem.visit(x)
        return outcome if outcome is not None and outcome.success else None

    def _complete(self, state: OptimizeResult) -> None:
        if self._request.dialect is TRUST_CONSTR:
            state.update(IDLE_FIELDS, jac=self._jacobians(state.x, np.isfinite(state.fun)))
        state.nfev += self._aside.fun.calls
        for name, kind in self._request.dialect.types.items():
            if name in state:
                state[name] = kind(state[name])

    def _jacobians(self, x: Array, is_defined: bool) -> list[Matrix]:
        """Return trust-constr's `jac`: a matrix for each constraint, and one for the bounds."""
        if not is_defined:
            return []
        with np.errstate(all="ignore"):
            problem = self._aside.problem(x)
            problem.is_sparse = self._options.get("sparse_jacobian")
            problem.differentiate(sample := problem.evaluate(x))
            problem.visit(x)
        blocks = [sample.jacobian[rows] for rows in problem.slices]
        if self._request.bounds is not None:
            blocks.append(identity(x.size) if problem.is_sparse else np.eye(x.size))
        return blocks


def _update(result: OptimizeResult, outcome: Outcome | None, message: str) -> None:
    if outcome is not None:
        result.update(success=outcome.success, status=outcome.ending, message=message)


def _verbosity(request: Request) -> float:
    """Return 1 to print the ending, and 2 to print each step too."""
    options = request.options
    if request.dialect is SLSQP:
        return read_number(options, ("iprint",), 1, least=-np.inf) if options.get("disp") else 0
    if request.dialect is TRUST_CONSTR and options.get("verbose"):
        return read_number(options, ("verbose",), 0)
    return read_number(options, ("disp",), 0)


def _on_states(request: Request) -> Callable[[OptimizeResult], bool]:
    """Return the callback as a function of the state, which returns whether to stop."""
    callback, is_rich = request.callback, request.dialect is TRUST_CONSTR
    takes_result = wants_result(callback)

    def call(state: OptimizeResult) -> bool:
        if takes_result:
            returned = callback(intermediate_result=state)
        else:
            returned = callback(state.x.copy(), state) if is_rich else callback(state.x.copy())
        return is_rich and bool(returned)  # the other methods ignore it

    return call
