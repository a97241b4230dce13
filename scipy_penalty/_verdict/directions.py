"""Choose the directions of the tangent space that the reduced model measures."""

import numpy as np

from .._linalg.arrays import centred, dot, irregular, room
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array, Mask
from .reduced_model import ReducedModel
from .tangent import AT_BOUND, TangentSpace, is_explained

# Lengths are relative to the variables' scales.
FIRST_LENGTH = 1e-2  # where no curvature is known to suggest one
FIRST_LENGTHS = 1e-9, 0.1  # whatever the curvature suggests
VANISHED = 1e-6  # of its length: a direction of which the active rows leave less is none
DIRECTIONS = 12  # up to which a space is measured whole; by values alone that takes k²/2 of them
THOROUGH_DIRECTIONS = 60  # the same, where the residuals are poor evidence
CG_STEPS = 4  # after which a small space is measured whole
KRYLOV_STEPS = 10  # in a large space, if derivatives are given
SUSPECTS = 2  # single variables that are tried when the space is not measured whole
UNBALANCED = 1e-2  # of its terms: a residual that is small only because they are
UNMOVED = 1e-4  # a variable that has travelled less may never have been explored
TWINS = 1e-7  # the relative difference below which two variables have moved alike
GROWN = 3.0  # times its start, or 1: a variable that may be running off
WEAK = 1e3  # times the wanted response: an estimated curvature under which it is tried


def grown_variables(problem: Problem, x: Array, x0: Array) -> Mask:
    """Return those that have moved far out from their start, on a side that has no bound."""
    has_grown = np.abs(x) > GROWN * np.maximum(np.abs(x0), 1.0)
    if np.count_nonzero(has_grown):
        has_grown &= np.where(x > 0, problem.upper, -problem.lower) == np.inf
    return has_grown


