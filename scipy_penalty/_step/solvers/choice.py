"""Choose the model solver that suits a problem's shape."""

from ..model import ModelSolver
from ..scaling import ScaledProblem
from .active_set import ActiveSetSolver
from .interior import InteriorSolver
from .working_set import WorkingSetSolver

TALL, TALL_PER_VARIABLE = 200, 4  # rows, beyond which most of them are not worth factorising


def model_solver(scaled: ScaledProblem, is_smooth: bool) -> ModelSolver:
    """Return a solver for smooth penalties, or for piecewise quadratic ones."""
    if is_smooth or scaled.is_large:
        return InteriorSolver(scaled)
    if scaled.floor.size > TALL + TALL_PER_VARIABLE * scaled.units.size:
        return WorkingSetSolver(scaled)
    return ActiveSetSolver(scaled.lower, scaled.upper, scaled.floor)
