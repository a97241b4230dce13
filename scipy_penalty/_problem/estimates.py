"""What is believed of one problem's functions: the variables' scales, the noise and the kinks."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType

import numpy as np

from .._linalg.arrays import all_finite, largest
from .._types import Array, Mask
from .sample import Sample

MOVED = 0.02  # a relative distance beyond which the noise and the scales may differ


@dataclass(frozen=True, slots=True)
class Noise:
    """One measurement, with an entry for each output: the objective, and then the rows.

    Attributes
    ----------
    x : ndarray
        Where it was made; infinite if the noise is only assumed, as from a warm start.
    deviation : ndarray
        The standard deviation of the values.
    variation : ndarray
        Their change over a move of the variables' scale; zero if that is lost in the noise.
    """

    x: Array
    deviation: Array
    variation: Array

    @property
    def is_measured(self) -> bool:
        return all_finite(self.x)


@dataclass(frozen=True, slots=True)
class Pins:
    """Active limits whose multipliers dwarf all else, so that they hide the rest of the objective.

    A descent holds these rows and variables at their limits, and works on the *reduced objective*
    ``f - multipliers @ (c - limits)``, which has the same minima there.
    """

    multipliers: Array  # zero for a row that is not pinned
    limits: Array
    variables: Mask

    def reduced(self, outputs: Array) -> Array:
        """Return outputs, or a row of them for each point, with the reduced objective first."""
        table = outputs.copy()
        table[..., 0] -= (outputs[..., 1:] - self.limits).dot(self.multipliers)
        return table


@dataclass(frozen=True, slots=True)
class Estimates:
    """A value that is replaced as a solve learns, and never changed.

    A variable's *scale* is the move over which the functions change materially. It sets the
    difference steps, the engine's units and the weights of the KKT residuals.

    Attributes
    ----------
    typical : ndarray
        The scale of a variable that is near its origin.
    origin : ndarray or None
        From where the scales are counted, if some variables lie far from zero, as kelvin do.
    noise : Noise or None
        The latest measurement.
    precision : mapping
        The worst ratio of noise to variation in each function, by its name.
    kinks : mapping
        The outputs that have shown a kink: 1 if it is convex, and -1 if concave.
    jump : (int, float) or None
        An output that was seen to jump by far more than noise, and how far.
    pins : Pins or None
        With them, the objective's noise and variation are those of the reduced objective.
    is_central : bool
        Whether differences are central.
    repeats : int
        How many central differences are averaged.
    short_step : float or None
        The relative step of forward differences among kinks, which longer ones would blur.
    """

    typical: Array
    origin: Array | None = None
    noise: Noise | None = None
    precision: Mapping[str, float] = field(default_factory=dict)
    kinks: Mapping[int, float] = field(default_factory=dict)
    jump: tuple[int, float] | None = None
    pins: Pins | None = None
    is_central: bool = False
    repeats: int = 1
    short_step: float | None = None

    def __post_init__(self) -> None:
        for name in "typical", "origin":
            if (array := getattr(self, name)) is not None and array.flags.writeable:
                object.__setattr__(self, name, array := array.copy())
                array.flags.writeable = False
        for name in "precision", "kinks":
            object.__setattr__(self, name, MappingProxyType(dict(getattr(self, name))))

    def magnitudes(self, x: Array) -> Array:
        """Return how far each variable is from its origin."""
        return np.abs(x if self.origin is None else x - self.origin)

    def scales(self, x: Array) -> Array:
        """Return the scale of each variable at x."""
        return np.maximum(self.magnitudes(x), self.typical)

    def is_near(self, x: Array, sample: Sample) -> bool:
        """Return whether measurements at x hold at a sample. Noise may fall with the value."""
        has_fallen = self.noise is not None and self.noise.deviation[0] > abs(sample.value)
        return largest((sample.x - x) / self.scales(sample.x)) <= (0.0 if has_fallen else MOVED)

    def scales_only(self) -> "Estimates":
        """Return what holds for any other problem in the same variables."""
        return Estimates(self.typical, self.origin)

    def with_kinks(self, found: Mapping[int, float]) -> "Estimates":
        """Return the same with these kinks too. An output keeps the sign that it showed first."""
        return replace(self, kinks={**found, **self.kinks})

    def reduced(self, outputs: Array) -> Array:
        """Return outputs with the reduced objective in place of the user's, if there are pins."""
        return outputs if self.pins is None else self.pins.reduced(outputs)
