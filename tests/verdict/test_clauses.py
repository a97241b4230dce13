"""Each clause of the certificate, at a point that it alone refuses."""

from dataclasses import replace

import numpy as np
import pytest

from scipy_penalty._problem.evaluation.function import Function
from scipy_penalty._problem.points import differentiated
from scipy_penalty._problem.probing.roughness import with_noise
from scipy_penalty._problem.problem import Constraint, Problem
from scipy_penalty._verdict import directions
from scipy_penalty._verdict.certificate import Certifier
from scipy_penalty._verdict.kkt import Tolerances
from scipy_penalty._verdict.outcome import Doubt, Ending, Outcome

INF = np.inf


def verdict(
    fun, jac, x, *, row=None, multipliers=(), lower=-INF, upper=INF, seen=(), x0=None, hess=None,
    is_noisy=False, tolerances=Tolerances(),  # noqa: B008
):  # fmt: skip
    """Judge x after visiting some points. A `row` is a function, its Jacobian and its limits."""
    x = np.array(x, dtype=float)
    rows = []
    if row is not None:
        limits = (np.array([float(limit)]) for limit in row[2:])
        rows = [Constraint(Function("row", *row[:2], size=1), *limits)]
    box = np.full(x.size, lower, dtype=float), np.full(x.size, upper, dtype=float)
    problem = Problem(Function("fun", fun, jac, hess, size=1), rows, *box)
    with np.errstate(all="ignore"):
        for point in seen:
            problem.evaluate(np.array(point, dtype=float))
        origin = None if x0 is None else problem.evaluate(np.array(x0, dtype=float))
        if is_noisy:
            noisy = with_noise(problem, differentiated(problem, x))
            problem.estimates = replace(noisy, is_central=True)
        sample = differentiated(problem, x)
        candidate = Outcome(Ending.STALLED, sample, np.array(multipliers, dtype=float), "")
        return Certifier(problem, sample, tolerances, origin=origin).judge(candidate)


def bowl(x):
    return 1 + x @ x


def slope(x):
    return 2 * x


def noisy(fun, level):
    rng = np.random.default_rng(0)
    return lambda x: fun(x) + level * rng.uniform(-1, 1)


def test_a_minimum_is_certified():
    outcome = verdict(bowl, slope, [0, 0])
    assert outcome.success and outcome.doubt is None and outcome.lower is None


def test_feasibility():
    beyond = (lambda x: x[0], lambda x: [1.0, 0], 1e-5, INF)
    assert verdict(bowl, slope, [0, 0], row=beyond, multipliers=[0]).doubt is Doubt.INFEASIBLE


def test_stationarity_where_no_lower_point_can_be_evaluated():
    outcome = verdict(lambda x: x[0] if x[0] >= 1 else np.nan, np.ones_like, [1])
    assert outcome.doubt is Doubt.NOT_STATIONARY


def test_complementarity_where_the_limit_cannot_be_reached():
    far = (lambda x: x[0], np.ones_like, 0, INF)
    outcome = verdict(lambda x: x[0] if x[0] >= 1 else np.nan, np.ones_like, [1], row=far,
                      multipliers=[1])  # fmt: skip
    assert outcome.doubt is Doubt.NOT_STATIONARY and not outcome.measured.stationarity


def test_a_given_derivative_must_match_the_values():
    outcome = verdict(lambda x: x[0] - x[1], np.ones_like, [0, 0], lower=0, upper=1)
    assert outcome.doubt is Doubt.WRONG_DERIVATIVE and outcome.mismatch.entry == "1"


def test_the_slope_of_the_piece_beside_a_bound():
    outcome = verdict(lambda x: -abs(x[0]), lambda x: np.where(x > 0, -1, 1), [0], lower=0, upper=1)
    assert outcome.lower.value < 0 and outcome.mismatch is None


def test_differences_must_predict_a_longer_move():
    outcome = verdict(lambda x: 10 + x[0] + 1e-3 * np.sin(1e6 * x[0]), None, [0], lower=0)
    assert outcome.doubt is Doubt.UNSOUND_DIFFERENCES


