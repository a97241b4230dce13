"""`patch_scipy`: put stand-ins in place of SciPy's functions, and send each call on its way."""

import functools
import os
import sys
import threading
from collections.abc import Callable
from contextvars import ContextVar
from types import FrameType
from typing import Any, Self

import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from .audit import audit
from .bindings import rebind
from .entries import ENTRIES, Entry
from .imitation import Imitation
from .records import Finding, Record, report
from .request import Request

OUR_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
SCIPY_FOLDER = os.path.dirname(scipy.__file__) + os.sep
OPTIMIZE_FOLDER = os.path.dirname(scipy.optimize.__file__) + os.sep

_LOCK = threading.RLock()
_PATCHES: list["Patch"] = []  # those in force; the last one gets the calls
_SWAPS: list[tuple[Any, Any]] = []  # each of SciPy's functions with its stand-in, while any is
_IS_AUDITING = ContextVar("is_auditing", default=False)


class Patch:
    """What `patch_scipy` returns. It prints as a report by call site, and is a context manager.

    Attributes
    ----------
    calls : list
        A record of each constrained call. Its `where` is ``"file:line"``, and its `ok` says
        whether the answer is a success that stands; None if the audit did not check it.

    Examples
    --------
    >>> from scipy_penalty import patch_scipy
    >>> patch = patch_scipy()
    >>> patch.undo()
    >>> patch
    scipy_penalty took over 0 constrained calls.
    """

    def __init__(self, is_audit: bool) -> None:
        self.calls: list[Record] = []
        self._is_audit = is_audit

    def undo(self) -> None:
        """End this patch. With the last one, every module gets SciPy's functions back."""
        with _LOCK:
            if self in _PATCHES:
                _PATCHES.remove(self)
            if not _PATCHES:
                rebind((stand_in, original) for original, stand_in in _SWAPS)
                _SWAPS.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()

    def __repr__(self) -> str:
        return report(self.calls, self._is_audit)

    def _serve(self, request: Request, where: str, ask: Callable[[], Any]) -> OptimizeResult:
        self.calls.append(record := Record(where, request.dialect.name))
        if not self._is_audit:
            result = Imitation(request).result()
            record.finding = Finding.SOLVED if result.success else Finding.FAILED
            record.fun, record.maxcv = result.fun, result.maxcv
            record.remark = "" if result.success else result.message
            return result
        result = ask()
        token = _IS_AUDITING.set(True)  # a model that calls SciPy itself must answer as before
        try:
            audit(request, result, record)
        finally:
            _IS_AUDITING.reset(token)
        return result


def patch_scipy(audit: bool = False) -> Patch:
    """Take over the constrained calls that any code makes to SciPy, or audit their answers.

    It acts at once, in every thread, and reaches modules that have already imported the functions.
    It covers `scipy.optimize.minimize` with constraints and SLSQP, trust-constr, COBYLA, COBYQA or
    no method; the first three of those with bounds alone; `fmin_slsqp`; and `fmin_cobyla`. The
    caller gets the status codes, fields and callbacks of the method that it named.

    Parameters
    ----------
    audit : bool, optional
        Leave the solving to SciPy, and check each of its answers instead.

    Returns
    -------
    Patch
        Has `calls` and ``undo()``, and prints as a report. As a context manager it undoes itself.
        Patches may nest, and the latest one gets the calls.

    Examples
    --------
    SLSQP stops at once on a tiny objective, and calls that a success.

    >>> import scipy.optimize
    >>> from scipy_penalty import patch_scipy
    >>> def program():
    ...     line = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}
    ...     return scipy.optimize.minimize(lambda x: 1e-9 * x @ x, [2, 0], constraints=line)
    >>> with patch_scipy(audit=True) as patch:
    ...     program().x.round(4), patch.calls[0].ok
    (array([2., 0.]), False)
    >>> with patch_scipy():
    ...     program().x.round(4)
    array([1., 1.])
    """
    if not isinstance(audit, bool | np.bool_):
        raise TypeError(f"`audit` must be True or False, got {audit!r}.")
    with _LOCK:
        if not _PATCHES:
            originals = {entry: getattr(scipy.optimize, entry.name) for entry in ENTRIES}
            _SWAPS.extend((fun, _stand_in(entry, fun)) for entry, fun in originals.items())
        rebind(_SWAPS)
        _PATCHES.append(patch := Patch(bool(audit)))
    return patch


def _stand_in(entry: Entry, original: Callable[..., Any]) -> Callable[..., Any]:
    """Return the replacement for a function. It may outlive every patch, and then only relays."""

    @functools.wraps(original)
    def stand_in(*args: Any, **keywords: Any) -> Any:
        caller, patches = sys._getframe().f_back, _PATCHES[-1:]
        if not patches or _IS_AUDITING.get() or _wants_scipy_itself(caller):
            return original(*args, **keywords)
        try:
            given = entry.signature.bind(*args, **keywords)
        except TypeError:
            given = None  # SciPy says what is wrong, or knows an argument that we do not
        if given is None:
            return original(*args, **keywords)
        if (request := entry.request(given)) is None:
            return original(*given.args, **given.kwargs)
        ask = functools.partial(entry.ask, original, given)
        return entry.answer(patches[0]._serve(request, _site(caller), ask), given)

    stand_in.__module__ = scipy.optimize.__name__  # where pickle will find it
    return stand_in


def _wants_scipy_itself(caller: FrameType | None) -> bool:
    """Return whether a call comes from this package, or from the insides of a solver of SciPy's."""
    file = "" if caller is None else caller.f_code.co_filename
    return file.startswith((OUR_FOLDER, SCIPY_FOLDER)) and not file.startswith(OPTIMIZE_FOLDER)


def _site(frame: FrameType | None) -> str:
    """Return the nearest line outside SciPy, whose `basinhopping` makes calls for its caller."""
    while frame is not None and frame.f_code.co_filename.startswith(SCIPY_FOLDER):
        frame = frame.f_back
    return "<unknown>:0" if frame is None else f"{frame.f_code.co_filename}:{frame.f_lineno}"
