"""Read the stack: who made a call, and whose code raised an exception."""

import functools
import os
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from types import FrameType

SOLVERS = "scipy", "scipy_penalty"
PACKAGE_FOLDERS = {"site-packages", "dist-packages"}


def wants_scipy_itself(caller: FrameType | None) -> bool:
    """Return whether a call comes from this package, or from the insides of a solver of SciPy's."""
    if caller is None or _package(caller) not in SOLVERS:
        return False
    return not caller.f_globals["__name__"].startswith("scipy.optimize.")


def call_sites(caller: FrameType | None) -> tuple[str, str]:
    """Return the nearest line outside SciPy, and the user's own line that led to it, if another.

    That is the nearest one in another package that is not an installed library.
    """
    frames = (frame for frame in _outwards(caller) if _package(frame) not in SOLVERS)
    if (site := next(frames, None)) is None:
        return "<unknown>:0", ""
    others = (frame for frame in frames if _package(frame) != _package(site))
    own = next((frame for frame in others if not _is_installed(frame.f_code.co_filename)), None)
    return _line(site), "" if own is None else _line(own)


def is_raised_by_us(error: BaseException) -> bool:
    """Return whether an exception has come through none of the caller's own functions."""
    return all(
        _package(frame) in (*SOLVERS, "numpy", *sys.stdlib_module_names)
        for frame, _ in traceback.walk_tb(error.__traceback__)
    )


def _outwards(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _package(frame: FrameType) -> str:
    if frame.f_code.co_filename.startswith("<doctest "):  # which borrows its module's names
        return "__main__"
    name = getattr(frame.f_globals.get("__spec__"), "name", frame.f_globals.get("__name__"))
    return str(name).partition(".")[0]


def _line(frame: FrameType) -> str:
    file = frame.f_code.co_filename
    if file == "<dynamic-code>":  # what cloudpickle calls a function that it has sent by value
        file = frame.f_globals.get("__file__", file)
    return f"{file}:{frame.f_lineno}"


@functools.cache
def _is_installed(file: str) -> bool:
    folders = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "scripts"))
    is_in_package = not PACKAGE_FOLDERS.isdisjoint(file.split(os.sep))
    return is_in_package or file.startswith(("<frozen ", "<string>", *folders))
