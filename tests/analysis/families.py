"""Seeded problems whose figures are known by other means.

Each family returns an analysis, a function that reads a figure from it, the true figure, and the
size against which its error counts.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import Bounds, LinearConstraint, brentq, linprog
from scipy.special import expit

from scipy_penalty import analyze, minimize

Z = 1.959964  # the normal quantile of a 95% interval


def spoiled(fun, kind, size, rng):
    """Return a function with errors of about this size in its values."""
    digits, phases = int(-np.log10(size)), rng.normal(size=64)

    def jumping(x):
        value = fun(x)
        return value + size * np.sign(np.sin(300 * np.sum(np.log1p(x * x) * phases[: x.size])))

    return {
        "exact": fun,
        "rounded": lambda x: round(float(fun(x)), digits),
        "single": lambda x: np.float32(fun(x)),
        "hidden single": lambda x: float(np.float32(fun(x))),
        "random": lambda x: fun(x) + size * rng.normal(),
        "jumps": jumping,
    }[kind]


def any_noise(fun, rng, loudest=-3):
    kind = rng.choice(["rounded", "single", "hidden single", "random", "jumps"])
    return spoiled(fun, kind, 10 ** rng.uniform(-8, loudest), rng)


class Regression:
    """A Poisson or logistic likelihood, for the variables ``x = units * (b + origin)``."""

    def __init__(self, rng, count=None, collinear=0.0, spread=0.0):
        count = count or rng.integers(2, 6)
        self.design = rng.normal(size=(200, count))
        self.design[:, 0], self.is_poisson = 1.0, rng.random() < 0.5
        mean = self.mean(rng.normal(size=count) / count)
        self.y = rng.poisson(mean) if self.is_poisson else rng.random(200) < mean
        b = np.zeros(count)
        for _ in range(30):
            b -= np.linalg.solve(self.information(b), (self.mean(b) - self.y) @ self.design)
        root = np.linalg.cholesky(np.linalg.inv(self.information(b)))
        mixing = np.eye(count)
        mixing[0, 1:] = 10 ** (collinear * rng.random(count - 1)) * (collinear > 0)
        self.units = 10 ** rng.uniform(-spread, spread, count)
        self.origin = rng.choice([0, 0, 1e3], count) * (spread > 0)
        self.mixing, self.b = mixing, b
        self.x = self.units * (np.linalg.solve(mixing, b) + self.origin)
        self.stderr = self.units * np.linalg.norm(np.linalg.solve(mixing, root), axis=1)

    def mean(self, b):
        return (np.exp if self.is_poisson else expit)(self.design @ b)

    def information(self, b):
        mean = self.mean(b)
        return (self.design.T * (mean if self.is_poisson else mean * (1 - mean))) @ self.design

    def loss(self, b):
        eta = self.design @ b
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sum((np.exp(eta) if self.is_poisson else np.logaddexp(0, eta)) - self.y * eta)

    def fun(self, x):
        return self.loss(self.mixing @ (x / self.units - self.origin))

    def jac(self, x):
        with np.errstate(over="ignore", invalid="ignore"):
            mean = self.mean(self.mixing @ (x / self.units - self.origin))
            return (mean - self.y) @ self.design @ self.mixing / self.units

    def interval(self):
        """Return that of the last variable, which no other is mixed into."""

        def excess(last):
            b = np.append(self.b[:-1], last)
            for _ in range(15):
                slopes = (self.mean(b) - self.y) @ self.design
                b[:-1] -= np.linalg.solve(self.information(b)[:-1, :-1], slopes[:-1])
            return self.loss(b) - self.loss(self.b) - Z**2 / 2

        reach = 3 * self.stderr[-1] / self.units[-1]
        ends = [brentq(excess, self.b[-1], self.b[-1] + way * reach) for way in (-1, 1)]
        return self.units[-1] * (np.array(ends) + self.origin[-1])


def stderr_case(true, fun, x, **given):
    return analyze(fun, x, **given), lambda analysis: analysis.stderr, true, true


def odd_units(rng):
    model = Regression(rng, spread=8)
    return stderr_case(model.stderr, model.fun, model.x, jac=rng.choice([None, model.jac]))


def odd_size(rng):
    """The objective is no likelihood, but a multiple of one."""
    model, size = Regression(rng, spread=rng.choice([0, 3])), 10 ** rng.uniform(-14, 14)
    least = rng.choice([0, model.fun(model.x)])
    return stderr_case(model.stderr / size**0.5, lambda x: size * (model.fun(x) - least), model.x)


def rounded_parameters(rng):
    """Half of the likelihood sees the variables through a file with few digits."""
    model, step = Regression(rng), 10 ** rng.uniform(-8, -4)
    least = rng.choice([0, model.fun(model.x)])

    def fun(x):
        return (model.fun(x) + model.fun(step * np.round(x / step))) / 2 - least

    return stderr_case(model.stderr, fun, model.x)


def dummy_trap(rng):
    """Every level has a dummy beside the intercept, so only the slopes are determined."""
    slopes, levels = rng.normal(size=(100, 2)), np.eye(3)[rng.integers(0, 3, 100)]
    design, y = np.c_[slopes, levels, np.ones(100)], rng.normal(size=100)
    units = 10 ** rng.uniform(-4, 4, 6)
    true = np.r_[np.linalg.norm(np.linalg.pinv(design[:, :5]), axis=1)[:2], np.full(4, np.inf)]

    def fun(x):
        return np.sum((design @ (x / units) - y) ** 2) / 2

    x = units * np.linalg.lstsq(design, y, rcond=None)[0]
    return stderr_case(units * true, any_noise(fun, rng) if rng.random() < 0.5 else fun, x)


def collinear(rng):
    model = Regression(rng, collinear=6, spread=2)
    return stderr_case(model.stderr, model.fun, model.x)


def noisy_likelihood(rng):
    model = Regression(rng, collinear=rng.choice([0, 3]), spread=rng.choice([0, 4]))
    return stderr_case(model.stderr, any_noise(model.fun, rng), model.x)


def many_parameters(rng):
    """Half of the gradients lack a factor in one entry."""
    model = Regression(rng, count=12, spread=2)
    factors = np.where(np.arange(12) == rng.integers(24), 2.0, 1.0)
    return stderr_case(model.stderr, model.fun, model.x, jac=lambda x: factors * model.jac(x))


def slack_limits(rng):
    model = Regression(rng, collinear=rng.choice([0, 2]), spread=3)

    def row(x):
        z = (x - model.x) / model.stderr
        return [1 + 1e-3 * rng.normal() + z[0], 0.02 - abs(z).max(), 1 if z[1] < 0.01 else np.nan]

    gaps = model.stderr * 10 ** rng.uniform(-3, 2, (2, model.x.size))
    gaps[rng.integers(2)] = np.inf
    limits = {
        "bounds": Bounds(model.x - gaps[0], model.x + gaps[1]),
        "constraints": {"type": "ineq", "fun": lambda x, k=rng.integers(3): row(x)[k]},  # noqa: B008
    }
    return stderr_case(model.stderr, model.fun, model.x, **limits)


def undetermined(rng):
    """One coefficient is a sum, a product or a ratio of two parameters."""
    model, unit = Regression(rng, count=3), 10 ** rng.uniform(-3, 3)
    mix = [np.add, np.multiply, np.divide][rng.integers(3)]

    def fun(x):
        with np.errstate(all="ignore"):
            return model.loss(np.array([mix(x[0], x[3] / unit), x[1], x[2]]))

    fun = any_noise(fun, rng, -5) if rng.random() < 0.4 else fun
    start = np.array([np.sign(model.b[0]), 0, 0, unit])
    x = minimize(fun, start, method="auto").x
    return stderr_case(np.r_[np.inf, model.stderr[1:], np.inf], fun, x)


def arrhenius(rng):
    """The valley of a factor and an activation energy is narrow and bent."""
    inverse = 1 / np.linspace(330, 330 + 10 ** rng.uniform(0.7, 2), 30)
    x, sigma = (
        np.array([10 ** rng.uniform(3, 12), rng.uniform(5e3, 1e4)]),
        10 ** rng.uniform(-3, -1),
    )
    y = x[0] * np.exp(-x[1] * inverse)

    def fun(p):
        with np.errstate(all="ignore"):
            return 14 + np.sum((p[0] * np.exp(-p[1] * inverse) / y - 1) ** 2) / 2 / sigma**2

    true = sigma * np.linalg.norm(np.linalg.pinv(np.c_[np.ones(30), inverse]), axis=1) * [x[0], 1]
    return stderr_case(true, any_noise(fun, rng, -6) if rng.random() < 0.5 else fun, x)


def ode_fit(rng):
    t, x, sigma = np.linspace(0.5, 10, 12), rng.uniform([0.5, 0.1, 1], [1.5, 0.4, 3]), 0.02
    how = {
        "method": rng.choice(["RK45", "LSODA"]),
        "rtol": 10 ** rng.uniform(-8, -5),
        "atol": 1e-10,
    }

    def exact(p):
        first, second = np.exp(-p[0] * t), np.exp(-p[1] * t)
        return p[2] * np.r_[first, p[0] / (p[1] - p[0]) * (first - second)]

    def jacobian(p):
        return np.array([exact(p + 1e-20j * unit).imag * 1e20 for unit in np.eye(3)])

    def fun(p):
        rates = np.array([[-p[0], 0], [p[0], -p[1]]])
        path = solve_ivp(lambda _, c: rates @ c, (0, 10), [p[2], 0], t_eval=t, **how).y
        return np.sum((path.ravel() - y) ** 2) / 2 / sigma**2

    y = exact(x) + sigma * rng.normal(size=24)
    for _ in range(20):
        x = x + np.linalg.lstsq(jacobian(x).T, y - exact(x), rcond=None)[0]
    ends = [[jacobian(p) @ (exact(p) - y) for p in (x + h, x - h)] for h in 1e-6 * np.eye(3)]
    hessian = np.array([ahead - behind for ahead, behind in ends]) / 2e-6 / sigma**2
    return stderr_case(np.sqrt(np.linalg.inv(hessian).diagonal()), fun, x, bounds=Bounds(0, 50))


def intervals_beside_a_flat_direction(rng):
    """The intercept is split in two. Its parts have no limits, and the last slope keeps its own."""
    model, unit = Regression(rng), 10 ** rng.uniform(-3, 3)
    part = rng.normal() * unit

    def fun(x):
        return model.loss(np.r_[x[1] + x[0] / unit, x[2:]])

    def read(analysis):
        return np.r_[analysis.interval(0), analysis.interval(-1)]

    analysis = analyze(fun, np.r_[part, model.b[0] - part / unit, model.b[1:]])
    return analysis, read, np.r_[-np.inf, np.inf, model.interval()], Z * model.stderr[-1]


def intervals(rng, is_noisy=False):
    model = Regression(rng, collinear=rng.choice([0, 4]), spread=rng.choice([0, 7]))
    fun = any_noise(model.fun, rng) if is_noisy else model.fun
    gaps = model.stderr * rng.choice([5, 1e3, np.inf])
    analysis = analyze(fun, model.x, bounds=Bounds(model.x - gaps, model.x + gaps))
    return analysis, lambda a: np.array(a.interval(-1)), model.interval(), Z * model.stderr[-1]


def noisy_intervals(rng):
    return intervals(rng, True)


class Dispatch:
    """A quadratic cost, a demand p[0], a cap p[1] on the cheapest unit, and a tariff p[2]."""

    def __init__(self, rng, is_noisy):
        n = rng.integers(3, 6)
        self.square, self.linear = rng.uniform(0.02, 0.08, n), np.r_[2, rng.uniform(10, 12, n - 1)]
        self.units = 10 ** (rng.uniform(-4, 4, n) * rng.integers(2))
        self.p, self.rng = np.array([100.0 * n, 40, rng.choice([0, 1e-8, 0.5])]), rng
        self.noise = "exact", 1.0
        if is_noisy:
            self.noise = (
                rng.choice(["rounded", "hidden single", "random"]),
                10 ** rng.uniform(-6, -2),
            )
        call = self.pose(self.p)
        self.analysis = analyze(x=minimize(x0=90 * self.units, **call), **call)

    def pose(self, p):
        def cost(x):
            power = x / self.units
            return self.square @ power**2 + self.linear @ power + p[2] * power[1]

        return {
            "fun": spoiled(cost, *self.noise, self.rng),
            "constraints": {"type": "eq", "fun": lambda x: (x / self.units).sum() - p[0]},
            "bounds": Bounds(0, np.r_[p[1], np.full(self.units.size - 1, np.inf)] * self.units),
        }

    def solution(self, p):
        """Return the powers, and the prices of the demand and the cap."""
        linear, give = (
            self.linear[1:] + p[2] * np.eye(self.units.size)[1, 1:],
            0.5 / self.square[1:],
        )
        price = (p[0] - p[1] + give @ linear) / give.sum()
        cap = 2 * self.square[0] * p[1] + self.linear[0] - price
        return np.r_[p[1], give * (price - linear)], np.array([price, cap])


def sensitivities(rng, is_noisy=False):
    model = Dispatch(rng, is_noisy)
    true = np.array([model.solution(model.p + unit)[0] for unit in np.eye(3)]).T
    true -= model.solution(model.p)[0][:, None]

    def read(analysis):
        return analysis.sensitivity(model.pose, model.p) / model.units[:, None]

    return model.analysis, read, true, abs(true).max(axis=0)


def noisy_sensitivities(rng):
    return sensitivities(rng, True)


def noisy_prices(rng):
    model = Dispatch(rng, True)

    def read(analysis):
        demand, bounds = analysis.shadow_prices
        return np.array([demand[0], bounds[0] * model.units[0]])

    true = model.solution(model.p)[1]
    return model.analysis, read, true, abs(true)


def curved_limit(rng):
    """The cheapest point of a ball, whose surface may be noisy too."""
    cost, radius = rng.uniform(1, 3, 3), 10 ** rng.uniform(-2, 2)
    kinds = rng.choice(["exact", "rounded", "hidden single"], 2)

    def pose(p):
        return {
            "fun": spoiled(lambda x: p[:3] @ x / radius, kinds[0], 1e-6, rng),
            "constraints": {
                "type": "ineq",
                "fun": spoiled(lambda x: (p[3] ** 2 - x @ x) / radius**2, kinds[1], 1e-7, rng),
            },
        }

    p, unit = np.append(cost, radius), cost / np.linalg.norm(cost)
    true = np.c_[radius * (np.outer(unit, unit) - np.eye(3)) / np.linalg.norm(cost), -unit]
    analysis = analyze(x=-radius * unit, **pose(p))
    return analysis, lambda a: a.sensitivity(pose, p), true, abs(true).max(axis=0)


def quadratic_program(rng):
    """The prices of dense equalities and the sensitivities to the linear term, in odd units."""
    root, rows, limits = rng.normal(size=(7, 5)), rng.normal(size=(2, 5)), rng.normal(size=2)
    linear, units = rng.normal(size=5), 10 ** (rng.uniform(-5, 5, 5) * rng.integers(2))
    kind, size = (
        rng.choice(["exact", "rounded", "hidden single", "random"]),
        10 ** rng.uniform(-9, -4),
    )

    def pose(p):
        def cost(x):
            return np.sum((root @ (x / units)) ** 2) / 2 + p @ (x / units)

        return {"fun": spoiled(cost, kind, size, rng)}

    def read(analysis):
        slopes = analysis.sensitivity(pose, linear) / units[:, None]
        return np.r_[analysis.shadow_prices[0], slopes.ravel()]

    inverse = np.linalg.inv(np.block([[root.T @ root, rows.T], [rows, np.zeros((2, 2))]]))
    call = pose(linear) | {"constraints": LinearConstraint(rows / units, limits, limits)}
    analysis = analyze(x=minimize(x0=units, **call), **call)
    prices, slopes = -(inverse @ np.r_[-linear, limits])[5:], -inverse[:5, :5]
    sizes = np.r_[abs(prices), np.tile(abs(slopes).max(axis=0), 5)]
    return analysis, read, np.r_[prices, slopes.ravel()], sizes


def linear_program(rng):
    """The prices of its rows, and the sensitivities to their limits."""
    matrix, limits, cost = rng.uniform(0.1, 1, (4, 5)), rng.uniform(5, 9, 4), -rng.uniform(1, 2, 5)
    best, fun = linprog(cost, matrix, limits), lambda x: cost @ x

    def pose(p):
        return {"constraints": LinearConstraint(matrix, ub=p)}

    fun = any_noise(fun, rng, -4) if rng.random() < 0.7 else fun
    analysis = analyze(fun, best.x, bounds=Bounds(0), **pose(limits))
    slopes = [(linprog(cost, matrix, limits + h).x - best.x) / 1e-6 for h in 1e-6 * np.eye(4)]
    true = np.vstack([best.ineqlin.marginals, np.transpose(slopes)])

    def read(analysis):
        return np.vstack([analysis.shadow_prices[0], analysis.sensitivity(pose, limits)])

    return analysis, read, true, np.maximum(abs(true), 0.1)


FAMILIES = [
    intervals_beside_a_flat_direction,
    odd_units, odd_size, rounded_parameters, dummy_trap,
    collinear, noisy_likelihood, many_parameters, slack_limits, undetermined, arrhenius,
    ode_fit, intervals, noisy_intervals, sensitivities, noisy_sensitivities, noisy_prices,
    curved_limit, quadratic_program, linear_program,
]  # fmt: skip
