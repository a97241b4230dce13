cdef double DAMPING = reference.bfgs.DAMPING, CONJUGATE_DAMPING = reference.bfgs.CONJUGATE_DAMPING
cdef double FIRST_SCALING = reference.bfgs.FIRST_SCALING, MOST_SCALING = reference.bfgs.MOST_SCALING
cdef double LEAST_SCALING = reference.bfgs.LEAST_SCALING, LEAST_NEW = reference.bfgs.LEAST_NEW
cdef double CONCAVE_SCALING = reference.bfgs.CONCAVE_SCALING, ASYMMETRY = reference.bfgs.ASYMMETRY
cdef int CONJUGATE_PAIRS = reference.bfgs.CONJUGATE_PAIRS


def gradient_change(gradients, jacobians, multipliers):
    if not cnp.PyArray_Check(jacobians[0]):
        return reference.gradient_change(gradients, jacobians, multipliers)
    earlier, multipliers = vector(gradients[0]), vector(multipliers)
    cdef Py_ssize_t i, j, n = length(earlier), m = length(multipliers)
    later, change = vector(gradients[1], n), empty(n)
    before, after = matrix(jacobians[0], m, n), matrix(jacobians[1], m, n)
    for j in range(n):
        at(change)[j] = at(later)[j] - at(earlier)[j]
    for i in range(m):
        for j in range(n):
            at(change)[j] -= at(multipliers)[i] * (at(after)[i * n + j] - at(before)[i * n + j])
    return change


cdef class Bfgs:
    cdef readonly object matrix
    cdef object moves, changes
    cdef int n, room, count
    cdef bint is_fresh, is_inherited

    def __cinit__(self, first, bint is_inherited):
        self.n = len(first)
        self.matrix = matrix(first, self.n, self.n).copy()
        self.is_fresh, self.is_inherited = not is_inherited, is_inherited
        self.room = min(self.n, CONJUGATE_PAIRS)
        self.moves, self.changes = zero_matrix(self.room, self.n), zero_matrix(self.room, self.n)

    def update(self, latest_move, latest_change):
        cdef int n = self.n, count
        cdef Py_ssize_t i
        latest_move, latest_change = vector(latest_move, n), vector(latest_change, n)
        if self.is_inherited and self.corrected(at(latest_move), at(latest_change)):
            self.count = 0
            return
        move, change = copied(at(latest_move), n), copied(at(latest_change), n)
        count = self.conjugate(at(move), at(change))
        bent = self.times(at(move))
        cdef double measured = inner(at(move), at(change), n)
        cdef double assumed = inner(at(move), at(bent), n)
        if not (0 < assumed < INFINITY and isfinite(measured)):
            return
        cdef double share, factor = self.rescaling(measured / assumed)
        if factor != 1:
            for i in range(<Py_ssize_t> n * n):
                at(self.matrix)[i] *= factor
            add_gram(at(self.matrix), 1 - factor, at(self.changes), count, n)
            bent = self.times(at(move))
            assumed = inner(at(move), at(bent), n)
        if not assumed > 0:
            return
        cdef bint is_trusted = measured > (CONJUGATE_DAMPING if count else DAMPING) * assumed
        if not is_trusted and measured < DAMPING * assumed:
            share = (1 - DAMPING) * assumed / (assumed - measured)
            for i in range(n):
                at(change)[i] = share * at(change)[i] + (1 - share) * at(bent)[i]
            measured = DAMPING * assumed
        add_gram(at(self.matrix), 1 / measured, at(change), 1, n)
        add_gram(at(self.matrix), -1 / assumed, at(bent), 1, n)
        if not is_trusted:
            self.count = count
        elif count + 1 < self.room:
            self.keep(count, at(move), at(change))
        else:
            self.keep(0, at(latest_move), at(latest_change))

    cdef object times(self, double* move):
        bent = zeros(self.n)
        add_product(at(bent), 1, at(self.matrix), self.n, self.n, move)
        return bent

    cdef int conjugate(self, double* move, double* change) except -1:
        """Make a pair conjugate to the kept ones if they agree. Return how many that is."""
        cdef int i, n = self.n, count = self.count
        cdef double measured = inner(move, change, n), rest = measured, asymmetry = 0
        along, across = zeros(count), zeros(count)
        add_product(at(along), 1, at(self.changes), count, n, move)
        add_product(at(across), 1, at(self.moves), count, n, change)
        for i in range(count):
            rest -= at(along)[i] * at(across)[i]
            asymmetry += (at(along)[i] - at(across)[i]) * (at(along)[i] - at(across)[i])
        if not (rest > LEAST_NEW * fabs(measured) and asymmetry < ASYMMETRY * rest):
            return 0
        add_combination(move, -1, at(self.moves), count, n, at(across))
        add_combination(change, -1, at(self.changes), count, n, at(across))
        return count

    cdef bint corrected(self, double* move, double* change) except -1:
        cdef int n = self.n
        missing = copied(change, n)
        add_product(at(missing), -1, at(self.matrix), n, n, move)
        cdef double excess = inner(at(missing), move, n)
        cdef double squares = inner(at(missing), at(missing), n) * inner(move, move, n)
        if not excess * excess > LEAST_NEW * squares:
            return True
        if excess < 0:
            overdone = copied(at(self.matrix), <Py_ssize_t> n * n)
            add_gram(at(overdone), 1 / excess / (1 - DAMPING), at(missing), 1, n)
            if cholesky(at(overdone), n, 0) is None:
                return False
        add_gram(at(self.matrix), 1 / excess, at(missing), 1, n)
        return True

    cdef void keep(self, Py_ssize_t place, double* move, double* change) noexcept:
        cdef double size = sqrt(inner(move, change, self.n))
        cdef int i
        for i in range(self.n):
            at(self.moves)[place * self.n + i] = move[i] / size
            at(self.changes)[place * self.n + i] = change[i] / size
        self.count = place + 1

    cdef double rescaling(self, double ratio) noexcept:
        if self.is_fresh:
            self.is_fresh = False
            return min(max(fabs(ratio), FIRST_SCALING), MOST_SCALING)
        if self.is_inherited and ratio > LEAST_SCALING:
            return 1
        return min(max(ratio, LEAST_SCALING), 1.0) if ratio > 0 else CONCAVE_SCALING
