"""Figures that one difference step would get wrong, and the causes named for those withheld."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from scipy_penalty import analyze, minimize

from .families import Regression, Z


def square(x):
    return x @ x / 2


def response(fun, x, p, **given):
    analysis = analyze(fun, [x], args=(p,), **given)
    return analysis.sensitivity(lambda q: {"args": (q[0],)}, [p]).item()


@pytest.mark.parametrize(("x", "unit"), [(1e-8, 1.0), (0.0, 1e7), (0.0, 1e-9)])
def test_an_interval_does_not_depend_on_the_size_of_the_estimate(x, unit):
    assert_allclose(
        analyze(lambda x: square(x / unit), [x]).interval(0), [-Z * unit, Z * unit], 1e-5
    )


def test_a_ratio_whose_denominator_may_be_zero_has_no_limits():
    with pytest.warns(OptimizeWarning, match="has a pole"):
        ends = analyze(lambda x: square(x - [3, 1]), [3, 1]).interval(lambda x: x[0] / x[1])
    assert ends == (-np.inf, np.inf)


def test_a_ratio_whose_denominator_is_clear_of_zero_has_fiellers_limits():
    ends = analyze(lambda x: square(x - [3, 4]), [3, 4]).interval(lambda x: x[0] / x[1])
    assert_allclose(ends, np.sort(np.roots([16 - Z**2, -24, 9 - Z**2])), 1e-4)


def test_an_end_at_a_turning_point_of_the_function_blames_no_limit():
    ends = analyze(lambda x: square(x - 0.5), [0.5]).interval(lambda x: x[0] ** 2)
    assert_allclose(ends, [0, (0.5 + Z) ** 2], 1e-5, 1e-9)


def test_small_variances_near_the_edge_of_the_domain():
    sample = 1e-3 * np.random.default_rng(0).normal(size=(400, 2)) @ [[1, 0.9], [0, 0.4]]
    (a, b), (_, c) = sample.T @ sample / 400

    def loss(v):
        if v[0] <= 0 or v[0] * v[2] <= v[1] ** 2:
            return np.nan
        return (
            -stats.multivariate_normal(cov=[v[:2], v[1:]], allow_singular=True).logpdf(sample).sum()
        )

    true = np.sqrt(np.array([2 * a * a, a * c + b * b, 2 * c * c]) / 400)
    assert_allclose(analyze(loss, [a, b, c]).stderr, true, 1e-3)


def test_a_kink_costs_only_its_own_variable_the_standard_error():
    with pytest.warns(OptimizeWarning, match=r"kink has no curvature.*x\[0\] is NaN"):
        errors = analyze(lambda x: abs(x[0]) + x[1] ** 2 / 2, [0, 0]).stderr
    assert_allclose(errors, [np.nan, 1], 1e-4)


def test_loud_noise_is_named_and_its_error_is_not_understated():
    analysis = analyze(lambda x: round(np.cosh(x).sum(), 2), [0, 0])
    with pytest.warns(OptimizeWarning, match="too noisy.*may be off by"):
        errors = analysis.stderr
    admitted = float(analysis.notes[-1].split()[-1].rstrip("%.")) / 100
    assert abs(errors - 1).max() <= admitted < 0.05


def test_a_gradient_that_lacks_a_factor_does_not_change_the_standard_errors():
    model = Regression(np.random.default_rng(0), count=10)
    analysis = analyze(model.fun, model.x, jac=lambda x: model.jac(x) * np.r_[2, np.ones(9)])
    with pytest.warns(OptimizeWarning, match="`jac`"):
        assert_allclose(analysis.stderr, model.stderr, 1e-3)


def test_a_row_whose_jacobian_lacks_a_factor_keeps_its_price():
    row = {"type": "eq", "fun": lambda x: x.sum() - 2, "jac": lambda x: [2, 2]}
    with pytest.warns(OptimizeWarning, match=r"`jac` of `constraints\[0\]`"):
        assert_allclose(analyze(square, [1, 1], constraints=row).shadow_prices[0], 1, 1e-5)


def test_the_curvature_along_a_row_that_must_be_kept():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    analysis = analyze(lambda x: square(x - [5, 0]), [1, 0], constraints=disc)
    with pytest.warns(OptimizeWarning, match="at the limit"):
        assert_allclose(analysis.stderr, [0, 0.2**0.5], 1e-3, 1e-6)


def test_no_value_is_asked_for_beyond_a_near_bound():
    calls = []
    analysis = analyze(
        lambda x: calls.append(x.copy()) or np.sum(np.exp(x) - x), [0, 0], bounds=Bounds(-1e-3, 9)
    )
    assert_allclose(analysis.stderr, 1, 1e-3)
    assert np.min(calls) >= -1e-3


@pytest.mark.parametrize(
    ("answer", "p", "slope"),
    [
        (lambda p: 1 + p, 1e-12, 1),
        (lambda p: 1 + p / 1e9, 0.0, 1e-9),
        (lambda p: 1 + math.sqrt(p), 1e-8, 5e3),
        (lambda p: max(p, 1), 1.01, 1),
        (lambda p: max(p, 1), 0.99, 0),
        (lambda p: round(p, 6), 2.0, 1),
    ],
)
def test_a_sensitivity_finds_its_own_step(answer, p, slope):
    found = response(lambda x, p: (x[0] - answer(p)) ** 2, answer(p), p)
    assert_allclose(found, slope, 1e-3, 1e-14)


def test_a_sensitivity_at_a_kink_in_the_parameter_is_withheld():
    with pytest.warns(OptimizeWarning, match=r"not smooth in the parameter.*p\[0\] is NaN"):
        assert np.isnan(response(lambda x, p: (x[0] - max(p, 1)) ** 2, 1.0, 1.0))


def test_a_gradient_that_ignores_the_parameter_does_not_hide_its_effect():
    found = response(lambda x, p: (x[0] - p) ** 2, 2.0, 2.0, jac=lambda x, p: 2 * (x - 2))
    assert_allclose(found, 1, 1e-5)


def test_an_exception_of_pose_propagates():
    with pytest.raises(KeyError):
        analyze(square, [0.0]).sensitivity(lambda p: {}["demand"], [1.0])


@pytest.mark.parametrize(
    "slip",
    [
        {"jac": lambda x: x.round(6)},
        {"hess": lambda x: sparse.diags(np.tile([1.0, 3.0], x.size // 2))},
    ],
)
def test_a_sparse_sensitivity_survives_a_rough_derivative(slip):
    rows = sparse.diags([1.0, 2.0], [0, 1], shape=(600, 600), format="csr")[::2]

    def pose(p):
        return {"constraints": LinearConstraint(rows, p[0])}

    analysis = analyze(square, np.tile([1, 2], 300), **{"jac": np.copy} | slip, **pose([5.0]))
    assert_allclose(analysis.sensitivity(pose, [5.0])[:, 0], np.tile([0.2, 0.4], 300), 1e-3)


def test_the_sensitivity_to_a_reliability_of_seven_nines():
    costs, target = np.array([1.0, 2.0, 5.0]), 1 - 1e-7

    def pose(p):
        return {
            "fun": lambda r: -costs @ np.log(1 - r),
            "bounds": [(0.5, 1 - 1e-12)] * 3,
            "constraints": {"type": "ineq", "fun": lambda r: r.prod() - p[0]},
        }

    analysis = analyze(x=minimize(x0=[0.99] * 3, **pose([target])), **pose([target]))
    # The parts share the unreliability in proportion to their costs.
    np.testing.assert_allclose(analysis.sensitivity(pose, [target])[:, 0], costs / 8, rtol=1e-2)


def test_a_standard_error_far_beyond_the_parabola_is_doubted():
    levels, hits = np.linspace(0.5, 8, 8), np.array([15, 21, 18, 34, 36, 39, 38, 40])

    def misfit(p):
        chance = 0.5 + (0.5 - p[2]) / (1 + np.exp(-(levels - p[0]) / p[1]))
        return -np.sum(hits * np.log(chance) + (40 - hits) * np.log(1 - chance))

    model = {"fun": misfit, "bounds": [(0, 10), (0.01, 10), (1e-6, 0.2)]}
    analysis = analyze(x=minimize(x0=[4, 1, 0.02], **model), **model)
    with pytest.warns(OptimizeWarning, match=r"x\[0\] and x\[1\]"):
        assert analysis.stderr[2] == pytest.approx(0.01617, rel=1e-2)


@pytest.mark.parametrize("seed", [4, 18, 85, 132])
def test_a_sensitivity_beside_a_pole_on_a_slack_bound(seed):
    rng = np.random.default_rng(seed)
    sizes, spreads = 10 ** rng.uniform(3, 6, 6), 10 ** rng.uniform(-3, -2, 6)
    costs, weights = rng.uniform(5, 50, 6), (sizes * spreads / sizes.sum()) ** 2

    def survey(budget):
        return {
            "fun": lambda n: np.sum(weights * (1 / n - 1 / sizes)),
            "constraints": {"type": "ineq", "fun": lambda n: budget[0] - costs @ n},
            "bounds": [(0, None)] * 6,
        }

    shares = np.sqrt(weights / costs) / np.sqrt(weights * costs).sum()
    with np.errstate(divide="ignore"):
        found = analyze(x=minimize(x0=np.full(6, 100.0), **survey([5e4])), **survey([5e4]))
        assert found.sensitivity(survey, [5e4])[:, 0] == pytest.approx(shares, rel=3e-3)


def test_no_parameter_on_a_plateau_has_a_finite_error():
    kelvin = np.linspace(300, 370, 12)
    pressures = 10 ** (9.8 - 1770 / (kelvin - 43)) * (1 + 0.002 * np.sin(np.arange(12)))

    def likelihood(p):
        misfit = 10 ** (p[0] - p[1] / (kelvin + p[2])) - pressures
        return np.sum((misfit / p[3]) ** 2) / 2 + 12 * np.log(p[3])

    x = [-7.147798, 5450.778, -66.06753, np.sqrt(np.mean(pressures**2))]
    with np.errstate(all="ignore"), pytest.warns(OptimizeWarning, match="do not determine"):
        errors = analyze(likelihood, x, bounds=[(None, None)] * 3 + [(0, None)]).stderr
    assert np.isinf(errors[:3]).all() and errors[3] == pytest.approx(x[3] / 24**0.5, rel=1e-3)
