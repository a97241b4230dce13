"""Take many points to their local minima in the unit cube at once, from values alone.

This is Newton's method with a trust region, in the angles a of ``u = sin²(a / 2)``. No angle leaves
the cube, so central differences need no care at a face; a minimum on a face is an ordinary
stationary point; and a square root's infinite slope there becomes finite. SciPy's box solvers take
one start at a time, which would waste a vectorized function.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ..._types import TINY, Array, Indices

Margins = Callable[[Array, Array], Array]  # at these points, on these sides

ITERATIONS = 60  # a smooth minimum takes about five, and a kink thirty
LEAST_RADIUS = 1e-12  # in angles; shorter steps are nearly lost in their rounding
SHRINK, GROW = 0.25, 3.0  # the next radius, in lengths of a step that failed or succeeded
WIDTH = 5.0  # of the first differences, in cube roots of the precision
BLUNT = 10.0  # the curvature, over a typical margin, up to which that width serves
LEAST_WIDTH = 1e-4  # as a share of it
BLUR = 3.0  # times the fitting width: a wider stencil is measured again
NEGLIGIBLE = 200.0  # times the noise: a gain that is not worth another evaluation


@dataclass(frozen=True, slots=True)
class Dips:
    """Local minima of a family's margins; `curvatures` holds the largest at each, in angles."""

    points: Array
    sides: Array
    margins: Array
    curvatures: Array

    @classmethod
    def guessed(cls, points: Array, side: float = 1.0) -> "Dips":
        """Return points of which nothing is known yet, as starts for `polish`."""
        return cls(points, np.full(len(points), side), *np.zeros((2, len(points))))

    def __add__(self, other: "Dips") -> "Dips":
        pairs = ((getattr(self, name), getattr(other, name)) for name in self.__slots__)
        return Dips(*map(np.concatenate, pairs))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: Any) -> "Dips":
        return Dips(*(getattr(self, name)[which] for name in self.__slots__))

    def __setitem__(self, which: Any, other: "Dips") -> None:
        for name in self.__slots__:
            getattr(self, name)[which] = getattr(other, name)

    @property
    def places(self) -> Array:
        """The points with their sides as one more coordinate, which keeps the sides apart."""
        return np.column_stack([self.points, self.sides])

    @property
    def violation(self) -> float:
        return 0.0 - float(self.margins.min(initial=0.0))


@dataclass(frozen=True, slots=True)
class Scale:
    """The size of a `typical` margin, and a margin's absolute `noise` and relative `precision`."""

    typical: float
    noise: float
    precision: float

    def widths(self, curvatures: Array) -> Array:
        """Return the difference steps for dips with these curvatures: a share of their width."""
        sharpness = np.maximum(curvatures / (BLUNT * self.typical + TINY), 1.0)
        return WIDTH * self.precision ** (1 / 3) * np.maximum(sharpness**-0.5, LEAST_WIDTH)


