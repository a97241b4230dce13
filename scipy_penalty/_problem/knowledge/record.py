"""The record of what has been learnt about one problem's functions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ..evaluation.function import Function

NOISY = 1e-10  # a relative precision at which forward differences miss the tolerance


@dataclass(slots=True)
class _Noise:
    absolute: Array | float = 0.0  # the standard deviation of each value
    relative: float = 0.0  # the worst, over the function's change in a move of the variables' size


class Knowledge:
    """The variables' scales, and the noise of each function.

    A variable's *size* is the move over which the functions are expected to change materially.
    It sets the difference steps, the engine's units and the scale of the KKT residuals.

    Attributes
    ----------
    is_measured : bool
        Whether the noise has been measured. From then on, differences are central.
    usual : ndarray
        The size of a variable near zero, before any evidence: 1, or a narrower box's width.
    typical : ndarray
        The same, given the evidence.
    """

    def __init__(self, functions: Sequence[Function], widths: Array) -> None:
        self._noise = {function: _Noise() for function in functions}
        self.usual = self.typical = np.minimum(widths, 1.0)
        self.is_measured = False

    def sizes(self, x: Array) -> Array:
        """Return the size of each variable at x."""
        return np.maximum(np.abs(x), self.typical)

    def precision(self, function: Function) -> float:
        """Return the relative noise of a function: that of its dtype, unless more was measured."""
        return max(function.resolution, self._noise[function].relative)

    def noise(self, function: Function) -> Array | float:
        """Return the absolute noise of each of a function's values; zero until measured."""
        return self._noise[function].absolute

    @property
    def is_noisy(self) -> bool:
        """Whether some function is known to be far less precise than float64."""
        return max(map(self.precision, self._noise)) > NOISY

    def note_sizes(self, typical: Array, usual: Array | None = None) -> None:
        self.typical, self.usual = typical, self.usual if usual is None else usual

    def note_noise(self, function: Function, absolute: Array, relative: float) -> None:
        record = self._noise[function]
        record.absolute, record.relative, self.is_measured = absolute, relative, True

    def inherit(self, other: "Knowledge") -> None:
        """Take the sizes of a problem in the same variables, and share its functions' noise."""
        self.typical = other.typical
        self._noise.update({f: other._noise[f] for f in self._noise if f in other._noise})

    def adopt(
        self, typical: Array, precisions: Iterable[float] = (), is_measured: bool = False
    ) -> None:
        """Take on what was learnt elsewhere, as by the whole problem of which this is a block."""
        self.usual = self.typical = typical
        self.is_measured = is_measured
        for record, precision in zip(self._noise.values(), precisions, strict=False):
            record.relative = precision
