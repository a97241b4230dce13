def largest(entries):
    entries = vector(entries)
    return peak(at(entries), length(entries))


def greatest(entries):
    cdef double most = 0
    cdef int i
    entries = vector(entries)
    for i in range(length(entries)):
        most = higher(most, at(entries)[i])
    return INFINITY if isnan(most) else most


def dot(left, right):
    left = vector(left)
    right = vector(right, length(left))
    return inner(at(left), at(right), length(left))


def all_finite(given):
    cdef Py_ssize_t i
    entries = plain(given if cnp.PyArray_Check(given) else given.data)
    for i in range(cnp.PyArray_SIZE(<cnp.ndarray> entries)):
        if not isfinite(at(entries)[i]):
            return False
    return True


def filled(Py_ssize_t size, double value):
    cdef Py_ssize_t i
    entries = empty(size)
    for i in range(size):
        at(entries)[i] = value
    return entries


def clipped(entries, lower, upper):
    entries = vector(entries)
    cdef int i, n = length(entries)
    lower, upper, inside = vector(lower, n), vector(upper, n), empty(n)
    for i in range(n):
        at(inside)[i] = lesser(higher(at(entries)[i], at(lower)[i]), at(upper)[i])
    return inside


def outside(entries, lower, upper):
    entries = vector(entries)
    cdef int i, n = length(entries)
    cdef double entry
    lower, upper, found = vector(lower, n), vector(upper, n), empty(n)
    for i in range(n):
        entry = at(entries)[i]
        at(found)[i] = higher(0, higher(at(lower)[i] - entry, entry - at(upper)[i]))
    return found


def room(x, slopes, lower, upper):
    x = vector(x)
    cdef int i, n = length(x)
    slopes, lower, upper, found = vector(slopes, n), vector(lower, n), vector(upper, n), empty(n)
    for i in range(n):
        at(found)[i] = at(x)[i] - at(lower)[i] if at(slopes)[i] > 0 else at(upper)[i] - at(x)[i]
    return found


def predicted(gradient, jacobian, move, bint adds_sizes):
    if not cnp.PyArray_Check(jacobian):
        return reference.predicted(gradient, jacobian, move, adds_sizes)
    move = vector(move)
    cdef Py_ssize_t i, j, n = length(move)
    cdef double* slopes
    cdef double total
    gradient, jacobian = vector(gradient, n), matrix(jacobian, ANY, n)
    changes = empty(1 + length(jacobian))
    for i in range(length(changes)):
        slopes, total = at(jacobian) + (i - 1) * n if i else at(gradient), 0
        for j in range(n):
            total += fabs(slopes[j] * at(move)[j]) if adds_sizes else slopes[j] * at(move)[j]
        at(changes)[i] = total
    return changes


def store(table, Py_ssize_t row, Py_ssize_t start, Py_ssize_t size, given):
    check(matrix(table, ANY, ANY) is table and cnp.PyArray_ISWRITEABLE(table), "a plain table")
    cdef Py_ssize_t width = cnp.PyArray_DIM(<cnp.ndarray> table, 1)
    check(0 <= row < length(table) and 0 <= start <= width and 0 <= size <= width - start, "room")
    if PyFloat_Check(given):
        if size == 1:
            at(table)[row * width + start] = given
        return size == 1
    if not (cnp.PyArray_CheckExact(given) and cnp.PyArray_TYPE(given) == cnp.NPY_DOUBLE):
        return False
    if cnp.PyArray_NDIM(given) != 1 or cnp.PyArray_DIM(given, 0) != size:
        return False
    given = plain(given)
    copy(at(table) + row * width + start, at(given), size)
    return True


def rescaled(entries, rows, columns):
    rows, columns = vector(rows), vector(columns)
    cdef Py_ssize_t i, j, m = length(rows), n = length(columns)
    entries, found = matrix(entries, m, n), zero_matrix(m, n)
    for i in range(m):
        for j in range(n):
            at(found)[i * n + j] = at(entries)[i * n + j] * (at(rows)[i] * at(columns)[j])
    return found


def scaled_rows(values, limits, factors, floor):
    values = vector(values)
    cdef int i, m = length(values)
    cdef double broken, squares = 0
    limits, factors, floor, rows = vector(limits, m), vector(factors, m), vector(floor, m), empty(m)
    for i in range(m):
        at(rows)[i] = (at(values)[i] - at(limits)[i]) * at(factors)[i]
        broken = lesser(at(rows)[i], -at(floor)[i])
        squares += broken * broken
    return rows, sqrt(squares)


def row_maxima(entries, weights):
    weights = vector(weights)
    cdef Py_ssize_t i, j, n = length(weights)
    entries = matrix(entries, ANY, n)
    maxima, row = empty(length(entries)), empty(n)
    for i in range(length(entries)):
        for j in range(n):
            at(row)[j] = at(entries)[i * n + j] * at(weights)[j]
        at(maxima)[i] = peak(at(row), n)
    return maxima
