"""Convex problems with whole variables, and their published optima.

The sources are Duran and Grossmann (1986) for the syntheses, Yuan et al. (1988), Floudas (1995),
Kocis and Grossmann (1987), Manne (1986), and Gupta and Ravindran (1985); the short names are
MINLPLib's. Each model returns its objective and rows that must be nonnegative, on NumPy's numbers
or on CasADi's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import exp, log


class Integer(NamedTuple):
    model: Callable
    bounds: list
    whole: int  # so many of the last variables
    best: float


BINARY, COUNT = [(0, 1)], [(0, 200)]


def synthes1(x1, x2, x3, y1, y2, y3):
    a, b = log(x2 + 1), log(x1 - x2 + 1)
    cost = 5 * y1 + 6 * y2 + 8 * y3 + 10 * x1 - 7 * x3 - 18 * a - 19.2 * b + 10
    rows = [0.8 * a + 0.96 * b - 0.8 * x3, a + 1.2 * b - x3 - 2 * y3 + 2]
    return cost, [*rows, x1 - x2, 2 * y1 - x2, 2 * y2 - x1 + x2, 1 - y1 - y2]


def synthes2(x1, x2, x3, x4, x5, x6, y1, y2, y3, y4, y5):
    cost = 5 * y1 + 8 * y2 + 6 * y3 + 10 * y4 + 6 * y5 + 140
    cost += -10 * x1 - 15 * x2 - 15 * x3 + 15 * x4 + 5 * x5 - 20 * x6
    cost += exp(x1) + exp(x2 / 1.2) - 60 * log(x4 + x5 + 1)
    return cost, [
        1 + 10 * y1 - exp(x1), 1 + 10 * y2 - exp(x2 / 1.2), 10 * y3 - 1.25 * x3,
        10 * y4 - x4 - x5, 10 * y5 + 2 * x3 - 2 * x6, x1 + x2 + 2 * x3 - x4 - 2 * x6,
        x1 + x2 + 0.75 * x3 - x4 - 2 * x6, x6 - x3, 2 * x6 + x4 - 2 * x3, 0.5 * x4 - x5,
        x5 - 0.2 * x4, y1 + y2 - 1, 1 - y1 - y2, 1 - y4 - y5,
    ]  # fmt: skip


def ex1222(x1, x2, y):
    cost = -0.7 * y + 5 * (x1 - 0.5) ** 2 + 0.8
    return cost, [exp(x1 - 0.2) + x2, -1 - x2 - 1.1 * y, 0.2 - x1 + 1.2 * y]


def ex1223(x1, x2, x3, y1, y2, y3, y4):
    cost = (y1 - 1) ** 2 + (y2 - 2) ** 2 + (y3 - 1) ** 2 - log(y4 + 1)
    cost += (x1 - 1) ** 2 + (x2 - 2) ** 2 + (x3 - 3) ** 2
    return cost, [
        5 - y1 - y2 - y3 - x1 - x2 - x3, 5.5 - y3**2 - x1**2 - x2**2 - x3**2, 1.2 - y1 - x1,
        1.8 - y2 - x2, 2.5 - y3 - x3, 1.2 - y4 - x1, 1.64 - y2**2 - x2**2, 4.25 - y3**2 - x3**2,
        4.64 - y2**2 - x3**2,
    ]  # fmt: skip


def gbd(x, y1, y2, y3):
    rows = [y1 + y2 - 3 * x, x - 0.1 * y2 - 0.25 * y3, y1 + y2 + y3 - 2, y1 + y2 + 2 * y3 - 2]
    return y1 + y2 + y3 + 5 * x**2, rows


def alan(x1, x2, x3, x4, y1, y2, y3, y4):
    risk = 4 * x1**2 + 6 * x1 * x2 - 2 * x1 * x3 + 6 * x2**2 + 2 * x2 * x3 + 10 * x3**2
    total, gain = x1 + x2 + x3 + x4 - 1, 8 * x1 + 9 * x2 + 12 * x3 + 7 * x4 - 10
    held = [y1 - x1, y2 - x2, y3 - x3, y4 - x4, 3 - y1 - y2 - y3 - y4]
    return risk, [total, -total, gain, -gain, *held]


def nvs03(i, j):
    return (i - 8) ** 2 + (j - 2) ** 2, [j - 0.1 * i**2, 4.5 - i / 3 - j]


def nvs10(i, j):
    rows = [583 - 9 * i**2 - 10 * i * j - 8 * j**2, 441 - 6 * i**2 - 8 * i * j - 6 * j**2]
    return 7 * i**2 + 6 * j**2 - 35 * i - 80.4 * j, rows


def nvs11(i, j, k):
    cost = 7 * i**2 + 6 * j**2 - 15.8 * i - 93.2 * j + 8 * k**2 - 6 * k * i + 4 * k * j - 63 * k
    return cost, [
        1000 - 9 * i**2 - 10 * i * j - 8 * j**2 - 5 * k**2 - 6 * k * i - 10 * k * j,
        550 - 6 * i**2 - 8 * i * j - 6 * j**2 - 4 * k**2 - 2 * k * i - 2 * k * j,
        340 - 9 * i**2 - 6 * j**2 - 8 * k**2 + 2 * j * i + 2 * k * j,
    ]


def nvs15(i, j, k):
    cost = 2 * i**2 - 8 * i + 2 * j**2 - 6 * j + k**2 - 4 * k + 2 * i * j + 2 * i * k + 9
    return cost, [3 - i - j - 2 * k]


def kocis(x, y):
    return 2 * x - y - log(x / 2), [-y + x + log(x / 2)]


def nvs12(i, j, k, m):
    cost = 7 * i**2 + 6 * j**2 - 20 * i - 93.2 * j + 8 * k**2 - 6 * k * i + 4 * k * j - 67.2 * k
    cost += 6 * m**2 + 2 * m * i + 2 * m * k - 36.6 * m
    first = 9 * i**2 + 10 * i * j + 8 * j**2 + 5 * k**2 + 6 * k * i + 10 * k * j
    second = 6 * i**2 + 8 * i * j + 6 * j**2 + 4 * k**2 + 2 * k * i + 2 * k * j
    return cost, [
        1100 - first - m * (7 * m + 10 * i + 6 * j + 2 * k),
        440 - second - m * (8 * m - 2 * i - 10 * j),
        310 - 9 * i**2 - 6 * j**2 - 8 * k**2 + 2 * j * (i + k)
        - m * (6 * m - 4 * i - 4 * j + 2 * k),
        460 - 8 * i**2 - 4 * j**2 - 9 * k**2 - 2 * i * (j + k) - 4 * k * j
        - m * (7 * m - 6 * i - 2 * j + 2 * k),
    ]  # fmt: skip


PROBLEMS = {
    "synthes1": Integer(synthes1, [(0, 2), (0, 2), (0, 1), *BINARY * 3], 3, 6.00976),
    "synthes2": Integer(synthes2, [(0, 2)] * 3 + [(0, 10)] * 2 + [(0, 3)] + BINARY * 5, 5, 73.0353),
    "ex1222": Integer(ex1222, [(0.2, 1), (-2.22554, -1), *BINARY], 1, 1.07654),
    "ex1223": Integer(ex1223, [*[(0, 10)] * 3, *BINARY * 4], 4, 4.57958),
    "gbd": Integer(gbd, [(0.2, 1), *BINARY * 3], 3, 2.2),
    "alan": Integer(alan, BINARY * 8, 4, 2.925),
    "nvs03": Integer(nvs03, COUNT * 2, 2, 16),
    "nvs10": Integer(nvs10, COUNT * 2, 2, -310.8),
    "nvs11": Integer(nvs11, COUNT * 3, 3, -431),
    "nvs12": Integer(nvs12, COUNT * 4, 4, -481.2),
    "nvs15": Integer(nvs15, COUNT * 3, 3, 1),
    "kocis": Integer(kocis, [(0.5, 1.4), *BINARY], 1, 2.1245),
}  # fmt: skip


def start_of(problem):
    return np.array(problem.bounds, dtype=float)[:, 0]
