"""Let an object hand its methods to parts that it owns, and still be freed at once."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any


def weakly(method: Any, *args: Any) -> Callable[..., Any]:
    """Return ``partial(method, *args)``, which does not keep the method's object alive."""
    return partial(method.__func__, weakref.proxy(method.__self__), *args)
