"""Large sparse problems: optimal control, a controlled PDE and optimal power flow."""

from functools import partial, reduce

import numpy as np
from scipy import sparse

from benchmarks.problems.models import Matrix, Model


def optimal_control(n, limit=None):
    """Bring a Van der Pol oscillator to rest with a bounded force, by Euler's rule.

    The variables are the positions p, the speeds v and the forces u, and the dynamics are
    p' = v, v' = (1 - p²) v - p + u. A `limit` on the mean of u² is a dense row; free, it is 0.212.
    """
    steps, dense_row = n // 3, limit is not None
    h, k = 10 / steps, np.arange(steps)
    p, v, u = k, steps + 1 + k, 2 * steps + 2 + k
    size, ones = 3 * steps + 2, np.ones(steps)
    lb, ub = np.full(size, -np.inf), np.full(size, np.inf)
    lb[u], ub[u] = -0.75, 1.0
    lb[p[0]] = ub[p[0]] = 0.0
    lb[v[0]] = ub[v[0]] = 1.0

    def defects(x):
        pull = (1 - x[p] ** 2) * x[v] - x[p] + x[u]
        budget = [[x[u] @ x[u] / steps]] * dense_row
        return np.concatenate([x[p + 1] - x[p] - h * x[v], x[v + 1] - x[v] - h * pull, *budget])

    def slopes(x):
        by_p, by_v = h * (2 * x[p] * x[v] + 1), -1 - h * (1 - x[p] ** 2)
        budget = [2 * x[u] / steps] * dense_row
        return [ones, -ones, -h * ones, ones, by_p, by_v, -h * ones, *budget]

    def bends(x, y):
        mixed = 2 * h * y[steps + k] * x[p]
        budget = [2 * y[-1] / steps * ones] * dense_row
        return [2 * h * y[steps + k] * x[v], mixed, mixed, *budget]

    rows = [k] * 3 + [steps + k] * 4 + [np.full(steps, 2 * steps)] * dense_row
    cols = [p + 1, p, v, v + 1, p, v, u] + [u] * dense_row
    extra, everything, shape = [u] * dense_row, [np.arange(size)], (size, size)
    return Model(
        np.clip(np.zeros(size), lb, ub), lb, ub,
        np.r_[np.zeros(2 * steps), [-np.inf] * dense_row],
        np.r_[np.zeros(2 * steps), [limit] * dense_row],
        lambda x: h * x @ x, lambda x: 2 * h * x, defects,
        Matrix.from_triplets(rows, cols, (2 * steps + dense_row, size), slopes),
        Matrix.from_triplets(everything, everything, shape, lambda x: [np.full(size, 2 * h)]),
        Matrix.from_triplets([p, p, v, *extra], [p, v, p, *extra], shape, bends),
    )  # fmt: skip


def trapezoid_control(n, least_speed=-0.35, energy=0.19):
    """The same oscillator by the trapezoid rule, with a limit on its speed and one dense row."""
    nodes = n // 3
    h, k, (p, v, u) = 10 / (nodes - 1), np.arange(nodes - 1), np.arange(3 * nodes).reshape(3, -1)
    halves, last = np.full(k.size, h / 2), np.full(nodes, 2 * k.size)
    widths = np.convolve(halves, [1, 1])
    weights, everything, shape = np.tile(widths, 3), [np.arange(3 * nodes)], (3 * nodes,) * 2
    lb, ub = np.repeat([[-np.inf, least_speed, -1], [np.inf, np.inf, 1]], nodes, axis=1)
    lb[p[0]] = ub[p[0]] = 0.0
    lb[v[0]] = ub[v[0]] = 1.0

    def defects(x):
        rates = np.array([x[v], (1 - x[p] ** 2) * x[v] - x[p] + x[u]])
        gaps = np.diff([x[p], x[v]]) - h / 2 * (rates[:, 1:] + rates[:, :-1])
        return np.append(gaps, widths @ x[u] ** 2 / 10)

    def slopes(x):
        by_p, by_v, ones = h / 2 * (2 * x[p] * x[v] + 1), h / 2 * (x[p] ** 2 - 1), np.ones(k.size)
        of_speeds = [by_p[:-1], by_p[1:], by_v[:-1] - 1, by_v[1:] + 1, -halves, -halves]
        return [-ones, ones, -halves, -halves, *of_speeds, widths * x[u] / 5]

    def bends(x, y):
        z = h * np.convolve(y[k.size : -1], [1, 1])
        return [z * x[v], z * x[p], z * x[p], y[-1] * widths / 5]

    rows = [k] * 4 + [k.size + k] * 6 + [last]
    cols = [each[k + end] for each in (p, v, p, v, u) for end in (0, 1)] + [u]
    return Model(
        np.clip(np.zeros(3 * nodes), lb, ub), lb, ub,
        np.append(np.zeros(2 * k.size), -np.inf), np.append(np.zeros(2 * k.size), energy),
        lambda x: weights @ x**2, lambda x: 2 * weights * x, defects,
        Matrix.from_triplets(rows, cols, (2 * k.size + 1, 3 * nodes), slopes),
        Matrix.from_triplets(everything, everything, shape, lambda x: [2 * weights]),
        Matrix.from_triplets([p, p, v, u], [p, v, p, u], shape, bends),
    )  # fmt: skip


