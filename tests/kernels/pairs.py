"""Run a compiled kernel beside its reference."""

import os

import numpy as np
import pytest

from scipy_penalty._kernels import reference
from scipy_penalty._kernels.compiled import load

try:
    compiled = load()
except ImportError:
    if os.environ.get("SCIPY_PENALTY_KERNELS") == "compiled":
        raise
    pytest.skip("`pip install -e .` builds the kernels", allow_module_level=True)

BOTH = reference, compiled


def strided(value):
    """Return the same array, or tuple of arrays, in memory that is not contiguous."""
    if isinstance(value, tuple):
        return tuple(map(strided, value))
    if not isinstance(value, np.ndarray):
        return value
    return np.stack([value, np.full_like(value, np.nan)], axis=-1)[..., 0]


def spoilt(rng, array):
    """Return a copy with one entry that is NaN or infinite."""
    array = array.copy()
    if array.size:
        array.flat[rng.integers(array.size)] = rng.choice([np.nan, np.inf, -np.inf])
    return array


def assert_alike(found, expected, tolerance=1e-9):
    if isinstance(expected, tuple):
        for one, other in zip(found, expected, strict=True):
            assert_alike(one, other, tolerance)
    elif expected is None:
        assert found is None
    else:
        assert np.shape(found) == np.shape(expected)
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def agree(functions, *arguments, tolerance=1e-9):
    """Call the reference, and the compiled function on scattered copies. Return the answer."""
    with np.errstate(all="ignore"):
        expected = functions[0](*arguments)
        assert_alike(functions[1](*strided(arguments)), expected, tolerance)
    return expected


def named(name, owners=BOTH):
    return [getattr(owner, name) for owner in owners]
