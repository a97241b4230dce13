# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
# cython: binding=False
"""All kernels as one extension, so that they share their helpers and load at once."""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.float cimport PyFloat_Check
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, NAN, fabs, isfinite, isinf, isnan, log, sqrt
from libc.string cimport memcpy
from scipy.linalg cimport cython_blas as blas, cython_lapack as lapack

import numpy as np

from ... import _types
from .. import reference, shifts
from ..reference.least_distance import nonnegative_fit

cdef extern from *:
    const long long SOURCE_DIGEST  # defined by the build

DIGEST = SOURCE_DIGEST
cnp.import_array()

# The constants are read from the reference, so that each is written once.
cdef double TINY = _types.TINY, FIRST_SHIFT = shifts.FIRST_SHIFT, MOST_SHIFT = shifts.MOST_SHIFT
cdef double SHIFT_GROWTH = shifts.SHIFT_GROWTH, SHIFT_DECAY = shifts.SHIFT_DECAY
cdef double LEAST_SHIFT = shifts.LEAST_SHIFT

include "support.pxi"
include "arrays.pxi"
include "merit.pxi"
include "bfgs.pxi"
include "least_distance.pxi"
include "active_set.pxi"
include "dense_kkt.pxi"
include "interior.pxi"