def polish(margins: Margins, starts: Dips, radius: float, scale: Scale) -> Dips:
    """Return the local minimum below each start.

    `radius` is the longest first step, in angles; the cube's side is pi.
    """
    angles, sides, noise = 2 * np.arcsin(np.sqrt(starts.points)), starts.sides, scale.noise
    radii, widths = np.full(len(starts), radius), scale.widths(starts.curvatures)
    values, slopes, bends, axes = _model(margins, angles, sides, widths, noise)
    going = np.arange(len(starts))
    for _ in range(ITERATIONS):
        # A stencil that is wide for its dip, or for the steps, biases the slopes.
        fitting = np.minimum(scale.widths(bends[going, -1]), radii[going])
        if (is_blurred := widths[going] > BLUR * fitting).any():
            blurred = going[is_blurred]
            widths[blurred] = fitting[is_blurred]
            model = _model(margins, angles[blurred], sides[blurred], widths[blurred], noise)
            _, slopes[blurred], bends[blurred], axes[blurred] = model
        steps, gains = _steps(slopes[going], bends[going], axes[going], radii[going], noise)
        trials, lengths = _moved(angles[going], steps), np.abs(steps).max(axis=1)
        more = (gains > NEGLIGIBLE * noise) & (radii[going] > LEAST_RADIUS)
        # A last step inside the stencil is safe untested, and doubles the digits of the point.
        last = ~more & (lengths <= widths[going])
        angles[going[last]] = trials[last]
        going, trials, lengths = going[more], trials[more], lengths[more]
        if not going.size:
            break
        narrowed = np.minimum(widths[going], lengths)
        model = _model(margins, trials, sides[going], narrowed, noise)
        better = model[0] < values[going]
        radii[going] = lengths * np.where(better, GROW, SHRINK)
        state = angles, widths, values, slopes, bends, axes
        for old, new in zip(state, (trials, narrowed, *model), strict=True):
            old[going[better]] = new[better]
    return Dips(np.sin(angles / 2) ** 2, sides, values, bends[:, -1])


@cache
def _stencil(dimension: int) -> tuple[Array, Indices, Indices]:
    """Return the offsets that determine a quadratic, and the pair of axes of each mixed one."""
    unit = np.eye(dimension)
    first, second = np.tril_indices(dimension, -1)
    offsets = np.vstack([np.zeros(dimension), unit, -unit, unit[first] + unit[second]])
    return offsets, first, second


def _model(
    margins: Margins, angles: Array, sides: Array, widths: Array, noise: float
) -> tuple[Array, Array, Array, Array]:
    """Return the values, and the slopes and curvatures along the Hessians' axes, with the axes."""
    count, p = angles.shape
    offsets, first, second = _stencil(p)
    around = np.sin((angles[:, None] + widths[:, None, None] * offsets) / 2) ** 2
    found = margins(around.reshape(-1, p), sides.repeat(len(offsets))).reshape(count, len(offsets))
    rises = found[:, 1:] - found[:, :1]
    rises[~np.isfinite(rises).all(axis=1)] = 0.0  # with no model the point stays
    ahead, behind = rises[:, :p], rises[:, p : 2 * p]
    inside = (angles > 0) & (angles < np.pi)  # at a face the function is even in its angle
    slopes, bends, axes = (ahead - behind) * inside, ahead + behind, np.ones((count, 1, 1))
    if p > 1:
        hessians = bends[:, :, None] * offsets[1 : p + 1]
        mixed = rises[:, 2 * p :] - ahead[:, first] - ahead[:, second]
        hessians[:, first, second] = mixed * (inside[:, first] & inside[:, second])
        bends, axes = np.linalg.eigh(hessians)
        slopes = (slopes[:, None] @ axes)[:, 0]
    bends[(bends < 0) & (bends > -noise)] = 0.0
    return found[:, 0].copy(), slopes / (2 * widths[:, None]), bends / widths[:, None] ** 2, axes


def _steps(
    slopes: Array, bends: Array, axes: Array, radii: Array, noise: float
) -> tuple[Array, Array]:
    """Return the steps that minimise the models within the radius on each axis, and their gains."""
    reach = radii[:, None]
    is_newton = bends * reach > np.abs(slopes)
    moves = -np.where(is_newton, slopes / bends, np.copysign(reach, slopes))
    gains = -moves * (slopes + bends * moves / 2)
    moves *= is_newton | (gains > NEGLIGIBLE * noise)  # do not wander along a level valley
    return (axes @ moves[:, :, None])[:, :, 0], gains.sum(axis=1)


def _moved(angles: Array, steps: Array) -> Array:
    """Take the steps. One that reaches a face stops on it, and one from a face goes inwards."""
    steps = np.where(angles == 0, np.abs(steps), np.where(angles == np.pi, -np.abs(steps), steps))
    return np.minimum(np.maximum(angles + steps, 0.0), np.pi)
