"""What the Judge may take as evidence, each on a model where the wrong choice shows."""

import numpy as np
import pytest

from scipy_penalty import minimize
from scipy_penalty._engine import descent
from scipy_penalty._problem.evaluation.function import Function
from scipy_penalty._problem.knowledge.kinks import learn_kinks_at
from scipy_penalty._problem.knowledge.noise import learn_noise
from scipy_penalty._problem.points import differentiated
from scipy_penalty._problem.problem import Problem
from scipy_penalty._verdict.judge import Judge
from scipy_penalty._verdict.outcome import Ending, Outcome
from scipy_penalty._verdict.residuals import Tolerances
from scipy_penalty._verdict.size_check import sizes_mislead


def unconstrained(fun, n):
    return Problem(Function("fun", fun, size=1), [], np.full(n, -np.inf), np.full(n, np.inf))


def test_a_wall_beside_the_point_does_not_excuse_a_plain_slope():
    """So it is with a likelihood on constant data. The wall inflates both noise and curvature."""
    problem = unconstrained(lambda x: (1 + 1e30 * (x[0] - 1) ** 2) * x[1], 2)
    learn_noise(problem, np.ones(2))
    sample = differentiated(problem, np.ones(2))
    judge = Judge(problem, sample, Tolerances())
    assert not judge.verdict(sample, np.zeros(0), "auglag", at_limit=True).success


def test_a_kink_that_was_left_behind_does_not_keep_differences_forward():
    problem = unconstrained(lambda x: abs(x[0]) + 1e8 * (x[1] - 1) ** 2, 2)
    beyond = differentiated(problem, np.array([3.0, 1.0]))
    learn_noise(problem, beyond.x)
    problem.known.note_kinks({0: 1.0})
    assert not problem.known.wants_central
    assert not learn_kinks_at(problem, beyond)
    assert problem.known.wants_central
    assert abs(differentiated(problem, beyond.x).gradient[1]) < 1e-2  # forward, it would be 0.7


@pytest.mark.parametrize(("unit", "is_restored"), [(1.0, True), (1e-11, False)])
def test_a_tiny_size_must_be_borne_out_by_the_function(unit, is_restored):
    centre = 1.0 if is_restored else 1e-11
    problem = unconstrained(lambda x: 1 + (x[0] - 2) ** 2 + ((x[1] - centre) / unit) ** 2, 2)
    problem.known.note_sizes(np.array([1.0, 1e-11]))
    sample = differentiated(problem, np.array([2.0, 1e-11]))
    outcome = Judge(problem, sample, Tolerances()).with_residuals(
        Outcome.without_multipliers(Ending.STALLED, sample, "auglag")
    )
    outcome.measured.objective_scale = 1.0
    assert sizes_mislead(problem, outcome, sample) == is_restored
    assert problem.sizes(sample.x)[1] == unit


@pytest.mark.parametrize(("drop", "is_flat"), [(0.0, True), (0.03, False), (100.0, True)])
def test_no_slope_is_a_minimum_unless_the_noise_rivals_what_the_objective_has_done(drop, is_flat):
    random = np.random.default_rng(0)
    problem = unconstrained(lambda x: drop * (x[0] > 1e6) + random.normal(0, 1e-3), 2)
    start = differentiated(problem, np.array([2e6, 0.0]))
    learn_noise(problem, np.zeros(2))
    sample = differentiated(problem, np.zeros(2))
    assert not sample.gradient.any()
    judge = Judge(problem, start, Tolerances(), is_local=True)
    assert judge.verdict(sample, np.zeros(0), "auglag").success == is_flat


def test_forward_differences_are_not_chased_below_their_own_error(monkeypatch):
    def calls(seed):
        random = np.random.default_rng(seed)
        target, weights = random.uniform(0.2, 0.8, 10), random.uniform(1, 5, 10)

        def cost(x):  # expanded about a far point, so that two digits cancel
            far, aim = x + 3, target + 3
            return 1 + weights @ (far * far - 2 * far * aim + aim * aim)

        result = minimize(cost, np.zeros(10), method="auto")
        assert result.success and result.x == pytest.approx(target, abs=1e-4)
        return result.nfev

    prompt = sum(map(calls, range(10)))
    monkeypatch.setattr(descent, "learn_slope_errors", lambda *_: None)
    assert prompt < 0.8 * sum(map(calls, range(10)))


@pytest.mark.parametrize("origin", [-6800.0, 950.0, 4e4])
def test_a_distant_origin_does_not_loosen_the_test_when_derivatives_are_given(origin):
    """At this cusp the multiplier is large, so a scale of |g x| would excuse a plain gap."""
    result = minimize(
        lambda x: 1e5 + (x[0] - origin - 2) ** 2 + x[1] ** 2,
        [origin, 0.0],
        jac=lambda x: 2 * (x - [origin + 2, 0]),
        bounds=[(origin, None), (0, None)],
        constraints={
            "type": "ineq",
            "fun": lambda x: (origin + 1 - x[0]) ** 3 - x[1],
            "jac": lambda x: [-3 * (origin + 1 - x[0]) ** 2, -1],
        },
    )
    assert not result.success or result.fun - 1e5 < 1 + 1e-3


@pytest.mark.parametrize("with_gradient", [False, True])
def test_a_variable_in_tiny_units_does_not_inflate_the_scale_of_a_tiny_objective(with_gradient):
    """The least of p = a² + (1 - a)², with p in units of 2e-4 and a in units of 50."""
    result = minimize(
        lambda x: 0.025 * x[0],
        [0.0, 47.0],
        jac=(lambda x: np.array([0.025, 0])) if with_gradient else None,
        bounds=[(0, None), (0, 50)],
        constraints={
            "type": "eq",
            "fun": lambda x: x[0] / 2e-4 - (x[1] / 50) ** 2 - (1 - x[1] / 50) ** 2,
        },
        tol=1e-3,
    )
    assert result.success and result.x[0] / 2e-4 == pytest.approx(0.5, abs=1e-2)
