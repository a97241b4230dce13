"""Functions that are written in JAX or PyTorch, which then do the differentiating."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from .._extras import import_extra
from .._fits import SumOfSquares
from .._interface.call import Arguments
from .._types import Array
from .recording import Untraceable

FRAMEWORKS = "jax", "torch"


class Differentiated:
    """``fun(x, *args)`` and its Jacobian on NumPy arrays, in double precision where it allows.

    `values` may be compiled, while a call of this object runs the function itself.
    """

    is_piecewise = True  # for all that we can tell

    def __init__(
        self, framework: str, fun: Callable[..., Any], args: tuple[Any, ...], x0: Array
    ) -> None:
        self._framework, self._fun, self._args = framework, fun, args
        self._x0 = x0
        self._choose_form()

    def _choose_form(self) -> None:
        library = import_extra(self._framework, "", f"`trace`={self._framework!r}")
        forms = _jax_forms if self._framework == "jax" else _torch_forms
        for form in forms(library, lambda x: self._fun(x, *self._args)):
            self._own_values, self.values, self.jacobian = form
            try:
                self.values(self._x0)
                self.jacobian(self._x0)
                return
            except Exception as error:
                line = (str(error).splitlines() or [""])[0]
                reason = f"code on which {self._framework} raised {type(error).__name__} ({line})"
        raise Untraceable(reason, f"Write all of it in {self._framework}, or give `jac`.")

    def __call__(self, x: Array, *_: Any) -> Array:
        """The function has its `args` bound already, but a given `hess` still needs them."""
        return self._own_values(x)

    def __getstate__(self) -> tuple[Any, ...]:
        return self._framework, self._fun, self._args, self._x0

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._framework, self._fun, self._args, self._x0 = state
        self._choose_form()


def _jax_forms(jax: Any, fun: Callable[..., Any]) -> Any:
    """Yield the compiled form, and then a plain one, which lets Python branch on values."""
    in_double = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64

    def vector(x: Any) -> Any:
        return jax.numpy.ravel(jax.numpy.asarray(fun(x)))

    def slopes(x: Any) -> Any:
        return (jax.jacrev if vector(x).size < x.size else jax.jacfwd)(vector)(x)

    def on_numpy(function: Callable[..., Any]) -> Callable[[Array], Array]:
        def call(x: Array) -> Array:
            with in_double(True):
                return np.asarray(function(jax.numpy.asarray(x)))

        return call

    yield on_numpy(vector), on_numpy(jax.jit(vector)), on_numpy(jax.jit(slopes))
    yield on_numpy(vector), on_numpy(vector), on_numpy(slopes)


def _torch_forms(torch: Any, fun: Callable[..., Any]) -> Any:
    """Yield it in double precision, and then in single, which a model's own weights may need."""

    def vector(x: Any) -> Any:
        found = fun(x)
        parts = found if isinstance(found, list | tuple) else [found]
        return torch.cat([part.reshape(-1) for part in parts])

    def in_type(dtype: Any) -> tuple[Callable[[Array], Array], ...]:
        def values(x: Array) -> Array:
            with torch.no_grad():
                return vector(torch.tensor(x, dtype=dtype)).cpu().numpy()

        def jacobian(x: Array) -> Array:
            found = torch.autograd.functional.jacobian(
                vector, torch.tensor(x, dtype=dtype), strict=False
            )
            return found.cpu().numpy()

        return values, values, jacobian

    yield in_type(torch.float64)
    yield in_type(torch.float32)


def in_framework(arguments: Arguments, differentiated: Callable[..., Any]) -> Arguments:
    """Put ``differentiated(place, fun, args)`` for each function that lacks `jac`."""
    fun, constraints = arguments.fun, list(arguments.constraints)
    if isinstance(fun, SumOfSquares):
        if fun.jac is None and (found := differentiated(0, fun.residuals, ())):
            arguments = replace(arguments, fun=replace(fun, residuals=found))
    elif not (callable(arguments.jac) or arguments.jac is True) and (
        found := differentiated(0, fun, arguments.args)
    ):
        arguments = replace(arguments, fun=found)
    for k, given in enumerate(constraints):
        if isinstance(given, dict) and "fun" in given and not callable(given.get("jac")):
            if found := differentiated(k + 1, given["fun"], given.get("args", ())):
                constraints[k] = given | {"fun": found}
        elif (
            isinstance(given, NonlinearConstraint)
            and not callable(given.jac)
            and (found := differentiated(k + 1, given.fun, ()))
        ):
            constraints[k] = own = copy.copy(given)
            own.fun = found
    return replace(arguments, constraints=constraints)
