"""Read the arguments of `least_squares` as those of `minimize`. Errors begin in SciPy's words."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

from .._compat import vstack
from .._fits import SumOfSquares
from .._fits.loss import LOSSES, Loss
from .._interface.bounds import read_start
from .._interface.call import Arguments
from .._interface.constraints import listed
from .._interface.objective import SCHEMES
from .._interface.options import DEFAULTS, read_number
from .._interface.slips import warn
from .._linalg.arrays import any_finite
from .._methods.auto import STRATEGIES
from .._semi_infinite import has_semi_infinite
from .._types import EPSILON, Array

SCIPY_METHODS = "trf", "dogbox", "lm"
START_MARGIN = 1e-10  # relative
COLUMNS = 256  # of a LinearOperator that are held dense at once


@dataclass(frozen=True)
class Bound:
    """``fun(x, *args, **kwargs)`` as a function of x, that pickles whenever `fun` does."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def __call__(self, x: Array) -> Any:
        returned = self.fun(x, *self.args, **self.kwargs)
        return _as_sparse(returned) if isinstance(returned, LinearOperator) else returned


def read_fit(given: Mapping[str, Any]) -> Arguments:
    """Return the call for the arguments of `least_squares`, by name, but without its callback."""
    fun, jac, method, options = (given[name] for name in ("fun", "jac", "method", "options"))
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, got {type(fun).__name__}.")
    if not (callable(jac) or (isinstance(jac, str) and jac in SCHEMES)):
        raise ValueError(f"`jac` must be '2-point', '3-point', 'cs' or callable, got {jac!r}.")
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"`options` must be a dict, got {type(options).__name__}.")
    _check_choice("method", method, (*SCIPY_METHODS, "auto", *STRATEGIES))
    _check_choice("tr_solver", given["tr_solver"], (None, "exact", "lsmr"))
    _check_choice("verbose", given["verbose"], (0, 1, 2))
    if np.iscomplexobj(given["x0"]):
        raise ValueError("`x0` must be real.")
    x0, constraints = read_start(given["x0"]), listed(given["constraints"])
    if has_semi_infinite(constraints):
        raise ValueError(
            "`constraints` of a fit cannot be semi-infinite. Give the sum of squares to `minimize`."
        )
    lower, upper = read_box(given["bounds"], x0.size)
    if not ((lower <= x0) & (x0 <= upper) & np.isfinite(x0)).all():
        raise ValueError(f"Initial guess is outside of provided bounds: `x0` is {x0}.")
    if "integrality" not in (options or {}):
        x0 = _off_the_bounds(x0, lower, upper)
    ftol, xtol, gtol = _read_tolerances(given)
    bound = tuple(given["args"]), given["kwargs"] or {}
    squares = SumOfSquares(
        Bound(fun, *bound) if any(bound) else fun,
        Bound(jac, *bound) if callable(jac) else None,
        read_loss(given["loss"], given["f_scale"]),
        None if callable(jac) else _read_sparsity(given["jac_sparsity"], x0.size),
        _read_scale(given["x_scale"], x0.size),
        max(ftol, gtol**2),  # as in MINPACK, `gtol` limits a cosine, whose square is a gain
        xtol,
        read_number(given, ("max_nfev",), np.inf, least=1),
    )
    has_bounds = any_finite(lower, upper)
    _check_combination(given, squares, has_bounds)
    named = {"finite_diff_rel_step": given["diff_step"], "workers": given["workers"]}
    options = {name: value for name, value in named.items() if value is not None} | dict(
        options or {}
    )
    loosest = max(squares.ftol, xtol**2)
    return Arguments(
        squares, x0, (), "auto" if method in SCIPY_METHODS else method,
        None if callable(jac) else jac, None, None, lower, upper,
        has_bounds, constraints,
        loosest if loosest > DEFAULTS.tolerances.optimality else None, None, options,
    )  # fmt: skip


