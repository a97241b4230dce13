"""What passes between the coordinator and a block in a sweep."""

from dataclasses import dataclass

import numpy as np

from ..._problem.sample import Sample
from ..._types import Array, Indices
from ..._verdict.outcome import Ending
from ..curvature import PartitionedHessian
from ..part import Briefing, Usage
from .split import Share


@dataclass(frozen=True)
class Prices:
    """The multipliers of some constraints, and their penalties."""

    multipliers: Array
    penalties: Array

    def __getitem__(self, which: Indices) -> "Prices":
        return Prices(self.multipliers[which], self.penalties[which])


@dataclass(frozen=True)
class Memory:
    """What a block carries from one sweep to the next.

    Attributes
    ----------
    own : Sample
        The block's own problem at its latest solution, perhaps without derivatives.
    multipliers : ndarray
        Of its coupling rows, and then of its own constraints.
    hessian : PartitionedHessian
        Over its own variables and then the borrowed ones, as is `joint`.
    """

    own: Sample
    multipliers: Array
    hessian: PartitionedHessian
    joint: Sample | None = None


@dataclass(frozen=True)
class Request:
    """What a block is told in a sweep.

    Attributes
    ----------
    copies : ndarray
        The entries of w in ``share.copies``.
    sizes : ndarray
        Of the block's variables and then the borrowed ones.
    scale : float
        The change in the objective over a move of those sizes.
    tolerance : float
        On the block's KKT residuals, relative to `scale` and `sizes`.
    noise_margin : float
        How many times the expected error of the gradient is added to that.
    """

    share: Share
    copies: Array
    lent: Prices
    rows: Prices
    memory: Memory
    briefing: Briefing
    sizes: Array
    scale: float
    tolerance: float
    noise_margin: float
    moves_inward: bool


@dataclass(frozen=True)
class Reply:
    """A block's term of psi(w), with its derivatives in the entries of ``share.copies``."""

    ending: Ending | None  # of the engine, if it had to run
    memory: Memory
    usage: list[Usage]
    value: float = np.nan
    noise: float = np.nan  # in the value
    slope_noise: float = np.nan  # in the gradient, in the units of the tolerance
    gradient: Array | float = np.nan
    hessian: Array | float = np.nan
    row_residuals: Array | float = np.nan  # u
