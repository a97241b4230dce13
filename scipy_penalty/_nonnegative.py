"""Non-negative least squares that can begin from a guess, which SciPy's `nnls` cannot."""

import numpy as np
from scipy import linalg
from scipy.linalg.blas import dnrm2, dtrsv

from ._types import Array, Mask

INDEPENDENT = 1e-13  # of a column: what must be left of it beside those in use
PLAINLY_INDEPENDENT = 1e-10  # the same for a guessed column, which no slope has asked for


def lawson_hanson(
    matrix: Array, target: Array, maxiter: int, guess: Mask | None = None
) -> tuple[Array, float]:
    """Do the work of `nnls`, by chapter 23 of Lawson and Hanson (1974).

    The columns in the `guess` are factorised at once, and the factors are then updated for each
    column that enters or leaves. SciPy's other solver for this, BVLS, stops once the misfit is
    level, far from the weights.
    """
    fit = _Fit(np.asarray_chkfinite(matrix), target, guess)
    weights = np.zeros(matrix.shape[1])
    for _ in range(maxiter + 1):
        fitted, now = fit.weights(), weights[fit.columns]
        if fitted.min(initial=0.0) >= 0:
            weights[fit.columns] = fitted
            if not fit.add_steepest():
                return weights, fit.misfit()
            continue
        lengths = np.divide(now, now - fitted, np.full(now.size, np.inf), where=fitted < 0)
        first = int(np.lexsort((fitted, lengths))[0])
        weights[fit.columns] = np.maximum(now + lengths[first] * (fitted - now), 0.0)
        weights[fit.drop(first)] = 0.0
    raise RuntimeError("Maximum number of iterations reached.")


class _Fit:
    """The least-squares fit of a target by some independent `columns`, through their QR factors."""

    def __init__(self, matrix: Array, target: Array, guess: Mask | None) -> None:
        self._matrix, self._target, rows = matrix, target, len(matrix)
        self._lengths = np.linalg.norm(matrix, axis=0)
        self.columns: list[int] = [] if guess is None else guess.nonzero()[0][:rows].tolist()
        self._q, self._r = np.eye(rows, order="F"), np.zeros((rows, 0))
        if self.columns:
            self._q, self._r = linalg.qr(matrix[:, self.columns], check_finite=False)
            least = PLAINLY_INDEPENDENT * self._lengths[self.columns]
            for place in (np.abs(self._r.diagonal()) <= least).nonzero()[0][::-1].tolist():
                self.drop(place)

    def weights(self) -> Array:
        count = len(self.columns)
        if not count:
            return np.zeros(0)
        return dtrsv(self._r[:count], self._target.dot(self._q[:, :count]))

    def misfit(self) -> float:
        return float(np.linalg.norm(self._target.dot(self._q[:, len(self.columns) :])))

    def add_steepest(self) -> bool:
        """Add the independent column that lowers the misfit fastest. Return False if none does."""
        count = len(self.columns)
        unspanned = self._q[:, count:]
        residual = self._target.dot(unspanned)
        slopes = unspanned.dot(residual).dot(self._matrix)
        slopes[self.columns] = 0.0
        while slopes.max(initial=0.0) > 0:
            column = int(slopes.argmax())
            rest = self._matrix[:, column].dot(unspanned)
            if dnrm2(rest) > INDEPENDENT * self._lengths[column] and rest.dot(residual) > 0:
                self._q, self._r = linalg.qr_insert(
                    self._q, self._r, self._matrix[:, column].copy(), count, "col",
                    overwrite_qru=True, check_finite=False,
                )  # fmt: skip
                self.columns.append(column)
                return True
            slopes[column] = 0.0
        return False

    def drop(self, place: int) -> int:
        """Remove the column in this place, and return which it was."""
        self._q, self._r = linalg.qr_delete(
            self._q, self._r, place, which="col", overwrite_qr=True, check_finite=False
        )
        return self.columns.pop(place)
