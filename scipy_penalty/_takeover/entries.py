"""The three functions of SciPy that can be taken over: their arguments in, their answers out."""

import inspect
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._interface.constraints import listed
from .dialects import COBYLA, COBYQA, DIALECTS, SLSQP
from .request import Request

FULL_OUTPUT = "x", "fun", "nit", "status", "message"  # what `fmin_slsqp` can return
Given = inspect.BoundArguments


@dataclass(frozen=True)
class Entry:
    """One of those functions.

    Attributes
    ----------
    read : callable
        Has its signature, and returns the request, or None for a call that stays SciPy's.
    ask : callable
        Calls SciPy's own function, and returns the answer as a result.
    answer : callable
        Turns a result, ours or SciPy's, into what the function returns.
    """

    read: Callable[..., Request | None]
    ask: Callable[[Callable[..., Any], Given], OptimizeResult]
    answer: Callable[[OptimizeResult, Given], Any]

    @cached_property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.read)

    def bind(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> Given | None:
        """Return None if SciPy should say what is wrong, or knows an argument that we do not."""
        try:
            return self.signature.bind(*args, **keywords)
        except TypeError:
            return None

    def request(self, given: Given) -> Request | None:
        """Read the arguments, and leave them fit for SciPy: an iterator is not used up."""
        own = dict(given.arguments)
        for name in own.keys() & {"bounds", "constraints", "eqcons", "ieqcons"}:
            if isinstance(own[name], Iterator):
                given.arguments[name], twin = itertools.tee(own[name])
                own[name] = list(twin)
        return self.read(**own)


def _read_minimize(
    fun: Any, x0: Any, args: Any = (), method: Any = None, jac: Any = None, hess: Any = None,
    hessp: Any = None, bounds: Any = None, constraints: Any = (), tol: Any = None,
    callback: Any = None, options: Any = None,
) -> Request | None:  # fmt: skip
    constraints = listed(constraints)
    if method is None and constraints:
        method = SLSQP.name
    dialect = DIALECTS.get(method.lower()) if isinstance(method, str) else None
    if dialect is None or not (constraints or (bounds is not None and dialect is not COBYQA)):
        return None
    return Request(
        dialect, fun, x0, args, jac, hess, hessp, bounds, constraints, tol, callback,
        dict(options or {}),
    )  # fmt: skip


def _read_fmin_slsqp(
    func: Any, x0: Any, eqcons: Any = (), f_eqcons: Any = None, ieqcons: Any = (),
    f_ieqcons: Any = None, bounds: Any = (), fprime: Any = None, fprime_eqcons: Any = None,
    fprime_ieqcons: Any = None, args: Any = (), iter: Any = None, acc: Any = None, iprint: Any = 1,
    disp: Any = None, full_output: Any = 0, epsilon: Any = None, callback: Any = None,
) -> Request:  # fmt: skip
    constraints = [
        {"type": kind, "fun": fun, "jac": jac, "args": args}
        for kind, singles, vector, slopes in (
            ("eq", eqcons, f_eqcons, fprime_eqcons),
            ("ineq", ieqcons, f_ieqcons, fprime_ieqcons),
        )
        for fun, jac in [*((single, None) for single in singles), (vector, slopes)]
        if fun
    ]
    iprint = iprint if disp is None else disp
    return Request(
        SLSQP, func, np.ravel(x0), tuple(args), fprime, constraints=constraints, callback=callback,
        bounds=bounds if bounds is not None and len(bounds) else None,
        options={"maxiter": iter, "ftol": acc, "iprint": iprint, "disp": True, "eps": epsilon},
    )  # fmt: skip


def _ask_fmin_slsqp(original: Callable[..., Any], given: Given) -> OptimizeResult:
    returned = original(**{**given.arguments, "full_output": True})
    result = OptimizeResult(zip(FULL_OUTPUT, returned, strict=True))
    return OptimizeResult(result, success=result.status == 0)


def _answer_fmin_slsqp(result: OptimizeResult, given: Given) -> Any:
    is_full = given.arguments.get("full_output")
    return tuple(result[name] for name in FULL_OUTPUT) if is_full else result.x


def _read_fmin_cobyla(
    func: Any, x0: Any, cons: Any, args: Any = (), consargs: Any = None, rhobeg: Any = None,
    rhoend: Any = None, maxfun: Any = None, disp: Any = None, catol: Any = None, *,
    callback: Any = None,
) -> Request:  # fmt: skip
    constraints = [
        {"type": "ineq", "fun": fun, "args": args if consargs is None else consargs}
        for fun in listed(cons)
    ]
    options = {"tol": rhoend, "maxiter": maxfun, "disp": disp, "catol": catol}
    return Request(
        COBYLA, func, x0, tuple(args), constraints=constraints, callback=callback, options=options
    )


def _ask_minimize(original: Callable[..., Any], given: Given) -> OptimizeResult:
    return original(*given.args, **given.kwargs)


def _ask_fmin_cobyla(original: Callable[..., Any], given: Given) -> OptimizeResult:
    """It reports no failure, so its caller takes every answer for a success."""
    return OptimizeResult(x=original(*given.args, **given.kwargs), success=True)


ENTRIES = {
    "minimize": Entry(_read_minimize, _ask_minimize, lambda result, _: result),
    "fmin_slsqp": Entry(_read_fmin_slsqp, _ask_fmin_slsqp, _answer_fmin_slsqp),
    "fmin_cobyla": Entry(_read_fmin_cobyla, _ask_fmin_cobyla, lambda result, _: result.x),
}
