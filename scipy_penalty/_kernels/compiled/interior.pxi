cdef int NEWTON_STEPS = reference.interior.NEWTON_STEPS
cdef int RECENTRINGS = reference.interior.RECENTRINGS, MANY_LIMITS = reference.interior.MANY_LIMITS
cdef double TO_BOUNDARY = reference.interior.TO_BOUNDARY, PATH_RATE = reference.interior.PATH_RATE
cdef double OFF_CENTRE = reference.interior.OFF_CENTRE, UNSOLVED = reference.interior.UNSOLVED
cdef double SHARP = reference.interior.SHARP, NEGLIGIBLE = reference.interior.NEGLIGIBLE
cdef double JAMMED = reference.interior.JAMMED, NEAR_LIMITS = reference.interior.NEAR_LIMITS
cdef double ROUNDED_GAP = reference.interior.ROUNDED_GAP, NEARLY = reference.interior.NEARLY


cdef class Move:
    cdef object u, gaps, forces
    cdef double primal, dual, share


cdef class Interior:
    cdef readonly double shift
    cdef double last_shift, negligible, delta, mu
    cdef int n, m, lowers, bounds, floors, count  # where each kind of limit ends in their list
    cdef object lower, upper, kkt, x, gradient, rows, centre, floor
    cdef object owners, signs, reach, u, gaps, forces, bent, row_changes
    cdef tuple state, first

    def __cinit__(self, lower, upper, kkt):
        self.lower = vector(lower)
        self.n = length(self.lower)
        self.upper, self.kkt = vector(upper, self.n), kkt

    def load(self, x, gradient, rows, jacobian, hessian):
        cdef double most = 0
        cdef int i
        rows = vector(rows, ANY if self.rows is None else self.m)
        self.x, self.gradient, self.rows = vector(x, self.n), vector(gradient, self.n), rows
        self.m = length(rows)
        self.kkt.load(hessian, jacobian)
        for i in range(self.n):
            most = max(most, fabs(at(self.gradient)[i] * at(self.x)[i]))
        self.negligible = min(SHARP, NEGLIGIBLE * most)

    def minimise(self, penalty, double shift, double radius):
        self.start(penalty)
        self.shift = shift
        cdef int k, recentrings = 0
        cdef double mean, total, worst, unsolved = 1, rate = PATH_RATE
        cdef bint are_many = self.count >= MANY_LIMITS
        cdef double enough = max(OFF_CENTRE * self.mu, self.negligible * are_many)
        cdef Move move
        weights, products, weight = filled(self.count, 1), empty(self.count), penalty.weight
        for _ in range(NEWTON_STEPS):
            if weight is not None:
                self.weigh(weight, at(weights))
            total = 0
            for k in range(self.count):
                total += at(weights)[k]
            mean = inner(at(self.gaps), at(self.forces), self.count) / (total or 1)
            for k in range(self.count):
                at(products)[k] = max(self.mu, rate * mean) * at(weights)[k]
            move = self.newton_step(at(products), mean)
            if move is None:
                return None
            self.take(move)
            unsolved *= 1 - move.share
            if not peak(at(self.u), self.n) < 2 * radius:
                break
            for k in range(self.count):
                at(products)[k] = at(self.gaps)[k] * at(self.forces)[k] / higher(at(weights)[k], 1)
            worst = peak(at(products), self.count)
            if unsolved <= UNSOLVED and worst <= enough:
                break
            rate = max(PATH_RATE * (1.01 - move.share), (1 - move.share) * (1 - move.share) / 2)
            if move.share < JAMMED and recentrings < RECENTRINGS and mean < NEAR_LIMITS:
                self.recentre(max(100 * mean, 1e-2 * sqrt(mean)))
                unsolved, recentrings = 1, recentrings + 1
        return self.step()

    def correction(self, error):
        check(self.first is not None, "a minimised model")
        cdef int i
        error, rhs = vector(error, self.m), zeros(self.n + self.m)
        for i in range(self.m):
            at(rhs)[self.n + i] = -at(error)[i]
        return self.kkt.solve(rhs)[: self.n]

    def advance(self, double share):
        check(self.first is not None, "a minimised model")
        cdef int i
        state = self.u[self.n :].copy(), self.gaps.copy(), self.forces.copy()
        for first, latest in zip(self.first, state):
            for i in range(length(latest)):
                at(latest)[i] = between(at(first)[i], at(latest)[i], share)
        self.state = state
        if self.shift > LEAST_SHIFT:
            self.last_shift = self.shift

    cdef int pair_up(self, bint has_caps) except -1:
        cdef int k, n = self.n, m = self.m
        owners = integers(2 * (n + m))
        cdef int* owner = ints_at(owners)
        self.lowers = listed(owner, 0, at(self.lower), 0, n, True)
        self.bounds = listed(owner, self.lowers, at(self.upper), 0, n, True)
        self.floors = listed(owner, self.bounds, at(self.floor), 0, m, True)
        self.count = self.floors + (m if has_caps else 0)
        self.owners, self.signs = owners, empty(self.count)
        for k in range(self.count):
            at(self.signs)[k] = 1 if k < self.lowers or self.bounds <= k < self.floors else -1
            if k >= self.bounds:
                owner[k] = n + (owner[k] if k < self.floors else k - self.floors)
        return 0

    cdef int start(self, penalty) except -1:
        check(self.rows is not None, "a loaded model")
        cdef int i, k, n = self.n, m = self.m
        cdef double gap, sign
        self.centre, self.floor = vector(penalty.centre, m), vector(penalty.floor, m)
        self.delta, self.mu, cap, self.first = penalty.delta, penalty.mu, penalty.cap, None
        if self.state is None:
            self.pair_up(cap is not None)
        multipliers = self.centre if self.state is None else self.state[0]
        if cap is not None or self.count > self.floors:
            cap = vector(cap, m)
            multipliers = clipped(multipliers, self.floor, cap)
        self.u, self.bent, self.row_changes = zeros(n + m), zeros(n), zeros(m)
        copy(at(self.u) + n, at(multipliers), m)
        self.reach, self.gaps, self.forces = empty(self.count), empty(self.count), empty(self.count)
        for k in range(self.count):
            i, sign = ints_at(self.owners)[k], at(self.signs)[k]
            if k < self.bounds:
                limits = self.lower if sign > 0 else self.upper
                at(self.reach)[k] = sign * (at(self.x)[i] - at(limits)[i])
            else:
                at(self.reach)[k] = -at(self.floor)[i - n] if sign > 0 else at(cap)[i - n]
            gap = at(self.reach)[k] + sign * at(self.u)[i]
            if self.state is None:
                at(self.gaps)[k] = higher(gap, 0)
                at(self.forces)[k] = 0 if i < n else higher(sign * at(self.rows)[i - n], 0)
            else:
                at(self.gaps)[k] = higher(gap, lesser(at(self.state[1])[k], ROUNDED_GAP))
                at(self.forces)[k] = at(self.state[2])[k]
        if self.state is None:
            self.recentre(max(self.mu, min(1.0, 1e3 * self.mu)))
        self.first = multipliers, self.gaps.copy(), self.forces.copy()
        return 0

    cdef int weigh(self, weight, double* weights) except -1:
        cdef int m = self.m
        check(self.count == self.bounds + 2 * m, "a floor and a cap for each row")
        cdef double* gaps = at(self.gaps) + self.bounds
        found = vector(weight(copied(gaps, m), copied(gaps + m, m)), m)
        copy(weights + self.bounds, at(found), m)
        copy(weights + self.floors, at(found), m)
        return 0

    cdef Move newton_step(self, double* products, double mean):
        cdef int i, k, n = self.n, m = self.m
        cdef double* u = at(self.u)
        if not self.factorise():
            return None
        pull = vector(self.kkt.transposed_times(copied(u + n, m)), n)
        residual = empty(n + m)
        for i in range(n):
            at(residual)[i] = at(self.gradient)[i] + at(self.bent)[i] + self.shift * u[i]
            at(residual)[i] -= at(pull)[i]
        for i in range(m):
            at(residual)[n + i] = at(self.rows)[i] + at(self.row_changes)[i]
            at(residual)[n + i] += self.delta * (u[n + i] - at(self.centre)[i])
        cdef bint are_many = self.count >= MANY_LIMITS, is_far = mean > OFF_CENTRE * self.mu
        cdef Move corrected, move = self.towards(products, at(residual), are_many and is_far)
        if not are_many or move.share <= JAMMED or (move.share >= NEARLY and not is_far):
            return move
        for k in range(self.count):
            products[k] -= at(move.gaps)[k] * at(move.forces)[k]
        corrected = self.towards(products, at(residual), False)
        return corrected if corrected.share > NEARLY * move.share else move

    cdef Move towards(self, double* products, double* residual, bint roughly):
        cdef int i, k, size = self.n + self.m
        cdef int* owner = ints_at(self.owners)
        cdef double* sign = at(self.signs)
        cdef double* gaps = at(self.gaps)
        cdef double* forces = at(self.forces)
        cdef double along, gap_fall, force_fall, primal_fall = 0, dual_fall = 0
        cdef Move move = Move.__new__(Move)
        move.gaps, move.forces, rhs = empty(self.count), empty(self.count), zeros(size)
        cdef double* drift = at(move.gaps)  # which these two hold until the solve
        cdef double* aims = at(move.forces)
        for k in range(self.count):
            drift[k] = at(self.reach)[k] + sign[k] * at(self.u)[owner[k]] - gaps[k]
            aims[k] = products[k] / gaps[k] - forces[k] / gaps[k] * drift[k]
            at(rhs)[owner[k]] += sign[k] * aims[k]
        for i in range(size):
            at(rhs)[i] -= residual[i]
        move.u = vector(self.kkt.solve(rhs, roughly), size)
        for i in range(self.n, size):
            at(move.u)[i] *= -1
        for k in range(self.count):
            along = sign[k] * at(move.u)[owner[k]]
            at(move.gaps)[k] = along + drift[k]
            at(move.forces)[k] = aims[k] - forces[k] - forces[k] / gaps[k] * along
            gap_fall, force_fall = -at(move.gaps)[k] / gaps[k], -at(move.forces)[k] / forces[k]
            primal_fall = higher(primal_fall, gap_fall if k < self.bounds else force_fall)
            dual_fall = higher(dual_fall, force_fall if k < self.bounds else gap_fall)
        move.primal, move.dual = longest(primal_fall), longest(dual_fall)
        move.share = min(move.primal, move.dual)
        return move

    cdef int take(self, Move move) except -1:
        cdef int i, k
        cdef bint is_bound
        for i in range(self.n + self.m):
            at(self.u)[i] += (move.primal if i < self.n else move.dual) * at(move.u)[i]
        for k in range(self.count):
            is_bound = k < self.bounds
            at(self.gaps)[k] += (move.primal if is_bound else move.dual) * at(move.gaps)[k]
            at(self.forces)[k] += (move.dual if is_bound else move.primal) * at(move.forces)[k]
        bent, changes = self.kkt.times(copied(at(self.u), self.n))
        self.bent, self.row_changes = vector(bent, self.n), vector(changes, self.m)
        return 0

    cdef bint factorise(self) except -1:
        cdef int i, k, n = self.n
        cdef double first = self.last_shift / SHIFT_DECAY or FIRST_SHIFT
        stiffness, primal, dual = zeros(n + self.m), empty(n), empty(self.m)
        for k in range(self.count):
            at(stiffness)[ints_at(self.owners)[k]] += at(self.forces)[k] / at(self.gaps)[k]
        for i in range(self.m):
            at(dual)[i] = at(stiffness)[n + i] + self.delta
        while True:
            for i in range(n):
                at(primal)[i] = at(stiffness)[i] + self.shift
            PyErr_CheckSignals()
            if self.kkt.factorise(primal, dual):
                return True
            self.shift = first if self.shift < first / 2 else SHIFT_GROWTH * self.shift
            if not self.shift <= MOST_SHIFT:
                return False

    cdef void recentre(self, double level) noexcept:
        cdef double* gaps = at(self.gaps)
        cdef double* forces = at(self.forces)
        cdef double least
        cdef int k
        for k in range(self.count):
            least = level / higher(higher(gaps[k], forces[k]), sqrt(level))
            gaps[k], forces[k] = higher(gaps[k], least), higher(forces[k], least)

    cdef tuple step(self):
        cdef int i, k, n = self.n, m = self.m
        cdef double* u = at(self.u)
        multipliers, misses, bent = empty(m), empty(m), empty(n)
        pushes, before = zeros(n + m), empty(self.bounds)
        for k in range(self.count):
            at(pushes)[ints_at(self.owners)[k]] += at(self.signs)[k] * at(self.forces)[k]
        for k in range(self.bounds):
            at(before)[k] = higher(at(self.reach)[k], lesser(at(self.first[1])[k], ROUNDED_GAP))
        for i in range(m):
            at(multipliers)[i] = higher(u[n + i], at(self.floor)[i])
            at(misses)[i] = at(self.rows)[i] + at(self.row_changes)[i] - at(pushes)[n + i]
        pull = vector(self.kkt.transposed_times(multipliers), n)
        for i in range(n):
            at(bent)[i] = at(self.bent)[i] + self.shift * u[i]
            at(pushes)[i] = at(self.gradient)[i] - at(pull)[i] - at(pushes)[i]
        return (
            copied(u, n), multipliers, peak(u, n), inner(at(self.gradient), u, n),
            inner(at(bent), u, n), peak(at(pushes), n), copied(at(pushes) + n, m), misses,
            (before, copied(at(self.gaps), self.bounds)), self.mu,
        )


cdef inline double longest(double fastest) noexcept:
    return 0 if isnan(fastest) else 1 if fastest <= TO_BOUNDARY else TO_BOUNDARY / fastest