def test_newtons_step_along_a_valley():
    outcome = verdict(lambda x: 1 + (x[0] / 1e7 - 1) ** 2 + x[1] ** 2,
                      lambda x: [2e-7 * (x[0] / 1e7 - 1), 2 * x[1]], [0, 0])  # fmt: skip
    assert outcome.measured.are_within(Tolerances()) and outcome.lower.value < 1.9


def test_negative_curvature():
    outcome = verdict(lambda x: 1 + x[0] ** 2 - x[1] ** 2, lambda x: 2 * x * [1, -1], [0, 0])
    assert outcome.lower.value < 1


@pytest.mark.parametrize("sign", [1, -1])
def test_the_other_side_of_an_inflection(sign):
    assert verdict(lambda x: sign * x[0] ** 3, lambda x: sign * 3 * x**2, [0]).lower.value < 0


def test_a_given_hessian_is_not_believed():
    signs = np.r_[-1.0, np.ones(19)]
    outcome = verdict(lambda x: 1 + signs @ x**2, lambda x: 2 * signs * x, np.zeros(20),
                      hess=lambda x, _: 2 * np.eye(20))  # fmt: skip
    assert outcome.lower.value < 1


def test_a_lower_point_that_the_solve_has_seen():
    def wells(x):
        return min(bowl(x), 0.5 + (x[0] - 9) ** 2)

    assert verdict(wells, slope, [0]).success
    assert verdict(wells, slope, [0], seen=[[9]]).lower.value == 0.5


def test_a_long_step_counts_however_little_it_gains():
    def faint(x):
        return 1 + x[0] ** 2 + 1e-9 * (x[1] - 2) ** 2

    outcome = verdict(faint, lambda x: [2 * x[0], 2e-9 * (x[1] - 2)], [0, 1])
    assert outcome.lower.x[1] > 1.2


def test_a_plateau_below_which_lower_values_were_seen():
    tail = (lambda x: x[0], np.ones_like, 40, INF)
    given = lambda x: -np.exp(-(x[0] ** 2)), lambda x: 2 * x * np.exp(-(x**2)), [50]  # noqa: E731
    assert verdict(*given, row=tail, multipliers=[0], seen=[[0]]).doubt is Doubt.PLATEAU


def test_noise_as_large_as_the_gain():
    assert verdict(noisy(bowl, 1e-6), None, [0, 0], x0=[1, 1], is_noisy=True).success
    outcome = verdict(noisy(bowl, 0.05), None, [0, 0], x0=[0.5, 0.5], is_noisy=True)
    assert outcome.doubt is Doubt.TOO_ROUGH


def test_noise_beyond_a_tolerance_that_was_asked_for():
    tight = Tolerances(1e-7, is_optimality_binding=True)
    outcome = verdict(noisy(bowl, 1e-6), None, [0, 0], x0=[1, 1], is_noisy=True, tolerances=tight)
    assert outcome.doubt is Doubt.TOO_NOISY_FOR_TOL


def test_noise_in_more_directions_than_the_effort_can_explore(monkeypatch):
    weights = np.geomspace(1e-3, 1, 60)

    def judged():
        valley = noisy(lambda x: 1 + weights @ x**2, 1e-7)
        return verdict(valley, None, np.zeros(60), x0=np.ones(60), is_noisy=True)

    assert judged().success
    monkeypatch.setattr(directions, "MIN_EFFORT", 0)
    assert judged().doubt is Doubt.UNEXPLORED


def test_a_target_excuses_all_but_infeasibility():
    reached = Tolerances(target=3.0)
    assert verdict(bowl, slope, [1, 1], tolerances=reached).success
    beyond = (lambda x: x[0], lambda x: [1.0, 0], 2, INF)
    assert not verdict(bowl, slope, [1, 1], row=beyond, multipliers=[0], tolerances=reached).success
