"""A wrong derivative is survived and named, a coarse one serves, and a right one is not blamed."""

import re
import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import (
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    approx_fprime,
    rosen,
    rosen_der,
)

from scipy_penalty import Block, BlockSum, analyze, check_kkt, least_squares, minimize

each_method = pytest.mark.parametrize("method", ["hyperbolic", "auglag", "barrier"])
STALE_PRICE = {
    "fun": lambda x: -(3 * x[0] + 5 * x[1]),
    "jac": lambda x: np.array([-3.0, -2.0]),
    "bounds": [(0, None)] * 2,
    "constraints": LinearConstraint([1, 1], ub=10),
}


def heard(solver, *args, **keywords):
    """Return a result, and each entry and function that its one warning names."""
    with pytest.warns(OptimizeWarning) as caught:
        result = solver(*args, **keywords)
    (warning,) = caught
    return result, re.findall(r"entry \[(.*?)\] of the .*? of `(.*?)`", str(warning.message))


@each_method
def test_a_stale_price_does_not_hold_the_wrong_vertex(method):
    result, named = heard(minimize, x0=[0, 0], method=method, **STALE_PRICE)
    assert result.success and result.fun == pytest.approx(-50) and named == [("1", "fun")]
    assert result.jac == pytest.approx([-3, -5]) and len(result.wrong_derivatives) == 1


@each_method
def test_a_wrong_sign_is_found_at_the_first_stall(method):
    call = {"fun": rosen, "x0": [0.5, -1, 2], "method": method}
    result, named = heard(minimize, **call, jac=lambda x: rosen_der(x) * [1, -1, 1])
    assert result.success and result.fun < 1e-8 and named == [("1", "fun")]
    assert result.nfev < 2 * minimize(**call).nfev


@each_method
def test_only_the_function_at_fault_is_differenced(method):
    rows = NonlinearConstraint(
        lambda x: [x[0], x @ x], [-9, 1], [9, 1], lambda x: [[1, 0], [-2 * x[0], 2 * x[1]]]
    )
    result, named = heard(minimize, lambda x: (x - [3, 4]) @ (x - [3, 4]), [2, 1], method=method,
                          jac=lambda x: 2 * (x - [3, 4]), constraints=rows)  # fmt: skip
    assert result.success and result.x == pytest.approx([0.6, 0.8], abs=1e-5)
    assert named == [("1, 0", "constraints[0]")] and result.nfev < result.constr_nfev[0]


