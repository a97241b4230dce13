"""Block problems for the tests and benchmarks. Each function returns the arguments of `minimize`.

The first five are from Paredes (1991), *Sobre um Método de Decomposição baseado em Penalização
Lagrangeana*. Where an objective is not a sum over blocks, a further variable bounds it above.
"""

import runpy
import time
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from scipy_penalty import Block, BlockSum

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/chilean_dispatch.py"))
dispatch = EXAMPLE["dispatch"]
DISPATCH_OPTIMUM = 233.76109
# The best known values, by (zones, steps), from SLSQP and from sequential linear programming.
ZONE_OPTIMA = {(2, 4): 25285.6236, (4, 4): 31617.1069, (8, 10): 63590.7664, (16, 10): 114926.632}


def _nothing(z):
    return 0.0


def two_squares():
    return {
        "fun": BlockSum([Block(lambda z: z[0] ** 2, [0]), Block(lambda z: z[0] ** 2, [1])]),
        "x0": [0.0, 0.0],
        "constraints": {"type": "eq", "fun": lambda x: 2 * x[0] + x[1] - 1},
    }


def ad_hoc():
    """Concave, with three KKT points that are not minima."""
    blocks = [Block(lambda z: -(z[0] ** 2), [0]), Block(lambda z: -z[0] * (z[0] / 2 + 0.75), [1])]
    return {
        "fun": BlockSum(blocks),
        "x0": [1.0, 0.0],
        "bounds": [(0, None), (-1, None)],
        "constraints": {"type": "ineq", "fun": lambda x: -(x[0] ** 2) - x[1]},
    }


def biggs():
    return {
        "fun": BlockSum(
            [Block(_nothing, [0]), Block(_nothing, [1]), Block(lambda z: z[1], [2, 3])]
        ),
        "x0": [10.0, 10.0, 10.0, -1000.0],
        "bounds": [(0, 20), (0, 11), (0, 42), (None, None)],
        "constraints": [
            LinearConstraint([1, 2, 2, 0], 0, 72),
            {"type": "ineq", "fun": lambda x: x[3] + x[0] * x[1] * x[2]},
        ],
    }


def paviani():
    def objective(x):
        return 1000 - x[0] ** 2 - 2 * x[1] ** 2 - x[2] ** 2 - x[0] * x[1] - x[0] * x[2]

    return {
        "fun": BlockSum(
            [Block(_nothing, [0]), Block(_nothing, [1, 2]), Block(lambda z: z[0], [3])]
        ),
        "x0": [7.0, 0.0, 0.0, 951.0],
        "bounds": Bounds(0, np.inf),
        "constraints": [
            {"type": "eq", "fun": lambda x: x[:3] @ x[:3] - 25},
            LinearConstraint([8, 14, 7, 0], 56, 56),
            {"type": "ineq", "fun": lambda x: x[3] - objective(x)},
        ],
    }


def rosen_suzuki():
    squares = np.array([[2, 1, 1, 0], [1, 1, 1, 1], [1, 2, 1, 2]])
    slopes = np.array([[2, -1, 0, -1], [1, -1, 1, -1], [-1, 0, 0, -1]])
    blocks = [
        Block(lambda z: z[0] ** 2 - 5 * z[0], [0]),
        Block(lambda z: z[0] ** 2 - 5 * z[0], [1]),
        Block(lambda z: 2 * z[0] ** 2 + z[1] ** 2 - 21 * z[0] + 7 * z[1], [2, 3]),
    ]
    return {
        "fun": BlockSum(blocks),
        "x0": np.zeros(4),
        "constraints": NonlinearConstraint(
            lambda x: squares @ x**2 + slopes @ x, -np.inf, [5, 8, 10]
        ),
    }


# Each with its minimiser and its minimum.
LITERATURE = [
    (two_squares, [0.4, 0.2], 0.2),
    (ad_hoc, [1, -1], -0.75),
    (biggs, [20, 11, 15, -3300], -3300),
    (paviani, [3.51212, 0.21699, 3.55217, 961.71517], 961.71517),
    (rosen_suzuki, [0, 1, 2, -1], -44),
]


def zones(count, steps):
    """A chain of nodes like the Chilean ones, with ``steps * (11 count - 4)`` variables."""
    hours, falling = np.full(steps, 0.744 / steps), 1 - 0.5 * (np.arange(steps) + 0.5) / steps
    blocks, uppers, tables = [], [], []
    for k in range(count):
        block, upper, table = EXAMPLE["node"](
            sum(map(len, uppers)),
            hours,
            demand=700 * (1 + 0.2 * np.sin(k + 1)) * falling,
            base=[250 + 150 * (-1) ** k],
            peak=[(300, 0.744 * (150 + 100 * (-1) ** k))],
            thermal=[(80, 35 + 20 * unit + 3 * (k % 5)) for unit in range(4)],
            unserved=[np.inf],
            lines=(k > 0) + (k < count - 1),
            unserved_price=122.5,
        )
        blocks.append(block)
        uppers.append(upper)
        tables.append(table)
    upper, constraints = np.concatenate(uppers), []
    for left, right in zip(tables, tables[1:], strict=False):
        received, sent = np.array([left[-2], right[7]]), np.array([right[8], left[-1]])
        constraints += EXAMPLE["line"](upper.size, 100.0, received, sent, left[:2])
    return {
        "fun": BlockSum(blocks),
        "x0": np.zeros(upper.size),
        "bounds": Bounds(0, upper),
        "constraints": constraints,
    }


def plants(count, width=3, seconds=0.0):
    """Smooth plants that share a demand and a cap on emissions; no derivatives are given.

    Each evaluation of a plant burns `seconds` of CPU time, as a simulation would.
    """

    def plant(k):
        best = 1 + 0.5 * np.sin(1.0 + k + 2.0 * np.arange(width))

        def cost(z):
            until = time.thread_time() + seconds
            while time.thread_time() < until:
                pass
            return np.cosh(z - best).sum() + (0.3 + 0.2 * np.cos(k)) * (z.sum() - 1) ** 2

        return Block(cost, range(k * width, (k + 1) * width))

    return {
        "fun": BlockSum([plant(k) for k in range(count)]),
        "x0": np.ones(count * width),
        "bounds": Bounds(0, 3),
        "constraints": [
            {"type": "eq", "fun": lambda x: x[::width].sum() - 1.2 * count},
            {"type": "ineq", "fun": lambda x: 0.1 * count - x[1::width] @ x[1::width]},
        ],
    }
