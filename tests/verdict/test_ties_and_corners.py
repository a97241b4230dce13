"""Points at which no single variable shows the way down, although several together do."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog

from scipy_penalty import check_kkt, minimize


def prices(seed):
    rng = np.random.default_rng(seed)
    return rng.dirichlet(np.ones(int(rng.integers(3, 41)))) * rng.uniform(0.5, 0.95)


def one_concave_pair(n):
    rng = np.random.default_rng(n)
    matrix = rng.uniform(0, 0.5, (n, n))
    matrix += matrix.T
    np.fill_diagonal(matrix, 1.0)
    matrix[1, -1] = matrix[-1, 1] = -1.5
    return matrix


@pytest.mark.parametrize("seed", range(6))
def test_a_tied_maximum_falls_when_all_its_entries_do(seed):
    c = prices(seed)
    posed = {"fun": lambda x: np.max(10 - x) + c @ x, "bounds": [(0, 4)] * c.size}
    result = minimize(x0=np.zeros(c.size), **posed)
    assert result.success and result.fun == pytest.approx(6 + 4 * c.sum(), abs=1e-4)
    assert not check_kkt(posed["fun"], np.zeros(c.size), bounds=posed["bounds"]).ok


@pytest.mark.parametrize("seed", [0, 3, 6, 15])
def test_a_tied_minimum_can_be_raised_to_its_limit(seed):
    c = prices(seed)
    result = minimize(lambda x: c @ x, np.zeros(c.size), bounds=[(0, 4)] * c.size,
                      constraints={"type": "ineq", "fun": lambda x: x.min() - 1})  # fmt: skip
    assert result.success and result.fun == pytest.approx(c.sum(), abs=1e-4)


@pytest.mark.parametrize("n", [3, 15, 60])
@pytest.mark.parametrize("has_gradient", [False, True])
@pytest.mark.parametrize("has_budget", [False, True])
def test_two_variables_leave_a_corner_together(n, has_gradient, has_budget):
    matrix = one_concave_pair(n)
    result = minimize(lambda x: 1 + x @ matrix @ x, np.zeros(n), bounds=[(0, 1)] * n,
                      jac=(lambda x: 2 * matrix @ x) if has_gradient else None,
                      constraints=[LinearConstraint(np.ones(n), ub=3)] * has_budget)  # fmt: skip
    assert result.success and result.fun == pytest.approx(0, abs=1e-5)


def test_a_nonnegative_factorisation_leaves_zero():
    table = np.random.default_rng(0).uniform(size=(4, 5))
    result = minimize(lambda x: np.sum((np.outer(x[:4], x[4:]) - table) ** 2), np.zeros(9),
                      bounds=[(0, None)] * 9)  # fmt: skip
    best = np.sum(np.linalg.svd(table, compute_uv=False)[1:] ** 2)
    assert result.success and result.fun == pytest.approx(best, rel=1e-5)


def test_a_row_that_only_touches_its_limit_holds_nothing_back():
    result = minimize(lambda x: (x[0] - 0.5) ** 2, [50],
                      constraints={"type": "ineq", "fun": lambda x: abs(x[0] - 1)})  # fmt: skip
    assert result.success and result.x[0] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("seed", [5, 80, 187])
def test_a_valley_of_kinks_is_followed_to_its_end(seed):
    rng = np.random.default_rng(seed)
    design = np.vander(rng.uniform(0, 1, 150), 6, True)
    y = design @ rng.normal(0, 4, 6) + rng.standard_t(3, 150)
    both = np.c_[design, np.eye(150), -np.eye(150)]
    best = linprog(np.r_[np.zeros(6), np.full(150, 0.9), np.full(150, 0.1)], A_eq=both, b_eq=y,
                   bounds=[(None, None)] * 6 + [(0, None)] * 300).fun  # fmt: skip
    result = minimize(lambda p: np.maximum(0.9 * (y - design @ p), 0.1 * (design @ p - y)).sum(),
                      np.zeros(6), method="auto")  # fmt: skip
    assert not result.success or result.fun < best * (1 + 1e-4)


@pytest.mark.parametrize("method", ["auglag", "barrier", "hyperbolic"])
def test_a_variable_that_a_row_fixes_on_a_concave_breakpoint(method):
    knots = np.arange(0, 101, 20.0)
    tables = [[8.5, 12, 15, 17.8, 25.1, 27.8], [7.4, 14.3, 18.7, 23.6, 31.9, 39.2],
              [2.2, 9.2, 13.4, 22.4, 25.1, 29.4]]  # fmt: skip

    def cost(x):
        return sum(np.interp(each, knots, table) for each, table in zip(x, tables, strict=True))

    posed = {"bounds": [(0, 100)] * 3, "constraints": LinearConstraint(np.ones(3), 120, 120)}
    assert not check_kkt(cost, [100, 0, 20], **posed).ok
    result = minimize(cost, [100, 0, 20], method=method, **posed)
    assert result.success and result.fun == pytest.approx(44.3)


def test_a_difference_that_straddles_a_discount_does_not_hide_it():
    unit, discount = np.array([10.6, 10.6, 10, 9.6]), np.array([0.01, 0.04, 0.05, 0.01])
    result = minimize(lambda x: unit @ (x - discount * np.maximum(x - 50, 0)), np.ones(4),
                      method="hyperbolic", bounds=[(0, 100)] * 4,
                      constraints={"type": "eq", "fun": lambda x: x.sum() - 150})  # fmt: skip
    assert result.success and result.fun == pytest.approx(1455)


@pytest.mark.parametrize("n", [4, 9])
@pytest.mark.parametrize("trace", [False, True])
def test_ordered_variables_leave_zero_together(n, trace):
    result = minimize(lambda x: 0.3 * x @ x - x[1:] @ x[:-1], np.zeros(n), bounds=[(0, 1)] * n,
                      constraints={"type": "ineq", "fun": lambda x: -np.diff(x)},
                      options={"trace": trace})  # fmt: skip
    assert result.success and result.fun == pytest.approx(1 - 0.7 * n)


@pytest.mark.parametrize("trace", [False, True])
def test_a_site_midway_between_two_others_slides_away(trace):
    others = np.array([[2.0, 2], [2, 1], [1, 5], [1, 4], [0, 1]])
    apart = {"type": "ineq", "fun": lambda x: ((x[:2] - others) ** 2).sum(axis=1) - x[2] ** 2}
    result = minimize(lambda x: -x[2], np.ones(3), bounds=[(0, 5), (0, 5), (0, None)],
                      constraints=apart, options={"trace": trace})  # fmt: skip
    assert result.success and result.x[2] > 1.6


def test_three_corners_of_a_square_are_no_best_packing():
    i, j = np.triu_indices(3, 1)
    apart = {
        "type": "ineq",
        "fun": lambda x: (x[i] - x[j]) ** 2 + (x[3 + i] - x[3 + j]) ** 2 - x[6] ** 2,
    }
    result = minimize(lambda x: -x[6], [0, 0, 1, 0, 1, 1, 1], bounds=[(0, 1)] * 6 + [(0, 2)],
                      constraints=apart)  # fmt: skip
    assert result.success and result.x[6] == pytest.approx(6**0.5 - 2**0.5)


def test_a_concave_kink_in_a_corner_falls_along_one_edge():
    result = minimize(
        lambda x: [1.9, 1.2] @ x - 1.5 * np.ptp(x),
        [0.0, 0.0],
        method="auto",
        bounds=[(0, 1)] * 2,
    )
    assert result.success and result.fun == pytest.approx(-0.3)


@pytest.mark.parametrize("size", [2, 4])
def test_a_convex_kink_in_a_corner_is_a_minimum(size):
    result = minimize(
        lambda x: 0.1 * x.sum() + np.ptp(x), np.zeros(size), method="auto", bounds=[(0, 1)] * size
    )
    assert result.success and result.fun == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("trace", [False, True])
def test_a_huge_exact_penalty_gives_no_false_success(trace):
    if trace:
        pytest.importorskip("casadi")
    risks = np.array([0.08, 0.07, 0.04]) ** 2
    result = minimize(
        lambda x: risks @ x**2 + 1e8 * abs(x.sum() - 1),
        np.ones(3) / 3,
        method="auglag",
        bounds=[(0, 1)] * 3,
        options={"trace": trace},
    )
    assert result.success == (result.fun == pytest.approx(1 / np.sum(1 / risks), rel=2e-4))
