"""Import an optional dependency when it is first needed."""

import importlib
from typing import Any


def import_extra(module: str, extra: str, needed_by: str) -> Any:
    """Return the module, or raise an ImportError that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        by_extra = f'`pip install ".[{extra}]"` in a clone of scipy-penalty, or ' if extra else ""
        raise ImportError(
            f"{needed_by} needs {package}. Run {by_extra}`pip install {package}`."
        ) from error
