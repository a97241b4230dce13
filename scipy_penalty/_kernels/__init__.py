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

IS_COMPILED = kernels is not reference  # the first manuals told users to import this


def has_compiled_kernels() -> bool:
    """Return whether the optional compiled kernels are in use, rather than their NumPy twins.

    Returns
    -------
    bool
        False if the package was installed without a C compiler, or if the environment variable
        ``SCIPY_PENALTY_KERNELS`` is ``numpy``. Only the speed on small problems differs.

    Examples
    --------
    >>> from scipy_penalty import has_compiled_kernels
    >>> has_compiled_kernels() in (True, False)
    True
    """
    return IS_COMPILED
