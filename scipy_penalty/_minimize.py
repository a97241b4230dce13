"""The entry points: `minimize`, and the method callables for SciPy's own `minimize`."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not its expansion

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ._blocks import BlockSum
from ._interface.bounds import read_bounds, read_start
from ._interface.call import Arguments
from ._interface.constraints import listed
from ._interface.remarks import add_remarks
from ._interface.result import unusable_start
from ._layers import solve
from ._linalg.arrays import all_finite
from ._routes import METHODS, check_scipy_can_solve, is_ours_by_default
from ._unconstrained.handover import FirstTry, has_own_options, without_idle_options
from ._unconstrained.inverse_hessian import estimated_inverse_hessian


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: str | Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise a function under constraints; a replacement for `scipy.optimize.minimize`.

    Parameters
    ----------
    fun : callable
        The objective, ``fun(x, *args) -> float``. It is never called outside the bounds.
    x0 : array_like, shape (n,)
        The start. It need not be feasible, and is clipped to the bounds.
    args : tuple, optional
        Extra arguments for `fun`, `jac`, `hess` and `hessp`.
    method : str or callable, optional
        ``"hyperbolic"``, ``"auglag"``, ``"barrier"``, or ``"auto"``, which picks one and goes on
        with another if it fails. The default is ``"auto"`` when there are constraints or
        options of our own. Otherwise it is SciPy's choice, with ``"auto"`` going on if that answer
        is in doubt. SciPy's names and custom callables are passed on to SciPy.
    jac : callable, bool or {"2-point", "3-point", "cs"}, optional
        The gradient, True if `fun` returns it with its value, or a difference scheme.
    hess, hessp : callable, optional
        The Hessian ``hess(x, *args)``, as an array, sparse matrix or LinearOperator; or its
        product ``hessp(x, p, *args)``. Without them the curvature is estimated.
    bounds : Bounds or sequence of (low, high), optional
        Limits on the variables.
    constraints : constraint or iterable of constraints, optional
        SciPy's dicts, `LinearConstraint` and `NonlinearConstraint`, mixed freely.
    tol : float, optional
        The limit on the relative KKT residuals, and on the relative error in the value.
    callback : callable, optional
        Called after each step as ``callback(x)``, ``callback(intermediate_result)`` or
        ``callback(x, state)``. Raising StopIteration ends the solve.
    options : dict, optional
        Those of SLSQP and trust-constr, and our own. ``docs/options.md`` has them all.

        maxiter, maxfev, maxtime
            The most steps (3,000), calls of `fun`, and seconds.
        feasibility_tol
            The limit on the relative violation; a tenth of `tol` by default.
        warm_start
            An earlier result, whose multipliers and curvature are reused.
        trace
            True to read exact derivatives from your NumPy code; or ``"jax"`` or ``"torch"``.
        workers
            Processes, a map, an Executor or a Dask client, to share out the differences.
        vectorized
            Whether `fun` and the constraints take x of shape (n, S), for S points at once.
        catch
            Exception classes that count as NaN when your functions raise them after the start.
        check_derivatives, disp, history, progress
            Test the given derivatives first; print, record or show each step.

    Returns
    -------
    OptimizeResult
        With the fields of both SLSQP and trust-constr. `success` means that `x` is feasible, that
        the values bear out the derivatives, that the KKT residuals are within tolerance, and that
        no point tried nearby or seen before is clearly lower. `status` is 0 for success, 4 if no
        feasible point was found, 8 for a stall, 9, 11 and 12 for `maxiter`, `maxfev` and `maxtime`,
        10 if unbounded, 13 for NaN at the start, and 99 if the callback stopped the solve.

    Notes
    -----
    At each point `fun` is called first and then the constraints in order, and its last call is at
    the answer. An exception, or Ctrl-C, propagates with the best point so far as its ``result``.

    Examples
    --------
    >>> from scipy_penalty import minimize
    >>> disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    >>> result = minimize(lambda x: -3 * x[0] - 4 * x[1], [0, 0], constraints=disc)
    >>> result.success, result.x.round(4)
    (True, array([0.6, 0.8]))
    """
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"`options` must be a dict, got {type(options).__name__}.")
    as_given, constraints = constraints, listed(constraints)
    is_unconstrained = method is None and not is_ours_by_default(fun, constraints, options or {})
    if is_unconstrained and options:
        options = without_idle_options(options)
    if method is None and (not is_unconstrained or has_own_options(options or {})):
        method = "auto"
    if isinstance(method, Method):
        method = method.name
    is_ours = isinstance(method, str) and method.lower() in METHODS
    if not is_ours:
        check_scipy_can_solve(method, fun, constraints)
        as_given = constraints if isinstance(as_given, Iterator) else as_given  # it is used up
        bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
        given: dict[str, Any] = dict(  # noqa: C408
            fun=fun, x0=x0, args=args, method=method, jac=jac, hess=hess, hessp=hessp,
            bounds=bounds, constraints=as_given, tol=tol, callback=callback, options=options,
        )  # fmt: skip
        if method is not None:
            return scipy.optimize.minimize(**given)
        first_try = FirstTry(given)
        x0, hess, hessp = first_try.x, None, None
    name = str(method).lower() if is_ours else "auto"
    x = read_start(x0)
    lower, upper = read_bounds(bounds, x.size)
    if bounds is not None:
        x = np.minimum(np.maximum(x, lower), upper)
    if not all_finite(x):
        return (
            unusable_start(x, name) if is_ours else OptimizeResult(first_try.result, success=False)
        )
    arguments = Arguments(
        fun, x, args if isinstance(args, tuple) else (args,), name, jac, hess, hessp,
        lower, upper, bounds is not None, constraints, tol, callback, options or {},
    )  # fmt: skip
    result = solve(arguments) if is_ours else first_try.checked(arguments, solve)
    if is_ours and is_unconstrained:
        result["hess_inv"] = estimated_inverse_hessian(result, is_dense=bounds is None)
    add_remarks(result, arguments.options, can_trace=not isinstance(fun, BlockSum))
    return result


