"""Forty semi-infinite test problems, and a feasibility check that shares no code with the solver.

The formulas are the usual ones of Watson (1983), Price and Coope (1996), Powell (1992) and others,
under their SIPAMPL names, but they were not compared with the SIPAMPL files. The last four are our
own. Every function takes t of shape (p,) or (p, N).
"""

from dataclasses import dataclass
from math import comb

import numpy as np
import scipy.optimize
from numpy import cos, exp, pi, sin
from numpy.polynomial.polynomial import polyval

from scipy_penalty import SemiInfiniteConstraint, minimize

UNIT = [(0, 1)]
SQUARE = [(0, 1)] * 2


@dataclass
class Instance:
    """A problem with its best known value. Each of `limits` is (g, box) or (g, box, lb, ub)."""

    fun: object
    x0: object
    limits: list
    best: float
    bounds: object = None
    finite: tuple = ()

    @property
    def dimension(self):
        return len(self.limits[0][1])

    def constraints(self, vectorized=True):
        return [SemiInfiniteConstraint(*limit, vectorized=vectorized) for limit in self.limits]

    def solve(self, vectorized=True, **arguments):
        constraints = [*self.constraints(vectorized), *self.finite]
        return minimize(self.fun, self.x0, bounds=self.bounds, constraints=constraints, **arguments)

    def error(self, value):
        """Return the error in f, relative to the best value unless that is zero."""
        return abs(value - self.best) / (abs(self.best) or 1.0)

    def violation(self, x):
        """Return the largest violation of any constraint at x."""
        worst = [true_violation(constraint, x) for constraint in self.constraints()]
        for constraint in self.finite:
            value = constraint["fun"](x)
            worst.append(abs(value) if constraint["type"] == "eq" else -value)
        return max(0.0, *worst)


def true_violation(constraint, x):
    """Return the violation on 200,000 points or more, refined from the worst ones by L-BFGS-B."""
    box = np.array(constraint.t_bounds, dtype=float)
    if len(box) <= 2:
        axes = [np.linspace(*ends, 200_001 if len(box) == 1 else 501) for ends in box]
        t = np.reshape(np.meshgrid(*axes), (len(box), -1))
    else:
        t = np.random.default_rng(1).uniform(*box.T, (200_000, len(box))).T

    def margin(t):
        value = constraint.fun(x, t)
        return np.minimum(value - constraint.lb, constraint.ub - value)

    margins = margin(t)
    least, starts = margins.min(), t.T[np.argsort(margins)[:2000]]
    for _ in range(0 if len(box) == 1 else 20):
        if len(starts):
            found = scipy.optimize.minimize(
                margin, starts[0], method="L-BFGS-B", bounds=box, options={"ftol": 0, "gtol": 1e-7}
            )
            least = min(least, found.fun)
            starts = starts[(np.abs(starts - starts[0]) > 0.02 * np.ptp(box, axis=1)).any(axis=1)]
    return max(0.0, -float(least))


def quadratic(x, t):
    return (
        x[0] + x[1] * t[0] + x[2] * t[1] + x[3] * t[0] ** 2 + x[4] * t[0] * t[1] + x[5] * t[1] ** 2
    )


def half_disc(x, t):
    return 1 - x[0] * cos(t[0]) - x[1] * sin(t[0])


def above(target):
    """Keep the polynomial with coefficients x above a function on [0, 1]."""
    return [(lambda x, t: polyval(t[0], x) - target(t[0]), UNIT)]


def integral(x):
    return x @ (1 / np.arange(1, x.size + 1))


def witch(t):
    return 1 / (1 + t**2)


def minimax(n, best, *pieces):
    """Minimise the last variable, which bounds each (residual, box) on both sides."""
    limits = [
        (lambda x, t, residual=residual, sign=sign: x[-1] + sign * residual(x, t), box)
        for residual, box in pieces
        for sign in (1, -1)
    ]
    return Instance(lambda x: x[-1], np.zeros(n), limits, best)


def emissions(x, t):
    def plume(s, spread):
        s = np.maximum(s, 1e-3)  # the exponential is zero from here down
        return exp(-spread / s) / s

    weights = (
        plume(t[0], 1 + (t[1] - 1) ** 2),
        plume(t[0], 2 + t[1] ** 2 / 4),
        plume(t[0] - 2, 1 + (t[1] + 1) ** 2),
    )
    return 0.5 - sum((1 - x[i]) * weights[i] for i in range(3))


def abatement(best, bounds=None):
    limits = [(emissions, [(-1, 4)] * 2)]
    return Instance(lambda x: 2 * x[0] + 4 * x[1] + x[2], np.zeros(3), limits, best, bounds)


def swell(x, t):
    return (t - 50) ** 2 / 1000 + sin(t * x[2]) + x[2]


def matlab2(x, t):
    waves = sin(t[0] * x[0]) * cos(t[0] * x[1]) + sin(t[1] * x[1]) * cos(t[0] * x[0])
    return 1.5 + swell(x, t[0]) + swell(x, t[1]) - waves


