"""The test problems of Santos (1998), Gomes (1981) and Sanches (1983), with verified optima.

Misprints are corrected as docs/published-algorithms.md lists them. HSn is problem n of Hock and
Schittkowski (1981), *Test Examples for Nonlinear Programming Codes*.

A formula takes the variables one by one. It also accepts a row of complex values for each, so one
call gives its derivatives, exact to rounding, by the complex step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import exp, inf, log, sin, sqrt
from scipy.optimize import Bounds, LinearConstraint

COMPLEX_STEP = 1e-30


@dataclass(frozen=True)
class Case:
    """Minimise `objective` with ``inequalities >= 0``, ``equalities = 0`` and bounds."""

    objective: Callable
    x0: Sequence[float]
    optimum: float
    inequalities: Callable | None = None
    equalities: Callable | None = None
    lower: Sequence[float] | float = -inf
    upper: Sequence[float] | float = inf
    other_optima: tuple[float, ...] = ()  # the values at other local minima

    def arguments(self, gradients=True, bounds_as_rows=False):
        """Return the arguments of `minimize`. The theses treat bounds as ordinary rows."""
        n = len(self.x0)
        arguments = _callables(self.objective, gradients) | {"x0": np.array(self.x0, dtype=float)}
        arguments["constraints"] = [
            {"type": kind, **_callables(formula, gradients)}
            for kind, formula in [("eq", self.equalities), ("ineq", self.inequalities)]
            if formula is not None
        ]
        lower, upper = np.broadcast_to(self.lower, n), np.broadcast_to(self.upper, n)
        is_bounded = np.isfinite(lower) | np.isfinite(upper)
        if is_bounded.any() and bounds_as_rows:
            rows = np.eye(n)[is_bounded], lower[is_bounded], upper[is_bounded]
            arguments["constraints"].append(LinearConstraint(*rows))
        elif is_bounded.any():
            arguments["bounds"] = Bounds(lower, upper)
        return arguments

    def violation(self, x):
        """Return the largest violation of a constraint or a bound at x."""
        g, h = (rows(*x) if rows else [] for rows in (self.inequalities, self.equalities))
        return np.max(np.concatenate([np.negative(g), np.abs(h), self.lower - x, x - self.upper]))

    def error(self, value):
        """Return the relative distance from a value to the nearest known local minimum."""
        optima = (self.optimum, *self.other_optima)
        return min(abs(value - optimum) / max(1, abs(optimum)) for optimum in optima)


def _callables(formula, gradients):
    @np.errstate(all="ignore")
    def fun(x):
        return np.array(formula(*x))[()]

    def jac(x):
        return fun(x[:, None] + COMPLEX_STEP * 1j * np.eye(x.size)).imag / COMPLEX_STEP

    return {"fun": fun, "jac": jac} if gradients else {"fun": fun}


def _squares(*terms):
    return sum(term**2 for term in terms)


# fmt: off

def _sphere_and_cubic(a, b, c, d, e):
    return [_squares(a, b, c, d, e) - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def _free_energy(*amounts):
    energies = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662,
                -22.179]
    total = sum(amounts)
    return sum(x * (c + log(x / total)) for x, c in zip(amounts, energies, strict=True))


def _mass_balance(x1, x2, x3, x4, x5, x6, x7, x8, x9, x10):
    return [x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2, x4 + 2 * x5 + x6 + x7 - 1,
            x3 + x7 + x8 + 2 * x9 + x10 - 1]


def _alkylation_limits(x1, x2, x3, x4, x5, x6, x7, x8, x9, x10):
    regressions = [
        (35.82 - 0.222 * x10, x9, 0.9),
        (3 * x7 - 133, x10, 0.99),
        (x1 * (1.12 + 0.13167 * x8 - 0.00667 * x8**2), x4, 0.99),
        (57.425 + 1.098 * x8 - 0.038 * x8**2 + 0.325 * x6, x7, 0.99),
    ]
    return [row for fit, x, share in regressions for row in (fit - share * x, x / share - fit)]


def _colville_objective(*x):
    partners = [(4, 7, 8, 16), (3, 7, 10), (7, 9, 10, 14), (7, 11, 15), (6, 10, 12, 16), (8, 15),
                (11, 13), (10, 15), (12, 16), (14,), (13,), (14,), (14,), (), (), ()]
    u = [t**2 + t + 1 for t in x]
    return sum(u[i] * (u[i] + sum(u[j - 1] for j in row)) for i, row in enumerate(partners))


def _colville_rows(*x):
    table = np.array([
        [0.22, 0.2, 0.19, 0.25, 0.15, 0.11, 0.12, 0.13, 0, 2.5],
        [-1.46, 0, -1.3, 1.82, -1.15, 0, 0.8, 0, 0, 1.1],
        [1.29, -0.89, 0, 0, -1.16, -0.96, 0, -0.49, 0, -3.1],
        [-1.1, -1.06, 0.95, -0.54, 0, -1.78, -0.41, 0, 0, -3.5],
        [0, 0, 0, -1.43, 1.51, 0.59, -0.33, -0.43, 0, 1.3],
        [0, -1.72, -0.33, 0, 1.62, 1.24, 0.21, -0.26, 0, 2.1],
        [1.12, 0, 0, 0.31, 0, 0, 1.12, 0, -0.36, 2.3],
        [0, 0.45, 0.26, -1.1, 0.58, 0, -1.03, 0.1, 0, -1.5],
    ])
    return table @ np.array([*x[:9], -np.ones_like(x[0])]) + x[8:]


# HS46 and HS50 are as Santos prints them: a rounded start, and a square for a fourth power.
SANTOS = {
    "Example 1": Case(_squares, [2, -1], 0.2, equalities=lambda a, b: [2 * a + b - 1]),
    "HS7": Case(lambda a, b: log(1 + a**2) - b, [2, 2], -sqrt(3),
                equalities=lambda a, b: [(1 + a**2)**2 + b**2 - 4]),
    "HS27": Case(lambda a, b, c: 0.01 * (a - 1)**2 + (b - a**2)**2, [2] * 3, 0.04,
                 equalities=lambda a, b, c: [a + c**2 + 1]),
    "HS39": Case(lambda a, b, c, d: -a, [2] * 4, -1,
                 equalities=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    "HS42": Case(lambda a, b, c, d: _squares(a - 1, b - 2, c - 3, d - 4), [1] * 4,
                 28 - 10 * sqrt(2), equalities=lambda a, b, c, d: [a - 2, c**2 + d**2 - 2]),
    "HS61": Case(lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
                 [0] * 3, -143.646142, other_optima=(-81.919096,),
                 equalities=lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]),
    "HS77": Case(lambda a, b, c, d, e: _squares(a - 1, a - b, c - 1, (d - 1)**2, (e - 1)**3),
                 [2] * 5, 0.24150513,
                 equalities=lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * sqrt(2),
                                                   b + c**4 * d**2 - 8 - sqrt(2)]),
    "HS78": Case(lambda a, b, c, d, e: a * b * c * d * e, [-2, 1.5, 2, -1, -1], -2.9197004,
                 equalities=_sphere_and_cubic),
    "B0": Case(lambda a, b: (a - 2)**4 + (a - 2 * b)**2, [2, 1], 1.946184,
               equalities=lambda a, b: [a**2 - b]),
    "HS50": Case(lambda a, b, c, d, e: _squares(a - b, b - c, c - d, d - e),
                 [35, -31, 11, 5, -5], 0,
                 equalities=lambda *x: [x[i] + 2 * x[i + 1] + 3 * x[i + 2] - 6 for i in range(3)]),
    "HS28": Case(lambda a, b, c: _squares(a + b, b + c), [-4, 1, 1], 0,
                 equalities=lambda a, b, c: [a + 2 * b + 3 * c - 1]),
    "HS46": Case(lambda a, b, c, d, e: _squares(a - b, c - 1, (d - 1)**2, (e - 1)**3),
                 [0.7, 1.75, 0.5, 2, 2], 0,
                 equalities=lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    "Example 2": Case(lambda a, b: a**2 + b**2 + 2 * b, [1, 1], 1,
                      lambda a, b: [a + 2 * b - 0.5], lambda a, b: [a**2 + b**2 - 1], lower=0),
    "HS32": Case(lambda a, b, c: (a + 3 * b + c)**2 + 4 * (a - b)**2, [0.1, 0.7, 0.2], 1,
                 lambda a, b, c: [6 * b + 4 * c - a**3 - 3], lambda a, b, c: [1 - a - b - c],
                 lower=0),
    "HS41": Case(lambda a, b, c, d: 2 - a * b * c, [2] * 4, 52 / 27, lower=0, upper=[1, 1, 1, 2],
                 equalities=lambda a, b, c, d: [a + 2 * b + 2 * c - d]),
    "HS53": Case(lambda a, b, c, d, e: _squares(a - b, b + c - 2, d - 1, e - 1), [2] * 5, 176 / 43,
                 equalities=lambda a, b, c, d, e: [a + 3 * b, c + d - 2 * e, b - e],
                 lower=-10, upper=10),
    "HS55": Case(lambda a, b, c, d, e, f: a + 2 * b + 4 * e + exp(a * d), [1, 2, 0, 0, 0, 2],
                 19 / 3, other_optima=(20 / 3,), lower=0, upper=[1, inf, inf, 1, inf, inf],
                 equalities=lambda a, b, c, d, e, f: [a + 2 * b + 5 * e - 6, a + b + c - 3,
                                                      d + e + f - 2, a + d - 1, b + e - 2,
                                                      c + f - 2]),
    "HS60": Case(lambda a, b, c: _squares(a - 1, a - b, (b - c)**2), [2] * 3, 0.0325682,
                 equalities=lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * sqrt(2)],
                 lower=-10, upper=10),
    "HS63": Case(lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c, [2] * 3, 961.715172,
                 equalities=lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, _squares(a, b, c) - 25],
                 lower=0),
    "HS71": Case(lambda a, b, c, d: a * d * (a + b + c) + c, [1, 5, 5, 1], 17.0140173,
                 lambda a, b, c, d: [a * b * c * d - 25], lambda *x: [_squares(*x) - 40],
                 lower=1, upper=5),
    "B1": Case(lambda a, b: (a - 2)**2 + b**2 / 4, [2, 0], 0.625,
               lambda a, b: [1 - a + b / 2], lambda a, b: [2 * a + 3 * b - 4]),
    "B2": Case(lambda a, b, c, d: a**2 + 4 * b**2, [2, 1, 3, 1], 0.5, lower=0,
               equalities=lambda a, b, c, d: [a + 2 * b - c - 1, b + d - a]),
    "HS73": Case(lambda a, b, c, d: 24.55 * a + 26.75 * b + 39 * c + 40.5 * d, [1] * 4, 29.894378,
                 lambda a, b, c, d: [
                     2.3 * a + 5.6 * b + 11.1 * c + 1.3 * d - 5,
                     12 * a + 11.9 * b + 41.8 * c + 52.1 * d - 21
                     - 1.645 * sqrt(0.28 * a**2 + 0.19 * b**2 + 20.5 * c**2 + 0.62 * d**2)],
                 lambda *x: [sum(x) - 1], lower=0),
    "HS81": Case(lambda a, b, c, d, e: exp(a * b * c * d * e) - (a**3 + b**3 + 1)**2 / 2,
                 [-2, 2, 2, -1, -1], 0.0539498478, equalities=_sphere_and_cubic,
                 lower=[-2.3] * 2 + [-3.2] * 3, upper=[2.3] * 2 + [3.2] * 3),
    "HS111": Case(lambda *x: _free_energy(*exp(x)), [-2.3] * 10, -47.76109,
                  equalities=lambda *x: _mass_balance(*exp(x)), lower=-100, upper=100),
    "HS112": Case(_free_energy, [0.1] * 10, -47.76109, equalities=_mass_balance, lower=1e-6),
    "HS114": Case(lambda x1, x2, x3, x4, x5, x6, x7, *_: (
                      5.04 * x1 + 0.035 * x2 + 10 * x3 + 3.36 * x5 - 0.063 * x4 * x7),
                  [1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145], -1768.80696,
                  _alkylation_limits,
                  lambda x1, x2, x3, x4, x5, x6, x7, x8, x9, x10: [
                      1.22 * x4 - x1 - x5, 98000 * x3 / (x4 * x9 + 1000 * x3) - x6,
                      (x2 + x5) / x1 - x8],
                  lower=[1e-5] * 5 + [85, 90, 3, 1.2, 145],
                  upper=[2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 162]),
    "HS119": Case(_colville_objective, [10] * 16, 244.8997, equalities=_colville_rows,
                  lower=0, upper=5),
}


def _corner(a, b):
    return [a * b - 1, a + 2 * b - 4, 4 * b - a - 2]


def _wong_objective(x1, x2, x3, x4, x5, x6, x7, x8, x9, x10):
    return (x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + (x3 - 10)**2 + 4 * (x4 - 5)**2
            + (x5 - 3)**2 + 2 * (x6 - 1)**2 + 5 * x7**2 + 7 * (x8 - 11)**2 + 2 * (x9 - 10)**2
            + (x10 - 7)**2)


def _wong_rows(x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, sign=1):
    return [120 - 3 * (x1 - 2)**2 - 4 * (x2 - 3)**2 - 2 * x3**2 + 7 * x4,
            40 - 5 * x1**2 - 8 * x2 - (x3 - 6)**2 + 2 * x4,
            30 - (x1 - 8)**2 / 2 - 2 * (x2 - 4)**2 - 3 * x5**2 + x6,
            2 * x1 * x2 - x1**2 - 2 * (x2 - 2)**2 - 14 * x5 + 6 * x6,
            105 - 4 * x1 - 5 * x2 + 3 * x7 - 9 * x8,
            8 * x2 - 10 * x1 + 17 * x7 - 2 * x8,
            sign * 3 * x1 - 6 * x2 - 12 * (x9 - 8)**2 + 7 * x10,
            12 + 8 * x1 - 2 * x2 - 5 * x9 + 2 * x10]


def _larger_wong_objective(*x):
    x11, x12, x13, x14, x15, x16, x17, x18, x19, x20 = x[10:]
    return (_wong_objective(*x[:10]) + (x11 - 9)**2 + 10 * (x12 - 1)**2 + 5 * (x13 - 7)**2
            + 4 * (x14 - 14)**2 + 27 * (x15 - 1)**2 + x16**4 + (x17 - 2)**2 + 13 * (x18 - 2)**2
            + (x19 - 3)**2 + x20**2 + 95)


def _larger_wong_rows(*x):
    x1, x2, x11, x12, x13, x14, x15, x16, x17, x18, x19, x20 = *x[:2], *x[10:]
    return [*_wong_rows(*x[:10], sign=-1),
            21 * x12 - x1 - x2 - 4 * x11,
            28 - x1**2 - 15 * x11 + 8 * x12,
            87 - 4 * x1 - 9 * x2 - 5 * x13**2 + 9 * x14,
            10 - 3 * x1 - 4 * x2 - 3 * (x13 - 6)**2 + 14 * x14,
            92 - 14 * x1**2 - 35 * x15 + 79 * x16,
            54 - 15 * x2**2 - 11 * x15 + 61 * x16,
            68 - 5 * x1**2 - 2 * x2 - 9 * x17**4 + x18,
            x2 - x1**2 - 19 * x19 + 20 * x20 - 19,
            30 * x20 - 7 * x1**2 - 5 * x2**2 - x19**2]


_WONG_START = [2, 3, 5, 5, 1, 2, 7, 3, 6, 10]
_ROSEN_SUZUKI = Case(
    lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, [0] * 4, -44,
    lambda a, b, c, d: [8 - _squares(a, b, c, d) - a + b - c + d,
                        10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
                        5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d])

GOMES = {
    # The thesis has x1 >= 0, which lets a solver step over the pole of the last row.
    "1": Case(lambda a, b: 3 * a + b, [10, 0.2], 2 * sqrt(3), lambda a, b: [b - 1 / a],
              lower=[1e-6, 0]),
    "2": Case(lambda a, b: b - a**2, [1, 2], 0, equalities=lambda a, b: [b - 2 * a**2]),
    "3": Case(lambda a, b: a + b, [4.6, 1.8], 3 - 1 / sqrt(2), _corner),
    "4": Case(lambda a, b: 9 * a + b, [4.6, 1.8], 6, _corner),
    "5": Case(_squares, [4.6, 1.8], 3.2, _corner),
    "6": Case(lambda a, b: _squares(a - 2.5, b - 2.5), [4.6, 1.8], 0, _corner),
    "7": Case(lambda a, b: 100 * (b - a**2)**2 + (1 - a)**2, [-1.2, 1], 0),
    "8": Case(lambda a, b: (a + 1)**3 / 3 + b, [1.125, 0.125], 8 / 3, lower=[1, 0]),
    "9": _ROSEN_SUZUKI,
    "10": Case(lambda a, b, c: (9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2
                                + 2 * a * b + 2 * a * c),
               [0.5] * 3, 1 / 9, lambda a, b, c: [3 - a - b - 2 * c], lower=0),
    "11": Case(lambda a, b, c, d, e: exp(a * b * c * d * e), [-2, 2, 2, -1, -1], 0.0539498478,
               equalities=_sphere_and_cubic),
    "12": Case(lambda a, b, c, d, e, f, g: (
                   (a - 10)**2 + 5 * (b - 12)**2 + c**4 + 3 * (d - 11)**2 + 10 * e**6 + 7 * f**2
                   + g**4 - 4 * f * g - 10 * f - 8 * g),
               [1, 2, 0, 4, 0, 1, 1], 680.6300574,
               lambda a, b, c, d, e, f, g: [
                   127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
                   282 - 7 * a - 3 * b - 10 * c**2 - d + e,
                   196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
                   3 * a * b - 4 * a**2 - b**2 - 2 * c**2 - 5 * f + 11 * g]),
    "13": Case(lambda *x: _wong_objective(*x) + 45, _WONG_START, 24.30620907, _wong_rows),
    "14": Case(_larger_wong_objective, [*_WONG_START, 2, 2, 6, 15, 1, 2, 1, 2, 1, 3], 133.7282762,
               _larger_wong_rows),
    "15": Case(lambda a, b: b**2 - 12 * a - 7 * b, [1, 0], -16.73889318,
               equalities=lambda a, b: [2 - 2 * a**4 - b], lower=0),
    "16": Case(lambda a, b: b - a, [0.3, 5.2], -45 / 7,
               lambda a, b: [5 + a - b, 3 * a + b - 6, b - a / 5 - 1, 90 - 10 * a + b,
                             8 - a / 2 - b]),
    "17": Case(lambda a, b: a**2 / 16 + b**2 / 9, [6, 5], 25 / 144,
               lambda a, b: [a - b, b - 1, 7 - a / 3 - b]),
}

# E6 has no objective in the thesis, where it shows phase I. E7's minimum is a pair of half-lines.
SANCHES = {
    "E1": Case(lambda a, b: a + b, [1, 2], 0, lambda a, b: [b - a**2, a]),
    "E2": Case(lambda a, b: b, [4, 4], 2 * np.pi / 3 - sqrt(3) / 2,
               lambda a, b: [b - sin(a) - a / 2]),
    "E3": Case(lambda a, b: b, [1, 2], 0, lambda a, b: [b - a**2, a]),
    "E4": Case(lambda a, b: a + b, [0, 0], -2.25,
               lambda a, b: [2 - a**2 + b, 2 - a**2 - b, 3 - a - b]),
    "E5": Case(lambda a, b: b, [0, -1], -sqrt(3),
               lambda a, b: [4 - (a + 1)**2 - b**2, 4 - (a - 1)**2 - b**2, 2 - a - b]),
    "E6": Case(lambda a, b: _squares(a - 4, b), [3, 0], 2, lambda a, b: [2 - a + b, a**2 + b]),
    "E7": Case(lambda a, b: a * b, [0.5, 2], 0, lambda a, b: [a, b]),
    "RS": _ROSEN_SUZUKI,
}

# fmt: on

FIRST_STOCK = 1000.0
BIRTH_RATES = np.array([0.05, 0.05, 0.08])
INTERACTIONS = 1e-5 * np.array([[-5, 2, 1.25], [-7.5, -0.333, -2.5], [-1.6, -1.6, -8]])


def _grown(stocks):
    """Return the stocks a season later, if none is caught. Species run along the last axis."""
    return stocks * (1 + BIRTH_RATES + stocks @ INTERACTIONS.T)


def _fishery(seasons, catch, optimum, other_optima):
    """Gomes's harvest of three species. Each has its catches in x, then its stocks."""

    def total_catch(*x):
        return -np.reshape(x, (3, 2, seasons, *np.shape(x[0])))[:, 0].sum(axis=(0, 1))

    def balance(*x):
        blocks = np.reshape(x, (3, 2, seasons, -1))
        catches, stocks = blocks[:, 0].T, blocks[:, 1].T
        before = np.concatenate([np.full_like(stocks[:, :1], FIRST_STOCK), stocks[:, :-1]], axis=1)
        return (stocks - _grown(before) + catches).T.reshape(-1, *np.shape(x[0]))

    stocks = [np.full(3, FIRST_STOCK)]
    for _ in range(seasons):
        stocks.append(_grown(stocks[-1]) - catch)
    x0 = np.hstack([np.tile(catch, (seasons, 1)).T, np.transpose(stocks[1:])]).ravel()
    return Case(total_catch, x0, optimum, equalities=balance, lower=0, other_optima=other_optima)


FISH = {
    "fish I": _fishery(5, [300, 200, 200], -3153.673897, (-3149.57026, -3118.05791)),
    "fish II": _fishery(50, [50, 30, 30], -8448.128298, (-8265.58088, -8084.63969)),
}
FISH["fish II, poor start"] = replace(FISH["fish II"], x0=np.full(300, 600.0))
