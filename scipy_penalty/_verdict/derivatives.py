"""Hold the derivatives that the user gives against the values of their own functions.

One direction tests all entries at once, so a right derivative costs a value or two at any size.
Only a disagreement is followed up, by bisection of the variables, to the entry that causes it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._linalg.arrays import all_finite, irregular, largest, row_maxima, unit_vector
from .._problem.evaluation.budget import tolerating_errors
from .._problem.evaluation.function import Function
from .._problem.probing.slopes import (
    STEP_RATIO,
    STEPS,
    SlopeErrors,
    extrapolated,
    inward_direction,
    slope_errors,
)
from .._problem.problem import Problem
from .._problem.sample import Sample
from .._types import TINY, Array

SLOPE_TOLERANCE = 10.0  # times `tol`, of an output's variation: an error that can do no harm
MAX_COARSE_ERROR = 1e-2  # of an entry, or of its change over one scale: more is a mistake
MAX_SKEW = 3e-3  # of an entry that sets a multiplier: with more, a coarse one no longer serves
MAX_COARSE_SKEW = 0.15  # the same, beyond which it is a mistake
MIN_BALANCED = 0.3  # of its squared error: the given entry times the true, if it has not vanished
MIN_MISTAKE = 1e-4  # of an output's variation: a smaller error counts as coarseness
MIN_NAMED_ERROR = 1e-4  # of an entry: what `check_derivatives` reports in a Jacobian
MIN_NAMED_HESSIAN_ERROR = 1e-2  # the same in a Hessian, where an error only costs steps
NEGLIGIBLE_ENTRY = 1e-6  # of the largest in its row
NOISE_MARGIN = 8.0  # standard deviations of measured noise that may separate two values
# A start of zeros hides errors, and a stall may lie on a kink. The short ones suit a narrow domain.
OFFSETS = 1e-2, -1e-2, 1e-5, -1e-5
FADED_SLOPE = 1e-3  # the share of a singular slope that may be left at the first of those
OFFSET_SHARES = 1.0, 1e-2, 1e-4  # for a model that is undefined outside its constraints
MAX_NAMED = 3  # entries; more would make the message too long to read


@dataclass(frozen=True, slots=True)
class Mismatch:
    """An entry of a given derivative that the function's values contradict.

    Attributes
    ----------
    function : Function
        The problem's own, whose derivative it is.
    is_coarse : bool
        Whether the error is only as large as long difference steps or an integrator would leave.
    bars_success : bool
        Whether the answer or its multipliers could be wrong by it.
    """

    function: Function
    entry: str
    given: float
    measured: float
    is_coarse: bool = False
    is_in_hessian: bool = False
    bars_success: bool = True

    @property
    def is_gross(self) -> bool:
        """Whether it is off by too large a factor for any coarseness, however small it is."""
        return abs(self.given - self.measured) > MAX_COARSE_SKEW * abs(self.measured) > 0

    def __str__(self) -> str:
        kind = "Hessian" if self.is_in_hessian else "`jac`"
        return (
            f"entry [{self.entry}] of the {kind} of `{self.function.name}` is {self.given:.5g} "
            f"where differences give {self.measured:.5g}"
        )


class SlopeTest(NamedTuple):
    """What the values say of the derivatives at a sample.

    Attributes
    ----------
    error : float
        The largest that they prove in any slope, relative to its output's variation.
    mismatch : Mismatch or None
        The entry that is most to blame.
    beside : Sample or None
        A point close by, if the derivatives are right there and the error is that of a kink.
    """

    error: float = 0.0
    mismatch: Mismatch | None = None
    beside: Sample | None = None


class _Entry(NamedTuple):
    row: int
    column: int
    given: float
    measured: float
    length: float  # of the variable's move
    change: float  # of the true entry, as its variable moves by one scale


def has_given_derivative(function: Function) -> bool:
    """Return whether the user vouches for a derivative that could be wrong."""
    return function.jac is not None and not function.linear and function.size > 0


def hold_against_values(
    problem: Problem, sample: Sample, variations: Array, tolerance: float
) -> SlopeTest:
    """Test the given slopes of each output, relative to its variation; none if that is infinite."""
    if not any(map(has_given_derivative, problem.functions)):
        return SlopeTest()
    variations = np.where(problem.per_output(has_given_derivative), variations, np.inf)
    tolerances = SLOPE_TOLERANCE * tolerance * variations
    if problem.is_noisy and (noise := problem.estimates.noise) is not None:
        tolerances = tolerances + NOISE_MARGIN * noise.deviation / STEPS[-2]
    direction = inward_direction(problem, sample.x)
    found = _on_outputs(problem, sample).along(direction, tolerances)
    if found.is_confirmed:
        return SlopeTest()

    def blamed_at(offset: float, tolerances: Array) -> tuple[Sample | None, Mismatch | None]:
        """Return a point on the line if it has derivatives, and the worst of their entries."""
        for share in OFFSET_SHARES:
            beside = problem.probe(problem.region.clip(sample.x + share * offset * direction))
            if problem.differentiate_probe(beside):
                break
        else:
            return None, None
        first = None
        for entry in _on_outputs(problem, beside).wrong_entries(direction, tolerances):
            if not (mismatch := _mismatch(problem, sample, entry, variations[entry.row])).is_coarse:
                return beside, mismatch
            first = first or mismatch
        return beside, first

    shares, beside, mismatch = np.abs(found.errors) / (variations + TINY), None, None
    if shares.any():
        beside, mismatch = blamed_at(2 * STEP_RATIO * found.steps[shares.argmax()], tolerances)
    # Beside a singularity, as of x log x at zero, the values prove nothing either way.
    if mismatch is None and not problem.is_noisy:
        far = blamed_at(OFFSETS[0], FADED_SLOPE * tolerances)[1]
        if far is not None and far.is_gross:
            mismatch = replace(far, is_coarse=False, bars_success=True)
    if mismatch is None and beside is not None:
        return SlopeTest(beside=beside)
    return SlopeTest(largest(shares), mismatch)


def _on_outputs(problem: Problem, sample: Sample) -> "_Comparison":
    return _Comparison(
        problem, sample.x, sample.outputs, lambda x: problem.probe(x).outputs, sample.change
    )


def _mismatch(problem: Problem, sample: Sample, entry: _Entry, variation: float) -> Mismatch:
    """Grade an entry that was found wrong beside a sample."""
    function = next(f for f, part in problem.outputs_of.items() if entry.row < part.stop)
    row = entry.row - problem.outputs_of[function].start
    error, scale = abs(entry.measured - entry.given), problem.scales(sample.x)[entry.column]
    size = max(abs(entry.given), abs(entry.measured), entry.change)
    is_slight = (
        error <= MAX_COARSE_ERROR * size
        or error * max(scale, entry.length) <= MIN_MISTAKE * variation
    )
    skew = _skew(problem, sample, entry) if is_slight else np.inf
    # Where rows are nearly dependent, even a slight error moves their multipliers far.
    is_priced = bool(problem.constraints) and problem.can_difference(function)
    is_coarse = skew <= MAX_COARSE_SKEW
    place = f"{entry.column}" if function.is_scalar else f"{row}, {entry.column}"
    return Mismatch(
        function, place, entry.given, entry.measured, is_coarse,
        bars_success=not is_coarse or skew > MAX_SKEW or is_priced,
    )  # fmt: skip


def _skew(problem: Problem, sample: Sample, entry: _Entry) -> float:
    """Return the relative error of an entry at the sample itself, if a limit may balance it.

    One that vanishes at the answer is all error if it is coarse, but sets no multiplier.
    """
    if not (problem.constraints or problem.has_bounds):
        return 0.0
    move = inward_direction(problem, sample.x) * unit_vector(sample.x.size, entry.column)
    given = sample.change(move)[entry.row]
    tolerances = np.where(np.arange(sample.outputs.size) == entry.row, 0.0, np.inf)
    error = _on_outputs(problem, sample).along(move, tolerances).errors[entry.row]
    return float(abs(error / given)) if given * (given + error) > MIN_BALANCED * error**2 else 0.0


def wrong_derivatives(problem: Problem, x: Array) -> list[Mismatch]:
    """Return the first few wrong entries near x: of the Jacobians, or else of the Hessians."""
    pairs = zip(problem.functions, problem.user_functions, strict=True)
    if not (given := {own: user for own, user in pairs if has_given_derivative(user)}):
        return []
    x = _place_near(problem, x, list(given.values()))
    problem.visit(x)
    given = {own: user for own, user in given.items() if all_finite(user.values(x))}
    for search in _wrong_in_jacobian, _wrong_in_hessian:  # the second relies on the first
        found = (each for own, user in given.items() for each in search(problem, own, user, x))
        if named := list(islice(found, MAX_NAMED)):
            return named
    return []


def _place_near(problem: Problem, x: Array, functions: list[Function]) -> Array:
    """Return a point at which the functions are defined: elsewhere a `jac` may expect no call."""
    region, lengths = problem.region, irregular(x.size) * problem.scales(x)
    for offset in OFFSETS:
        if region.admits(near := x + region.fitted(x, offset * lengths)):
            with tolerating_errors():
                problem.visit(near)
                if all(all_finite(function.values(near)) for function in functions):
                    return near
    return x


def _wrong_in_jacobian(
    problem: Problem, own: Function, user: Function, x: Array
) -> Iterator[Mismatch]:
    problem.visit(x)
    for entry in _wrong_in(problem, x, user.values, user.jacobian(x), MIN_NAMED_ERROR):
        place = f"{entry.column}" if user.is_scalar else f"{entry.row}, {entry.column}"
        yield Mismatch(own, place, entry.given, entry.measured)


def _wrong_in_hessian(
    problem: Problem, own: Function, user: Function, x: Array
) -> Iterator[Mismatch]:
    if user.hess is None:
        return
    weights = irregular(user.size) if user.size > 1 else np.ones(1)
    problem.visit(x)
    claimed = user.hessian(x, weights)
    for entry in _wrong_in(
        problem, x, lambda z: user.jacobian(z).T @ weights, claimed, MIN_NAMED_HESSIAN_ERROR
    ):
        place = f"{entry.row}, {entry.column}"
        yield Mismatch(own, place, entry.given, entry.measured, is_in_hessian=True)


def _wrong_in(
    problem: Problem, x: Array, values: Callable[[Array], Array], claimed: Any, least_error: float
) -> Iterator[_Entry]:
    """Yield the entries of a matrix that miss the derivative of `values` by this share or more."""
    here, is_operator = values(x), isinstance(claimed, LinearOperator)

    def values_at(point: Array) -> Array:
        with tolerating_errors():
            if problem.region.admits(point) and problem.visit(point):
                return values(point)
        return np.full(here.size, np.nan)

    def predicted(move: Array) -> Array:
        if is_operator:  # which calls `hessp`
            problem.visit(x)
        return claimed @ move

    direction = inward_direction(problem, x)
    sizes = np.abs(predicted(direction)) if is_operator else row_maxima(claimed, np.abs(direction))
    comparison = _Comparison(problem, x, here, values_at, predicted)
    for entry in comparison.wrong_entries(direction, NEGLIGIBLE_ENTRY * np.nan_to_num(sizes)):
        if abs(entry.measured - entry.given) > least_error * abs(entry.given):
            yield entry


@dataclass(frozen=True, slots=True)
class _Comparison:
    """A vector function around x, where it has these `values`, beside its claimed derivative."""

    problem: Problem
    x: Array
    values: Array
    values_at: Callable[[Array], Array]
    predicted: Callable[[Array], Array]

    def along(self, direction: Array, tolerances: Array) -> SlopeErrors:
        """Return the errors of the slopes along a direction, or the other way if undefined."""
        are_defined = []

        def changes_at(step: float) -> tuple[Array, Array]:
            change, predicted = self._changes(step * direction)
            are_defined.append(np.isfinite(change))
            return change, predicted

        found = slope_errors(changes_at, self.values, tolerances)
        if not (is_lost := (np.mean(are_defined, axis=0) < 0.5) & (tolerances < np.inf)).any():
            return found
        back = slope_errors(
            lambda step: self._changes(-step * direction),
            self.values,
            np.where(is_lost, tolerances, np.inf),
        )
        turned = -back.errors, -back.steps, back.curvatures
        errors, steps, curvatures = np.where(is_lost, turned, found[:3])
        return SlopeErrors(errors, steps, curvatures)

    def wrong_entries(self, direction: Array, tolerances: Array) -> Iterator[_Entry]:
        """Yield the few entries that spoil the slopes along a direction most."""
        direction, scales = direction.copy(), self.problem.scales(self.x)
        for _ in range(MAX_NAMED):
            found = self.along(direction, tolerances)
            if not found.errors.any():
                return
            row = int((np.abs(found.errors) / (tolerances + TINY)).argmax())
            column = self._worst_column(direction, row, found.steps[row], found.errors[row])
            alone, length = np.zeros(direction.size), direction[column]
            alone[column], direction[column] = length, 0.0
            # The errors of many entries may add up to one that counts.
            found = self.along(alone, np.where(np.arange(tolerances.size) == row, 0.0, np.inf))
            if found.errors[row]:
                given = self.predicted(alone)[row] / length + 0.0
                change = found.curvatures[row] * scales[column] / length**2
                yield _Entry(
                    row, column, given, given + found.errors[row] / length, abs(length), change
                )

    def _worst_column(self, direction: Array, row: int, step: float, error: float) -> int:
        """Keep the half of the variables that has more of a row's error, until one is left."""
        columns = direction.nonzero()[0]
        while columns.size > 1:
            first, second = np.array_split(columns, 2)
            move = np.zeros(direction.size)
            move[first] = direction[first]
            secants = (np.subtract(*self._changes(h * move)) / h for h in (step, STEP_RATIO * step))
            part = extrapolated(*secants)[row]
            columns, error = (second, error - part) if 2 * part / error < 1 else (first, part)
        return int(columns[0])

    def _changes(self, move: Array) -> tuple[Array, Array]:
        point = self.problem.region.clip(self.x + move)
        return self.values_at(point) - self.values, self.predicted(point - self.x)
