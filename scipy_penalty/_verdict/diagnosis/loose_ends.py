"""Find the variables that a success has not really determined."""

import numpy as np

from ..._problem.sample import Sample
from ..._types import Array
from ..directions import grown_variables
from ..newton import NewtonTest
from ..reduced_model import ReducedModel

LONG_LINE = 0.05  # of a variable's scale: a line so long that the variable hardly matters
FARTHER = 0.5  # of its scale: how much farther such a variable is tried


def unresponsive_variables(model: ReducedModel, start: Sample) -> tuple[int, ...]:
    """Return those that drew no smooth response, and had no slope at the start either."""
    found = set()
    for line in model.lines:
        if line.is_flat and np.count_nonzero(line.move) == 1:
            slopes = model.lagrangian.sample.terms(line.move) + start.terms(line.move)
            # An idle row that depends on it shows it to be in use, unless the objective jumps.
            if not (slopes.any() if line.is_resolved else slopes[0]):
                found.add(int(np.abs(line.move).argmax()))
    return tuple(sorted(found))


def runaway_variables(test: NewtonTest, x0: Array) -> tuple[int, ...]:
    """Return those that have grown, and whose growing further raises nothing."""
    lagrangian, found = test.model.lagrangian, set()
    problem, sample, scales = lagrangian.problem, lagrangian.sample, lagrangian.scales
    for line in test.model.lines:
        relative = line.move / scales * grown_variables(problem, sample.x, x0)
        j = int(np.abs(relative).argmax())
        if abs(relative[j]) > LONG_LINE and j not in found:
            farther = line.move * (FARTHER * np.sign(sample.x[j]) / relative[j])
            # The other entries of a line may be only the error of its conjugation.
            for move in farther, np.where(np.arange(farther.size) == j, farther, 0.0):
                near = lagrangian.probe(move)
                is_outside = problem.violations(near.rows) > LONG_LINE * sample.terms(scales)[1:]
                if lagrangian.rise_to(near) < test.negligible and not is_outside.any():
                    found.add(j)
                    break
    return tuple(sorted(found))
