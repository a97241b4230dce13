"""The inner steps that call no user code: compiled if that was possible, and else in NumPy.

`reference/` says what each kernel does. A file in `compiled/` follows the one of the same name.
"""

import os
from typing import TYPE_CHECKING

from . import compiled, reference

if TYPE_CHECKING or os.environ.get("SCIPY_PENALTY_KERNELS") == "numpy":
    from . import reference as kernels
else:
    try:
        kernels = compiled.load()
    except ImportError:
        kernels = reference

IS_COMPILED = kernels is not reference
