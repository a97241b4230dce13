"""A month of the Chilean power system, solved directly and by decomposition.

Two nodes are joined by a lossy line, and the month is ten steps of falling load. Each node is a
block, and the line ties them together. The data are from Paredes (1991), *Sobre um Método de
Decomposição baseado em Penalização Lagrangeana*. Power is in MW, time in 1000 h, energy in GWh
and prices in mills/kWh.
"""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from scipy_penalty import Block, BlockSum, minimize

HOURS = np.array([0.016, 0.027, 0.053, 0.091, 0.143, 0.074, 0.074, 0.069, 0.139, 0.058])
LINE_CAPACITY = 500.0
NORTH = {
    "demand": [1371, 1310, 1207, 1095, 1041, 963, 865, 782, 727, 671],
    "base": [153.3, 38.8, 90.7],  # run-of-river capacities; Colbún is last
    "peak": [(352.5, 129.0), (101.7, 69.7), (425.2, 274.2)],  # (capacity, water); Colbún is last
    "thermal": 2 * [(46, 38.266)] + 2 * [(6.7, 44.38)] + [(28.9, 62.685), (23.8, 63.025)]
    + 2 * [(21, 76.929)] + 3 * [(23.5, 103.558)],  # (capacity, price)
    "unserved": [20.97, 69.90 - 20.97, np.inf],  # the energy that each tier may leave unserved
}  # fmt: skip
SOUTH = {
    "demand": [360, 341, 319, 306, 294, 294, 282, 266, 253, 237],
    "base": [75.4, 205.98],
    "peak": [(553.52, 28.51)],
    "thermal": [(22.5, 103.558)],
    "unserved": [6.35, 21.17 - 6.35, np.inf],
}
# Entry (i, j) multiplies sent**i * hydro**j in the line's loss.
LOSS = np.array([
    [4.39, 23.345e-4, 24.306e-6],
    [-32.893e-6, 4.044e-5, 12.589e-10],
    [1.216e-4, 50.168e-9, 43.466e-12],
])  # fmt: skip


def node(first, hours, demand, base, peak, thermal, unserved, lines=1, unserved_price=122.499512):
    """Return a node's block, its variables' upper bounds, and their positions in x.

    The positions form a table with a column a step, and a row for each plant, each tier of
    unserved power, and then the power received and the power sent on each line.
    """
    sources = [(capacity, 0.0, np.inf) for capacity in base]
    sources += [(capacity, 0.0, water) for capacity, water in peak]
    sources += [(capacity, price, np.inf) for capacity, price in thermal]
    sources += [(np.inf, unserved_price, energy) for energy in unserved]
    capacities, prices, energies = np.array(sources + 2 * lines * [(np.inf, 0.0, np.inf)]).T
    signs = [1] * len(sources) + lines * [1, -1]
    limited = np.isfinite(energies)
    constraints = [
        LinearConstraint(np.kron(signs, np.eye(hours.size)), lb=demand),
        LinearConstraint(np.kron(np.eye(prices.size)[limited], hours), ub=energies[limited]),
    ]
    cost = np.kron(prices, hours)
    table = first + np.arange(cost.size).reshape(-1, hours.size)
    block = Block(lambda z: cost @ z, table.ravel(), lambda z: cost, constraints)
    return block, np.repeat(capacities, hours.size), table


def line(n, capacity, received, sent, hydro):
    """Return a line's constraints on the whole x, which has n entries.

    `received` and `sent` hold the positions of those flows, with a row for each direction.
    `hydro` holds those of the plants whose output adds to the line's loss.
    """
    polynomial = np.polynomial.polynomial
    by_sent, by_hydro = polynomial.polyder(LOSS, axis=0), polynomial.polyder(LOSS, axis=1)
    rows = np.arange(sent.size).reshape(sent.shape)

    def flows(x):
        return np.broadcast_arrays(x[sent], x[hydro].sum(axis=0))

    def balance(x):
        return (x[received] - x[sent] + polynomial.polyval2d(*flows(x), LOSS)).ravel()

    def jacobian(x):
        matrix = np.zeros((sent.size, n))
        matrix[rows, received] = 1.0
        matrix[rows, sent] = polynomial.polyval2d(*flows(x), by_sent) - 1.0
        matrix[rows, hydro[:, None]] = polynomial.polyval2d(*flows(x), by_hydro)
        return matrix

    total = np.zeros((sent.shape[1], n))
    total[rows[0], received] = 1.0
    return [LinearConstraint(total, ub=capacity), NonlinearConstraint(balance, 0, 0, jacobian)]


def dispatch():
    """Return the arguments of `minimize` for the 310 variables, all started at zero."""
    north, north_upper, at_north = node(0, HOURS, **NORTH)
    south, south_upper, at_south = node(at_north.size, HOURS, **SOUTH)
    upper = np.concatenate([north_upper, south_upper])
    received, sent = np.array([at_north[-2], at_south[-2]]), np.array([at_south[-1], at_north[-1]])
    colbun = at_north[[2, 5]]
    return {
        "fun": BlockSum([north, south]),
        "x0": np.zeros(upper.size),
        "bounds": Bounds(0, upper),
        "constraints": line(upper.size, LINE_CAPACITY, received, sent, colbun),
    }


if __name__ == "__main__":
    for method in "auto", "decomposition":
        result = minimize(**dispatch(), method=method)
        print(f"{method:>13}: cost {result.fun:.3f}. {result.message}")
