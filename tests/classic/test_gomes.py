"""The auglag variants against the comparison in Gomes (1981)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.problems.theses import FISH, GOMES
from benchmarks.problems.theses_published import ALGORITHM_A
from scipy_penalty import minimize


def solve(name, variant, bounds_as_rows=True, **options):
    arguments = GOMES[name].arguments(bounds_as_rows=bounds_as_rows)
    return minimize(**arguments, options={"variant": variant, "history": True, **options})


# On problem 1 the thesis crossed a pole, and on 9 the violation lands on the threshold.
@pytest.mark.parametrize("name", [name for name in GOMES if name not in ("1", "9")])
def test_algorithm_a_reproduces_the_count_and_the_violation(name):
    result = solve(name, "exterior", epsilon=1e-4)
    published = ALGORITHM_A[name]
    assert result.nit == published.subproblems
    assert result.maxcv == pytest.approx(published.violation, rel=0.07)


@pytest.mark.parametrize("variant", ["exterior", "multipliers"])
@pytest.mark.parametrize("name", GOMES)
def test_both_algorithms_solve_every_problem(name, variant):
    result = minimize(**GOMES[name].arguments(), options={"variant": variant})
    assert result.success, result.message
    assert GOMES[name].error(result.fun) < 1e-6


def test_published_stop_is_not_taken_for_success():
    result = solve("5", "exterior", epsilon=1e-4)
    assert not result.success and "8.0e-05 against `epsilon` = 0.0001" in result.message
    assert solve("5", "exterior", epsilon=1e-4, tol=1e-3).success


def test_exterior_path_raises_only_the_violated_weights():
    history = solve("3", "exterior").history
    assert_allclose(history[3]["weights"], [1e4, 1e4, 10])
    assert_allclose(history[3]["multipliers"], [0.3535534, 0.3964466, 0], atol=1e-4)
    for earlier, later in zip(history, history[1:], strict=False):
        assert earlier["fun"] < earlier["merit"] < later["merit"] < GOMES["3"].optimum


def test_stronger_test_passes_a_feasible_point_that_is_not_optimal():
    result = solve("4", "multipliers", epsilon=1e-4)
    second = result.history[1]
    assert second["maxcv"] == 0 and second["fun"] == pytest.approx(6.276, abs=1e-3)
    assert result.nit == 6 and result.fun == pytest.approx(6, abs=3e-4)


def test_multipliers_converge_at_finite_weights():
    result = solve("11", "multipliers")
    assert result.history[-1]["weights"].max() <= 100
    assert_allclose(result.history[-1]["multipliers"], [-0.0401627, 0.0379578, -0.0052226], 1e-4)


def test_weight_rises_only_where_the_violation_falls_slowly():
    history = solve("8", "multipliers", initial_weight=1.0).history
    for before, earlier, later in zip(history, history[1:], history[2:], strict=False):
        violations = -earlier["inequalities"]
        is_slow = (violations > 1e-4) & (violations > np.abs(before["inequalities"]) / 4)
        assert_allclose(later["weights"], earlier["weights"] * np.where(is_slow, 10, 1))
    assert history[-1]["weights"].max() > 1


def test_algorithm_b_reaches_the_harvest_that_the_thesis_missed():
    result = minimize(**FISH["fish I"].arguments(), options={"variant": "multipliers"})
    assert result.success and FISH["fish I"].error(result.fun) < 1e-6
