"""`least_squares`: SciPy's function, with constraints."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not its expansion

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from .._interface.call import Arguments
from .._interface.remarks import add_remarks
from .._interface.slips import warn
from .._layers import solve
from .._verdict.outcome import Ending
from .arguments import read_fit
from .result import as_fit, fit_callback, print_ending


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    constraints: Any = (),
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise a sum of squares under constraints; replaces `scipy.optimize.least_squares`.

    Parameters
    ----------
    fun : callable
        The residuals, ``fun(x, *args, **kwargs) -> array of shape (m,)``.
    x0 : array_like, shape (n,)
        The start. It must lie within the bounds, but need not meet the constraints. Calls stay
        strictly inside the bounds.
    jac : callable or {"2-point", "3-point", "cs"}, optional
        The residuals' Jacobian, as an array, a sparse matrix or a LinearOperator; or a scheme.
    bounds : (lower, upper) or Bounds, optional
        Limits on the variables, each a number or an array.
    method : str, optional
        SciPy's three names all mean ``"auto"``. ``"auglag"``, ``"hyperbolic"`` or ``"barrier"``
        chooses how the constraints are treated. The steps are Gauss-Newton's in any case.
    ftol, xtol, gtol : float or None, optional
        The steps end once the relative fall in the cost, the relative step, or the cosine between
        the residuals and their Jacobian is below these. Success is then tested as by `minimize`.
    x_scale : array_like or "jac", optional
        The variables' scales. By default they are measured.
    loss : str or callable, optional
        ``"linear"``, ``"soft_l1"``, ``"huber"``, ``"cauchy"``, ``"arctan"``, or a function that
        returns rho and its first two derivatives.
    f_scale : float, optional
        The residual beyond which a robust loss sets in.
    diff_step : array_like, optional
        The step of the differences, relative to each variable's scale.
    tr_solver, tr_options : optional
        Accepted and ignored.
    jac_sparsity : array_like or sparse matrix, optional
        The Jacobian's pattern, which makes differences and factorisations sparse.
    max_nfev : int, optional
        The most calls of `fun`, other than for differences.
    verbose : {0, 1, 2}, optional
        1 prints the ending, and 2 each step too.
    args, kwargs : optional
        Extra arguments for `fun` and `jac`.
    callback : callable, optional
        Called after each step as ``callback(x)`` or ``callback(intermediate_result)``. Raising
        StopIteration or returning True ends the fit.
    workers : optional
        Spreads the differences, as the option of `minimize` does.
    constraints : constraint or iterable of constraints, optional
        As for `minimize`.
    options : dict, optional
        Those of `minimize`, such as `maxfev`, `maxtime`, `catch` and `warm_start`.

    Returns
    -------
    OptimizeResult
        With SciPy's `x`, `cost`, `fun`, `jac`, `grad`, `optimality`, `active_mask`, `nfev`, `njev`,
        `status`, `message` and `success`; and `constr`, `maxcv`, `multipliers` and `v` as from
        `minimize`. `status` is positive for success, 0 if a budget ran out, -2 if the callback
        stopped the fit, and otherwise minus that of `minimize`.

    Examples
    --------
    >>> from scipy_penalty import least_squares
    >>> total = {"type": "eq", "fun": lambda x: x.sum() - 1}
    >>> result = least_squares(lambda x: x - [1, 2], [0, 0], constraints=total)
    >>> result.success, result.x.round(6) + 0
    (True, array([0., 1.]))
    """
    result, found, arguments = solve_fit(dict(locals()))
    if result.success and (pattern := arguments.fun.sparsity) is not None:
        rows, columns = ((result.jac != 0) > (pattern != 0)).nonzero()
        if rows.size:
            warn(
                f"`jac_sparsity` lacks entry [{rows[0]}, {columns[0]}], on which the residuals "
                "depend. The Jacobian was measured without it. Correct it, or leave it out."
            )
    if result.success and found.slopes is not None and found.slopes.is_rough.any():
        warn(
            "The residuals jump or scatter too much to have a slope in every direction. Take no "
            "standard errors from `jac`."
        )
    return result


def solve_fit(given: Mapping[str, Any]) -> tuple[OptimizeResult, OptimizeResult, Arguments]:
    """Return what `least_squares` does for its arguments, the engine's result, and its call."""
    arguments = read_fit(given)
    arguments.callback = fit_callback(given["callback"], given["verbose"])
    try:
        found = solve(arguments)
        add_remarks(found, arguments.options, can_trace=True)
    except BaseException as error:
        if (
            isinstance(spent := getattr(error, "result", None), OptimizeResult)
            and "ntrial" in spent
        ):
            error.result = as_fit(spent, arguments, None)  # type: ignore[attr-defined]
        raise
    if found.status == Ending.UNDEFINED and not np.isfinite(found.residuals).all():
        raise ValueError("Residuals are not finite in the initial point. Give another `x0`.")
    result = as_fit(found, arguments, given["gtol"])
    if given["verbose"]:
        print_ending(result)
    return result, found, arguments
