cdef int GUESSES = reference.active_set.GUESSES
cdef double SETTLED = reference.active_set.SETTLED
cdef double STIFFNESS = reference.active_set.STIFFNESS, FLAT = reference.active_set.FLAT

cdef enum:
    FREE, AT_LEAST, AT_MOST


cdef class Face:
    cdef object sides, free, factors, pivots
    cdef int size, variables  # how many entries are free, and how many of those belong to d


cdef Face face_with(sides, int n):
    cdef Face face = Face.__new__(Face)
    cdef int i
    face.sides, face.free = sides, integers(length(sides))
    for i in range(length(sides)):
        if ints_at(sides)[i] == FREE:
            ints_at(face.free)[face.size] = i
            face.size += 1
            face.variables += i < n
    return face


cdef class ActiveSet:
    cdef readonly double shift
    cdef double last_shift, delta
    cdef int n, m
    cdef object lower, upper, least, most, offset, forces, gradient, rows, jacobian, hessian
    cdef Face face

    def __cinit__(self, lower, upper, floor):
        self.lower, floor = vector(lower), vector(floor)
        self.n, self.m = length(self.lower), length(floor)
        if not self.n:
            raise ValueError("Expected at least one variable.")
        self.upper, self.offset = vector(upper, self.n), empty(self.n + self.m)
        self.least, self.most = empty(self.n + self.m), filled(self.n + self.m, INFINITY)
        copy(at(self.least) + self.n, at(floor), self.m)

    def load(self, x, gradient, rows, jacobian, hessian):
        cdef int i, n = self.n, m = self.m
        x, self.gradient, self.rows = vector(x, n), vector(gradient, n), vector(rows, m)
        self.jacobian, self.hessian, self.shift = matrix(jacobian, m, n), matrix(hessian, n, n), 0
        for i in range(n):
            at(self.least)[i] = at(self.lower)[i] - at(x)[i]
            at(self.most)[i] = at(self.upper)[i] - at(x)[i]
        if self.face is None:
            sides = integers(n + m)
            for i in range(n + m):
                if at(self.most)[i] == 0:
                    ints_at(sides)[i] = AT_MOST
                elif at(self.least)[i] == 0 and (i < n or at(self.rows)[i - n] > SETTLED):
                    ints_at(sides)[i] = AT_LEAST
            self.face = face_with(sides, n)

    def minimise(self, centre, double delta, double shift, bint convex):
        cdef int i, n = self.n, m = self.m
        check(self.face is not None, "a loaded model")
        centre, self.delta = vector(centre, m), delta
        copy(at(self.offset), at(self.gradient), n)
        for i in range(m):
            at(self.offset)[n + i] = at(self.rows)[i] - delta * at(centre)[i]
        if convex:
            self.shift = shift
            solution = self.swap_faces(GUESSES)
            if solution is None:
                solution = self.search_faces(at(self.hessian), at(self.gradient))
        else:
            solution = self.minimise_indefinite(shift)
        if solution is None:
            return None
        cdef double* u = at(solution)
        bent, misses = empty(n), empty(m)
        for i in range(n):
            at(bent)[i] = self.shift * u[i]
        add_product(at(bent), 1, at(self.hessian), n, n, u)
        for i in range(m):
            at(misses)[i] = delta * (at(centre)[i] - u[n + i])
        return (
            copied(u, n), copied(u + n, m), peak(u, n), inner(at(self.gradient), u, n),
            inner(at(bent), u, n), peak(at(bent), n), copied(at(self.forces) + n, m), misses,
        )

    def correction(self, error):
        check(self.face is not None, "a loaded model")
        cdef Face face = self.face
        cdef int i, one = 1, ignored
        cdef int* free = ints_at(face.free)
        error, change, rhs = vector(error, self.m), zeros(self.n), zeros(face.size)
        if face.factors is not None:
            for i in range(face.variables, face.size):
                at(rhs)[i] = -at(error)[free[i] - self.n]
            lapack.dgetrs(
                "N", &face.size, &one, at(face.factors), &face.size, ints_at(face.pivots),
                at(rhs), &face.size, &ignored,
            )
            for i in range(face.variables):
                at(change)[free[i]] = at(rhs)[i]
        return change

    cdef object forces_at(self, double* u):
        cdef int i, n = self.n, m = self.m
        forces = empty(n + m)
        for i in range(n + m):
            at(forces)[i] = at(self.offset)[i] + (self.shift if i < n else self.delta) * u[i]
        add_product(at(forces), 1, at(self.hessian), n, n, u)
        add_combination(at(forces), -1, at(self.jacobian), m, n, u + n)
        add_product(at(forces) + n, 1, at(self.jacobian), m, n, u)
        return forces

    cdef object swap_faces(self, int guesses):
        cdef Face face = self.face
        cdef int i, size = self.n + self.m
        cdef double trial, allowed, error, least, most
        for _ in range(guesses):
            solution = self.solve_on(face)
            if solution is None:
                break
            forces, sides, error = self.forces_at(at(solution)), integers(size), 0
            for i in range(size):
                if ints_at(face.sides)[i] == FREE:
                    at(forces)[i] = 0
                least, most = at(self.least)[i], at(self.most)[i]
                trial = at(solution)[i] - at(forces)[i]
                allowed = lesser(higher(trial, least), most)
                error = higher(error, fabs(allowed - at(solution)[i]))
                at(solution)[i] = allowed
                ints_at(sides)[i] = AT_MOST if trial > most else AT_LEAST if trial < least else FREE
            if error <= SETTLED:
                self.face, self.forces = face, forces
                return solution
            face = face_with(sides, self.n)
            if face.size > 2 * face.variables:
                break
        return None

    cdef void place_on(self, Face face, double* u) noexcept:
        cdef int i
        for i in range(self.n + self.m):
            if ints_at(face.sides)[i] != FREE:
                u[i] = at(self.least)[i] if ints_at(face.sides)[i] == AT_LEAST else at(self.most)[i]

    cdef object solve_on(self, Face face):
        cdef int one = 1, singular, size = face.size
        cdef Py_ssize_t i, j, n = self.n
        cdef int* free = ints_at(face.free)
        cdef double entry
        solution = zeros(n + self.m)
        self.place_on(face, at(solution))
        if not size:
            return solution
        forces, rhs = self.forces_at(at(solution)), empty(size)
        factors, pivots = zero_matrix(size, size), integers(size)
        cdef double* block = at(factors)  # stored by columns
        for j in range(face.variables):
            for i in range(face.variables):
                block[j * size + i] = at(self.hessian)[free[i] * n + free[j]]
            for i in range(face.variables, size):
                entry = at(self.jacobian)[(free[i] - n) * n + free[j]]
                block[j * size + i], block[i * size + j] = entry, -entry
        for i in range(size):
            block[i * size + i] += self.shift if i < face.variables else self.delta
            at(rhs)[i] = -at(forces)[free[i]]
        lapack.dgesv(&size, &one, block, &size, ints_at(pivots), at(rhs), &size, &singular)
        face.factors, face.pivots = None if singular else factors, pivots
        for i in range(size):
            at(solution)[free[i]] = at(rhs)[i]
        return None if singular else solution

    cdef object search_faces(self, double* hessian, double* gradient):
        """Unlike the reference, this adds the shift to `hessian` itself."""
        cdef int n = self.n, m = self.m, count, equalities = 0
        cdef Py_ssize_t i, k
        cdef double* least = at(self.least)
        cdef double* most = at(self.most)
        factor = cholesky(hessian, n, self.shift)
        if factor is None:
            return None
        # The entry of u behind each limit: equalities, inequalities, lower and upper bounds.
        owners = integers(m + 2 * n)
        cdef int* owner = ints_at(owners)
        equalities = listed(owner, 0, least, n, n + m, False)
        count = listed(owner, equalities, least, n, n + m, True)
        cdef int uppers = listed(owner, count, least, 0, n, True)
        count = listed(owner, uppers, most, 0, n, True)
        normals, values, guess = zero_matrix(count, n), empty(count), integers(count)
        cdef int* side = ints_at(self.face.sides)
        for k in range(count):
            i = owner[k]
            if k < m:
                copy(at(normals) + k * n, at(self.jacobian) + (i - n) * n, n)
                at(values)[k] = at(self.offset)[i]
                ints_at(guess)[k] = side[i] == FREE
            else:
                at(normals)[k * n + i] = 1 if k < uppers else -1
                at(values)[k] = -least[i] if k < uppers else most[i]
                ints_at(guess)[k] = side[i] == (AT_LEAST if k < uppers else AT_MOST)
        if np.count_nonzero(guess) > n:
            guess = None
        found = nearest(
            at(factor), gradient, n, normals, values, sqrt(self.delta), equalities, m, guess
        )
        if found is None:
            return None
        (direction, weights), dual, sides = found, empty(n + m), integers(n + m)
        copy(at(dual), at(direction), n)
        for k in range(count):
            i = owner[k]
            if k < m:
                at(dual)[i] = at(weights)[k]
                ints_at(sides)[i] = AT_LEAST if at(dual)[i] == least[i] else FREE
            elif at(weights)[k] != 0:
                ints_at(sides)[i] = AT_LEAST if k < uppers else AT_MOST
        self.face = face_with(sides, n)
        solution = self.swap_faces(2)
        if solution is None:
            solution = clipped(dual, self.least, self.most)
            self.place_on(self.face, at(solution))
            self.forces = self.forces_at(at(solution))
            for i in range(n + m):
                at(self.forces)[i] = higher(at(self.forces)[i], 0) * (ints_at(sides)[i] == AT_LEAST)
        return solution

    cdef object minimise_indefinite(self, double least_shift):
        cdef int n = self.n, count = 0
        cdef Py_ssize_t i
        solution = self.minimise_on_face(least_shift)
        if solution is not None:
            return solution
        normals, values = zero_matrix(self.m, n), empty(self.m)
        for i in range(self.m):
            if isinf(at(self.least)[n + i]):
                copy(at(normals) + <Py_ssize_t> count * n, at(self.jacobian) + i * n, n)
                at(values)[count] = at(self.rows)[i]
                count += 1
        stiffened, gradient = self.hessian.copy(), self.gradient.copy()
        add_gram(at(stiffened), self.stiffness(), at(normals), count, n)
        add_combination(at(gradient), self.stiffness(), at(normals), count, n, at(values))
        cdef double shift = self.convexifying_shift(stiffened, least_shift)
        self.shift = shift
        solution = self.search_faces(at(stiffened), at(gradient))
        if solution is None or shift == least_shift:
            return solution
        cdef Face face = self.face
        forces, self.face = self.forces, face_with(face.sides, n)
        better = self.minimise_on_face(least_shift)
        if better is not None:
            return better
        self.face, self.forces, self.shift = face, forces, shift
        return solution

    cdef object minimise_on_face(self, double least_shift):
        cdef Face guess = self.face
        self.shift = self.convexifying_shift(self.face_hessian(), least_shift)
        solution = self.swap_faces(GUESSES)
        if self.face is guess or is_definite(self.face_hessian(), self.shift):
            return solution
        self.face = guess
        return None

    cdef double stiffness(self) noexcept:
        return STIFFNESS * higher(peak(at(self.hessian), <Py_ssize_t> self.n * self.n), FLAT)

    cdef object face_hessian(self):
        cdef int size = self.face.variables, rows = self.face.size - size
        cdef Py_ssize_t i, j, n = self.n
        cdef int* free = ints_at(self.face.free)
        block, normals = zero_matrix(size, size), zero_matrix(rows, size)
        for i in range(size):
            for j in range(size):
                at(block)[i * size + j] = at(self.hessian)[free[i] * n + free[j]]
        for i in range(rows):
            for j in range(size):
                at(normals)[i * size + j] = at(self.jacobian)[(free[size + i] - n) * n + free[j]]
        add_gram(at(block), self.stiffness(), at(normals), rows, size)
        return block

    cdef double convexifying_shift(self, block, double shift) except? -1:
        if is_definite(block, shift) or not shift < MOST_SHIFT:
            return shift
        shift = max(2 * shift, self.last_shift / SHIFT_DECAY or FIRST_SHIFT)
        while not is_definite(block, shift) and shift < MOST_SHIFT:
            shift *= SHIFT_GROWTH
        self.last_shift = shift
        return shift


cdef bint is_definite(block, double shift) except -1:
    return cholesky(at(block), length(block), shift) is not None