def controlled_pde(n, dimensions=2, state_limit=np.inf):
    """Track a target with the solution y of -Laplace(y) + y³ = u on the unit square or cube.

    The bounds are |u| <= 20 and |y| <= `state_limit`.
    """
    side = round((n / 2) ** (1 / dimensions))
    cells, h = side**dimensions, 1 / (side + 1)
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    stencil = reduce(partial(sparse.kronsum, format="csr"), [line] * dimensions)
    stencil.eliminate_zeros()
    around = (stencil - sparse.diags_array(stencil.diagonal())).tocoo()
    ticks = h * np.arange(1, side + 1)
    waves = [np.sin(np.pi * ticks)] * (dimensions - 1) + [np.sin(2 * np.pi * ticks)]
    target = np.r_[reduce(np.outer, waves).ravel(), np.zeros(cells)]
    weights = h**dimensions * np.repeat([1.0, 1e-4], cells)
    y, everything, shape = np.arange(cells), [np.arange(2 * cells)], (2 * cells, 2 * cells)
    rows, cols = [around.row, y, y], [around.col, y, cells + y]
    limit = np.repeat([state_limit, 20.0], cells)

    def slopes(x):
        return [around.data, 2 * dimensions + 3 * h**2 * x[:cells] ** 2, np.full(cells, -(h**2))]

    return Model(
        np.zeros(2 * cells), -limit, limit, np.zeros(cells), np.zeros(cells),
        lambda x: weights @ (x - target) ** 2, lambda x: 2 * weights * (x - target),
        lambda x: stencil @ x[:cells] + h**2 * (x[:cells] ** 3 - x[cells:]),
        Matrix.from_triplets(rows, cols, (cells, 2 * cells), slopes),
        Matrix.from_triplets(everything, everything, shape, lambda x: [2 * weights]),
        Matrix.from_triplets([y], [y], shape, lambda x, w: [6 * h**2 * w * x[:cells]]),
    )  # fmt: skip


def power_flow(buses):
    """AC optimal power flow on an IEEE network from `pypower`, in polar form, from a flat start."""
    import casadi as ca
    from pypower import api, idx_brch, idx_bus, idx_cost, idx_gen

    from benchmarks.problems.symbolic import differentiate, to_model

    case = api.ext2int(getattr(api, f"case{buses}")())
    base, bus, gen, branch = (case[key] for key in ("baseMVA", "bus", "gen", "branch"))
    angle, voltage = ca.SX.sym("angle", len(bus)), ca.SX.sym("voltage", len(bus))
    real, reactive = ca.SX.sym("real", len(gen)), ca.SX.sym("reactive", len(gen))
    e, f = voltage * ca.cos(angle), voltage * ca.sin(angle)

    def constant(matrix):
        return ca.DM(sparse.csc_matrix(matrix.toarray()))

    def power(admittance, at):
        G, B = constant(admittance.real), constant(admittance.imag)
        current = G @ e - B @ f, G @ f + B @ e
        return e[at] * current[0] + f[at] * current[1], f[at] * current[0] - e[at] * current[1]

    to_buses, *to_ends = api.makeYbus(base, bus, branch)
    places = gen[:, idx_gen.GEN_BUS].astype(int), np.arange(len(gen))
    feeds = constant(sparse.coo_array((np.ones(len(gen)), places), shape=(len(bus), len(gen))))
    injected = power(to_buses, list(range(len(bus))))
    rows = [
        injected[0] + bus[:, idx_bus.PD] / base - feeds @ real,
        injected[1] + bus[:, idx_bus.QD] / base - feeds @ reactive,
    ]
    for admittance, end in zip(to_ends, (idx_brch.F_BUS, idx_brch.T_BUS), strict=True):
        flow = power(admittance, branch[:, end].astype(int).tolist())
        rows.append(flow[0] ** 2 + flow[1] ** 2)
    a, b, c = case["gencost"][:, idx_cost.COST : idx_cost.COST + 3].T
    cost = ca.sum1(a * (base * real) ** 2 + b * base * real + c)

    is_reference = bus[:, idx_bus.BUS_TYPE] == idx_bus.REF
    reference = np.deg2rad(bus[is_reference, idx_bus.VA][0])
    swing = np.where(is_reference, 0.0, np.inf)
    lb = np.r_[
        reference - swing,
        bus[:, idx_bus.VMIN],
        gen[:, [idx_gen.PMIN, idx_gen.QMIN]].T.ravel() / base,
    ]
    ub = np.r_[
        reference + swing,
        bus[:, idx_bus.VMAX],
        gen[:, [idx_gen.PMAX, idx_gen.QMAX]].T.ravel() / base,
    ]
    ratings = np.tile((branch[:, idx_brch.RATE_A] / base) ** 2, 2)
    balanced = np.zeros(2 * len(bus))
    return to_model({
        "x0": np.r_[np.full(len(bus), reference), (lb[len(bus) :] + ub[len(bus) :]) / 2],
        "lb": lb, "ub": ub,
        "cl": np.r_[balanced, np.full(ratings.size, -np.inf)], "cu": np.r_[balanced, ratings],
        **differentiate(ca.vertcat(angle, voltage, real, reactive), cost, ca.vertcat(*rows)),
    })  # fmt: skip


def power_flow_reference(buses):
    """Return the cost that pypower's own solver finds."""
    from pypower import api

    options = api.ppoption(VERBOSE=0, OUT_ALL=0)
    return api.runopf(getattr(api, f"case{buses}")(), options)["f"]
