"""Choose the directions of the tangent space that the reduced model measures.

The space is measured whole where that is cheap beside the solve. Otherwise a Krylov method finds
the two directions that matter: that of least curvature, and Newton's.
"""

from functools import cached_property, partial

import numpy as np

from .._linalg.arrays import centred, dot, irregular, largest, unit_vector
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._step.curvature.hessians import SparseHessians, given_hessian
from .._types import TINY, Array, Mask, Matrix
from .bends import Valley
from .krylov import KrylovSpace
from .reduced_model import ReducedModel
from .saddles import idle_row_signs, inward_signs, way_down
from .tangent import TangentSpace

# Lengths are relative to the variables' scales.
FIRST_LENGTH = 1e-2  # where no curvature is known to suggest one
FIRST_LENGTHS = 1e-9, 0.1  # whatever the curvature suggests
MIN_VALLEY_LENGTH = 0.06  # of a line that may run along a flat valley
MIN_REPEATED_COSINE = 0.98  # between two lines that have run along the same one
VANISHED = 1e-6  # of its length: a direction of which the active rows leave less is none
CHEAP_GRADIENTS = 8  # a space that costs no more differenced gradients is always measured whole
DOUBTFUL_GRADIENTS = 32  # the same, where the residuals rest on their error bars
CHEAP_CALLS = 2  # the same in calls, where derivatives are given
MAX_DEGENERATE_DIMENSION = 12  # up to which a flat direction calls for the whole space
MAX_WHOLE_EFFORT = 2.0  # times the solve's calls: for the whole space; Krylov's method gets once
MIN_EFFORT = 5000  # calls that a solve counts as, however short it was, as from a saddle
MAX_WHOLE_DIMENSION = 400  # the model's algebra grows with its fourth power
MAX_DIFFERENCED_HESSIAN = 2000  # variables, for a dense Hessian that is factorised
MAX_KRYLOV_VECTORS = 200
MAX_KRYLOV_ENTRIES = 10_000_000  # of those vectors: 80 MB
MIN_KRYLOV_VECTORS = 10  # whatever their size
SPARSE_PATIENCE = 20  # products, after which a sparse Hessian is factorised to precondition them
BOUND_ROUNDS = 3  # of holding the variables whose bounds block a direction of negative curvature
SLIGHT_GAIN = 0.1  # of what is negligible: a predicted gain that is not worth a value
SUSPECTS = 2  # single variables that are tried when the space is not measured whole
UNBALANCED = 1e-2  # of its terms: a residual that is small only because they are
GROWN = 3.0  # times its start, or 1: a variable that may be running off
WEAK = 1e3  # times the wanted response: an estimated curvature under which it is tried


def grown_variables(problem: Problem, x: Array, x0: Array) -> Mask:
    """Return those that have moved far out from their start, on a side that has no bound."""
    has_grown = np.abs(x) > GROWN * np.maximum(np.abs(x0), 1.0)
    if np.count_nonzero(has_grown):
        has_grown &= np.where(x > 0, problem.upper, -problem.lower) == np.inf
    return has_grown


def _across(krylov: KrylovSpace, space: TangentSpace, gradient: Array) -> Array:
    """Return Newton's step without its part along the least curvature."""
    step, flattest = krylov.newton_step(space.project(space.weights * gradient)), krylov.flattest()
    return space.weights * (step - flattest * dot(flattest, step))


