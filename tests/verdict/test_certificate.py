"""What a success promises, each on a model where a weaker test would give the wrong verdict."""

import math
import re

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

from scipy_penalty import Block, BlockSum, SemiInfiniteConstraint, check_kkt, compare, minimize

each_method = pytest.mark.parametrize("method", ["hyperbolic", "auglag", "barrier"])
COSTS = np.array([1.0, 2, 4])  # of three generators; the least cost of meeting the demand is 4/7
DEMAND = LinearConstraint(np.ones((1, 3)), ub=1)
YEARS = np.arange(1995.0, 2025)


def ineq(fun):
    return {"type": "ineq", "fun": fun}


def eq(fun):
    return {"type": "eq", "fun": fun}


def dispatch(x, price=1e6):
    return x @ (COSTS * x) + price * (1 - x.sum())


def assert_solved(result, least, margin=1e-4):
    assert result.success, result.message
    assert result.fun == pytest.approx(least, abs=margin)


# A multiplier cancels a large gradient, which hides the slopes along its constraint.


@each_method
@pytest.mark.parametrize("price", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("has_gradient", [False, True])
def test_a_price_on_unserved_demand(method, price, has_gradient):
    jac = (lambda x, price: 2 * COSTS * x - price) if has_gradient else None
    result = minimize(
        dispatch, np.zeros(3), (price,), method, jac, None, None, [(0, 1)] * 3, DEMAND
    )
    assert_solved(result, 4 / 7)


@pytest.mark.parametrize(
    "route",
    [
        {"options": {"variant": "multipliers"}},
        {"options": {"variant": "exterior"}},
        {"options": {"variant": "bands"}},
        {"method": "decomposition"},
        {"method": "auto"},
    ],
    ids=str,
)
def test_no_route_calls_the_wrong_dispatch_a_success(route):
    """Each starts at the wrong point, where the KKT residuals are 1e-7 of the price."""
    total = BlockSum(
        Block(lambda z, c=c: c * z[0] ** 2 - 1e7 * z[0], [j]) for j, c in enumerate(COSTS)
    )
    fun = (lambda x: total(x)) if "options" in route else total
    result = minimize(fun, np.full(3, 1 / 3), bounds=[(0, 1)] * 3, constraints=DEMAND, **route)
    is_right = abs(result.fun + 1e7 - 4 / 7) < 1e-3
    assert is_right if result.success else route != {"method": "auto"} and result.nit > 0


def test_a_semi_infinite_constraint_with_a_large_multiplier():
    demand = SemiInfiniteConstraint(lambda x, t: 1 + (t[0] - 0.5) ** 2 - x.sum(), [(0, 1)])
    assert_solved(minimize(dispatch, np.zeros(3), bounds=[(0, 1)] * 3, constraints=demand), 4 / 7)


@pytest.mark.parametrize("n", [30, 600])
def test_a_price_among_too_many_variables_to_measure_each(n):
    costs = np.linspace(1, 4, n) * n
    result = minimize(
        lambda x: x @ (costs * x) + 1e7 * (1 - x.sum()), np.zeros(n),
        jac=lambda x: 2 * costs * x - 1e7, constraints=LinearConstraint(np.ones((1, n)), ub=1),
    )  # fmt: skip
    assert_solved(result, 1 / np.sum(1 / costs))


@pytest.mark.parametrize("price", [1e4, 1e6])
def test_a_sunk_cost_at_a_bound_does_not_hide_the_rest(price):
    result = minimize(
        lambda x: x[1] + price * x[2], [2.0, 6, 1500], bounds=[(None, None)] * 2 + [(1e3, None)],
        constraints=ineq(lambda x: x[1] - np.array([x[0] ** 2, (x[0] - 2) ** 2])),
    )  # fmt: skip
    assert result.success
    assert result.x == pytest.approx([1, 1, 1e3], abs=1e-2)


def test_check_kkt_sees_along_a_steep_constraint():
    model = {"fun": dispatch, "bounds": [(0, 1)] * 3, "constraints": DEMAND}
    assert not check_kkt(x=np.full(3, 1 / 3), **model).ok
    assert check_kkt(x=np.array([4, 2, 1]) / 7, **model).ok


# A long valley, or a variable in huge units, has a slope that looks like none.


@pytest.mark.parametrize("seed", range(5))
def test_a_parabola_in_calendar_years(seed):
    y = 50 + 0.8 * (YEARS - 2010) + 0.06 * (YEARS - 2010) ** 2
    y += np.random.default_rng(seed).normal(0, 1, YEARS.size)
    powers = np.vander(YEARS, 3)
    least = np.linalg.lstsq(np.vander(YEARS - 2024, 3)[:, :2], y - y[-1], rcond=None)[1][0]
    result = minimize(
        lambda c: np.sum((powers @ c - y) ** 2),
        np.zeros(3),
        constraints=eq(lambda c: powers[-1] @ c - y[-1]),
    )
    assert_solved(result, least, 1e-3 * least)


def test_a_line_in_calendar_years_with_only_a_bound():
    y = 50 + 0.8 * (YEARS - 2010) + np.random.default_rng(0).normal(0, 1, YEARS.size)

    def squares(c):
        return np.sum((c[0] * YEARS + c[1] - y) ** 2)

    result = minimize(squares, [0.0, 0.0], bounds=[(0, None), (None, None)])
    assert_solved(result, squares(np.polyfit(YEARS, y, 1)), 1e-2)


@each_method
@pytest.mark.parametrize("unit", [1e5, 1e8, 1e11])
def test_a_variable_in_huge_units_that_starts_at_zero(method, unit):
    result = minimize(
        lambda x: -x[0] - x[1] / unit, [0, 0], method=method, bounds=[(0, None)] * 2,
        constraints=LinearConstraint(np.eye(2), ub=[1, unit]),
    )  # fmt: skip
    assert_solved(result, -2)


@pytest.mark.parametrize("has_gradient", [False, True])
def test_a_variable_in_tiny_units_does_not_inflate_the_scale_of_a_tiny_objective(has_gradient):
    """The least of p = a² + (1 - a)², with p in units of 2e-4 and a in units of 50."""
    result = minimize(
        lambda x: 0.025 * x[0],
        [0.0, 47.0],
        jac=(lambda x: np.array([0.025, 0])) if has_gradient else None,
        bounds=[(0, None), (0, 50)],
        constraints=eq(lambda x: x[0] / 2e-4 - (x[1] / 50) ** 2 - (1 - x[1] / 50) ** 2),
        tol=1e-3,
    )
    assert result.success and result.x[0] / 2e-4 == pytest.approx(0.5, abs=1e-2)


@pytest.mark.parametrize("origin", [-6800.0, 950.0, 4e4])
def test_a_distant_origin_does_not_loosen_the_test_when_derivatives_are_given(origin):
    """At this cusp the multiplier is large, so a scale of |g x| would excuse a plain gap."""
    result = minimize(
        lambda x: 1e5 + (x[0] - origin - 2) ** 2 + x[1] ** 2,
        [origin, 0.0],
        jac=lambda x: 2 * (x - [origin + 2, 0]),
        bounds=[(origin, None), (0, None)],
        constraints=ineq(lambda x: (origin + 1 - x[0]) ** 3 - x[1])
        | {"jac": lambda x: [-3 * (origin + 1 - x[0]) ** 2, -1]},
    )
    assert result.success and 0.98 < result.fun - 1e5 < 1 + 1e-3


def test_a_wall_beside_the_point_does_not_excuse_a_plain_slope():
    """So it is with a likelihood on constant data. The wall inflates both noise and curvature."""
    assert not check_kkt(lambda x: (1 + 1e30 * (x[0] - 1) ** 2) * x[1], [1, 1]).ok
    assert check_kkt(lambda x: 1e30 * (x[0] - 1) ** 2 + (x[1] - 1) ** 2, [1, 1]).ok


def test_a_kink_that_looks_level_from_both_sides_is_no_minimum():
    """Along any single variable the value rises either way, yet it falls along the diagonal."""

    def valley(x):
        return 1e3 * abs(x[0] - x[1]) + (x[0] + x[1] - 2) ** 2

    assert not check_kkt(valley, [0.5, 0.5]).ok
    assert check_kkt(valley, [1, 1]).ok


@pytest.mark.parametrize(
    ("fun", "bounds"),
    [
        (lambda x: x[0] ** 2 - x[1] ** 2 + x[2] ** 2, None),
        (lambda x: x[0] * x[1] + x[2] ** 2, None),
        (lambda x: x[0] * x[1] + x[1] ** 2 + x[2] ** 2, None),
        (lambda x: -np.prod(x), [(0, 1)] * 3),
    ],
    ids=["axis", "mixture", "level and curved", "corner"],
)
def test_a_saddle_does_not_pass(fun, bounds):
    check = check_kkt(fun, np.zeros(3), bounds=bounds)
    assert not check.ok and check.message.startswith("Not optimal")


@pytest.mark.parametrize("side", [1, -1])
def test_a_plateau_is_left_whichever_way_it_ends(side):
    result = minimize(
        lambda x: (x[0] - 1) ** 2 + float(side * x[1] > -0.02), [0.0, 0], method="auto"
    )
    assert_solved(result, 0.0)


# The right point is not rejected.


@pytest.mark.parametrize("spread", [0.1, 0.01, 0.003])
def test_the_closed_form_estimate_of_a_variance_passes(spread):
    data, bounds = np.random.default_rng(0).normal(0, spread, 2000), [(None, None), (1e-12, None)]

    def loss(p):
        return np.sum(np.log(p[1]) + (data - p[0]) ** 2 / p[1]) / 2

    assert check_kkt(loss, [data.mean(), data.var()], bounds=bounds).ok
    assert not check_kkt(loss, [data.mean(), 1.1 * data.var()], bounds=bounds).ok
    assert "No answer was verified" not in str(compare(loss, [0, 2e-4], ["auto"], bounds=bounds))


def test_fixed_variables_may_break_a_row_by_their_rounding():
    bounds = [(0.1, 0.1), (0.2, 0.2)]
    assert minimize(sum, [0, 0], bounds=bounds, constraints=eq(lambda x: x[0] + x[1] - 0.3)).success
    assert (
        minimize(sum, [0, 0], bounds=bounds, constraints=eq(lambda x: x.sum() - 0.31)).status == 4
    )


@pytest.mark.parametrize("seed", range(10))
def test_forward_differences_are_not_chased_below_their_own_error(seed):
    random = np.random.default_rng(seed)
    target, weights = random.uniform(0.2, 0.8, 10), random.uniform(1, 5, 10)

    def cost(x):  # expanded about a far point, so that two digits cancel
        far, aim = x + 3, target + 3
        return 1 + weights @ (far * far - 2 * far * aim + aim * aim)

    result = minimize(cost, np.zeros(10), method="auto")
    assert result.success and result.x == pytest.approx(target, abs=1e-4)
    assert result.nfev < 300


@pytest.mark.parametrize(("drop", "least"), [(0.0, 0.0), (0.1, -0.1), (100.0, -100.0)])
def test_noise_on_a_plateau_does_not_hide_its_edge(drop, least):
    random = np.random.default_rng(0)
    result = minimize(
        lambda x: random.normal(0, 1e-3) - drop * (x[0] > 50),
        [0.0],
        method="auto",
        bounds=[(0, 100)],
    )
    assert_solved(result, least, 1e-2)


# Tolerances bind, and budgets buy nothing.


def test_a_feasibility_tolerance_that_rounding_forbids_is_reported():
    given = {"fun": lambda x: x[0] + 2 * x[1], "x0": [1.0, 0]}
    given["constraints"] = eq(lambda x: round(x @ x, 3) - 2.1004)
    result = minimize(**given, options={"feasibility_tol": 1e-9})
    assert result.status == 8 and "noise forbids `feasibility_tol` = 1e-09" in result.message
    assert minimize(**given).success


@pytest.mark.parametrize("tol", [1e-2, 3e-2, 1e-4])
def test_tol_binds_at_a_kink(tol):
    random = np.random.default_rng(4)
    A = random.normal(size=(30, 5))
    b, level = A @ random.normal(size=5) + 0.1 * random.normal(size=30), -np.ones((30, 1))
    rows = np.block([[A, level], [-A, level]])
    least = optimize.linprog(np.eye(6)[5], rows, np.r_[b, -b], bounds=(None, None)).fun
    result = minimize(lambda x: np.abs(A @ x - b).max(), np.zeros(5), method="auto", tol=tol)
    assert_solved(result, least, 3 * tol * least)


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-8, 1e-11])
def test_tol_bounds_the_error_in_the_value_of_a_flat_minimum(tol):
    """The gradient of a quartic is small long before its value has settled."""
    result = minimize(lambda x: 1 + np.sum((x - [1, 2]) ** 4), [4, -3], method="auto", tol=tol)
    assert_solved(result, 1.0, 3 * tol)


