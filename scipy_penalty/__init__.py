"""Penalty, augmented Lagrangian and barrier methods behind SciPy's `minimize` interface."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._analysis import Analysis, analyze
    from ._blocks import Block, BlockSum
    from ._curves import Fit, fit
    from ._fitting import curve_fit, least_squares
    from ._kernels import has_compiled_kernels
    from ._minimize import auglag, auto, barrier, hyperbolic, minimize
    from ._semi_infinite import SemiInfiniteConstraint
    from ._takeover import patch_scipy
    from ._tools import check_kkt, compare

__all__ = [
    "Analysis",
    "Block",
    "BlockSum",
    "Fit",
    "SemiInfiniteConstraint",
    "analyze",
    "auglag",
    "auto",
    "barrier",
    "check_kkt",
    "compare",
    "curve_fit",
    "fit",
    "has_compiled_kernels",
    "hyperbolic",
    "least_squares",
    "minimize",
    "patch_scipy",
]

# Each name is imported at its first use. So `python -m scipy_penalty` loads no NumPy before the
# program that it runs has had the chance to set the number of threads.
_HOMES = {
    "._analysis": ("Analysis", "analyze"),
    "._blocks": ("Block", "BlockSum"),
    "._curves": ("Fit", "fit"),
    "._fitting": ("curve_fit", "least_squares"),
    "._kernels": ("has_compiled_kernels",),
    "._minimize": ("auglag", "auto", "barrier", "hyperbolic", "minimize"),
    "._semi_infinite": ("SemiInfiniteConstraint",),
    "._takeover": ("patch_scipy",),
    "._tools": ("check_kkt", "compare"),
}

if not TYPE_CHECKING:  # a type checker would otherwise accept any misspelt name

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                found = globals()[name] = getattr(importlib.import_module(home, __name__), name)
                return found
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
