"""Python runs this as it starts, in each child of a program under ``python -m scipy_penalty``.

It may be any Python, so the code is plain. Only one from the program's own environment is patched.
"""

import json
import os
import sys


def _join_the_launch(folder: str) -> None:
    import importlib.util

    settings = json.loads(os.environ.get("SCIPY_PENALTY_LAUNCH", "{}"))
    if settings.get("prefix") != sys.prefix:
        return
    # The launcher may have found the package in a folder that is not on this process's path.
    file = os.path.join(os.path.dirname(os.path.dirname(folder)), "__init__.py")
    spec = importlib.util.spec_from_file_location("scipy_penalty", file)
    if spec is not None and spec.loader is not None and spec.name not in sys.modules:
        sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[spec.name])
    importlib.import_module("scipy_penalty._launch.family").join(settings)


def _run_the_one_that_this_hides() -> None:
    own = sys.modules.pop(__name__)
    try:
        __import__(__name__)
    except ImportError as error:
        if error.name != __name__:
            raise
    finally:
        sys.modules.setdefault(__name__, own)


if __name__ == "sitecustomize":
    _folder = os.path.dirname(os.path.abspath(__file__))
    sys.path[:] = [entry for entry in sys.path if os.path.abspath(entry) != _folder]
    _join_the_launch(_folder)
    _run_the_one_that_this_hides()