def test_a_budget_never_buys_a_success():
    disc = ineq(lambda x: 4 - x @ x) | {"jac": lambda x: -2 * x}
    results = [
        minimize(
            lambda x: (x[0] - 1) ** 2 - x[1] ** 2, [0.0, 0], constraints=disc,
            jac=lambda x: 2 * np.array([x[0] - 1, -x[1]]), options={"maxfev": most},
        )
        for most in range(3, 100)
    ]  # fmt: skip
    assert all(result.fun < -3.49 if result.success else result.status == 11 for result in results)
    assert results[-1].success


def test_a_probe_outside_the_domain_does_not_raise():
    refused = []

    def cost(x):
        if np.abs(x - 0.005).max() > 1e-5:
            refused.append(x)
            raise ValueError("outside the table")
        return x[0] + x[1] - 0.005 * (math.log(x[0]) + math.log(x[1]))

    result = minimize(cost, [0.005, 0.005], jac=lambda x: 1 - 0.005 / x, method="auto")
    assert result.success and result.x == pytest.approx(0.005) and refused


# "Infeasible" needs a minimum of the violation.


@each_method
def test_a_maximum_of_the_violation_is_left(method):
    value, weight = np.array([6.0, 5, 8, 9, 4]), np.array([2.0, 3, 6, 7, 4])
    rows = [eq(lambda x: x * (1 - x)), ineq(lambda x: 12 - weight @ x)]
    result = minimize(
        lambda x: -value @ x, np.full(5, 0.5), method=method, bounds=[(0, 1)] * 5, constraints=rows
    )
    assert result.success and result.maxcv < 1e-6


