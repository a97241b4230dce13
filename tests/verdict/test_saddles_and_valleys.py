"""No size, symmetry or huge curvature lets a point through that is not a minimum."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, OptimizeWarning, lsq_linear
from scipy.special import logsumexp, xlogy

from scipy_penalty import minimize

SIZES = [(20, False), (70, False), (20, True), (70, True), (1000, True)]


@pytest.mark.parametrize(("n", "has_gradient"), SIZES)
@pytest.mark.parametrize("second", [1.0, -1.0, 2.0], ids=["equal", "opposite", "proportional"])
def test_a_factorisation_leaves_its_start_of_rank_one(n, has_gradient, second):
    factor = np.random.default_rng(n).normal(size=(n // 2, 2)) / n**0.5

    def gap(x):
        return x.reshape(-1, 2) @ x.reshape(-1, 2).T - factor @ factor.T

    def gradient(x):
        return (4 * gap(x) @ x.reshape(-1, 2)).ravel()

    x0 = np.outer(np.linspace(0.1, 0.3, n // 2), [1, second]).ravel() / n**0.5
    result = minimize(lambda x: np.sum(gap(x) ** 2), x0, method="auto",
                      jac=gradient if has_gradient else None)  # fmt: skip
    assert result.success and result.fun < 1e-7


@pytest.mark.parametrize(("n", "has_gradient"), SIZES)
def test_one_concave_variable_among_many_on_their_bounds(n, has_gradient):
    weights = np.linspace(0, 50, n)

    def gradient(x):
        return 2 * weights * x + (np.arange(n) == 0) * 4 * x * (x**2 - 1)

    result = minimize(lambda x: weights @ x**2 + (x[0] ** 2 - 1) ** 2, np.zeros(n), method="auto",
                      jac=gradient if has_gradient else None, bounds=[(0, None)] * n)  # fmt: skip
    assert result.success and result.fun < 1e-7


@pytest.mark.parametrize("n", [100, 5000])
@pytest.mark.parametrize("has_hessian", [False, True])
def test_a_straight_beam_buckles_on_any_mesh(n, has_hessian):
    h = 1 / (n + 1)
    stiffness = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n), format="csr") / h

    def hessian(u):
        return stiffness + sparse.diags(h * (3 * u**2 - 20))

    result = minimize(lambda u: u @ stiffness @ u / 2 + h * np.sum(u**4 / 4 - 10 * u**2),
                      np.zeros(n), method="auto", jac=lambda u: stiffness @ u + h * (u**3 - 20 * u),
                      hess=hessian if has_hessian else None)  # fmt: skip
    assert result.success and result.fun == pytest.approx(-17.56, abs=0.01)


@pytest.mark.parametrize("seed", range(2))
def test_a_valley_in_seventy_variables_printed_to_six_digits(seed):
    rng, n = np.random.default_rng(seed), 70
    axes, widths = np.linalg.qr(rng.normal(size=(n, n)))[0], 10 ** rng.uniform(-0.5, 0.5, n)
    widths[:3] = 10 ** rng.uniform(-4, -3, 3)
    best = rng.normal(size=n) + 0.3 * axes[:3].T @ (rng.normal(size=3) / widths[:3])

    def excess(x):
        return np.sum((widths * (axes @ (x - best))) ** 2)

    result = minimize(lambda x: float(f"{1 + excess(x):.6g}"), np.ones(n), method="auto")
    assert excess(result.x) < 1e-3


@pytest.mark.parametrize("floor", [1e-30, 1e-20, 1e-12])
def test_huge_curvature_does_not_excuse_a_large_slope(floor):
    energy = np.arange(4.0)
    result = minimize(lambda p: p @ energy + xlogy(p, p).sum(), [1, 0, 0, 0],
                      jac=lambda p: energy + 1 + np.log(p), hess=lambda p: np.diag(1 / p),
                      bounds=[(floor, 1)] * 4,
                      constraints=LinearConstraint(np.ones(4), 1, 1))  # fmt: skip
    assert result.success and result.fun == pytest.approx(-logsumexp(-energy))


@pytest.mark.parametrize("method", ["hyperbolic", "auglag", "barrier"])
def test_a_steep_infeasible_start_does_not_flatten_the_feasible_set(method):
    result = minimize(lambda x: -np.exp(-(x[0] ** 2) / 2 - x[1] ** 2 / 4), [0.1, 0.2],
                      method=method, constraints=LinearConstraint([1, 1], 12))  # fmt: skip
    assert result.success and result.x == pytest.approx([4, 8], abs=1e-2)


@pytest.mark.parametrize("size", [1.0, 1e-3])
def test_a_staircase_is_not_put_down_to_noise(size):
    cuts = np.sort(np.random.default_rng(0).uniform(0, 1, (3, 25)), axis=1)

    def steps(u):
        below = np.array([np.r_[0, c][np.searchsorted(c, v)] for c, v in zip(cuts, u, strict=True)])
        return size * (0.4 * np.sum((below - [0.1, 0.75, 0.45]) ** 2) + 0.1 * below[0] * below[1])

    result = minimize(steps, np.full(3, 0.5), method="auto", bounds=[(0, 1)] * 3)
    assert not result.success or result.fun < size * 0.01


@pytest.mark.filterwarnings("ignore:overflow:RuntimeWarning")
@pytest.mark.parametrize("seed", [0, 1, 6, 25])
@pytest.mark.parametrize("method", [None, "auto"])
def test_two_equal_terms_of_a_model_part(seed, method):
    rng, t = np.random.default_rng(seed), np.linspace(0, 10, 40)

    def model(p):
        return p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t)

    truth = [rng.uniform(1, 5), rng.uniform(0.1, 0.3), rng.uniform(1, 5), rng.uniform(1, 3)]
    y = model(truth) + 0.02 * rng.normal(size=t.size)
    result = minimize(lambda p: np.sum((model(p) - y) ** 2), np.ones(4), method=method,
                      bounds=[(0, None)] * 4)  # fmt: skip
    assert result.success and result.fun < np.sum((model(truth) - y) ** 2)


def test_a_wrong_hessian_does_not_keep_a_column_straight():
    n, load = 420, 1.5 * np.pi**2 / 421
    stiffness = sparse.diags([-1.0, 2, -1], [-1, 0, 1], shape=(n, n)) * (n + 1)
    with pytest.warns(OptimizeWarning, match="Hessian"):
        result = minimize(lambda x: x @ (stiffness @ x) / 2 + load * np.sum(np.cos(x) - 1),
                          np.zeros(n), jac=lambda x: stiffness @ x - load * np.sin(x),
                          hess=lambda x: sparse.diags(stiffness.diagonal()),
                          method="auto")  # fmt: skip
    assert result.success and result.fun == pytest.approx(-1.807, abs=1e-3)


@pytest.mark.parametrize("method", [None, "auto"])
def test_a_logarithm_that_is_thrown_onto_a_shelf_comes_back(method):
    def cost(x):
        return (
            200 + (np.exp(x[0]) - 1) ** 2 / (1 + np.exp(x[0]) ** 2) + 20 * np.logaddexp(0, x[0] - 4)
        )

    def slope(x):
        u = np.exp(x)
        return 2 * u * (u * u - 1) / (1 + u * u) ** 2 + 20 / (1 + np.exp(4 - x))

    result = minimize(cost, [12.0], jac=slope, method=method)
    assert result.success and result.fun < 200.5


def test_a_value_that_all_but_underflows_is_tested():
    rng = np.random.default_rng(12)
    size = rng.integers(3, 8)
    doses, harm = rng.uniform(0.1, 1, (20, size)), rng.uniform(0, 0.5, size)
    result = minimize(
        lambda x: np.exp(-0.35 * doses @ x).sum(),
        np.ones(size),
        bounds=[(0, None)] * size,
        constraints={"type": "ineq", "fun": lambda x: 40 - harm @ x},
    )
    assert result.success and result.fun < 1e-150  # whose square is all but zero


@pytest.mark.parametrize("method", ["auglag", "barrier"])
@pytest.mark.parametrize(("seed", "noise"), [(5, 1e-3), (3, 1e-2)])
def test_bounds_without_a_price_do_not_hide_a_long_valley(method, seed, noise):
    rng = np.random.default_rng(seed)
    size = rng.integers(8, 20)
    decays = np.exp(-np.linspace(0, 10, 40)[:, None] / np.logspace(-1, 1.3, size))
    readings = decays @ (rng.random(size) * (rng.random(size) < 0.4) * 100 + 1)
    readings += noise * rng.normal(size=40)
    result = minimize(
        lambda x: np.sum((decays @ x - readings) ** 2),
        np.ones(size),
        method=method,
        jac=lambda x: 2 * (decays @ x - readings) @ decays,
        hess=lambda x: 2 * decays.T @ decays,
        bounds=[(0, None)] * size,
    )
    least = 2 * lsq_linear(decays, readings, (0, np.inf), "bvls", tol=1e-14).cost
    assert result.success and result.fun == pytest.approx(least, rel=2e-5)


@pytest.mark.parametrize("seed", [1, 56, 76, 120, 144])
def test_a_common_phase_that_changes_nothing_does_not_run_off(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 8)
    delays = np.pi * np.outer(np.sin(rng.uniform(-1.4, 1.4, 3)), np.arange(size))
    gain = rng.uniform(0.5, 0.95) * size**2

    def power(phases):
        return np.cos(phases).sum(axis=-1) ** 2 + np.sin(phases).sum(axis=-1) ** 2

    beam = {"type": "ineq", "fun": lambda x: power(x) - gain}
    result = minimize(lambda x: power(delays + x).sum(), np.ones(size), constraints=beam)
    assert result.success and "noise" not in result.message
    assert np.abs(result.x).max() < 1e5