class Directions:
    """Extends a model by one direction after another.

    Parameters
    ----------
    hessian : ndarray or None
        Any estimate of the Lagrangian's. It saves trials, and is never believed.

    Attributes
    ----------
    is_whole : bool
        Whether the measured directions span the space.
    is_explored : bool
        Whether they do, or else a Krylov method has found the least curvature.
    saddle : ndarray or None
        A move over which negative curvature would lower the Lagrangian by 1.
    """

    def __init__(self, model: ReducedModel, space: TangentSpace, hessian: Array | None) -> None:
        self._model, self._space, self._hessian = model, space, hessian
        self._lagrangian = lagrangian = model.lagrangian
        self._problem, self._sample = lagrangian.problem, lagrangian.sample
        self._scales = lagrangian.scales
        self._gradient_calls = self._scales.size if self._problem.differences else 1
        self._effort = max(self._problem.objective.nfev, MIN_EFFORT)
        self.is_whole = self.is_explored = self._is_blocked = self._is_step_blocked = False
        self.saddle: Array | None = None
        self._flattest: Valley | None = None

    def measure(
        self, negligible: float, needs_whole: bool, is_in_doubt: bool, is_smooth: bool
    ) -> None:
        """Measure what the space calls for. Where the residuals are in doubt, more is spent."""
        calls, cheap = self._calls_for_whole(), CHEAP_CALLS
        if is_in_doubt or self._problem.differences:
            cheap = (DOUBTFUL_GRADIENTS if is_in_doubt else CHEAP_GRADIENTS) * self._gradient_calls
        is_affordable = calls <= MAX_WHOLE_EFFORT * self._effort
        self.is_whole = is_affordable and (calls <= cheap or needs_whole or not is_smooth)
        if not self.is_whole and is_smooth:
            self._measure_extremes(negligible)
            self.is_whole = is_affordable and (self._is_step_blocked or not self.is_explored)
        elif not self.is_whole:  # across a kink, a change of gradient shows no curvature
            weights = self._space.weights
            self._extend(-(weights**2) * self._lagrangian.gradient)
        if self.is_whole:
            self.measure_basis()
        self.is_explored |= self.is_whole
        self.measure_mixtures()
        if is_smooth and self._may_hide_saddle(negligible):
            self.saddle = way_down(self._lagrangian, self._space, negligible)

    def _may_hide_saddle(self, negligible: float) -> bool:
        """Return whether idle limits or a flat valley call for a Hessian that can be afforded."""
        model, space = self._model, self._space
        is_affordable = space.dimension * self._gradient_calls <= MAX_WHOLE_EFFORT * self._effort
        if not is_affordable or np.count_nonzero(~space.held) > MAX_WHOLE_DIMENSION:
            return False
        if self._is_blocked or not model.is_convex():
            bounds = np.count_nonzero(self._inward[~space.held])
            if idle_row_signs(self._lagrangian, space).any():
                return True
            has_fallen = any(line.rise() < -negligible for line in model.lines)
            if bounds > 1 and (self.is_whole or self._is_blocked) and not has_fallen:
                return True
        return self.is_whole and not self._problem.is_noisy and self._has_valley()

    def _has_valley(self) -> bool:
        """Return whether a line has run so far that its errors may have spoilt the later ones.

        That hides the saddle at which two equal terms of a model could part.
        """
        lines = self._model.lines
        if len(lines) < 3 or self._scales.size < 2 or all(line.is_foreseen for line in lines):
            return False
        # In a valley two variables trade off. One that merely matters little goes far alone.
        moves = self._model.moves / self._scales
        second, first = np.sort(np.abs(moves))[:, -2:].T
        long = moves[second > MIN_VALLEY_LENGTH / 4]
        long /= np.linalg.norm(long, axis=1, keepdims=True)
        is_repeated = largest(np.triu(long.dot(long.T), 1).ravel()) > MIN_REPEATED_COSINE
        return bool(
            first.min() < MIN_VALLEY_LENGTH and (is_repeated or second.max() > MIN_VALLEY_LENGTH)
        )

    def valley(self) -> Valley | None:
        """Return the flattest direction, if it has others to bend into."""
        model = self._model
        if not self.is_whole or len(model.lines) < 2:
            return None if self.is_whole else self._flattest
        lengths = np.array([self._lagrangian.length(line.move) for line in model.lines])
        index = int(np.where(lengths > 0, model.hessian.diagonal() / lengths**2, np.inf).argmin())
        if not lengths[index] or all(line.is_flat for line in model.lines):
            return None
        return Valley(model.lines[index], partial(model.step_across, index))

    def measure_few(self) -> None:
        """Measure the whole space if that is cheap, and else a move in no special direction."""
        if self._calls_for_whole() <= CHEAP_GRADIENTS * self._gradient_calls:
            self.measure_basis()
        else:
            self._extend(centred(self._scales.size) * self._scales)

    def _calls_for_whole(self) -> float:
        dimension = self._space.dimension
        if self._problem.is_sparse or dimension > MAX_WHOLE_DIMENSION:
            return np.inf
        if self._lagrangian.has_true_slopes or self._problem.known_curvature(self._sample):
            return dimension
        return dimension * (dimension + 3) / 2

    def measure_basis(self) -> None:
        """Measure a move of each independent variable; last those that a bound leaves one way."""
        model, space = self._model, self._space
        model.clear()
        variables = space.independent_variables()
        variables = variables[np.argsort(space.is_at_bound[variables], kind="stable")].tolist()
        for variable in variables:
            move = space.tangent(self._unit(variable))
            if not space.is_at_bound[variable]:
                move = self._conjugate(move, self._hessian)
            model.extend(self._sized(move), is_last=variable == variables[-1])

    def _measure_extremes(self, negligible: float) -> None:
        """Measure the direction of least curvature that the bounds allow, and Newton's."""
        space = self._space
        for _ in range(BOUND_ROUNDS):
            krylov, self.is_explored = self._explored(space)
            if not krylov.curvatures.size:
                return
            vector = krylov.flattest()
            vector *= np.copysign(1.0, dot(self._inward * vector, np.abs(vector)))
            blocked = self._inward * vector < 0
            if not (krylov.is_concave and blocked.any()):
                break
            space, self._is_blocked = space.holding(blocked), True
        self._extend(space.weights * vector * ~blocked)
        if self._model.lines and krylov.curvatures.size > 1:
            self._flattest = Valley(self._model.lines[-1], partial(_across, krylov, space))
        # Differences of differences resolve only the larger curvatures. And among flat directions
        # a mixture may fall, as x y z does at zero.
        is_small = self._space.dimension <= MAX_DEGENERATE_DIMENSION
        is_flat = krylov.has_flat_direction or any(line.is_flat for line in self._model.lines)
        self.is_explored &= not (is_flat and (is_small or self._problem.differences))
        gradient = space.project(space.weights * self._lagrangian.gradient)
        krylov.explain(gradient, SLIGHT_GAIN * negligible)
        if -dot(step := krylov.newton_step(gradient), gradient) > SLIGHT_GAIN * negligible:
            self._extend(step := space.weights * step)
            # Which of the bounds in its way should hold is for the whole model to say.
            self._is_step_blocked = (
                bool((self._inward * step < 0).any()) or self._lagrangian.room(step) < 1
            )

    def _explored(self, space: TangentSpace) -> tuple[KrylovSpace, bool]:
        """Return a Krylov space from a generic vector, and whether it has the least curvature."""
        size, is_sparse = self._scales.size, self._problem.is_sparse
        affordable = self._effort / self._gradient_calls
        most = max(
            min(MAX_KRYLOV_VECTORS, MAX_KRYLOV_ENTRIES / size, affordable), MIN_KRYLOV_VECTORS
        )
        krylov = KrylovSpace(partial(self._product, space), space.project, size, int(most))
        generic = space.project(centred(size) * ~space.held)
        if not np.linalg.norm(generic) > VANISHED:
            return krylov, True
        # Only the dense factors show the rank of the active rows.
        dimension = size if is_sparse else max(space.dimension, 1)
        if is_sparse and krylov.explore(generic, dimension, min(SPARSE_PATIENCE, most / 2)):
            return krylov, True
        if (hessian := self._best_hessian()) is not None:
            krylov.precondition = space.preconditioner(hessian)
        patience = SPARSE_PATIENCE if is_sparse and hessian is not None else most
        is_explored = krylov.explore(generic, dimension, patience)
        if is_explored or is_sparse or size > min(MAX_DIFFERENCED_HESSIAN, affordable):
            return krylov, is_explored
        moves = np.diag(self._scales * ~space.held)
        hessian = np.array([self._lagrangian.product(m) if m.any() else m for m in moves])
        hessian /= self._scales[:, None]
        solver = space.preconditioner((hessian + hessian.T) / 2)
        krylov = KrylovSpace(partial(self._product, space), solver, size, SPARSE_PATIENCE)
        return krylov, krylov.explore(generic, dimension)

    def _best_hessian(self) -> Matrix | None:
        problem, multipliers = self._problem, self._lagrangian.multipliers
        is_given = any(function.hess is not None for function in problem.functions)
        if is_given and not problem.differences and self._lagrangian.exact is None:
            with problem.without_hessians():
                return self._best_hessian()
        if problem.is_sparse:
            return SparseHessians(problem).matrix(self._sample, multipliers)
        if self._hessian is None and problem.objective.hess is not None:
            return given_hessian(problem, self._sample.x, multipliers)
        return self._hessian

    def _product(self, space: TangentSpace, vector: Array) -> Array:
        return space.project(space.weights * self._lagrangian.product(space.weights * vector))

    @cached_property
    def _inward(self) -> Array:
        return inward_signs(self._lagrangian, self._space)

    def measure_suspects(self, start: Sample, x0: Array) -> None:
        """Measure alone the variables that may be in huge units, or running off."""
        lagrangian, sample, is_free = self._lagrangian, self._sample, ~self._space.held
        terms = np.abs(start.gradient) + np.abs(sample.gradient)
        terms += abs(sample.jacobian).T.dot(np.abs(lagrangian.multipliers))
        imbalance = (np.abs(lagrangian.gradient) + TINY) / (terms + TINY) * is_free
        has_grown = grown_variables(self._problem, sample.x, x0)
        if self._hessian is not None and np.count_nonzero(has_grown):
            is_weak = self._hessian.diagonal() * self._scales**2 < WEAK * self._model.wanted
            imbalance[is_weak & has_grown] = 1.0
        for variable in np.argsort(-imbalance)[:SUSPECTS].tolist():
            if imbalance[variable] > UNBALANCED:
                self._extend(self._unit(variable))

    def measure_mixtures(self) -> None:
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

    def _extend(self, move: Array) -> None:
        """Measure the tangent part of a move, if it has any that is new."""
        tangent, length = self._conjugate(self._space.tangent(move), None), self._lagrangian.length
        if length(tangent) > VANISHED * length(move):
            self._model.extend(self._sized(tangent), is_last=True)

    def _unit(self, variable: int) -> Array:
        return self._scales * unit_vector(self._scales.size, variable)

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
        product = self._lagrangian.exact or (None if self._hessian is None else self._hessian.dot)
        if product is None:
            return FIRST_LENGTH * move
        length = (2 * self._model.wanted / (abs(dot(move, product(move))) + TINY)) ** 0.5
        return min(max(length, FIRST_LENGTHS[0]), FIRST_LENGTHS[1]) * move
