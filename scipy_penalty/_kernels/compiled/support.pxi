# Checked access to arrays, and BLAS for matrices that are stored by rows.
#
# Taking a typed memoryview costs more than most kernels do. So an argument passes through `vector`
# or `matrix`, which check its shape and copy it if it is not contiguous float64, and only then is
# it read through `at`.

cdef enum:
    ANY = -1  # in place of a length
    WORKSPACE = 32  # for LAPACK, in columns; with less it does not use blocks


cdef inline double* at(array) noexcept:
    return <double*> cnp.PyArray_DATA(<cnp.ndarray> array)


cdef inline int* ints_at(array) noexcept:
    return <int*> cnp.PyArray_DATA(<cnp.ndarray> array)


cdef inline int length(array) noexcept:
    return <int> cnp.PyArray_DIM(<cnp.ndarray> array, 0)


cdef inline object plain(given):
    """Return an array of float64 that is stored by rows."""
    if (
        cnp.PyArray_CheckExact(given)
        and cnp.PyArray_TYPE(<cnp.ndarray> given) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray> given)
    ):
        return given
    return cnp.PyArray_FROMANY(
        given, cnp.NPY_DOUBLE, 0, 0, cnp.NPY_ARRAY_IN_ARRAY | cnp.NPY_ARRAY_ENSUREARRAY
    )


cdef inline bint fits(cnp.ndarray array, int axis, int wanted) noexcept:
    cdef cnp.npy_intp found = cnp.PyArray_DIM(array, axis)
    return found < INT_MAX // 4 if wanted == ANY else found == wanted


cdef object vector(given, int size=ANY):
    cdef cnp.ndarray array = <cnp.ndarray> plain(given)
    if cnp.PyArray_NDIM(array) != 1 or not fits(array, 0, size):
        wanted = "" if size == ANY else f" of length {size}"
        raise ValueError(f"Expected a vector{wanted}, got shape {np.shape(array)}.")
    return array


cdef object matrix(given, int rows, int columns):
    cdef cnp.ndarray array = <cnp.ndarray> plain(given)
    if cnp.PyArray_NDIM(array) != 2 or not (fits(array, 0, rows) and fits(array, 1, columns)):
        raise ValueError(f"Expected shape {(rows, columns)}, got {np.shape(array)}.")
    return array


cdef inline int check(bint holds, str expected) except -1:
    if not holds:
        raise ValueError(f"Expected {expected}.")
    return 0


cdef inline object zeros(cnp.npy_intp size):
    return cnp.PyArray_ZEROS(1, &size, cnp.NPY_DOUBLE, 0)


cdef inline object empty(cnp.npy_intp size):
    return cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)


cdef inline object integers(cnp.npy_intp size):
    return cnp.PyArray_ZEROS(1, &size, cnp.NPY_INT, 0)


cdef inline object zero_matrix(cnp.npy_intp rows, cnp.npy_intp columns):
    cdef cnp.npy_intp[2] shape = [rows, columns]
    return cnp.PyArray_ZEROS(2, shape, cnp.NPY_DOUBLE, 0)


cdef inline void copy(double* target, double* source, Py_ssize_t size) noexcept:
    memcpy(target, source, size * sizeof(double))


cdef object copied(double* source, Py_ssize_t size):
    array = empty(size)
    copy(at(array), source, size)
    return array


cdef int listed(int* found, int count, double* limits, int start, int stop, bint finite) noexcept:
    """Append the places in a range whose limits are finite, or are not. Return the new count."""
    cdef int i
    for i in range(start, stop):
        if (isfinite(limits[i]) != 0) == finite:
            found[count] = i
            count += 1
    return count


# As np.maximum and np.minimum: NaN in either gives NaN.
cdef inline double higher(double a, double b) noexcept:
    return a if a >= b or isnan(a) else b


cdef inline double lesser(double a, double b) noexcept:
    return a if a <= b or isnan(a) else b


cdef double inner(double* left, double* right, int size) noexcept:
    cdef int one = 1
    return blas.ddot(&size, left, &one, right, &one)


cdef double peak(double* entries, Py_ssize_t size) noexcept:
    """Return the largest magnitude."""
    cdef double most = 0, total = 0  # the sum is NaN just when an entry is
    cdef Py_ssize_t i
    for i in range(size):
        most = max(most, fabs(entries[i]))
        total += fabs(entries[i])
    return NAN if isnan(total) else most


cdef void add_product(double* y, double factor, double* A, int m, int n, double* x) noexcept:
    """y += factor * A @ x, for A of m by n."""
    cdef int one = 1
    cdef double keep = 1
    if m and n:
        blas.dgemv("T", &n, &m, &factor, A, &n, x, &one, &keep, y, &one)


cdef void add_combination(double* y, double factor, double* A, int m, int n, double* x) noexcept:
    """y += factor * x @ A, for A of m by n."""
    cdef int one = 1
    cdef double keep = 1
    if m and n:
        blas.dgemv("N", &n, &m, &factor, A, &n, x, &one, &keep, y, &one)


cdef void add_gram(double* B, double factor, double* A, int m, int n) noexcept:
    """B += factor * A.T @ A, for A of m by n."""
    cdef int one = 1
    cdef double keep = 1
    if m == 1 and n:
        blas.dger(&n, &n, &factor, A, &one, A, &one, B, &n)
    elif m and n:
        blas.dgemm("N", "T", &n, &n, &m, &factor, A, &n, A, &n, &keep, B, &n)


cdef object cholesky(double* B, int n, double shift):
    """Return the lower factor of B + shift * I, stored by columns; None if it is not definite."""
    cdef int failed = 0
    cdef Py_ssize_t i
    factor = copied(B, <Py_ssize_t> n * n)
    for i in range(n):
        at(factor)[i * n + i] += shift
    if n:
        lapack.dpotrf("L", &n, at(factor), &n, &failed)
    return None if failed else factor
