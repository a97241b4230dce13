"""The barrier variants against the examples of Sanches (1983)."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.problems.theses import GOMES, SANCHES
from scipy_penalty import minimize

SOLUTIONS = {"E1": [0, 0], "E3": [0, 0], "RS": [0, 1, 2, -1]}
VARIANTS = ["log", "inverse", "centres", "flow"]


def solve(name, variant="log", x0=None, **options):
    case = SANCHES[name] if x0 is None else replace(SANCHES[name], x0=x0)
    return minimize(**case.arguments(), options={"variant": variant, "history": True, **options})


def path(name, variant="log", **options):
    """Return the history of a run that only `maxiter` can end."""
    return solve(name, variant, tol=0.0, **options).history


def column(history, key):
    return np.array([row[key] for row in history])


def log_path_of_e1(r):
    x1 = (np.sqrt(1 + 8 * r) - 1) / 4
    return np.transpose([x1, x1**2 + r])


def test_e1_path():
    history = path("E1", reduction=0.5, maxiter=8)
    printed = [[0.5, 1.25], [0.309, 0.595], [0.183, 0.283]]
    assert_allclose(column(history, "x")[:3], printed, atol=1e-3)
    assert_allclose(column(history, "x"), log_path_of_e1(0.5 ** np.arange(8)), rtol=1e-6)
    assert_allclose(column(history, "gap"), 2 * column(history, "r"))


@pytest.mark.parametrize(
    ("x0", "x1", "heights"),
    [
        ([4, 4], 4 / 3, [1.028, 0.709, 0.550, 0.423]),
        ([-2, 0], -2 / 3, [0.028, -0.291, -0.45, -0.577]),
    ],
)
def test_e2_paths(x0, x1, heights):
    for r, height in zip([2, 1, 0.5, 0.1], heights, strict=True):
        assert_allclose(
            solve("E2", x0=x0, initial_r=r, maxiter=1).x / np.pi, [x1, height], atol=1e-3
        )


@pytest.mark.parametrize(("variant", "exponent"), [("log", 1 / 2), ("inverse", 1 / 3)])
def test_e3_exponent_is_detected(variant, exponent):
    assert path("E3", variant, maxiter=6)[-1]["exponent"] == exponent


def test_e3_path():
    history = path("E3", maxiter=5)
    r = column(history, "r")
    assert_allclose(column(history, "x").T, [np.sqrt(r / 2), 1.5 * r], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "variant", "last", "errors"),
    [
        ("E1", "log", 1.4e-4, [2.2e-7, 8.5e-9, 4.5e-4, 9.6e-6]),
        ("RS", "log", 4.9e-5, [1.6e-7, 5.5e-9, 1.5e-4, 7.1e-6]),
        ("E1", "inverse", 1.4e-2, [1.1e-2, 1.1e-2, 4.1e-4, 6.9e-5]),
        ("E3", "log", 7.1e-3, [5.4e-3, 5.3e-3, 4.7e-4, 0]),
    ],
)
def test_extrapolation_errors(name, variant, last, errors):
    for (exponent, order), error in zip([(1, 1), (1, 2), (0.5, 1), (0.5, 2)], errors, strict=True):
        options = {"initial_r": 0.1, "exponent": exponent, "extrapolation": order, "maxiter": 4}
        row = path(name, variant, **options)[-1]
        assert np.linalg.norm(row["x"] - SOLUTIONS[name]) == pytest.approx(last, rel=0.05)
        distance = np.linalg.norm(row["limit"] - SOLUTIONS[name])
        assert distance == pytest.approx(error, rel=0.05, abs=1e-9)


@pytest.mark.parametrize("name", ["E1", "E4", "E5", "RS"])
def test_prediction_saves_inner_steps(name):
    plain, predicted = (path(name, extrapolation=order, maxiter=9) for order in (0, 2))
    assert column(predicted, "inner_steps").sum() < 0.7 * column(plain, "inner_steps").sum()
    assert plain[-1]["limit"] is None


def test_e4_weighs_only_the_row_that_is_crossed():
    result = solve("E4", weights="on-demand")
    assert_allclose(result.history[0]["weights"], [0.1915, 0, 0], atol=1e-4)
    assert_allclose(result.history[0]["x"], [-0.5, -1.5585], atol=1e-4)
    assert result.success and not result.history[-1]["weights"][1:].any()


def test_e4_printed_minimiser_belongs_to_the_printed_weight():
    assert_allclose(solve("E4", weights=[0.38, 0, 0], maxiter=1).x, [-0.5, -1.37], atol=1e-6)


@pytest.mark.parametrize(("variant", "weight"), [("log", 0.5), ("inverse", 1.0)])
def test_e5_least_squares_weights_make_the_start_stationary(variant, weight):
    result = solve("E5", variant, weights="least-squares")
    first = result.history[0]
    assert_allclose(first["weights"], [weight, weight, 0])
    assert_allclose(first["multipliers"], [0.25, 0.25, 0])
    assert_allclose([*first["x"], first["fun"] - first["gap"]], [0, -1, -2], atol=1e-12)
    assert result.success and result.fun == pytest.approx(-np.sqrt(3))


@pytest.mark.parametrize("weights", ["least-squares", "on-demand"])
@pytest.mark.parametrize("name", ["3", "6", "9", "10", "12", "16", "17"])
def test_rows_without_a_weight_get_one_when_needed(name, weights):
    result = minimize(**GOMES[name].arguments(), options={"variant": "log", "weights": weights})
    assert result.success and GOMES[name].error(result.fun) < 1e-5


@pytest.mark.parametrize(("name", "r"), [("E5", 0.577), ("E1", 1), ("E4", 1)])
def test_gradient_rule_for_the_first_r(name, r):
    assert solve(name, initial_r="gradient").history[0]["r"] == pytest.approx(r, abs=1e-3)


@pytest.mark.parametrize("gradients", [True, False], ids=["gradients", "values"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_e6_objective_is_called_only_in_the_interior(variant, gradients):
    case, rows = SANCHES["E6"], []

    def objective(a, b):
        rows.append(np.real([*case.inequalities(a, b), 3 - a]).min())
        return case.objective(a, b)

    watched = replace(case, objective=objective, upper=[3, np.inf])
    result = minimize(**watched.arguments(gradients), options={"variant": variant, "tol": 1e-3})
    assert result.success and result.fun == pytest.approx(2, abs=1e-2)
    assert min(rows) > 0


@pytest.mark.parametrize("name", ["E1", "E3", "E4", "E5", "RS"])
def test_phase_one_from_random_starts(name):
    case = SANCHES[name]
    for x0 in np.random.default_rng(0).uniform(-20, 20, (5, len(case.x0))):
        result = solve(name, x0=x0)
        assert result.success and case.error(result.fun) < 1e-5


def test_start_within_rounding_of_a_boundary():
    assert solve("E5", x0=[-1 + 1e-15, 0]).success


@pytest.mark.parametrize("gap", [0.0, 1.0])
def test_empty_interior_is_reported_without_calling_the_objective(gap):
    slab = {"type": "ineq", "fun": lambda x: [x[0] - gap, -x[0]]}
    result = minimize(pytest.fail, [3.0], constraints=slab, options={"variant": "log"})
    assert result.status == 4 and "no interior point" in result.message and result.nfev == 0


def test_e7_centres_halve_the_objective():
    assert_allclose(column(path("E7", "centres", maxiter=6), "fun"), 0.5 ** np.arange(1, 7), 1e-6)


def test_log_centres_lie_on_the_log_path():
    history = path("E1", "centres", maxiter=37)
    falls = column(history, "level") - column(history, "fun")
    assert_allclose(column(history, "x"), log_path_of_e1(falls), rtol=1e-5)
    assert history[-2]["fun"] > 1e-6 > history[-1]["fun"]


def test_inverse_centres_lie_on_the_inverse_path():
    row = path("E1", "centres", barrier="inverse", maxiter=3)[-1]
    assert row["r"] == pytest.approx((row["level"] - row["fun"]) ** 2)
    assert_allclose(solve("E1", "inverse", initial_r=row["r"], maxiter=1).x, row["x"], rtol=1e-6)


@pytest.mark.parametrize("integrator", ["BDF", "Radau"])
def test_flow_at_time_twenty(integrator):
    row = path("E1", "flow", reduction=np.exp(-5), maxiter=4, integrator=integrator)[-1]
    assert row["t"] == pytest.approx(20)
    assert_allclose(row["x"], 4.54e-5, rtol=1e-3)
    assert_allclose(row["multipliers"], 1, rtol=1e-3)


def test_flow_is_too_stiff_for_an_explicit_integrator():
    result = solve("E1", "flow", integrator="RK45", inner_maxiter=50)
    assert result.status == 8 and "`inner_maxiter`" in result.message and result.nit >= 2


def test_flow_reaches_a_curved_boundary():
    result = solve("RS", "flow")
    assert result.success and SANCHES["RS"].error(result.fun) < 1e-5


@pytest.mark.parametrize("variant", ["log", "inverse", "centres"])
@pytest.mark.parametrize("name", SANCHES)
def test_variant_solves_the_example(name, variant):
    result = solve(name, variant)
    assert result.success and SANCHES[name].error(result.fun) < 1e-5
    assert (np.diff(column(result.history, "fun")) < 0).all()
