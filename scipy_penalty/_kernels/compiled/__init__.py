"""The kernels in Cython. Installing the package builds `kernels.pyx` if there is a C compiler."""

import importlib
import zlib
from pathlib import Path
from types import ModuleType


def digest() -> int:
    """Return a checksum of the sources, or 0 in a wheel, which has none."""
    sources = sorted(Path(__file__).parent.glob("*.p[xy][ix]"))
    return zlib.crc32(b"".join(source.read_bytes() for source in sources))


def load() -> ModuleType:
    """Return the extension. Raise ImportError if it is missing, or out of date in a clone."""
    try:
        kernels = importlib.import_module(".kernels", __package__)
    except (AttributeError, TypeError, ValueError) as error:
        raise ImportError("The kernels were built from or for another version.") from error
    if digest() not in (0, getattr(kernels, "DIGEST", None)):
        raise ImportError("The kernels have changed since they were built.")
    return kernels
