"""Give a fit's result and its callback the fields of SciPy's `least_squares`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult

from .._interface.call import Arguments
from .._interface.callback import wants_result
from .._linalg.arrays import MAX_ENTRIES, dense
from .._types import Matrix
from .._verdict.outcome import Ending

GTOL_STATUS, FTOL_STATUS = 1, 2  # SciPy's, for a small gradient and a small fall in the cost
OUT_OF_BUDGET, STOPPED = 0, -2  # the same
BUDGETS = Ending.ITERATION_LIMIT, Ending.EVALUATION_LIMIT, Ending.TIME_LIMIT
MIN_ENTRY = 1e-2  # of the largest in its column: a smaller one may be the error of a measurement
AT_BOUND = 1e-8  # of a variable's scale
# These mean the same for a fit as for `minimize`.
SHARED = (
    "x", "success", "message", "nit", "optimality", "multipliers", "v", "constr", "maxcv", "noise",
    "ncaught", "execution_time", "method", "history", "traced", "scales", "minima",
    "mip_node_count",
)  # fmt: skip


def as_fit(found: OptimizeResult, arguments: Arguments, gtol: float | None) -> OptimizeResult:
    """Return the result of `least_squares`, for the engine's."""
    x, jacobian, squares = found.x, found.residual_jacobian, arguments.fun
    if squares.jac is None and squares.sparsity is None and np.prod(jacobian.shape) <= MAX_ENTRIES:
        jacobian = dense(jacobian)  # a pattern that we detected is no concern of the caller's
    if type(jacobian) is not np.ndarray or jacobian.flags.writeable:  # or else NaN, in no memory
        jacobian = jacobian.copy()
    if squares.sparsity is not None and found.success:  # it may have been measured as a whole
        jacobian = _on_pattern(jacobian, squares.sparsity, found)
    near = AT_BOUND * found.scales
    active = np.where(x - arguments.lower <= near, -1, np.where(arguments.upper - x <= near, 1, 0))
    result = OptimizeResult(
        cost=found.fun, fun=found.residuals, jac=jacobian, grad=found.grad,
        active_mask=active, nfev=found.ntrial, njev=found.njev, status=_status(found, gtol),
    )  # fmt: skip
    result.update({name: found[name] for name in SHARED if name in found})
    return result


def _on_pattern(jacobian: Matrix, pattern: Matrix, found: OptimizeResult) -> Matrix:
    """Drop the entries outside a pattern, but for those that the values have shown it to miss."""
    if type(jacobian) is not np.ndarray:
        return jacobian
    effects = np.abs(jacobian) * found.scales
    is_clear = (effects > MIN_ENTRY * effects.max(axis=0)) & (effects > found.roughness / MIN_ENTRY)
    return sparse.csr_array(jacobian * (is_clear | (dense(pattern) != 0)))


def _status(found: OptimizeResult, gtol: float | None) -> int:
    if found.success:
        return GTOL_STATUS if found.optimality < (gtol or 0.0) else FTOL_STATUS
    if found.status in BUDGETS:
        return OUT_OF_BUDGET
    return STOPPED if found.status == Ending.CALLBACK else -found.status


def fit_callback(callback: Any, verbose: int) -> Callable[..., bool] | None:
    """Return a callback for the engine that prints the steps, and calls the user's."""
    if callback is None and verbose < 2:
        return None
    takes_result = callback is not None and wants_result(callback)

    def call(intermediate_result: OptimizeResult) -> bool:
        state = intermediate_result
        if verbose > 1:
            _print_step(state)
        if not takes_result:
            return callback is not None and _is_true(callback(state.x))
        shown = OptimizeResult(
            x=state.x, fun=state.residuals, cost=state.fun, nit=state.nit, nfev=state.ntrial,
            maxcv=state.maxcv,
        )  # fmt: skip
        return _is_true(callback(intermediate_result=shown))

    return call


def _is_true(returned: Any) -> bool:
    """A callback that logs may return a count, which asks for no stop."""
    return isinstance(returned, bool | np.bool_) and bool(returned)


def print_ending(result: OptimizeResult) -> None:
    """Print why a fit ended, and what it cost."""
    print(result.message)
    print(
        f"Function evaluations {result.nfev}, final cost {result.cost:.4e}, first-order optimality "
        f"{result.optimality:.2e}, violation {result.maxcv:.2e}."
    )


def _print_step(state: OptimizeResult) -> None:
    if state.nit == 1:
        print(f"{'nit':>5} {'nfev':>8} {'cost':>16} {'violation':>10} {'optimality':>10}")
    print(
        f"{state.nit:5} {state.ntrial:8} {state.fun:16.8e} {state.maxcv:10.2e} "
        f"{state.optimality:10.2e}",
        flush=True,
    )
