cdef class DenseKKT:
    cdef object hessian, jacobian, factors, pivots
    cdef object stiff, weights  # the rows that stay apart, and 1 / D for the others; or None
    cdef int n, m, size

    def load(self, hessian, jacobian):
        hessian = matrix(hessian, len(hessian), len(hessian))
        self.jacobian, self.hessian = matrix(jacobian, ANY, length(hessian)), hessian
        self.n, self.m, self.factors = length(hessian), length(self.jacobian), None

    def factorise(self, primal, dual):
        check(self.n > 0, "a loaded model")
        cdef int n = self.n, m = self.m, kept = min(m, 2 * n), size = n + kept
        cdef int singular, negative = 0, paired = 0, room = WORKSPACE * size
        cdef Py_ssize_t i, row
        primal, dual, hessian = vector(primal, n), vector(dual, m), self.hessian
        factors, pivots, work = zero_matrix(size, size), integers(size), empty(room)
        stiff = weights = None
        if kept < m:
            stiff = np.argpartition(dual, kept)[:kept].astype(np.intc)
            weights = 1 / dual
            for i in range(kept):
                at(weights)[ints_at(stiff)[i]] = 0
            hessian = matrix(hessian + (self.jacobian.T * weights).dot(self.jacobian), n, n)
        cdef double* lower = at(factors)  # stored by columns
        for i in range(n):
            copy(lower + i * size, at(hessian) + i * n, n)
            lower[i * size + i] += at(primal)[i]
        for i in range(kept):
            row = i if stiff is None else ints_at(stiff)[i]
            scatter(lower + n + i, size, at(self.jacobian) + row * n, n)
            lower[(n + i) * (size + 1)] = -at(dual)[row]
        lapack.dsytrf("L", &size, lower, &size, ints_at(pivots), at(work), &room, &singular)
        for i in range(size):
            if isnan(lower[i * size + i]):
                singular = True
            paired += ints_at(pivots)[i] < 0
            negative += ints_at(pivots)[i] > 0 and lower[i * size + i] < 0
        self.factors, self.pivots, self.size = factors, pivots, size
        self.stiff, self.weights = stiff, weights
        return not singular and negative + paired // 2 == kept

    def solve(self, rhs, roughly=False):
        check(self.factors is not None, "factors")
        cdef int i, n = self.n, m = self.m, one = 1, ignored
        rhs = vector(rhs, n + m)
        found = copied(at(rhs), n + m)
        if self.stiff is not None:
            weighted = self.weights * rhs[n:]
            add_combination(at(found), 1, at(self.jacobian), m, n, at(weighted))
            for i in range(self.size - n):
                at(found)[n + i] = at(rhs)[n + ints_at(self.stiff)[i]]
        lapack.dsytrs(
            "L", &self.size, &one, at(self.factors), &self.size, ints_at(self.pivots), at(found),
            &self.size, &ignored,
        )
        if self.stiff is not None:
            duals = zeros(m)
            add_product(at(duals), 1, at(self.jacobian), m, n, at(found))
            for i in range(m):
                at(duals)[i] = at(self.weights)[i] * (at(duals)[i] - at(rhs)[n + i])
            for i in range(self.size - n):
                at(duals)[ints_at(self.stiff)[i]] = at(found)[n + i]
            copy(at(found) + n, at(duals), m)
        return found

    def times(self, direction):
        check(self.n > 0, "a loaded model")
        direction, bent, changes = vector(direction, self.n), zeros(self.n), zeros(self.m)
        add_product(at(bent), 1, at(self.hessian), self.n, self.n, at(direction))
        add_product(at(changes), 1, at(self.jacobian), self.m, self.n, at(direction))
        return bent, changes

    def transposed_times(self, multipliers):
        check(self.n > 0, "a loaded model")
        multipliers, pull = vector(multipliers, self.m), zeros(self.n)
        add_combination(at(pull), 1, at(self.jacobian), self.m, self.n, at(multipliers))
        return pull


cdef inline void scatter(double* target, Py_ssize_t stride, double* source, int size) noexcept:
    cdef int i
    for i in range(size):
        target[i * stride] = source[i]
