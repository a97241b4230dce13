"""Choose the directions of the tangent space that the reduced model measures."""

import numpy as np

from .._linalg.arrays import centred, dot, irregular, largest, room
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array, Mask
from .reduced_model import ReducedModel
from .tangent import TangentSpace

# Lengths are relative to the variables' scales.
FIRST_LENGTH = 1e-2  # where no curvature is known to suggest one
FIRST_LENGTHS = 1e-9, 0.1  # whatever the curvature suggests
VANISHED = 1e-6  # of its length: a direction of which the active rows leave less is none
REACH = 10.0  # a gradient that gains nothing over this long a move has been explained
CG_STEPS = 4  # after which a small space is measured whole
KRYLOV_STEPS = 10  # in a large space, if derivatives are given
SUSPECTS = 2  # single variables that are tried when the space is not measured whole
UNBALANCED = 1e-2  # of its terms: a residual that is small only because they are
UNMOVED = 1e-4  # a variable that has travelled less may never have been explored
GROWN = 3.0  # times its start, or 1: a variable that may be running off
WEAK = 1e3  # times the wanted response: an estimated curvature under which it is tried
TWINS = 1e-7  # the relative difference below which two variables have moved alike


def grown_variables(problem: Problem, x: Array, x0: Array) -> Mask:
    """Return those that have moved far out from their start, on a side that has no bound."""
    is_open = np.where(x > 0, problem.upper, -problem.lower) == np.inf
    return np.asarray(is_open & (np.abs(x) > GROWN * np.maximum(np.abs(x0), 1.0)))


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
        self._scales = model.problem.scales(model.sample.x)
        self._is_inner = ~(space.held | space.is_at_bound)

    def measure(self, most: int, negligible: float, is_thorough: bool) -> bool:
        """Measure what the space calls for. Return whether that spans it.

        A space of at `most` so many dimensions is measured whole. Unless the test `is_thorough`,
        given derivatives allow a short cut: conjugate gradients, until they explain the gradient.
        """
        model, space = self._model, self._space
        if not space.dimension and not model.problem.is_sparse:
            return True
        is_small = not model.problem.is_sparse and space.dimension <= most
        symmetric = self._symmetric_variables()
        is_explained = False
        if not (is_small and (is_thorough or symmetric.any() or model.problem.differences)):
            steps = min(CG_STEPS, space.dimension) if is_small else KRYLOV_STEPS
            is_explained = self._follow_gradient(steps, negligible)
        is_whole = is_small and (not is_explained or len(model.lines) == space.dimension)
        if is_whole:
            self._measure_basis()
        else:
            self._measure_suspects(symmetric)
        self._measure_mixtures()
        return is_whole

    def _follow_gradient(self, steps: int, negligible: float) -> bool:
        """Take preconditioned conjugate-gradient steps. Return whether they explain the gradient."""
        model, space, problem = self._model, self._space, self._model.problem
        gradient = model.gradient
        for step in range(steps + 1):
            residual = gradient - model.sample.jacobian.T.dot(space.multipliers(gradient))
            is_blocked = space.is_at_bound & (
                room(model.sample.x, residual, problem.lower, problem.upper)
                < self._scales * UNMOVED
            )
            residual = residual * ~(space.held | is_blocked)
            if not problem.differences and REACH * largest(residual * self._scales) < negligible:
                return True
            if step == steps or not self._extend(
                space.descent(residual, self._hessian), step + 1 == space.dimension
            ):
                break
            if any(line.gradient_change is None for line in model.lines):
                break
            changes = np.array([line.gradient_change for line in model.lines])
            gradient = model.gradient - model.explaining(model.slopes).dot(changes)
        return False

    def _measure_basis(self) -> None:
        """Measure a move of each independent variable; last those that a bound leaves one way."""
        model, space = self._model, self._space
        variables = space.independent_variables(model.moves)
        variables = variables[np.argsort(space.is_at_bound[variables], kind="stable")]
        for variable in variables:
            move = space.tangent(self._unit(variable))
            if not space.is_at_bound[variable]:
                move = self._conjugate(move)
            model.extend(self._sized(move), is_last=variable == variables[-1])

    def _measure_suspects(self, symmetric: Mask) -> None:
        """Measure the variables that may be in huge units, running off, or resting on a saddle."""
        model, sample = self._model, self._model.sample
        terms = np.abs(self._start.gradient) + np.abs(sample.gradient)
        terms += abs(sample.jacobian).T.dot(np.abs(model.multipliers))
        imbalance = (np.abs(model.gradient) + TINY) / (terms + TINY) * ~self._space.held
        if self._hessian is not None:
            is_weak = self._hessian.diagonal() * self._scales**2 < WEAK * model.wanted
            imbalance[is_weak & grown_variables(model.problem, sample.x, self._start.x)] = 1.0
        for variable in np.argsort(-imbalance)[:SUSPECTS]:
            if imbalance[variable] > UNBALANCED:
                self._extend(self._unit(variable), is_last=True)
        move: Array | None = centred(symmetric.size) * self._scales * symmetric
        for _ in range(KRYLOV_STEPS if model.exact else 1):  # Lanczos's steps, where they are free
            if move is None or not self._extend(move, is_last=not model.exact):
                break
            change = model.lines[-1].gradient_change
            move = None if change is None else change * self._scales**2 * self._is_inner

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
        """Return those that never moved, or moved like another: no step has broken that symmetry."""
        x, x0 = self._model.sample.x, self._start.x
        is_symmetric = np.abs(x - x0) < UNMOVED * self._scales
        keys = np.hypot(x, np.e * x0)
        order = keys.argsort()
        are_tied = keys[order[:-1]] > (1 - TWINS) * keys[order[1:]]
        is_symmetric[order[1:][are_tied]] = is_symmetric[order[:-1][are_tied]] = True
        return is_symmetric & ~self._space.held

    def _extend(self, move: Array, is_last: bool) -> bool:
        """Measure the tangent part of a move. Return False if it has none that is new."""
        tangent = self._conjugate(self._space.tangent(move), with_estimate=False)
        if not largest(tangent / self._scales) > VANISHED * largest(move / self._scales):
            return False
        self._model.extend(self._sized(tangent), is_last)
        return True

    def _unit(self, variable: int) -> Array:
        return np.where(np.arange(self._scales.size) == variable, self._scales, 0.0)

    def _conjugate(self, move: Array, with_estimate: bool = True) -> Array:
        """Return a move made conjugate to the earlier ones, as far as that can be done at no cost."""
        for line in self._model.lines:
            change = line.gradient_change
            if change is None and self._hessian is not None and with_estimate:
                change = self._hessian.dot(line.move)
            if change is not None and not line.is_flat and (along := dot(change, line.move)) > 0:
                move = move - line.move * (dot(change, move) / along)
        return move

    def _sized(self, move: Array) -> Array:
        """Return a move at the length that is likeliest to draw the wanted response."""
        move = move / (largest(move / self._scales) + TINY)
        if self._hessian is None:
            return FIRST_LENGTH * move
        curvature = abs(dot(move, self._hessian.dot(move))) + TINY
        return float(np.clip((2 * self._model.wanted / curvature) ** 0.5, *FIRST_LENGTHS)) * move
