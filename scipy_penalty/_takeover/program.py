"""Run a script or a module as the interpreter itself would."""

import builtins
import io
import os
import pkgutil
import runpy
import sys
from collections.abc import Callable
from importlib.machinery import SourceFileLoader
from types import ModuleType, TracebackType
from typing import Any

LAUNCHERS = {"runpy", __name__, "scipy_penalty.__main__"}  # whose frames a traceback leaves out


def run_script(name: str, arguments: list[str]) -> None:
    """Run a file, or a folder or zip file with a ``__main__.py``."""
    sys.argv[:] = [name, *arguments]
    if not sys.flags.safe_path:
        del sys.path[0]  # the working folder, which `python -m` put there
    if pkgutil.get_importer(name) is not None:
        _with_own_traceback(lambda: runpy.run_path(name, run_name="__main__"))
        return
    if not sys.flags.safe_path:
        sys.path.insert(0, os.path.dirname(os.path.realpath(name)))
    _with_own_traceback(lambda: _execute(os.path.abspath(name)))


def run_module(name: str, arguments: list[str]) -> None:
    """Run a module, or a package's ``__main__``."""
    sys.argv[:] = ["-m", *arguments]
    _with_own_traceback(lambda: runpy.run_module(name, run_name="__main__", alter_sys=True))


def _execute(file: str) -> None:
    """Unlike `runpy`, keep the script as ``__main__`` for its threads and exit handlers."""
    main = sys.modules["__main__"] = ModuleType("__main__")
    loader = SourceFileLoader("__main__", file)
    vars(main).update(__file__=file, __cached__=None, __loader__=loader, __builtins__=builtins)
    with io.open_code(file) as source:
        code = compile(source.read(), file, "exec", dont_inherit=True)
    exec(code, vars(main))


def _with_own_traceback(run: Callable[[], Any]) -> None:
    """Let an exception end the process as usual, but show it from the program's first frame."""
    try:
        run()
    except BaseException:
        shown = sys.excepthook  # the program may have set its own

        def hook(kind: Any, error: BaseException, frames: TracebackType | None) -> None:
            while frames is not None and _is_launcher(frames.tb_frame.f_globals):
                frames = frames.tb_next
            shown(kind, error.with_traceback(frames), frames)

        sys.excepthook = hook
        raise


def _is_launcher(names: dict[str, Any]) -> bool:
    return getattr(names.get("__spec__"), "name", None) in LAUNCHERS
