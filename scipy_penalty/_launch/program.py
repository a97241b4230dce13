"""Run a script or a module as the interpreter itself would.

Unlike `runpy`, this leaves the program as ``__main__`` for its threads and exit handlers.
"""

import builtins
import importlib.util
import io
import os
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import CodeType, ModuleType, TracebackType
from typing import Any

# A traceback leaves out the frames of these modules.
LAUNCHERS = {"runpy", "importlib.util", __name__, "scipy_penalty.__main__"}


def run_script(name: str, arguments: list[str]) -> None:
    """Run a file, or a folder or zip file with a ``__main__.py``."""
    sys.argv[:], path = [name, *arguments], os.path.abspath(name)
    if not sys.flags.safe_path:
        del sys.path[0]  # the working folder, which `python -m` put there
    with _own_traceback():
        if (importer := pkgutil.get_importer(path)) is not None:
            sys.path.insert(0, path)
            _run_spec(importer.find_spec("__main__"), f"can't find '__main__' module in {path!r}")
            return
        if not sys.flags.safe_path:
            sys.path.insert(0, os.path.dirname(os.path.realpath(name)))
        main = ModuleType("__main__")
        loader = SourceFileLoader("__main__", path)
        vars(main).update(__file__=path, __cached__=None, __loader__=loader)
        with io.open_code(path) as source:
            code = compile(source.read(), path, "exec", dont_inherit=True)
        _execute(code, main)


def run_module(name: str, arguments: list[str]) -> None:
    """Run a module, or a package's ``__main__``."""
    sys.argv[:] = ["-m", *arguments]
    with _own_traceback():
        spec = importlib.util.find_spec(name)
        if spec is not None and spec.submodule_search_locations is not None:
            spec = importlib.util.find_spec(name := f"{name}.__main__")
        if spec is not None and spec.origin is not None:
            sys.argv[0] = spec.origin
        _run_spec(spec, f"No module named {name}")


def _run_spec(spec: ModuleSpec | None, complaint: str) -> None:
    loader: Any = spec and spec.loader
    if spec is None or loader is None or (code := loader.get_code(spec.name)) is None:
        sys.exit(f"{sys.executable}: {complaint}")
    main = importlib.util.module_from_spec(spec)
    main.__name__ = "__main__"
    _execute(code, main)


def _execute(code: CodeType, main: ModuleType) -> None:
    sys.modules["__main__"], vars(main)["__builtins__"] = main, builtins
    exec(code, vars(main))


@contextmanager
def _own_traceback() -> Iterator[None]:
    """Let an exception end the process as usual, but show it from the program's first frame."""
    try:
        yield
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
