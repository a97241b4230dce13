"""The public constraint class."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not its expansion

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(eq=False)
class SemiInfiniteConstraint:
    """The constraint ``lb <= fun(x, t) <= ub`` for every t in a box.

    It goes in the `constraints` of `minimize`, beside any other kind. The result's
    `semi_infinite` then gives its worst violation and its active points; see
    ``docs/semi-infinite.md``.

    Parameters
    ----------
    fun : callable
        ``fun(x, t) -> float``, where t has shape (p,). It is never called outside the box.
    t_bounds : sequence of (low, high)
        The box: a finite pair for each of the p coordinates of t.
    lb, ub : float, optional
        The limits on `fun`. By default it must not be negative.
    jac : callable, optional
        The gradient with respect to x, ``jac(x, t) -> array of shape (n,)``. By default it is
        estimated by differences.
    vectorized : bool, optional
        If True, t has shape (p, N), `fun` returns shape (N,) and `jac` shape (N, n) or (n, N).
        This is much faster.

    Notes
    -----
    The box is sampled, which is no proof. By default the last scan finds a dip that is 0.2% of an
    interval wide, or 1.5% of a square's side; the option `scan_points` makes it finer.

    Examples
    --------
    The line of least area that stays above a sine on [0, 1] is the tangent in the middle.

    >>> import numpy as np
    >>> from scipy_penalty import SemiInfiniteConstraint, minimize
    >>> above = SemiInfiniteConstraint(lambda x, t: x[0] + x[1] * t[0] - np.sin(t[0]), [(0, 1)])
    >>> result = minimize(lambda x: x[0] + x[1] / 2, [0, 0], constraints=above)
    >>> result.success, result.semi_infinite[0].points.round(3)
    (True, array([[0.5]]))
    """

    fun: Callable[..., Any]
    t_bounds: Any
    lb: float = 0.0
    ub: float = np.inf
    jac: Callable[..., Any] | None = None
    vectorized: bool = False


def has_semi_infinite(constraints: Iterable[Any]) -> bool:
    """Return whether any of the constraints is semi-infinite."""
    return any(isinstance(constraint, SemiInfiniteConstraint) for constraint in constraints)
