"""Read the arguments of `curve_fit` as those of `least_squares`."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._compat import signature
from .._interface.constraints import listed
from .._types import EPSILON, Array
from .arguments import read_box
from .data import Misfit
from .residuals import least_squares

DEFAULTS = {name: p.default for name, p in inspect.signature(least_squares).parameters.items()}


@dataclass(frozen=True)
class CurveCall:
    """The fit of a curve.

    Attributes
    ----------
    given : dict
        The arguments of `least_squares`, by name.
    is_minpack : bool
        Whether SciPy would have called MINPACK, which counts and reports in its own way.
    jac, is_transposed
        The model's Jacobian as it was given, and whether it has a row for each parameter.
    """

    misfit: Misfit
    given: dict[str, Any]
    is_minpack: bool
    jac: Any
    is_transposed: bool

    def with_spread(self, spread: Array, x0: Array) -> "CurveCall":
        """Return the same fit under other errors of the readings, from another start."""
        misfit = replace(self.misfit, spread=spread)
        jac = misfit.jacobian(self.jac, self.is_transposed) if callable(self.jac) else None
        changes = {"fun": misfit.residuals, "x0": x0, "jac": jac or self.given["jac"]}
        return replace(self, misfit=misfit, given=self.given | changes)


def read_curve(
    misfit: Misfit, p0: Any, bounds: Any, method: str | None, jac: Any, constraints: Any,
    options: Mapping[str, Any] | None, keywords: dict[str, Any],
) -> CurveCall:  # fmt: skip
    """Return the call. The errors begin in SciPy's words."""
    size = len(parameter_names(misfit.f)) if p0 is None else np.size(p0)
    lower, upper = read_box(bounds, size)
    constraints, count = listed(constraints), misfit.ydata.size
    is_minpack = method == "lm" or (method is None and not np.isfinite([lower, upper]).any())
    if is_minpack and not constraints and 1 < count < size:
        raise TypeError(
            f"The number of func parameters={size} must not exceed the number of data "
            f"points={count}"
        )
    is_transposed = keywords.pop("col_deriv", False)
    given = DEFAULTS | {
        "fun": misfit.residuals,
        "x0": default_start(lower, upper) if p0 is None else np.ravel(p0),
        "bounds": (lower, upper),
        "method": method or "trf",
        "jac": misfit.jacobian(jac, is_transposed) if callable(jac) else jac or "2-point",
        "constraints": constraints,
        "options": options,
    }
    return CurveCall(
        misfit, _with_keywords(given, keywords, is_minpack), is_minpack, jac, is_transposed
    )


def parameter_names(f: Callable[..., Any], size: int | None = None) -> list[str]:
    """Return those in a model's signature. Any more, up to `size`, are entries of its `*args`."""
    try:
        found = list(signature(f).parameters.values())
    except ValueError:  # a compiled function may have none
        found = []
    names = [p.name for p in found if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    if size is None and not names:
        raise ValueError("Unable to determine number of fit parameters. Give `p0`.")
    rest = next((p.name for p in found if p.kind is p.VAR_POSITIONAL), "p")
    return [*names, *(f"{rest}[{k}]" for k in range((size or 0) - len(names)))][:size]


def default_start(lower: Array, upper: Array) -> Array:
    """Return SciPy's: 1, or 1 inside a single bound, or midway between two."""
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    low, high = np.where(has_lower, lower, 0.0), np.where(has_upper, upper, 0.0)
    one_sided = np.where(has_upper, high - 1, low + 1)
    return np.where(has_lower & has_upper, (low + high) / 2, one_sided)


def _with_keywords(
    given: dict[str, Any], keywords: dict[str, Any], is_minpack: bool
) -> dict[str, Any]:
    """Add the further keywords. Where SciPy would call MINPACK, `maxfev` counts every call."""
    if "args" in keywords:
        raise ValueError("'args' is not a supported keyword argument. Bind the data into `f`.")
    most, noise = keywords.pop("maxfev", None), keywords.pop("epsfcn", None)
    keywords.pop("factor", None)  # MINPACK's first radius
    if (weights := keywords.pop("diag", None)) is not None:
        given["x_scale"] = 1 / np.asarray(weights, dtype=float)
    if noise and noise > EPSILON:
        given["diff_step"] = noise**0.5
    if most and is_minpack:
        given["options"] = {"maxfev": most, **(given["options"] or {})}
    elif most:
        given["max_nfev"] = most
    if unknown := keywords.keys() - (DEFAULTS.keys() - {"fun", "x0"}):
        raise TypeError(f"curve_fit() got an unexpected keyword argument {min(unknown)!r}")
    return given | {
        name: value or None if name.endswith("tol") else value for name, value in keywords.items()
    }