@dataclass(frozen=True)
class Method:
    """One of our methods, as a callable for ``scipy.optimize.minimize(method=...)``.

    `hyperbolic`, `auglag`, `barrier` and `auto` are its instances. They also serve as the local
    solver of `basinhopping`, `dual_annealing` and `shgo`, and as the `polish` of
    `differential_evolution`. They take the arguments of `minimize`, with options as keywords.

    Examples
    --------
    >>> import scipy.optimize, scipy_penalty
    >>> line = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}
    >>> scipy.optimize.minimize(
    ...     lambda x: x @ x, [3, 0], method=scipy_penalty.auglag, constraints=line
    ... ).x.round(4)
    array([1., 1.])
    """

    name: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "__module__", __package__)  # where pickle looks the name up

    def __call__(
        self,
        fun: Callable[..., Any],
        x0: ArrayLike,
        args: Any = (),
        *,
        method: Any = None,
        jac: Any = None,
        hess: Any = None,
        hessp: Callable[..., Any] | None = None,
        bounds: Any = None,
        constraints: Any = (),
        tol: float | None = None,
        callback: Callable[..., Any] | None = None,
        **options: Any,
    ) -> OptimizeResult:
        chosen = method if isinstance(method, str) else self.name
        return minimize(
            fun, x0, args, chosen, jac, hess, hessp, bounds, constraints, tol, callback, options
        )

    def __reduce__(self) -> str | tuple[Any, ...]:
        """Pickle as the package's attribute of this name, so that no private module is named.

        Pickles of the first release name this module, which must therefore stay.
        """
        own = globals()[self.name]
        return self.name if self is own else (copy.copy, (own,))

    def lower(self) -> str:
        """Return SciPy's key for a custom method: `shgo` asks every method for this."""
        return "_custom"


hyperbolic = Method("hyperbolic")
auglag = Method("auglag")
barrier = Method("barrier")
auto = Method("auto")
