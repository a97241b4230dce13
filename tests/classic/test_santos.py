"""The hyperbolic variants against the tables of Santos (1998)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.problems.theses import SANTOS
from scipy_penalty import minimize
from scipy_penalty._classic.santos import hyperbola

# k: slope, tau, lower wall, x1, h, multiplier, F, whether the walls moved
EXAMPLE_1 = {
    1: (0.01, 1e-2, -1, 0.00870692, -0.978232, 0.0097823, 0.0122633, True),
    2: (0.01, 1e-3, -0.1, 0.0199184, -0.950204, 0.019931, 0.0175842, False),
    7: (0.32, 1e-3, -0.1, 0.359843, -0.100392, 0.35984, 0.162993, False),
    8: (0.64, 1e-3, -0.1, 0.360303, -0.099240, 0.36030, 0.162900, True),
    9: (0.64, 1e-4, -0.01, 0.396025, -0.0099355, 0.39602, 0.196112, True),
    14: (0.64, 1e-9, -1e-7, 0.400000, -9.9367e-8, 0.40000, 0.200000, True),
}
# k: slope, tau, lower wall, x1, x2, h, F, whether the walls moved
EXAMPLE_2 = {
    1: (0.01, 1e-2, -1, 0.01455, -0.9726, -0.0537671, -0.906622, False),
    7: (0.64, 1e-2, -1, 0.4613, 0.01549, -0.786894, 0.264859, False),
    8: (1.28, 1e-2, -1, 0.4720, 0.01505, -0.776973, 0.263498, True),
    9: (1.28, 1e-3, -0.1, 0.9487, -5.315e-4, -0.0998248, 0.901804, False),
    10: (2.56, 1e-3, -0.1, 0.9488, 8.757e-5, -0.0996997, 0.901769, True),
    16: (2.56, 1e-9, -1e-7, 1.0000, 8.757e-11, -9.96997e-8, 1.000000, True),
}
# Example 1 with an inequality and an idle row. The thesis reports no run of Algorithm 0.
HALF_PLANE = {
    "fun": lambda x: x @ x,
    "x0": [2.0, -1.0],
    "jac": lambda x: 2 * x,
    "constraints": {"type": "ineq", "fun": lambda x: [2 * x[0] + x[1] - 1, x[0] + 5]},
}


def solve(name, variant="bands", bounds_as_rows=False, **options):
    arguments = SANTOS[name].arguments(bounds_as_rows=bounds_as_rows)
    return minimize(**arguments, options={"variant": variant, "history": True, **options})


def test_example_1_row_by_row():
    result = solve("Example 1", initial_slope=0.01)
    assert result.success and result.nit == len(result.history) == 14
    for k, (slope, tau, wall, x1, h, push, merit, moved) in EXAMPLE_1.items():
        row = result.history[k - 1]
        assert_allclose([row["slope"], row["tau"], *row["lower_walls"]], [slope, tau, wall])
        assert_allclose(row["x"], [x1, x1 / 2], rtol=1e-4)
        assert_allclose([*row["equalities"], row["merit"]], [h, merit], rtol=1e-4)
        found = hyperbola(row["equalities"] - wall, slope, tau)[1]
        assert_allclose(found, push, rtol=1e-4)
        assert row["upper_walls"] == 1 and row["branches"] == ("A" if moved else None)


def test_example_2_row_by_row():
    result = solve("Example 2", bounds_as_rows=True, initial_slope=0.01)
    assert result.success and result.nit == 16
    for k, (slope, tau, wall, x1, x2, h, merit, moved) in EXAMPLE_2.items():
        row = result.history[k - 1]
        assert_allclose([row["slope"], row["tau"], *row["lower_walls"]], [slope, tau, wall])
        assert_allclose(row["x"], [x1, x2], rtol=1e-3)
        assert_allclose([*row["equalities"], row["merit"]], [h, merit], rtol=1e-4)
        assert row["upper_walls"] == 1 and row["branches"] == ("A" if moved else None)
    assert_allclose(result.multipliers, [1, 0, 0, 2], atol=1e-5)


def test_degenerate_equalities_alternate_between_closing_and_centring():
    first, second = solve("HS46", maxiter=2, inner_tol=0, tol=0).history
    assert first["merit"] == pytest.approx(1.99e-5, rel=1e-2)
    assert first["maxcv"] < 1e-7 and set(first["branches"]) <= set("AB")
    # Rounding chose the walls, and with them how far the lopsided bands now pull h from zero.
    assert second["maxcv"] > 0.01 and "C" in second["branches"]


def test_negative_multiplier_closes_the_upper_wall():
    history = solve("HS7").history
    assert {row["branches"] for row in history} == {"B"}
    assert history[-1]["lower_walls"] == -1 and history[-1]["upper_walls"] < 1e-6


def test_two_phases_follow_the_closed_form():
    positive = {"type": "ineq", "fun": lambda x: x, "jac": lambda x: [1.0]}
    options = {"variant": "bands", "initial_slope": 0.3, "history": True}
    result = minimize(np.sum, [1.0], jac=np.ones_like, constraints=positive, options=options)
    assert result.success
    unbounded, *rest = result.history
    assert unbounded["x"] == 1 and [row["slope"] for row in rest[:3]] == [0.6, 1.2, 1.2]
    for row in rest:
        slope, tau = row["slope"], row["tau"]
        assert_allclose(row["x"], tau * (slope - 1) / (slope * np.sqrt(2 * slope - 1)), rtol=1e-6)


def test_penalty_does_not_cancel_far_inside():
    assert hyperbola(np.ones(1), 10.0, 1e-9)[0] == pytest.approx(5e-20, rel=1e-12, abs=0)


@pytest.mark.parametrize("name", ["HS7", "B0", "HS71"])
def test_extrapolation_ends_at_a_wider_band(name):
    plain, extrapolated = solve(name), solve(name, extrapolation=1)
    assert extrapolated.success and SANTOS[name].error(extrapolated.fun) < 1e-6
    assert extrapolated.history[-1]["tau"] > 99 * plain.history[-1]["tau"]
    assert extrapolated.maxcv < extrapolated.history[-1]["maxcv"] / 100


def test_final_tau_ends_the_table_without_claiming_success():
    result = solve("Example 1", final_tau=1e-5)
    assert result.nit == 4 and result.status == 8 and "`final_tau` = 1e-05" in result.message


def test_lagrangian_multipliers_converge_at_a_fixed_tau():
    options = {"variant": "lagrangian", "tau_reduction": 1, "history": True, "tol": 1e-9}
    result = minimize(**HALF_PLANE, options=options)
    multipliers = np.array([row["multipliers"] for row in result.history])
    assert_allclose(multipliers[:3, 0], [0.401369, 0.400033, 0.400001], atol=1e-6)
    assert multipliers[0, 1] == pytest.approx(1.7e-7, rel=0.02)
    assert_allclose(result.history[1]["slopes"], multipliers[0])
    assert {row["tau"] for row in result.history} == {0.01}


def test_lagrangian_recovers_from_a_slope_that_is_far_too_low():
    options = {"variant": "lagrangian", "initial_slope": 1e-12}
    result = minimize(**HALF_PLANE, options=options)
    assert result.success and result.nit < 20
    assert_allclose(result.x, [0.4, 0.2], atol=1e-6)


def test_lagrangian_does_not_cycle_until_the_iteration_limit():
    # f is concave across the third equality, so x swings from one side of it to the other.
    assert solve("HS81", "lagrangian", maxiter=400).status != 9


@pytest.mark.parametrize("variant", ["bands", "lagrangian"])
@pytest.mark.parametrize(
    "name", ["HS27", "HS61", "HS28", "HS46", "HS32", "HS41", "HS55", "HS71", "B1", "B2"]
)  # the benchmark runs them all
def test_variant_solves_the_thesis_problem(name, variant):
    result = solve(name, variant)
    assert result.success, result.message
    assert SANTOS[name].error(result.fun) < 1e-5
