cdef inline double between(double first, double last, double share) noexcept:
    return first if share == 0 else last if share == 1 else (1 - share) * first + share * last


def best_slack(rows, multipliers, weights, floor, double mu):
    rows = vector(rows)
    cdef int i, m = length(rows)
    cdef double slack, root, weight
    multipliers, weights, floor = vector(multipliers, m), vector(weights, m), vector(floor, m)
    slacks = empty(m)
    for i in range(m):
        weight = at(weights)[i]
        slack = at(rows)[i] - at(multipliers)[i] / weight
        if mu:
            root = sqrt(slack * slack + 4 * mu / weight) + fabs(slack)
            slack = root / 2 if slack > 0 else 2 * mu / weight / root
        at(slacks)[i] = higher(slack + at(floor)[i], 0)
    return slacks


def joint_merit(rows, slack, multipliers, weights, double share):
    rows = vector(rows)
    cdef int i, m = length(rows)
    cdef double residual, multiplier, total = 0
    slack_from, slack_to, weights = vector(slack[0], m), vector(slack[1], m), vector(weights, m)
    first, last = vector(multipliers[0], m), vector(multipliers[1], m)
    for i in range(m):
        residual = at(rows)[i] - between(at(slack_from)[i], at(slack_to)[i], share)
        multiplier = between(at(first)[i], at(last)[i], share)
        total += (0.5 * at(weights)[i] * residual - multiplier) * residual
    return total


def joint_slope(rows, slack, misses, multipliers, weights):
    rows = vector(rows)
    cdef int i, m = length(rows)
    cdef double residual, total = 0
    slack, misses, weights = vector(slack, m), vector(misses, m), vector(weights, m)
    first, last = vector(multipliers[0], m), vector(multipliers[1], m)
    for i in range(m):
        residual = at(rows)[i] - at(slack)[i]
        total += (at(first)[i] - at(weights)[i] * residual) * (residual - at(misses)[i])
        total += (at(first)[i] - at(last)[i]) * residual
    return total


def hyperbolas(rows, floor, cap, heights):
    rows = vector(rows)
    cdef int i, m = length(rows)
    cdef double row, leg, square, total = 0
    floor, cap, heights = vector(floor, m), vector(cap, m), vector(heights, m)
    for i in range(m):
        row, square = at(rows)[i], at(heights)[i] * at(heights)[i]
        leg = fabs(row) * (at(cap)[i] - at(floor)[i]) / 2
        total += square / (sqrt(leg * leg + square) + leg)
        total -= row * (at(floor)[i] if row > 0 else at(cap)[i])
    return total


def log_sum(gaps, double share):
    cdef double total = 0
    cdef int i
    before = vector(gaps[0])
    after = vector(gaps[1], length(before))
    for i in range(length(before)):
        if at(before)[i] != 0 or at(after)[i] != 0:
            total += log(between(at(before)[i], at(after)[i], share))
    return total