def read_box(bounds: Any, n: int) -> tuple[Array, Array]:
    """Return the bounds of a fit, which are ``(lower, upper)`` and not a pair for each variable."""
    ends = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    if not hasattr(ends, "__len__") or len(ends) != 2:
        raise ValueError("`bounds` must contain 2 elements: the lower bounds and the upper ones.")
    lower, upper = (np.array(end, dtype=float) for end in ends)
    allowed = ((), (n,), (1,)) if isinstance(bounds, Bounds) else ((), (n,))
    if lower.shape not in allowed or upper.shape not in allowed:
        raise ValueError(
            f"Inconsistent shapes between bounds and `x0`: {lower.shape}, {upper.shape} and {(n,)}."
        )
    if not (lower < upper).all():
        raise ValueError(
            "Each lower bound must be strictly less than each upper bound, but `bounds` are "
            f"{lower} and {upper}. To fix a variable, give an equality in `constraints`."
        )
    return np.full(n, lower), np.full(n, upper)


def _off_the_bounds(x: Array, lower: Array, upper: Array) -> Array:
    """Move a start that lies on a bound as far inside as SciPy does."""
    margin = START_MARGIN * np.minimum(np.maximum(np.abs(x), 1.0), upper - lower)
    return x + margin * (x == lower) - margin * (x == upper)


def _check_combination(given: Mapping[str, Any], squares: SumOfSquares, has_bounds: bool) -> None:
    """Refuse what SciPy's named method does, so that a call which runs here also runs there."""
    if given["tr_solver"] == "exact" and squares.sparsity is not None:
        raise ValueError("`tr_solver`='exact' is incompatible with `jac_sparsity`.")
    given_too = {
        "bounds": has_bounds,
        "loss": squares.loss.rho,
        "jac_sparsity": squares.sparsity is not None,
    }
    if given["method"] == "lm" and (name := next(filter(given_too.get, given_too), None)):
        raise ValueError(f"`method` 'lm' doesn't support `{name}`. Leave `method` out.")


def _check_choice(name: str, given: Any, choices: tuple[Any, ...]) -> None:
    if not any(given is choice or given == choice for choice in choices):
        raise ValueError(f"`{name}` must be one of {choices}, got {given!r}.")


def _read_tolerances(given: Mapping[str, Any]) -> list[float]:
    found = {name: read_number(given, (name,), 0.0, -np.inf) for name in ("ftol", "xtol", "gtol")}
    if max(found.values()) < EPSILON:
        raise ValueError(
            f"At least one of the tolerances must be higher than machine epsilon ({EPSILON:.2e}): "
            "`ftol`, `xtol` or `gtol`."
        )
    for name, value in found.items():
        if value < EPSILON and given[name] is not None:
            warn(f"Setting `{name}` below the machine epsilon effectively disables its test.")
    return [max(value, 0.0) for value in found.values()]


def read_loss(loss: Any, f_scale: Any) -> Loss:
    if not callable(loss):
        _check_choice("loss", loss, tuple(LOSSES))
    if (rho := loss if callable(loss) else LOSSES[loss]) is None:
        return Loss()
    scale = abs(read_number({"f_scale": f_scale}, ("f_scale",), 1.0, -np.inf))
    if not 0 < scale < np.inf:
        raise ValueError(f"`f_scale` must be a positive number, got {f_scale!r}.")
    return Loss(rho, scale)


def _read_sparsity(pattern: Any, n: int) -> Any:
    if pattern is None:
        return None
    pattern = sparse.csr_array(pattern if sparse.issparse(pattern) else np.atleast_2d(pattern))
    if pattern.shape[1] != n:
        raise ValueError(f"`jac_sparsity` has wrong shape: {pattern.shape}, for {n} variables.")
    return pattern


def _read_scale(x_scale: Any, n: int) -> Array | None:
    """Return None to have the scales measured. So does 1, which was long SciPy's default."""
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return None
    try:
        scales = np.asarray(x_scale, dtype=float)
    except (TypeError, ValueError):
        scales = np.zeros(())
    if not (np.isfinite(scales) & (scales > 0)).all():
        raise ValueError(
            f"`x_scale` must be 'jac' or array_like with positive numbers, got {x_scale!r}."
        )
    if scales.shape not in ((), (n,)):
        raise ValueError(f"Inconsistent shapes between `x_scale` and `x0`: {scales.shape}, {(n,)}.")
    return None if (scales == 1).all() else np.full(n, scales)


def _as_sparse(operator: LinearOperator) -> Any:
    n = operator.shape[1]
    units = (np.eye(min(COLUMNS, n - first), n, first) for first in range(0, n, COLUMNS))
    return vstack([sparse.csr_array([operator.matvec(u) for u in each]) for each in units]).T
