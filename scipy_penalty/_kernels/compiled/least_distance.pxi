def least_distance(
    factor, gradient, normals, values, double give, int equalities, int soft, guess=None
):
    gradient, values = vector(gradient), vector(values)
    cdef int n = length(gradient), count = length(values)
    if not (n and 0 <= equalities <= soft <= count):
        raise ValueError(f"Expected variables, and 0 <= equalities <= soft <= {count}.")
    factor, normals = matrix(factor.T, n, n), matrix(normals, count, n).copy()
    return nearest(at(factor), at(gradient), n, normals, values, give, equalities, soft, guess)


cdef object nearest(
    double* factor, double* gradient, int n, whitened, values, double give, int equalities, int soft,
    guess,
):
    """The factor is stored by columns. `whitened` comes in as the normals, and is overwritten."""
    cdef int one = 1, count = length(values), height = n + soft + 1
    cdef Py_ssize_t i, j
    cdef double unity = 1, unit = 0, misfit, distance
    cdef double* row
    move = copied(gradient, n)  # the whitened Newton step at first
    blas.dtrsv("L", "N", "N", &n, factor, &n, at(move), &one)
    blas.dtrsm("L", "L", "N", "N", &n, &count, &unity, factor, &n, at(whitened), &n)
    columns, lengths, multipliers = zero_matrix(count + 1, height), empty(count), empty(count)
    for i in range(count):
        row = at(whitened) + i * n
        at(lengths)[i] = sqrt(inner(row, row, n) + (give * give if i < soft else 0)) + TINY
        distance = (inner(row, at(move), n) - at(values)[i]) / at(lengths)[i]
        unit = higher(unit, fabs(distance) if i < equalities else distance)
        for j in range(n):
            at(columns)[i * height + j] = row[j] / at(lengths)[i]
        if i < soft:
            at(columns)[i * height + n + i] = give / at(lengths)[i]
        at(columns)[i * height + height - 1] = distance
    unit = unit or 1
    for i in range(count):
        at(columns)[i * height + height - 1] /= unit
    at(columns)[<Py_ssize_t> count * height + height - 1] = 1
    try:
        misfit = partly_nonnegative(columns, height, equalities, guess, at(multipliers))
    except (RuntimeError, ValueError):
        return None
    if not misfit * misfit > 0:
        return None
    for i in range(count):
        at(multipliers)[i] = at(multipliers)[i] * (unit / (misfit * misfit)) / at(lengths)[i]
    for j in range(n):
        at(move)[j] = -at(move)[j]
    add_combination(at(move), 1, at(whitened), count, n, at(multipliers))
    blas.dtrsv("L", "T", "N", &n, factor, &n, at(move), &one)
    return move, multipliers


cdef double partly_nonnegative(columns, int height, int free, guess, double* weights) except -1:
    """Set the weights and return the misfit. Each row of `columns` is a column of the system."""
    cdef int one = 1, ignored, count = length(columns) - 1, signed_count = count - free
    cdef int others = signed_count + 1, below = height - free, room = WORKSPACE * (count + 1)
    cdef double* system = at(columns)
    cdef double* rest = system + <Py_ssize_t> free * height
    cdef double* target = system + <Py_ssize_t> count * height
    cdef double misfit, minus = -1, keep = 1
    if free:
        reflections, work = empty(free), empty(room)
        lapack.dgeqrf(&height, &free, system, &height, at(reflections), at(work), &room, &ignored)
        lapack.dormqr(
            "L", "T", &height, &others, &free, system, &height, at(reflections), rest, &height,
            at(work), &room, &ignored,
        )
    copy(weights, target, free)
    if signed_count:
        found, misfit = nonnegative_fit(
            columns[free:count, free:].T, columns[count, free:],
            None if guess is None else guess[free:],
        )
        found = vector(found, signed_count)
        copy(weights + free, at(found), signed_count)
        blas.dgemv(
            "N", &free, &signed_count, &minus, rest, &height, at(found), &one, &keep, weights, &one
        )
    else:
        misfit = blas.dnrm2(&below, target + free, &one)
    blas.dtrsv("U", "N", "N", &free, system, &height, weights, &one)
    return misfit
