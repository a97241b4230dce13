"""The inner steps that call no user code: compiled if that was possible, and else in NumPy.

`reference/` says what each kernel does. A file in `compiled/` follows the one of the same name.
"""

import os
from typing import TYPE_CHECKING

from . import reference

if TYPE_CHECKING or os.environ.get("SCIPY_PENALTY_KERNELS") == "numpy":
    from . import reference as kernels
else:
    try:
        from .compiled import kernels
    except (ImportError, TypeError, ValueError):  # not built, or built for another NumPy or SciPy
        kernels = reference

IS_COMPILED = kernels is not reference
