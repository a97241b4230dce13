import numpy as np
import pytest

from scipy_penalty import minimize
from scipy_penalty._methods.auglag import AugmentedLagrangian

DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}


def test_a_small_problem_goes_to_auglag_and_a_large_one_to_barrier():
    for n, expected in (5, "auglag"), (300, "auglag"), (301, "barrier"):
        result = minimize(
            np.sum, np.zeros(n), jac=np.ones_like, constraints=DISC | {"jac": lambda x: -2 * x}
        )
        assert (result.success, result.method) == (True, expected)
        assert result.fun == pytest.approx(-np.sqrt(n))


def test_another_method_answers_when_the_first_is_stuck(monkeypatch):
    merit = AugmentedLagrangian.merit

    def uphill_after_two_steps(self, point, step):
        found = merit(self, point, step)
        found.slope = np.inf if len(seen) >= 2 else found.slope
        return found

    monkeypatch.setattr(AugmentedLagrangian, "merit", uphill_after_two_steps)
    seen, calls = [], []
    result = minimize(
        lambda x: calls.append(x) or x @ [3, 4], [0.5, -0.2], constraints=DISC,
        callback=lambda intermediate_result: seen.append(intermediate_result.method),
    )  # fmt: skip
    assert (result.success, result.method) == (True, "hyperbolic")
    assert result.fun == pytest.approx(-5)
    assert (seen[0], seen[-1]) == ("auglag", "hyperbolic")
    assert (result.nit, result.nfev) == (len(seen), len(calls))


def test_an_infeasible_problem_does_not_cost_three_runs():
    rows = [DISC, {"type": "ineq", "fun": lambda x: x.sum() - 1.5}]
    runs = [
        minimize(lambda x: (x[0] - 1) ** 2 + x[1] ** 2, [0.0, 0.5], constraints=rows, method=method)
        for method in ("auto", "auglag", "hyperbolic", "barrier")
    ]
    assert [run.status for run in runs] == [4] * 4
    assert runs[0].nfev < sum(run.nfev for run in runs[1:]) / 2
