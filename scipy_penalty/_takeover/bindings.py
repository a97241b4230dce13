"""Swap functions in every module that has imported them."""

import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any

LEFT_ALONE = "scipy", "scipy_penalty"  # but for the public module, and the homes of these three
GLOBAL_SOLVERS = "shgo", "dual_annealing", "differential_evolution"


def rebind(swaps: Iterable[tuple[Any, Any]]) -> None:
    """Point each module's names for the first of a pair at the second, whatever those names are."""
    replacements = {id(old): new for old, new in swaps}
    optimize = sys.modules["scipy.optimize"]
    reached = {optimize.__name__, *(getattr(optimize, name).__module__ for name in GLOBAL_SOLVERS)}
    for name, module in sys.modules.copy().items():
        if name.partition(".")[0] in LEFT_ALONE and name not in reached:
            continue
        if issubclass(type(module), ModuleType):
            names = object.__getattribute__(module, "__dict__")  # `vars` would load a lazy module
            for key, value in names.copy().items():
                if id(value) in replacements:
                    names[key] = replacements[id(value)]