@each_method
def test_a_feasible_set_in_huge_units_is_found(method):
    disc = ineq(lambda x: 1 - np.sum((x / 1e8 - 2) ** 2))
    result = minimize(lambda x: np.sum((x / 1e8) ** 2), [0, 0], method=method, constraints=disc)
    assert_solved(result, (8**0.5 - 1) ** 2)


# Failure codes.


@pytest.mark.parametrize("seed", range(8))
def test_a_convex_set_in_collinear_variables_is_found(seed):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(2, 2)))[0] for _ in range(2))
    mix = left * [1e-2, 1e2] @ right
    shape = np.array([[3.0, -1], [-1, 1]])
    result = minimize(
        lambda z: [1, -1] @ mix @ z, np.linalg.solve(mix, [-10, 10]),
        constraints=ineq(lambda z: 1 - (mix @ z) @ shape @ (mix @ z)),
    )  # fmt: skip
    assert_solved(result, -1.0)


@pytest.mark.parametrize("seed", range(12))
def test_a_model_that_remembers_its_last_point_does_not_pass_as_a_kink(seed):
    x0 = np.random.default_rng(seed).uniform(0.5, 2.5, 3)

    def lagging(fun):
        last = x0

        def lagged(x):
            nonlocal last
            last = x + 1e-5 * np.clip(last - x, -1, 1)
            return fun(last)

        return lagged

    def rows(x):
        return x[2] - np.array([x[1] - 5 * x[0], x[1] + 5 * x[0], x[:2] @ x[:2] + 4 * x[1]])

    result = minimize(lagging(lambda x: x[2]), x0, constraints=ineq(lagging(rows)))
    assert_solved(result, -3.0, margin=1e-3)