def price_s(p, best):
    def g(x, t):
        rates, phases = (1, 1, 1, 2, 1, 2), (x[0] + x[3], x[1] + x[2], *x)
        return 6 + 2 * p - 2 * x @ x - sum(sin(rates[j] * t[j] - phases[j]) for j in range(p))

    return Instance(lambda x: x[:-1] @ x[1:], np.ones(4), [(g, [(0, 2)] * p)], best)


def price_t(p, best):
    j = np.arange(1, p + 1)
    signs = (-1.0) ** np.array([0 * j, j, j // 2, (j + 1) // 2])

    def g(x, t):
        return x @ x - sum(1 / (1 + ((t.T - signs[i] * x[i]) ** 2).sum(axis=-1)) for i in range(4))

    return Instance(lambda x: x @ x - x.sum(), [-2.25, -2.5, -2.75, -3], [(g, [(-3, 3)] * p)], best)


def price_u(x, t):
    ripple = x[3] / 5 * sin(30 * t[0] * sin(x[0]) + 30 * t[1] * cos(x[1]))
    return 4 - ripple - x[2] / 10 * sin(t[0] * t[1] / 10) - x @ t[2:]


def amplitude(x, t):
    return cos(np.multiply.outer(t[0], np.arange(13))) @ x[:13]


def robot():
    def bernstein(coefficients, s):
        d = len(coefficients) - 1
        return sum(c * comb(d, i) * s**i * (1 - s) ** (d - i) for i, c in enumerate(coefficients))

    def joint(first, second):
        def speed(x, t):
            return first(t[0]) / bernstein(x, t[0])

        def acceleration(x, t):
            pace, change = bernstein(x, t[0]), bernstein(5 * np.diff(x), t[0])
            return second(t[0]) / pace**2 - first(t[0]) * change / pace**3

        return [(speed, UNIT, -1, 1), (acceleration, UNIT, -3, 3)]

    limits = joint(lambda s: 45 * s**2 * (1 - s) ** 2, lambda s: 90 * s * (1 - s) * (1 - 2 * s))
    limits += joint(lambda s: pi / 2 * sin(2 * pi * s), lambda s: pi**2 * cos(2 * pi * s))
    return Instance(np.mean, np.full(6, 4.0), limits, 2.22936030, [(0.1, None)] * 6)


def clean_air(x, t):
    total = 0.0
    for height, a, b, rate in zip(x, (0, 0.8, 1.5), (0, 0.15, -0.1), (100, 80, 120), strict=True):
        along, across = np.maximum(1000 * (t[0] - a), 1.0), 1000 * (t[1] - b)
        wide = 0.08 * along / np.sqrt(1 + 1e-4 * along)
        tall = 0.06 * along / np.sqrt(1 + 1.5e-3 * along)
        decay = (across / wide) ** 2 + ((100 * height + 20) / tall) ** 2
        total = total + rate * exp(-decay / 2) / (5 * pi * wide * tall)
    return 1 - total / 3.5e-4


# fmt: off
INSTANCES = {
    "watson1": Instance(
        lambda x: x[0] ** 2 / 3 + x[0] / 2 + x[1] ** 2 - x[1], [1, 2],
        [(lambda x, t: sin(t[0]) - x[0] ** 2 - 2 * x[0] * x[1] * t[0] ** 2, [(0, 2)])], -0.25),
    "watson2": Instance(
        lambda x: x[0] ** 2 / 3 + x[0] / 2 + x[1] ** 2, [1, 2],
        [(lambda x, t: x[0] * t[0] ** 2 + x[1] ** 2 - x[1] - (1 - (x[0] * t[0]) ** 2) ** 2, UNIT)],
        0.19446601),
    "watson3": Instance(
        lambda x: x @ x, np.ones(3),
        [(lambda x, t: 2 * sin(4 * t[0]) - x[0] - x[1] * exp(x[2] * t[0]) - exp(2 * t[0]), UNIT)],
        5.33468728),
    "watson4a": Instance(integral, np.zeros(3), above(np.tan), 0.64904209),
    "watson4b": Instance(integral, np.zeros(6), above(np.tan), 0.61608515),
    "watson4c": Instance(integral, np.zeros(8), above(np.tan), 0.61565322),
    "watson5": Instance(lambda x: exp(x).sum(), [1, 0.5, 0], above(witch), 4.30118378),
    "watson6": Instance(
        lambda x: (x[0] + polyval(x[1], [-13, -2, 5, -1])) ** 2
        + (x[0] + polyval(x[1], [-29, -14, 1, 1])) ** 2, [1, 2],
        [(lambda x, t: exp(t[0]) - x[0] ** 2 - 2 * x[1] * t[0] ** 2 - exp(x[0] + x[1]), UNIT)],
        97.1588524),
    "watson7": Instance(
        lambda x: x @ x, [2, -1, 1],
        [(lambda x, t: -1 - x[0] * (t[0] + t[1] ** 2 + 1) - x[1] * (t[0] * t[1] - t[1] ** 2)
          - x[2] * (t[0] * t[1] + t[1] ** 2 + t[1]), SQUARE)], 1.0),
    "watson8": Instance(
        lambda x: x @ [1, 1 / 2, 1 / 2, 1 / 3, 1 / 4, 1 / 3], np.zeros(6),
        [(lambda x, t: quadratic(x, t) - exp(t[0] ** 2 + t[1] ** 2), SQUARE)], 2.43564349),
    "watson9": Instance(
        lambda x: -4 * x[0] - 2 / 3 * (x[3] + x[5]), np.zeros(6),
        [(lambda x, t: 3 + (t[0] ** 2 - t[1] ** 2) ** 2 - quadratic(x, t), [(-1, 1)] * 2)], -12.0),
    "watson10": abatement(0.27526645, [(0, 1)] * 3),
    "watson11": abatement(-4.38607659),
    "priceK": Instance(lambda x: x[1] ** 2 - 4 * x[1], [0.9, 0], [(half_disc, [(0, pi)])], -3.0),
    "coopeL": Instance(
        lambda x: (x[0] + x[1] - 2) ** 2 + (x[0] - x[1]) ** 2 + 30 * min(0, x[0] - x[1]) ** 2,
        [0, -0.1], [(half_disc, [(0, pi)])], 6 - 4 * 2**0.5),
    "coopeM": Instance(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2, [0, 0.1], [(half_disc, [(0, pi)])], 1.0,
        [(-1, 1)] * 2),
    "coopeN": Instance(
        lambda x: x[1], [0.5, 0.5],
        [(lambda x, t: x[1] + t[0] ** 4 - 2 * (x[0] * t[0]) ** 2 - x[0] ** 2, [(-1, 1)])], 0.0),
    "powell1": Instance(
        lambda x: x[1], [0.8, 0.5], [(lambda x, t: half_disc(-x, t), [(0, 2 * pi)])], -1.0),
    "zhou1": Instance(
        lambda x: x[1], [0, 0],
        [(lambda x, t: x[1] - (2 * t[0] ** 2 - 1) * x[0] - t[0] * (1 - t[0]) * (1 - x[0]), UNIT)],
        0.17839459),
    "fang1": Instance(integral, np.zeros(50), above(sin), sin(0.5), [(0, None)] * 50),
    "leon19": Instance(integral, np.zeros(5), above(witch), 0.78583765),
    "leon1": minimax(4, 0.004505070, (lambda x, t: sin(t[0]) - polyval(t[0], x[:3]), UNIT)),
    "hettich2": minimax(
        3, 0.53824532, (lambda x, t: t[0] ** 2 - x[0] * t[0] - x[1] * exp(t[0]), [(0, 2)])),
    "hettich6": minimax(
        7, 0.02806315,
        (lambda x, t: np.log(t[0] + t[1]) * sin(t[0]) - quadratic(x, t), [(0, 1), (1, 2.5)])),
    "hettich7": minimax(
        7, 0.17765814, (lambda x, t: (1 + t[0]) ** t[1] - quadratic(x, t), [(0, 1), (1, 2.5)])),
    "matlab1": Instance(
        lambda x: ((x - 0.5) ** 2).sum(), [0.5, 0.2, 0.3],
        [(lambda x, t: 1 + swell(x, t[0]) - sin(t[0] * x[0]) * cos(t[0] * x[1]), [(1, 100)]),
         (lambda x, t: 1 + swell(x, t[0]) - sin(t[0] * x[1]) * cos(t[0] * x[0]), [(1, 100)])], 0.0),
    "matlab2": Instance(
        lambda x: ((x - 0.2) ** 2).sum(), [0.25] * 3, [(matlab2, [(1, 100)] * 2)], 1.966090e-4),
    "priceS3": price_s(3, -3.67429827),
    "priceS4": price_s(4, -4.08708641),
    "priceS5": price_s(5, -4.69863439),
    "priceS6": price_s(6, -5.13508642),
    "priceT3": price_t(3, -0.89830829),
    "priceT4": price_t(4, -0.89830829),
    "priceT5": price_t(5, -0.92578173),
    "priceT6": price_t(6, -0.94470022),
    "priceU": Instance(
        lambda x: x @ x / 10 - x.sum(), [3, 2, 1, 0], [(price_u, [(-1, 1)] * 6)], -3.4830967),
    "mixed5": Instance(
        lambda x: exp(x).sum(), [1, 0.5, 0], above(witch), 4.37225161,
        finite=({"type": "eq", "fun": lambda x: x.sum() - 0.6},
                {"type": "ineq", "fun": lambda x: 0.09 - x[1] ** 2 - x[2] ** 2})),
    "fir25": minimax(
        14, 0.03973530, (lambda x, t: amplitude(x, t) - 1, [(0, 0.4 * pi)]),
        (amplitude, [(0.5 * pi, pi)])),
    "robot2": robot(),
    "stack3": Instance(
        np.sum, [1.5] * 3, [(clean_air, [(0, 10), (-1, 1)])], 2.60383702, [(0.1, 3)] * 3),
}
# fmt: on
