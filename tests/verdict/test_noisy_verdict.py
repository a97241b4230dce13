"""In noise, a gain that Newton's model predicts counts even if no lower value is found."""

from dataclasses import replace

import numpy as np
import pytest

from scipy_penalty import minimize
from scipy_penalty._problem.evaluation.function import Function
from scipy_penalty._problem.points import differentiated
from scipy_penalty._problem.probing.roughness import with_noise
from scipy_penalty._problem.problem import Problem
from scipy_penalty._verdict.certificate import Certifier
from scipy_penalty._verdict.kkt import Tolerances
from scipy_penalty._verdict.newton import LowerPoints
from scipy_penalty._verdict.outcome import Ending, Outcome


def is_certified_at_the_minimum(noise, kinks):
    rng = np.random.default_rng(0)
    bowl = Function("fun", lambda x: 1 + x @ x + noise * rng.uniform(-1, 1), size=1)
    problem = Problem(bowl, [], np.full(2, -9.0), np.full(2, 9.0))
    with np.errstate(all="ignore"):
        start = differentiated(problem, np.ones(2))
        estimates = with_noise(problem, differentiated(problem, np.zeros(2)))
        problem.estimates = replace(estimates, is_central=True, kinks=kinks)
        candidate = Outcome(Ending.STALLED, differentiated(problem, np.zeros(2)), np.zeros(0), "")
        return Certifier(problem, start, Tolerances(), origin=start).judge(candidate).success


@pytest.mark.parametrize(
    ("noise", "kinks", "times_negligible", "is_certified"),
    [
        (1e-6, {}, 3, True),
        (1e-6, {}, 12, False),
        (1e-6, {0: 1.0}, 0.5, True),
        (1e-6, {0: 1.0}, 3, False),
        (0.0, {}, 12, True),
    ],
)
def test_a_predicted_gain_that_the_search_missed(
    monkeypatch, noise, kinks, times_negligible, is_certified
):
    search = LowerPoints.test

    def missing(*arguments):
        found = search(*arguments)
        return replace(found, reduction=times_negligible * found.negligible)

    monkeypatch.setattr(LowerPoints, "test", missing)
    assert is_certified_at_the_minimum(noise, kinks) == is_certified


def test_given_slopes_place_the_answer_of_a_loosely_converged_model():
    random = np.random.default_rng(0)
    row = {"type": "ineq", "fun": lambda x: x[0] - 2, "jac": lambda x: [1.0, 0.0]}
    result = minimize(lambda x: x @ x + random.normal(0, 0.03), [2.5, 0.3], jac=lambda x: 2 * x,
                      constraints=row)  # fmt: skip
    assert result.success and np.allclose(result.x, [2, 0], atol=0.3)


def support_vectors(seed, limit, start, method=None):
    """Solve a dual on raw features, whose terms cancel: by values, and with its gradient."""
    rng = np.random.default_rng(seed)
    labels = np.resize([1.0, -1], size := rng.integers(8, 24))
    people = [rng.normal(mean, spread, size) for mean, spread in [(45, 10), (3000, 900), (2, 1)]]
    signed = (np.transpose(people) + np.outer(labels, [5, 500, 0.5])) * labels[:, None]
    gram = signed @ signed.T
    problem = {
        "x0": np.full(size, start),
        "method": method,
        "bounds": [(0, limit)] * size,
        "constraints": {"type": "eq", "fun": lambda a: a @ labels},
    }
    result = minimize(lambda a: a @ gram @ a / 2 - a.sum(), options={"maxfev": 30_000}, **problem)
    exact = minimize(
        lambda a: np.sum((a @ signed) ** 2) / 2 - a.sum(), jac=lambda a: gram @ a - 1, **problem
    )
    return result, exact


@pytest.mark.parametrize("seed", [16, 20, 28, 36, 52, 120])
def test_lines_that_the_bounds_cramp_show_no_minimum_in_noise(seed):
    result, exact = support_vectors(seed, 100, 0.0)
    assert not result.success or result.fun == pytest.approx(exact.fun, rel=1e-4)


def test_a_multiplier_beside_a_steep_wall():
    result, exact = support_vectors(22, 10, 1.0, "barrier")
    assert result.success and result.v[0] == pytest.approx(exact.v[0], rel=0.1)
