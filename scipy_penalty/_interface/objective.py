"""Read `fun`, `args`, `jac`, `hess` and `hessp`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator

from .._problem.evaluation.function import Function
from .._problem.evaluation.rules import CallRules
from .._types import Array
from .slips import suggestion, warn

SCHEMES = ("2-point", "3-point", "cs")


class _ValueAndGradient:
    """Splits a function that returns both, calling it once a point."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self._fun, self._at = fun, b""

    def _call(self, x: Array, args: tuple[Any, ...]) -> None:
        if (key := x.tobytes()) != self._at:
            returned = self._fun(x, *args)
            try:
                self._value, self._gradient = returned
            except (TypeError, ValueError):
                raise ValueError("With `jac=True`, `fun` must return (value, gradient).") from None
            self._at = key

    def value(self, x: Array, *args: Any) -> Any:
        self._call(x, args)
        return self._value

    def gradient(self, x: Array, *args: Any) -> Any:
        self._call(x, args)
        return self._gradient


def scheme_of(jac: Any) -> str:
    """Return the difference scheme that the objective's `jac` asks for."""
    if isinstance(jac, str) and jac in SCHEMES:
        return jac
    if not (jac is None or callable(jac) or isinstance(jac, bool)):
        warn(
            f"`jac` is {jac!r:.40}, which is taken to mean forward differences. Give a function, "
            f"True or one of {SCHEMES}.{suggestion(jac, SCHEMES)}"
        )
    return "2-point"


def given_hessian(hess: Any, jac_is_given: bool, owner: str) -> Any:
    """Return `hess` if it is a function, or None if it only asks for some estimate."""
    if hess is None or isinstance(hess, HessianUpdateStrategy):
        return None
    if callable(hess):
        return hess
    if not (isinstance(hess, str) and hess in SCHEMES):
        raise ValueError(
            f"{owner}`hess` must be a callable, a HessianUpdateStrategy or one of {SCHEMES}, "
            f"got {hess!r}."
        )
    if not jac_is_given:
        raise ValueError(
            f"{owner}Whenever the gradient is estimated via finite-differences, `hess` cannot be "
            "differenced too. Give `jac`, or leave `hess` out."
        )
    return None


def read_objective(
    fun: Any, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any, rules: CallRules
) -> Function:
    """Return the objective as a `Function` of size one."""
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, got {type(fun).__name__}.")
    if jac is True:
        both = _ValueAndGradient(fun)
        fun, jac = both.value, both.gradient
    elif not callable(jac):
        jac = None
    if hessp is not None and not callable(hessp):
        raise TypeError(f"`hessp` must be callable, got {type(hessp).__name__}.")
    hess = given_hessian(hess, jac is not None, "")

    def from_matrix(x: Array, _: Array) -> Any:
        return hess(x, *args)

    def from_products(x: Array, _: Array) -> LinearOperator:
        def product(direction: Array) -> Array:
            returned = np.array(hessp(x.copy(), direction, *args), dtype=float)
            if returned.size != x.size:
                raise ValueError(f"`hessp` returned shape {returned.shape}, not {x.shape}.")
            return returned

        return LinearOperator((x.size, x.size), product, dtype=float)

    hessian = from_matrix if hess is not None else from_products if hessp is not None else None
    return Function("fun", fun, jac, hessian, args=args, size=1, rules=rules)
