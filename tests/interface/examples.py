"""What the tests of the interface share: two small problems, and a spy for user functions."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from scipy_penalty import minimize

each_method = pytest.mark.parametrize("method", ["hyperbolic", "auglag", "barrier"])

INF = np.inf
TARGET = np.array([1.0, 2.0])
LINE = {"type": "eq", "fun": lambda x: x[0] + x[1] - 1}
ON_LINE = [0.0, 1.0]  # the point of LINE nearest to TARGET
DISC = NonlinearConstraint(lambda x: x @ x, -INF, 1.0)
ON_DISC = TARGET / np.sqrt(5)


def distance(x):
    return (x - TARGET) @ (x - TARGET)


def distance_gradient(x):
    return 2 * (x - TARGET)


def room_in_disc(x):
    """DISC as the function of an "ineq" dict."""
    return 1 - x @ x


def at_least_zero(fun):
    return {"type": "ineq", "fun": fun}


def nearest(method, **arguments):
    """Find the point nearest to TARGET, with any argument of `minimize` replaced."""
    return minimize(**{"fun": distance, "x0": [0.3, 0.2], "method": method} | arguments)


def assert_solved(result, x, atol=1e-5):
    assert result.success is True, result.message
    np.testing.assert_allclose(result.x, x, atol=atol, rtol=0)


class Spy:
    """Calls a function, and keeps a copy of every x."""

    def __init__(self, fun):
        self.fun, self.calls = fun, []

    def __call__(self, x, *args):
        self.calls.append(x.copy())
        return self.fun(x, *args)

    @property
    def points(self):
        return np.array(self.calls)
