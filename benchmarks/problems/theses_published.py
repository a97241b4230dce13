"""The figures that Santos (1998) and Gomes (1981) report."""

from typing import NamedTuple


class Reported(NamedTuple):
    subproblems: int
    evaluations: int
    violation: float


# fmt: off

# Outer iterations, with a first angle and a stopping rule that the thesis mostly does not give.
SANTOS_ITERATIONS = {
    "Example 1": 14, "HS7": 5, "HS27": 7, "HS39": 7, "HS42": 8, "HS61": 5, "HS77": 6, "HS78": 6,
    "B0": 6, "HS50": 5, "HS28": 3, "HS46": 10, "Example 2": 16, "HS32": 9, "HS41": 6, "HS53": 9,
    "HS55": 9, "HS60": 7, "HS63": 5, "HS71": 5, "B1": 7, "B2": 8, "HS73": 9, "HS81": 3, "HS111": 7,
    "HS112": 7, "HS114": 9, "HS119": 15,
}

_COMPARISON = [  # Algorithms A and B on problems 1 to 17
    ((6, 378, 1.50e-5), (3, 855, 4.09e-6)),
    ((4, 31, 5.00e-5), (3, 50, 7.09e-7)),
    ((4, 420, 1.86e-5), (4, 201, 4.03e-6)),
    ((5, 430, 1.50e-5), (7, 237, 0)),
    ((4, 111, 8.00e-5), (5, 438, 3.27e-5)),
    ((1, 3, 0), (1, 3, 0)),
    ((1, 60, 0), (1, 60, 0)),
    ((5, 100, 2.00e-5), (5, 38, 5.81e-7)),
    ((5, 1376, 1.02e-5), (7, 2080, 5.93e-5)),
    ((4, 695, 1.11e-5), (4, 464, 1.76e-5)),
    ((3, 141, 2.59e-5), (2, 100, 1.71e-5)),
    ((4, 1266, 5.88e-5), (6, 1652, 0)),
    ((4, 1557, 8.20e-5), (6, 1323, 3.62e-5)),
    ((4, 1370, 8.44e-5), (9, 2527, 2.27e-4)),
    ((5, 107, 2.03e-5), (4, 103, 7.22e-5)),
    ((4, 1127, 4.86e-5), (6, 1011, 8.49e-7)),
    ((4, 68, 1.72e-5), (4, 53, 4.75e-6)),
]

# fmt: on

ALGORITHM_A = {str(number): Reported(*a) for number, (a, _) in enumerate(_COMPARISON, 1)}
ALGORITHM_B = {str(number): Reported(*b) for number, (_, b) in enumerate(_COMPARISON, 1)}
FISH_HARVESTS = {"fish I": -3033.73, "fish II": -3667.68, "fish II, poor start": -3585}