class Directions:
    """Extends a model by one direction after another.

    Parameters
    ----------
    start : Sample
        Where the solve began.
    hessian : ndarray or None
        Any estimate of the Lagrangian's. It saves trials, and is never believed.
    """

    def __init__(
        self, model: ReducedModel, space: TangentSpace, start: Sample, hessian: Array | None
    ) -> None:
        self._model, self._space, self._start, self._hessian = model, space, start, hessian
        self._lagrangian = lagrangian = model.lagrangian
        self._problem, self._sample = lagrangian.problem, lagrangian.sample
        self._scales = lagrangian.scales

    def measure(self, negligible: float, is_thorough: bool) -> bool:
        """Measure what the space calls for. Return whether that spans it.

        A small space is measured whole. Unless the test `is_thorough`, given derivatives allow a
        short cut: conjugate gradients, until what they leave of the gradient is `negligible`.
        """
        symmetric = self._symmetric_variables()
        if not symmetric.any():  # a saddle may lie in the very terms that a suggestion leaves out
            self._lagrangian.suggested = self._problem.known_curvature(self._sample)
        most = THOROUGH_DIRECTIONS if is_thorough else DIRECTIONS
        may_cut_short = not (is_thorough or self._problem.differences or symmetric.any())
        is_whole = not (may_cut_short and self._is_explained(self._lagrangian.gradient, negligible))
        if is_whole and (self._problem.is_sparse or self._space.dimension > most):
            self._follow_gradient(KRYLOV_STEPS, negligible)
            is_whole = False
        elif is_whole and may_cut_short:
            has_ended = self._follow_gradient(min(CG_STEPS, self._space.dimension), negligible)
            is_whole = not has_ended or len(self._model.lines) == self._space.dimension
        if is_whole:
            self.measure_basis()
        else:
            self._measure_suspects(symmetric)
        self._measure_mixtures()
        return is_whole

    def measure_one(self) -> None:
        """Measure a single move, in no special direction."""
        self._extend(centred(self._scales.size) * self._scales, is_last=True)

    def _is_explained(self, residual: Array, negligible: float) -> bool:
        is_small = is_explained(self._free_part(residual), self._scales, negligible)
        return is_small and not self._problem.differences

    def _free_part(self, residual: Array) -> Array:
        """Return the entries of the variables that have room to move downhill."""
        gaps = room(self._sample.x, residual, self._problem.lower, self._problem.upper)
        return residual * (gaps > AT_BOUND * self._scales)

    def _follow_gradient(self, steps: int, negligible: float) -> bool:
        """Take preconditioned conjugate-gradient steps. Return whether they explain it."""
        model, space, residual = self._model, self._space, self._lagrangian.gradient
        for step in range(steps):
            if self._is_explained(residual, negligible):
                return True
            direction = space.descent(self._free_part(residual), self._hessian)
            if not self._extend(direction, is_last=step + 1 == space.dimension):
                return False
            changes = [line.gradient_change for line in model.lines]
            if any(change is None for change in changes):
                return False
            left = self._lagrangian.gradient - model.explaining(model.slopes).dot(np.array(changes))
            residual = left - self._sample.jacobian.T.dot(space.multipliers(left))
        return self._is_explained(residual, negligible)

    def measure_basis(self) -> None:
        """Measure a move of each independent variable; last those that a bound leaves one way."""
        model, space = self._model, self._space
        variables = space.independent_variables(model.moves)
        variables = variables[np.argsort(space.is_at_bound[variables], kind="stable")].tolist()
        for variable in variables:
            move = space.tangent(self._unit(variable))
            if not space.is_at_bound[variable]:
                move = self._conjugate(move, self._hessian)
            model.extend(self._sized(move), is_last=variable == variables[-1])

    def _measure_suspects(self, symmetric: Mask) -> None:
        """Measure the variables that may be in huge units, running off, or resting on a saddle."""
        lagrangian, sample, is_free = self._lagrangian, self._sample, ~self._space.held
        terms = np.abs(self._start.gradient) + np.abs(sample.gradient)
        terms += abs(sample.jacobian).T.dot(np.abs(lagrangian.multipliers))
        imbalance = (np.abs(lagrangian.gradient) + TINY) / (terms + TINY) * is_free
        has_grown = grown_variables(self._problem, sample.x, self._start.x)
        if self._hessian is not None and np.count_nonzero(has_grown):
            is_weak = self._hessian.diagonal() * self._scales**2 < WEAK * self._model.wanted
            imbalance[is_weak & has_grown] = 1.0
        for variable in np.argsort(-imbalance)[:SUSPECTS].tolist():
            if imbalance[variable] > UNBALANCED:
                self._extend(self._unit(variable), is_last=True)
        if np.count_nonzero(symmetric):
            self._follow_curvature(centred(symmetric.size) * self._scales * symmetric)

    def _follow_curvature(self, move: Array) -> None:
        """Measure a move, and go on by Lanczos's steps if a given Hessian makes them free."""
        is_free = self._lagrangian.exact is not None
        for _ in range(KRYLOV_STEPS if is_free else 1):
            if not self._extend(move, is_last=not is_free):
                return
            if (change := self._model.lines[-1].gradient_change) is not None:
                move = change * self._scales**2 * ~self._space.is_at_bound

    def _measure_mixtures(self) -> None:
        """Measure those that can fall although no single direction does, as x y does at zero."""
        model = self._model
        if len(model.lines) < 2:
            return
        if flat := [line.move for line in model.lines if line.is_flat and line.move.any()]:
            weights = irregular(len(flat))
            model.extend(weights.dot(flat), is_last=True, couples_if_flat=True)
            if len(flat) > 1 and not model.lines[-1].is_flat:
                model.extend((weights * (-1) ** np.arange(len(flat))).dot(flat), is_last=True)
        if (move := model.negative_curvature()) is not None:
            model.extend(move, is_last=True)

    def _symmetric_variables(self) -> Mask:
        """Return those that never moved, or moved like another: they may rest on a saddle."""
        x, x0 = self._sample.x, self._start.x
        is_symmetric = np.abs(x - x0) < UNMOVED * self._scales
        keys = np.hypot(x, np.e * x0)
        order = keys.argsort()
        are_tied = keys[order[:-1]] > (1 - TWINS) * keys[order[1:]]
        if np.count_nonzero(are_tied):
            is_symmetric[order[1:][are_tied]] = is_symmetric[order[:-1][are_tied]] = True
        return is_symmetric & ~self._space.held

    def _extend(self, move: Array, is_last: bool) -> bool:
        """Measure the tangent part of a move. Return False if it has none that is new."""
        tangent, length = self._conjugate(self._space.tangent(move), None), self._lagrangian.length
        if not length(tangent) > VANISHED * length(move):
            return False
        self._model.extend(self._sized(tangent), is_last)
        return True

    def _unit(self, variable: int) -> Array:
        move = np.zeros(self._scales.size)
        move[variable] = self._scales[variable]
        return move

    def _conjugate(self, move: Array, estimate: Array | None) -> Array:
        """Return a move made conjugate to the earlier ones, as far as that costs no call."""
        for line in self._model.lines:
            change = line.gradient_change
            if change is None and estimate is not None:
                change = estimate.dot(line.move)
            if change is not None and not line.is_flat and (along := dot(change, line.move)) > 0:
                move = move - line.move * (dot(change, move) / along)
        return move

    def _sized(self, move: Array) -> Array:
        """Return a move at the length that is likeliest to draw the wanted response."""
        move = move / (self._lagrangian.length(move) + TINY)
        if self._hessian is None:
            return FIRST_LENGTH * move
        length = (2 * self._model.wanted / (abs(dot(move, self._hessian.dot(move))) + TINY)) ** 0.5
        return min(max(length, FIRST_LENGTHS[0]), FIRST_LENGTHS[1]) * move
