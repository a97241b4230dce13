"""Record one call of a function, or say where and why that cannot be done."""

import traceback
from collections.abc import Callable
from types import FrameType, FunctionType
from typing import Any

import numpy as np

from ..._types import Array, Indices
from ..._workers import recorded_warnings
from .array import Traced, lift
from .strays import replace_strays
from .surroundings import LIBRARIES, Surroundings
from .tape import CURRENT, Tape, Untraceable

CONVERSION = "a conversion to a plain"


def record(fun: Callable[..., Any], args: tuple[Any, ...], x: Array, deadline: float) -> Tape:
    """Return the tape of ``fun(x, *args)``, or raise `Untraceable` with its `place`."""
    try:
        return _recorded(fun, args, x, deadline, traces_buffers=False)
    except Untraceable as error:
        if not error.operation.startswith(CONVERSION):
            raise
    # It may write into an array that it keeps. Tracing all of those is slower, so it comes second.
    return _recorded(fun, args, x, deadline, traces_buffers=True)


def definition_of(fun: Any) -> str:
    """Return where a function begins, as ``"file:line"``; nothing if it is not Python."""
    for name in "fun", "func", "__func__", "f":
        fun = getattr(fun, name, fun)
    code = getattr(fun, "__code__", None) or getattr(type(fun).__call__, "__code__", None)
    return "" if code is None else f"{code.co_filename}:{code.co_firstlineno}"


def _recorded(
    fun: Any, args: tuple[Any, ...], x: Array, deadline: float, traces_buffers: bool
) -> Tape:
    tape, copied = Tape(x.ravel(), deadline), Surroundings(traces_buffers)
    token = CURRENT.set(tape)
    try:
        with np.errstate(all="ignore"), recorded_warnings():
            tape.outputs = _outputs(
                copied(fun)(Traced(np.arange(x.size).reshape(x.shape)), *copied(args))
            )
        if tape.failure is not None:  # the function caught it with a bare `except`
            raise tape.failure
        return tape
    except (Untraceable, Exception) as error:
        reason = _located(error, fun)
    finally:
        CURRENT.reset(token)
        tape.failure = None  # whose traceback holds stand-ins
        replace_strays(tape, copied.close())
    raise reason


def _outputs(returned: Any) -> Indices:
    if (array := lift(returned)).is_truth:
        raise Untraceable("a comparison as its value", "Return the margin instead.")
    return array.at.flatten()


def _called_name(frame: FrameType) -> str:
    """Return the name by which a library's function was called, even through a decorator."""
    code, names = frame.f_code, frame.f_locals
    for each in map(names.get, code.co_freevars):
        if isinstance(each, FunctionType):
            return each.__name__
    if code.co_name.startswith("__") and "self" in names:
        return type(names["self"]).__name__
    return code.co_name


def _located(error: BaseException, fun: Any) -> Untraceable:
    """Name the user's last line, and any library function that was called from it."""
    frames = list(traceback.walk_tb(error.__traceback__))
    packages = [str(frame.f_globals.get("__name__")).partition(".")[0] for frame, _ in frames]
    last = max((k for k, name in enumerate(packages) if name not in LIBRARIES), default=None)
    cause = error if isinstance(error, Untraceable) else error.__cause__ or error.__context__
    if isinstance(cause, Untraceable):
        found = Untraceable(cause.operation, cause.advice)
    else:
        line = (str(error).splitlines() or [""])[0]
        operation = f"code that raised {type(error).__name__} ({line})"
        found = Untraceable(operation, "Write it in plain NumPy, or give `jac`.")
    if last is None:
        found.place = definition_of(fun)
        return found
    found.place = f"{frames[last][0].f_code.co_filename}:{frames[last][1]}"
    is_vague = not isinstance(cause, Untraceable) or cause.operation.startswith(CONVERSION)
    if is_vague and packages[last + 1 : last + 2] in (["scipy"], ["pandas"], ["numpy"]):
        found.operation = f"`{_called_name(frames[last + 1][0])}` of {packages[last + 1]}"
        found.advice = "Write that part in plain NumPy, or give `jac`."
    return found
