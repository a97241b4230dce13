"""Small problems for the takeover's tests."""

import numpy as np
import pytest
from scipy.optimize import rosen

from scipy_penalty._compat import has_scipy

NAMED = ("SLSQP", "trust-constr", "COBYLA", *(["COBYQA"] if has_scipy("1.14") else []))
needs_cobyqa = pytest.mark.skipif("COBYQA" not in NAMED, reason="COBYQA came with SciPy 1.14")
LINE = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}
BOWL = {"fun": lambda x: (x - 2) @ (x - 2), "x0": [0.1, 0.3], "constraints": DISC}
VALLEY = {"fun": rosen, "x0": [-0.5, 0.5], "constraints": DISC}
TINY = {"fun": lambda x: 1e-9 * x @ x, "x0": [2, 0], "constraints": LINE}  # SLSQP stops at once
CONFLICT = BOWL | {"constraints": [DISC, {"type": "ineq", "fun": lambda x: x[0] - 3}]}


class Model:
    """The bowl in a disc as a simulation: `fun` runs it, and the constraint reads its state."""

    def __init__(self):
        self.x, self.calls = np.zeros(2), 0

    def run(self, x):
        self.x, self.calls = x.copy(), self.calls + 1
        return (x - 2) @ (x - 2)

    def problem(self):
        room = {"type": "ineq", "fun": lambda _: 1 - self.x @ self.x}
        return {"fun": self.run, "x0": [0.1, 0.3], "constraints": room}