def test_a_saturating_output_is_no_failure_code():
    rows = [
        ineq(lambda x: x[0] - 0.3),
        NonlinearConstraint(lambda x: min(5e5 * x[0], 1e4), 0, np.inf),
    ]
    result = minimize(
        lambda x: round(x[0] + (x[1] - 0.5) ** 2, 6), [0, 0], bounds=[(0, 1)] * 2, constraints=rows
    )
    assert_solved(result, 0.3)


def test_a_failure_code_belongs_to_one_function():
    """The row has the objective's code as its value at the answer."""
    result = minimize(
        lambda x: 1e6 if x[0] > 1 else (x[0] - 0.5) ** 2 - x[1] / 1e6, [1, 1e6],
        bounds=[(0, None), (0, 1e6)], constraints=LinearConstraint([[0, 1]], 0, 1e6),
    )  # fmt: skip
    assert_solved(result, -1.0)
    assert result.nfev < 100


def test_an_error_bar_that_has_blown_up_excuses_nothing():
    """With such a price, rounding alone is more than the value, and would hide the first term."""
    price = 1e17
    report = check_kkt(
        lambda x: 5 + (x[0] - 1) ** 2 + price * (x[1] - x[2]), [3.0, 1.0, 1.0],
        jac=lambda x: np.array([2 * (x[0] - 1), price, -price]),
        constraints=LinearConstraint([0, 1, -1], 0, 0),
    )  # fmt: skip
    assert not report.ok and report.message.startswith(("Undecided", "Not optimal"))


def test_a_long_fall_does_not_excuse_noise_that_the_start_lacked():
    random = np.random.default_rng(0)

    def fun(x):
        return 5 + (x[0] - 5) ** 2 + (random.normal(0, 3) if x[0] < 30 else 0.0)

    result = minimize(fun, [90.0], constraints=ineq(lambda x: 100 - x[0]))
    assert not result.success and re.search("noisy|noise, rounding", result.message)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("has_floor", [False, True])
def test_an_exponential_that_dwarfs_the_data_is_no_noise(has_floor):
    t = np.arange(30.0, 90, 3)
    y = 1e-4 * np.exp(0.09 * t) + 5e-4 * has_floor
    n = 2 + has_floor
    result = minimize(lambda p: np.sum((p[0] * np.exp(p[1] * t) + p[2:].sum() - y) ** 2),
                      np.ones(n), bounds=[(0, None)] * n, method="auto")  # fmt: skip
    assert not result.success or result.fun < 1e-5
