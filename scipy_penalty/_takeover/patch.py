"""`patch_scipy`: put stand-ins in place of SciPy's functions.

The launcher imports this before the program has run, so NumPy and the solver are imported late.
"""

import functools
import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

from .._extras import import_extra
from .bindings import rebind
from .records import Record, report
from .sites import wants_scipy_itself

MODULE = "scipy.optimize"
FUNCTIONS = "minimize", "fmin_slsqp", "fmin_cobyla"

_LOCK = threading.RLock()
_PATCHES: list["Patch"] = []  # those in force; the last one gets the calls
_SWAPS: list[tuple[Any, Any]] = []  # each of SciPy's functions with its stand-in, while any is


class Patch:
    """What `patch_scipy` returns. It prints as a report by call site, and is a context manager.

    Attributes
    ----------
    calls : list
        A record of each constrained call. Its `where` is ``"file:line"``, and its `origin` is the
        line of your own code that led there, or empty. Its `ok` says whether the answer is a
        success that stands; None if that was not checked.

    Examples
    --------
    >>> from scipy_penalty import patch_scipy
    >>> patch = patch_scipy()
    >>> patch.undo()
    >>> patch
    scipy_penalty took over 0 constrained calls.
    """

    def __init__(self, is_audit: bool, traces: bool = False) -> None:
        self.calls: list[Record] = []
        self._is_audit, self._traces = is_audit, traces
        self._warned: set[str] = set()  # the sites whose calls have been left to SciPy

    def _apply(self) -> None:
        module = sys.modules[MODULE]
        with _LOCK:
            if not _PATCHES:
                originals = {name: getattr(module, name) for name in FUNCTIONS}
                _SWAPS.extend((fun, _stand_in(name, fun)) for name, fun in originals.items())
            rebind(_SWAPS)
            _PATCHES.append(self)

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

    @contextmanager
    def _recording(self, record: Record) -> Iterator[Record]:
        """Keep the record of a call, which the block fills in."""
        self.calls.append(record)
        yield record


def patch_scipy(audit: bool = False, trace: bool = False) -> Patch:
    """Take over the constrained calls that any code makes to SciPy, or audit their answers.

    It acts at once, in every thread, and reaches modules that have already imported the functions.
    It covers `scipy.optimize.minimize` with constraints and SLSQP, trust-constr, COBYLA, COBYQA or
    no method; the first three of those with bounds alone; `fmin_slsqp`; and `fmin_cobyla`. The
    caller gets the status codes, fields and callbacks of the method that it named. A call that we
    cannot read is left to SciPy, with a warning.

    Parameters
    ----------
    audit : bool, optional
        Leave the solving to SciPy, and check each of its answers instead.
    trace : bool, optional
        Solve each call with the option `trace`, for exact derivatives. Not with `audit`.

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
    import numpy as np

    for name, flag in ("audit", audit), ("trace", trace):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"`{name}` must be True or False, got {flag!r}.")
    if audit and trace:
        raise ValueError("`trace` cannot be used with `audit`, which leaves the solving to SciPy.")
    if trace:
        import_extra("casadi", "trace", "`trace`")
    importlib.import_module(MODULE)
    patch = Patch(bool(audit), bool(trace))
    patch._apply()
    return patch


def _stand_in(name: str, original: Callable[..., Any]) -> Callable[..., Any]:
    """Return the replacement for a function. It may outlive every patch, and then only relays."""

    @functools.wraps(original)
    def stand_in(*args: Any, **keywords: Any) -> Any:
        caller, patches = sys._getframe().f_back, _PATCHES[-1:]
        if not patches or wants_scipy_itself(caller):
            return original(*args, **keywords)
        from .serving import serve

        return serve(patches[0], name, original, args, keywords, caller)

    stand_in.__module__ = MODULE  # where pickle will find it
    return stand_in
