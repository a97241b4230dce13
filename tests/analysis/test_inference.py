"""Covariances and profile intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special
from scipy.optimize import LinearConstraint, OptimizeWarning, brentq

from scipy_penalty import analyze, minimize

pytestmark = pytest.mark.filterwarnings("ignore:overflow")
RISE = 1.920729  # half the 95% point of chi-square
T = np.linspace(0, 1, 20)
DESIGN = np.vander(T, 3)
COUNTS = np.random.default_rng(0).poisson(np.exp(DESIGN @ [1.0, -2.0, 3.0]))


def analysed(x0, **call):
    return analyze(x=minimize(x0=x0, method="auto", **call), **call)


def poisson(b):
    return np.exp(DESIGN @ b).sum() - COUNTS @ DESIGN @ b


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("seed", range(6))
def test_three_digits_in_any_units_origin_or_constant(seed, order):
    rng = np.random.default_rng(seed)
    units, size = 10 ** rng.uniform(-seed, seed, 3), 10 ** rng.uniform(-seed, seed)
    origin, constant = rng.choice([0, 1e3], 3), rng.choice([0, 1e5])

    def hessian(x):
        return (
            size
            * (DESIGN.T * np.exp(DESIGN @ (x / units - origin)))
            @ DESIGN
            / np.outer(units, units)
        )

    def gradient(x):
        return size * (np.exp(DESIGN @ (x / units - origin)) - COUNTS) @ DESIGN / units

    given = dict([("jac", gradient), ("hess", hessian)][:order])
    best = (minimize(poisson, [0, 0, 1], tol=1e-10, method="auto").x + origin) * units
    analysis = analyze(lambda x: size * (poisson(x / units - origin) + constant), best, **given)
    assert_allclose(analysis.covariance, np.linalg.inv(hessian(best)), 1e-3)


def test_shares_that_sum_to_one():
    counts = np.array([120.0, 300, 580])
    analysis = analysed(
        np.full(3, 1 / 3), fun=lambda p: -counts @ np.log(p), bounds=[(1e-9, 1)] * 3,
        constraints=LinearConstraint(np.ones(3), 1, 1),
    )  # fmt: skip
    p = counts / 1000
    assert_allclose(analysis.covariance, (np.diag(p) - np.outer(p, p)) / 1000, 1e-3)
    assert "Std. error" in str(analysis)

    def excess(q):
        return -120 * np.log(q / 0.12) - 880 * np.log((1 - q) / 0.88) - RISE

    assert_allclose(
        analysis.interval(0), [brentq(excess, 0.01, 0.12), brentq(excess, 0.12, 0.5)], 1e-4
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_garch_model(seed):
    rng, variance, returns = np.random.default_rng(seed), 1e-4, np.empty(2000)
    for day in range(2000):
        returns[day] = np.sqrt(variance / 1.4) * rng.standard_t(7)
        variance = 2e-6 + 0.08 * returns[day] ** 2 + 0.9 * variance

    def loss(p):
        mean, floor, shock, memory, freedom = p
        squares, first = (returns - mean) ** 2, returns.var()
        news = floor + shock * np.r_[first, squares[:-1]]
        h = (freedom - 2) * signal.lfilter([1], [1, -memory], news, zi=[memory * first])[0]
        constant = special.gammaln(freedom / 2) - special.gammaln((freedom + 1) / 2)
        return np.sum(constant + np.log(h) / 2 + (freedom + 1) / 2 * np.log1p(squares / h))

    box = [(None, None), (1e-12, None), (0, 1), (0, 1), (2.05, 200)]
    analysis = analysed([0, 0.1 * returns.var(), 0.1, 0.8, 8], fun=loss, bounds=box)
    x, steps = analysis.x, np.diag([1e-5, 1e-9, 2e-5, 2e-5, 1e-2])
    bends = [
        [loss(x + a + b) - loss(x + a - b) - loss(x - a + b) + loss(x - a - b) for a in steps]
        for b in steps
    ]
    assert_allclose(
        analysis.stderr, steps.diagonal() * np.sqrt(4 * np.linalg.inv(bends).diagonal()), 1e-3
    )
    low, high = analysis.interval(lambda p: p[2] + p[3])
    assert 0.9 < low < x[2] + x[3] < high < 1.02


@pytest.mark.parametrize("unit", [1.0, 1e-7, 1e7])
def test_a_profile_interval_is_not_symmetric(unit):
    def loss(rate):
        return 10 * rate[0] / unit - 5 * np.log(rate[0] / unit)

    analysis = analysed([unit], fun=loss, bounds=[(1e-9 * unit, None)])
    ends = unit * np.array(
        [
            brentq(lambda r: loss([r * unit]) - loss([unit / 2]) - RISE, *span)
            for span in [(0.01, 0.5), (0.5, 5)]
        ]
    )
    assert_allclose(analysis.interval(0), ends, 1e-4)
    assert_allclose(analysis.interval(lambda rate: 1 / rate[0]), 1 / ends[::-1], 1e-4)


@pytest.mark.parametrize("mix", [np.multiply, np.add, np.divide, lambda a, b: a + 0 * b])
@pytest.mark.parametrize("seed", range(3))
def test_parameters_that_the_data_cannot_tell_apart(mix, seed):
    def loss(p):
        return 10.0**seed * np.sum((mix(p[0], p[1]) * T + p[2] - 2 * T - np.sin(9 * T)) ** 2) / 2

    analysis = analysed(np.random.default_rng(seed).uniform(0.5, 2, 3), fun=loss)
    with pytest.warns(OptimizeWarning, match=r"do not determine.*x\[1\]"):
        errors = analysis.stderr
    line = np.sqrt(np.linalg.inv(np.vander(T, 2).T @ np.vander(T, 2)).diagonal() / 10.0**seed)
    assert_allclose(errors, [line[0] if mix(1, 3) == mix(1, 5) else np.inf, np.inf, line[1]], 2e-3)


def test_an_interval_that_the_data_do_not_close():
    analysis = analyze(lambda x: 1 - np.exp(-(x[0] ** 2)) + 9 * min(x[0], 0) ** 4, [0.0])
    with pytest.warns(OptimizeWarning, match="upper end.*no limit"):
        low, high = analysis.interval(0)
    assert -1 < low < 0 and high == np.inf


def test_an_interval_that_runs_into_another_parameters_bound_says_so():
    analysis = analyze(lambda x: x @ x / 2, [0, 0], bounds=[(-9, 9), (-9, 0.5)])
    with pytest.warns(OptimizeWarning, match="upper end.*a bound or a constraint sets it"):
        assert analysis.interval(sum)[1] == pytest.approx(0.5 + (2 * RISE - 0.25) ** 0.5)


def test_a_parameter_on_its_bound():
    analysis = analyze(
        lambda x: (x[0] + 1) ** 2 / 2 + 2 * x[1] ** 2, [0, 0], bounds=[(0, 9), (-9, 9)]
    )
    with pytest.warns(OptimizeWarning, match=r"On a bound: x\[0\]"):
        assert_allclose(analysis.stderr, [0, 0.5], 1e-4)
    with pytest.warns(OptimizeWarning, match="lower end.*a bound or a constraint sets it"):
        assert_allclose(analysis.interval(0), [0, (1 + 2 * RISE) ** 0.5 - 1], 1e-4, 1e-9)


@pytest.mark.parametrize("digits", [9, 6, 4])
def test_a_rounded_likelihood_gives_its_digits_or_says_that_it_cannot(digits, recwarn):
    best = minimize(poisson, [0, 0, 1], tol=1e-10, method="auto").x
    errors = analyze(lambda b: round(poisson(b), digits), best).stderr
    true = np.sqrt(np.linalg.inv((DESIGN.T * np.exp(DESIGN @ best)) @ DESIGN).diagonal())
    is_told = any("noisy" in str(each.message) for each in recwarn)
    assert_allclose(errors, true, 0.2 if is_told else 3e-3)
    assert digits < 9 or not is_told


def test_a_point_that_is_short_of_the_estimate_is_called_so():
    analysis = analyze(lambda x: 1e7 + (x[0] - 1e3) ** 2 / 2, [1e3 + 0.5])
    with pytest.warns(OptimizeWarning, match="not a solution"):
        assert_allclose(analysis.stderr, 1, 1e-2)


def test_a_profile_that_levels_off_above_its_limit_has_no_infinite_end():
    rng, rates = np.random.default_rng(6), [0.04]
    for _ in range(500):
        rates.append(rates[-1] + 2 * (0.04 - rates[-1]) / 252 + 0.01 * rng.normal() / 252**0.5)
    rates = np.array(rates)

    def cost(p):
        kept = np.exp(-p[0] / 252)
        variance = p[2] ** 2 * (1 - kept**2) / 2 / p[0]
        misses = rates[1:] - p[1] - kept * (rates[:-1] - p[1])
        return np.sum(np.log(variance) + misses**2 / variance) / 2

    model = {"fun": cost, "bounds": [(1e-6, None), (None, None), (1e-6, None)]}
    ends = analyze(x=minimize(x0=[2, 0.04, 0.01], **model), **model).interval(1)
    assert ends == pytest.approx([0.028731, 0.048942], rel=1e-3)
