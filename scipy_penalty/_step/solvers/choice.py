"""Which solver minimises a model."""

from dataclasses import replace
from typing import Any

from ..._types import Array
from ..model import ModelSolver, Penalty, Step
from ..scaling import Point, ScaledProblem
from .active_set import ActiveSetSolver
from .interior import InteriorSolver
from .working_set import WorkingSetSolver

TALL = 200  # rows, beyond which most of them are not worth factorising
TALL_PER_VARIABLE = 4  # more rows that are, since a vertex holds one for each
LEAST_MU = 1e-15  # the smoothing that an interior path needs, and that no longer shows in x


class AnyPenaltySolver:
    """A `ModelSolver` for every `Penalty`, which gives each to the quickest one that can take it.

    An active set is found only for a small model whose multipliers have no smoothing, no cap and
    the problem's own floor. Every other model is solved from the interior.
    """

    def __init__(self, scaled: ScaledProblem) -> None:
        self._scaled = scaled
        self._solvers: dict[bool, ModelSolver] = {}
        self._latest: ModelSolver | None = None  # if it has been given the present model

    @property
    def shift(self) -> float:
        return 0.0 if self._latest is None else self._latest.shift

    def load(self, point: Point, hessian: Any, convex: bool) -> None:
        self._model, self._latest = (point, hessian, convex), None

    def minimise(self, penalty: Penalty, damping: float, radius: float) -> Step | None:
        scaled = self._scaled
        is_plain = not penalty.mu and penalty.cap is None and penalty.floor is scaled.floor
        is_interior = scaled.is_large or not is_plain
        if is_interior not in self._solvers:
            self._solvers[is_interior] = InteriorSolver(scaled) if is_interior else _exact(scaled)
        if (solver := self._solvers[is_interior]) is not self._latest:
            solver.load(*self._model)
            self._latest = solver
        if is_interior and not penalty.mu:
            penalty = replace(penalty, mu=LEAST_MU)
        return solver.minimise(penalty, damping, radius)

    def correction(self, error: Array) -> Array:
        assert self._latest is not None
        return self._latest.correction(error)

    def advance(self, step_length: float) -> None:
        assert self._latest is not None
        self._latest.advance(step_length)


def _exact(scaled: ScaledProblem) -> ModelSolver:
    if scaled.floor.size > TALL + TALL_PER_VARIABLE * scaled.units.size:
        return WorkingSetSolver(scaled)
    return ActiveSetSolver(scaled.lower, scaled.upper, scaled.floor)
