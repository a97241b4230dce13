"""The record of what has been learnt about one problem's functions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._types import Array, Mask
from ..evaluation.function import Function
from .failures import FailureValues

NOISY = 1e-10  # a relative precision at which forward differences miss the tolerance
STILL_NOISY = 1e-13  # for noise seen before: a steep place makes it look small


@dataclass(slots=True)
class Noise:
    """One function's noise. Its variation is its change over a move of the variables' size."""

    absolute: Array | float = 0.0  # the standard deviation of each value
    variation: Array | float = 0.0  # of each value; zero if that is lost in the noise
    relative: float = 0.0  # the worst ratio of the two
    jumps: Array | float = 0.0  # the part of the noise that shows only on a line across a jump


class Knowledge:
    """The variables' scales, and the noise of each function.

    A variable's *size* is the move over which the functions are expected to change materially.
    It sets the difference steps, the engine's units and the scale of the KKT residuals.

    Attributes
    ----------
    origin : ndarray or None
        From where each variable's size is counted, if some lie far from zero, as kelvin do.
    default : ndarray
        The size of a variable near its origin, before any evidence: 1, or a narrower box's width.
    usual : ndarray
        The same, as measurements have revised it.
    typical : ndarray
        The same again, lowered where the slopes suggest small units.
    may_shrink : ndarray or True
        The variables whose `typical` size may still be lowered by their nearness to zero.
    is_surveyed : bool
        Whether `usual` has been revised by a measurement.
    is_measured : bool
        Whether the noise has been measured.
    is_rough : bool
        Whether it was found to be far above the rounding of float64.
    has_varied : bool
        Whether any measurement has seen the objective vary by more than its noise.
    measured_at : ndarray or None
        Where it was last measured.
    failures : FailureValues
        The constants that the model returns where it fails.
    kinks : dict
        The outputs, with 0 for the objective, that have shown a kink: 1 if convex, -1 if concave.
    short_steps : list
        The relative steps of forward and of central differences, where rounding allows and needs
        shorter ones than usual: among kinks, and at a steep minimum of zero. Else None.
    slope_errors : ndarray or None
        The error of each output's forward differences, over a move of the variables' size, as the
        latest steps showed it. None unless they were short.
    first_bend : (ndarray, float) or None
        A short move from a start near a turning point, and the objective's rise above its tangent.
    is_beside_kink : bool
        Whether a kink has been met since a look across a stall last found none.
    is_irregular : bool
        Whether the latest look across a stall found anything but a smooth bend.
    large_jump : (int, float) or None
        The output that was seen to jump by more than noise; how far.
    """

    def __init__(self, functions: Sequence[Function], widths: Array) -> None:
        self._noise = {function: Noise() for function in functions}
        self.origin: Array | None = None
        self.default = self.usual = self.typical = np.minimum(widths, 1.0)
        self.may_shrink: Mask | bool = True
        self.is_surveyed = self.is_measured = self.is_rough = self.has_varied = False
        self.measured_at: Array | None = None
        self.failures = FailureValues()
        self.is_irregular = self.is_beside_kink = False
        self.first_bend: tuple[Array, float] | None = None
        self.short_steps: list[float | None] = [None, None]
        self.slope_errors: Array | None = None
        self.kinks: dict[int, float] = {}
        self.large_jump: tuple[int, float] | None = None

    def magnitudes(self, x: Array) -> Array:
        """Return how far each variable is from its origin."""
        return np.abs(x if self.origin is None else x - self.origin)

    def sizes(self, x: Array) -> Array:
        """Return the size of each variable at x."""
        return np.maximum(self.magnitudes(x), self.typical)

    def precision(self, function: Function) -> float:
        """Return the relative noise of a function: that of its dtype, unless more was measured."""
        return max(function.resolution, self._noise[function].relative)

    def is_imprecise(self, function: Function) -> bool:
        """Return whether a function has any noise beyond the rounding of float64."""
        return self.precision(function) > STILL_NOISY

    def noise(self, function: Function) -> Array | float:
        """Return the absolute noise of each of a function's values; zero until measured."""
        return self._noise[function].absolute

    def variation(self, function: Function) -> Array | float:
        """Return how much each value changes over a move of the variables' size, once measured."""
        return self._noise[function].variation

    def jumps(self, function: Function) -> Array | float:
        """Return the least noise to assume for each value, from the small jumps that were met."""
        return self._noise[function].jumps

    @property
    def wants_central(self) -> bool:
        """Whether differences should be central. Beside a kink, their long steps would cross it."""
        return self.is_measured and (self.is_rough or not self.is_beside_kink)

    @property
    def is_noisy(self) -> bool:
        """Whether some function is far less precise than float64, by its dtype or as measured."""
        return max(map(self.precision, self._noise)) > NOISY

    def note_sizes(self, typical: Array, usual: Array | None = None) -> None:
        self.typical = typical
        if usual is not None:
            self.usual, self.is_surveyed, self.measured_at = usual, True, None

    def restore_sizes(self, variables: Mask) -> None:
        """Give these variables their default size for good."""
        self.note_sizes(*[np.where(variables, self.default, s) for s in (self.typical, self.usual)])
        self.may_shrink = self.may_shrink & ~variables

    def note_origin(self, origin: Array) -> None:
        self.origin = origin

    def note_kinks(self, kinks: dict[int, float]) -> None:
        self.kinks, self.is_beside_kink = kinks | self.kinks, self.is_beside_kink or bool(kinks)

    def note_slope_errors(self, errors: Array | None) -> None:
        self.slope_errors = errors

    def note_first_bend(self, move: Array, error: float) -> None:
        self.first_bend = move, error

    def note_short_step(self, step: float | None, central: bool) -> None:
        self.short_steps[central] = step

    def note_look(self, is_irregular: bool) -> None:
        """Record a look across a stall. Any kink that it finds is noted afterwards."""
        self.is_irregular, self.is_beside_kink = is_irregular, False

    def note_jump(self, output: int, size: float) -> None:
        self.large_jump = output, size

    def note_roughness(self) -> None:
        self.is_rough = True

    def note_noise(self, found: dict[Function, Noise], x: Array) -> None:
        for function, noise in found.items():
            record = self._noise[function]  # in place, since other problems may share it
            record.absolute, record.variation = noise.absolute, noise.variation
            record.relative, record.jumps = noise.relative, noise.jumps
        least = STILL_NOISY if self.is_rough else NOISY
        self.is_measured, self.is_rough = True, any(n.relative > least for n in found.values())
        self.measured_at = x
        self.has_varied |= any(f.name == "fun" and np.any(n.variation) for f, n in found.items())

    def inherit(self, other: "Knowledge") -> None:
        """Take the sizes of a problem in the same variables, and share its functions' noise."""
        self.typical, self.origin, self.failures = other.typical, other.origin, other.failures
        self._noise.update({f: other._noise[f] for f in self._noise if f in other._noise})

    def adopt(
        self, typical: Array, precisions: Iterable[float] = (), is_measured: bool = False,
        origin: Array | None = None,
    ) -> None:  # fmt: skip
        """Take on what was learnt elsewhere, as by the whole problem of which this is a block."""
        self.default = self.usual = self.typical = typical
        self.is_measured, self.origin = is_measured, origin
        for record, precision in zip(self._noise.values(), precisions, strict=False):
            record.relative = precision
