"""The method of centres."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..form import Point
from ..inner import InnerOptions
from ..interior import BARRIERS, backtrack
from ..merit import Terms
from ..run import Run


@dataclass(frozen=True, kw_only=True)
class Centres(InnerOptions):
    """The parameter-free method: go to the centre of the interior points with a lower f.

    The centre minimises ``Q = B(level - f) + sum(B(g))``. The last centre lies on the edge of that
    set, so a step down the gradient, which the thesis omits, comes first.
    """

    barrier: str = "log"

    def solve(self, run: Run) -> str | None:
        point, sizes = run.start, run.inner.sizes * run.form.is_free
        while True:
            level, slopes = point.f, point.sample.gradient * sizes
            lower = backtrack(run.form, point, -sizes * slopes / np.linalg.norm(slopes), level)
            if lower is None:
                return "No interior point down the gradient has a lower objective"
            minimum = run.minimise(partial(self._merit, level), lower)
            point = minimum.point
            if run.ends_with(minimum, level=level, r=1 / minimum.terms.objective_slope):
                return None

    def _merit(self, level: float, point: Point) -> Terms:
        value, pushes, curvatures = BARRIERS[self.barrier](np.append(level - point.f, point.g), 1.0)
        return Terms(value, pushes[1:], curvatures[1:], float(pushes[0]), float(curvatures[0]))