@pytest.mark.parametrize("seed", range(40))
def test_a_random_slip_never_gives_success_at_a_wrong_point(seed):
    """The problem is convex, and its solution is planted."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 25))
    m = int(rng.integers(1, n))
    best, root, normals = rng.normal(size=n), rng.normal(size=(2 * n, n)), rng.normal(size=(m, n))
    prices = rng.uniform(0.5, 2, m) * (rng.random(m) < 0.7)
    slack, pull = rng.uniform(0.5, 1, m) * (prices == 0), prices @ normals
    factors = np.ones((1 + m, n))
    factors[rng.integers(2) * rng.integers(1, 1 + m), rng.integers(n)] = rng.choice([2, 0.9, 0, -1])

    def fun(x):
        return 1 + np.sum((root @ (x - best)) ** 2) + pull @ (x - best)

    def jac(x):
        return factors[0] * (2 * root.T @ root @ (x - best) + pull)

    rows = {
        "type": "ineq",
        "fun": lambda x: slack + normals @ (x - best) - 0.1 * (x - best) @ (x - best),
        "jac": lambda x: factors[1:] * (normals - 0.2 * (x - best)),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptimizeWarning)
        result = minimize(fun, np.zeros(n), jac=jac, constraints=rows)
    assert result.success and result.fun == pytest.approx(1, abs=1e-4)


def test_a_wrong_hessian_does_not_pass_a_saddle():
    result = minimize(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [0, 1], method="auto",
                      jac=lambda x: [4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]],
                      hess=lambda x: np.diag([4 + 4 * x[0] ** 2, 2]))  # fmt: skip
    assert result.success and result.fun < 1e-8


@pytest.mark.parametrize("method", ["auto", "decomposition"])
def test_a_blocks_gradient(method):
    blocks = [
        Block(lambda x: (x[0] - 2) ** 2, [k], jac=lambda x, k=k: 2 * (x - 2 + k)) for k in (0, 1)
    ]
    total = {"type": "eq", "fun": lambda x: x.sum() - 1}
    result, named = heard(minimize, BlockSum(blocks), [0, 0], method=method, constraints=total)
    assert result.success and result.fun == pytest.approx(4.5) and named == [("1", "fun")]


def test_a_published_variant():
    disc = {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -x * [2, 1]}
    result, named = heard(minimize, lambda x: -3 * x[0] - 4 * x[1], [0, 0], method="auglag",
                          constraints=disc, options={"variant": "multipliers"})  # fmt: skip
    assert result.success and result.fun == pytest.approx(-5) and named[0][1] == "constraints[0]"


def test_a_fits_jacobian():
    t = np.linspace(0, 2, 9)
    y = 1 + 2 * t + t**2 / 10
    result, _ = heard(least_squares, lambda p: p[0] + p[1] * t - y, [0, 0],
                      lambda p: np.c_[t**0, t**2])  # fmt: skip
    assert result.success and result.x == pytest.approx(np.polyfit(t, y, 1)[::-1], abs=1e-5)


def test_check_kkt_and_analyze_answer_to_the_values():
    check, named = heard(check_kkt, x=[10, 0], **STALE_PRICE)
    assert not check.ok and named == [("1", "fun")]
    assert heard(check_kkt, x=[0, 10], **STALE_PRICE)[0].ok
    with pytest.warns(OptimizeWarning, match=r"entry \[1\]"):
        assert analyze(x=[0, 10], **STALE_PRICE).shadow_prices[0] == pytest.approx([-5])


def test_beyond_the_reach_of_differences_the_entry_is_named_in_few_calls():
    n = 50_000
    slip = np.arange(n) == 31_415
    result = minimize(lambda x: np.sum((x - 1) ** 2), np.zeros(n), method="auto",
                      jac=lambda x: 2 * (x - 1) + slip)  # fmt: skip
    assert not result.success and "entry [31415] of the `jac` of `fun`" in result.message
    assert result.nfev < 300


def test_a_large_sparse_jacobian_is_replaced_by_coloured_differences():
    n = 3000
    signs = np.where(np.arange(n) == 1234, -1, 1)
    rows = NonlinearConstraint(np.square, -np.inf, 0.25, lambda x: sparse.diags(2 * x * signs))
    result, named = heard(minimize, lambda x: np.sum((x - 1) ** 2), np.full(n, 0.1),
                          jac=lambda x: 2 * (x - 1), constraints=rows)  # fmt: skip
    assert result.success and result.x == pytest.approx(0.5, abs=1e-5)
    assert named == [("1234, 1234", "constraints[0]")]


def test_a_coarse_gradient_is_kept_while_it_serves():
    def bowl(x):
        return 1 + np.sum((x - 1) ** 2)

    result = minimize(bowl, np.zeros(3), method="auto", jac=lambda x: approx_fprime(x, bowl, 1e-4))
    assert result.success and result.fun < 1 + 1e-6 and "coarse" not in result.message


def test_a_coarse_gradient_is_replaced_without_blame_once_it_does_not():
    result = minimize(rosen, [-1, 2], method="auto", jac=lambda x: approx_fprime(x, rosen, 1e-3))
    assert result.success and result.fun < 1e-7 and "coarse `jac` of `fun`" in result.message


def test_a_price_that_is_slightly_off_does_not_hold_the_wrong_vertex():
    close = {"fun": lambda x: -(5 * x[0] + 5.001 * x[1]), "jac": lambda x: [-5, -4.999]}
    result = minimize(x0=[10, 0], **STALE_PRICE | close)
    assert result.success and result.x == pytest.approx([0, 10], abs=1e-4)


ROUGH = {
    "noise": lambda value, x: value + 1e-4 * np.sin(1e13 * x.sum()),
    "rounding": lambda value, x: round(value, 3),
    "float32": lambda value, x: float(np.float32(value)),
    "small jumps": lambda value, x: value + 1e-5 * (np.floor(300 * x.sum()) % 3),
}


@pytest.mark.parametrize("kind", ROUGH)
@pytest.mark.parametrize("seed", range(3))
def test_the_right_gradient_of_a_rough_function_is_kept(kind, seed):
    centre = np.random.default_rng(seed).normal(size=4)
    result = minimize(lambda x: ROUGH[kind](1 + np.sum(np.cosh(x - centre)), x), np.zeros(4),
                      method="auto", jac=lambda x: np.sinh(x - centre))  # fmt: skip
    assert result.success and "jac" not in result.message
    assert result.x == pytest.approx(centre, abs=0.05)


def test_the_exact_gradient_of_a_loosely_integrated_model_is_not_blamed():
    t = np.linspace(0, 5, 20)
    y = 2 * np.exp(-0.8 * t) + 0.05 * np.sin(9 * t)

    def loss(p):
        return np.sum((solve_ivp(lambda _, u: -p[1] * u, (0, 5), p[:1], t_eval=t).y[0] - y) ** 2)

    def gradient(p):
        decay = np.exp(-p[1] * t)
        return 2 * np.array([decay, -p[0] * t * decay]) @ (p[0] * decay - y)

    result = minimize(loss, [1, 1], method="auto", jac=gradient, bounds=[(0, 9)] * 2)
    assert result.success and not result.wrong_derivatives


def test_a_halved_gradient_does_not_halve_the_price_of_a_budget():
    risks = np.random.default_rng(0).uniform(0.02, 0.09, 200)
    with pytest.warns(OptimizeWarning, match="looks wrong"):
        result = minimize(lambda x: risks @ x**2, np.full(200, 1 / 200), jac=lambda x: risks * x,
                          constraints=LinearConstraint(np.ones(200), 1, 1))  # fmt: skip
    assert result.multipliers[0] == pytest.approx(2 / np.sum(1 / risks), rel=1e-3)


def test_a_coarse_jacobian_does_not_skew_its_multiplier():
    gains, risks = np.array([0.05, 0.08, 0.03, 0.06]), np.array([0.04, 0.09, 0.02, 0.05])
    cap = {"type": "ineq", "fun": lambda x: 0.01 - risks @ x**2, "jac": lambda x: -2.04 * risks * x}
    result = minimize(lambda x: -gains @ x, np.zeros(4), jac=lambda x: -gains, constraints=cap)
    assert result.multipliers[0] == pytest.approx(np.sqrt(np.sum(gains**2 / risks) / 0.04), 1e-4)


@pytest.mark.parametrize(("seed", "entry", "factor"), [(3, 3, 0.5), (259, 2, 0.0)])
@pytest.mark.parametrize("currency", [1.0, 1e4])
def test_a_slip_cannot_hold_a_large_amount_at_zero(seed, entry, factor, currency):
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 10)
    returns, wealth = 1 + rng.normal(0.06, 0.2, (60, size)), currency * 10 ** rng.uniform(3, 5)
    aversion, slip = rng.uniform(2, 30) / wealth, np.where(np.arange(size) == entry, factor, 1)

    def gradient(x):
        return -aversion * np.exp(-aversion * returns @ x) @ returns / 60

    call = {
        "fun": lambda x: np.mean(np.exp(-aversion * returns @ x)),
        "x0": np.full(size, wealth / size),
        "bounds": [(0, None)] * size,
        "constraints": LinearConstraint(np.ones(size), wealth, wealth),
    }
    with pytest.warns(OptimizeWarning, match=rf"entry \[{entry}\]"):
        result = minimize(jac=lambda x: slip * gradient(x), **call)
    assert result.fun == pytest.approx(minimize(jac=gradient, **call).fun, rel=1e-5)


def test_a_slip_is_named_where_the_model_is_undefined_outside_its_constraints():
    def cost(x):
        with np.errstate(invalid="ignore"):
            return x[0] + x[1] + (x[1] - x[0] + 0.1) ** 1.5

    ordered = {"type": "ineq", "fun": lambda x: x[1] - x[0], "jac": lambda x: [-2.0, 1.0]}
    with pytest.warns(OptimizeWarning, match=r"constraints\[0\]"):
        result = minimize(cost, [310, 330], bounds=[(300, 400), (0, 400)], constraints=ordered)
    assert result.multipliers[0] == pytest.approx(1 + 1.5 * 0.1**0.5, rel=1e-3)


@pytest.mark.parametrize("method", ["auglag", "barrier"])
def test_an_entry_left_at_zero_for_a_variable_in_large_units(method):
    means, spreads = np.array([3e8, 1e-3, 1.5e5]), np.array([3e7, 1e-4, 3e4])
    failure = {"type": "ineq", "fun": lambda x: x[2] - x[0] * x[1]}
    failure["jac"] = lambda x: [-x[1], -x[0], 1]
    with pytest.warns(OptimizeWarning, match=r"entry \[0\]"):
        result = minimize(
            lambda x: np.sum(((x - means) / spreads) ** 2),
            np.ones(3),
            method=method,
            jac=lambda x: 2 * (x - means) / spreads**2 * [0, 1, 1],
            constraints=failure,
        )
    assert result.success and result.fun == pytest.approx(9.334762, rel=1e-6)


def test_flows_that_a_wrong_row_has_led_near_zero_grow_again():
    readings = np.array([7500, 2000, 5450, 0.0049, 0.0177, 0.00012])
    errors = np.array([150, 40, 100, 2e-4, 5e-4, 5e-6])
    mass = {
        "type": "eq",
        "fun": lambda x: x[0] - x[1] - x[2],
        "jac": lambda x: [1, -2, -1, 0, 0, 0],
    }
    metal = {"type": "eq", "fun": lambda x: x[0] * x[3] - x[1] * x[4] - x[2] * x[5]}
    metal["jac"] = lambda x: np.roll(x, 3) * [1, -1, -1, 1, -1, -1]
    with pytest.warns(OptimizeWarning, match=r"entry \[0, 1\]"):
        result = minimize(
            lambda x: np.sum(((x - readings) / errors) ** 2),
            np.zeros(6),
            jac=lambda x: 2 * (x - readings) / errors**2,
            bounds=[(0, None)] * 6,
            constraints=[mass, metal],
        )
    assert result.success and result.fun == pytest.approx(0.1384236, rel=1e-5)
