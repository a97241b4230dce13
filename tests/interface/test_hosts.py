"""What the program around a solve relies on: its budgets, its memory and its tables."""

import gc
import weakref

import numpy as np
import pytest
from scipy.optimize import LbfgsInvHessProduct, rosen, rosen_der

from scipy_penalty import Block, BlockSum, SemiInfiniteConstraint, check_kkt, minimize
from scipy_penalty._classic.variants import VARIANTS
from scipy_penalty._compat import has_scipy

DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}
TOTAL = {"type": "eq", "fun": lambda x: x.sum() - 1}
each_box = pytest.mark.parametrize("bounds", [None, [(0, 0.9)] * 3], ids=["free", "bounds"])


@each_box
def test_budgets_hold_without_constraints_or_a_method(bounds):
    short = minimize(rosen, np.zeros(3), bounds=bounds, options={"maxfev": 5})
    assert short.nfev <= 5 and short.status == 11
    assert minimize(rosen, np.zeros(3), bounds=bounds, options={"maxtime": 0}).status == 12


@each_box
def test_our_other_options_do_too_and_scipys_inverse_hessian_is_kept(bounds):
    def fragile(x):
        if x[0] > 0.6:
            raise ArithmeticError
        return np.sum(np.cosh(5 * (x - 0.5)))

    options = {"catch": ArithmeticError, "history": True}
    result = minimize(fragile, [0.599999999, 0.2, 0.1], bounds=bounds, options=options)
    assert result.success and result.ncaught and len(result.history) == result.nit
    assert type(result.hess_inv) is (np.ndarray if bounds is None else LbfgsInvHessProduct)
    assert result.hess_inv @ result.hess == pytest.approx(np.eye(3), abs=1e-8)


def test_an_option_that_is_switched_off_changes_nothing():
    idle = minimize(rosen, [0, 0], options={"history": False, "maxtime": None})
    assert idle.x.tolist() == minimize(rosen, [0, 0]).x.tolist()


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_that_is_cut_short_returns_the_best_point_seen(variant):
    seen = []

    def fun(x):
        seen.append(rosen(x) if x @ x <= 1 else np.inf)
        return rosen(x)

    result = minimize(
        fun, [-0.5, 0.5], jac=rosen_der, constraints=DISC | {"jac": lambda x: -2 * x},
        options={"maxfev": 12, "variant": variant},
    )  # fmt: skip
    assert result.status == 11 and result.fun <= min(seen) < seen[0]


def test_so_does_one_that_has_seen_no_feasible_point():
    options = {"maxfev": 60, "variant": "exterior"}
    result = minimize(rosen, [-2, -2], constraints=TOTAL, options=options)
    assert result.status == 11 and result.maxcv < 0.1


def test_bounds_may_be_a_table():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame({"low": [0, None], "high": [0.5, 1]})
    result = minimize(rosen, [0, 0], bounds=table, constraints=DISC)
    assert result.x == pytest.approx([0.5, 0.25], abs=1e-5)


def blocks(fun):
    return BlockSum([Block(fun, [0, 1], constraints=DISC), Block(fun, [2, 3])])


LINES = SemiInfiniteConstraint(lambda x, t: 1 - x[0] - t[0] * x[1], [(0, 1)])
CALLS = {
    "plain": lambda f: minimize(f, [0, 0], constraints=DISC),
    "watched": lambda f: minimize(f, [0, 0], constraints=DISC, callback=f, options={"history": 1}),
    "cut short": lambda f: minimize(f, [0, 0], constraints=DISC, options={"maxfev": 9}),
    "unconstrained": lambda f: minimize(f, [0, 0], options={"maxfev": 99}),
    "variant": lambda f: minimize(f, [0, 0], constraints=DISC, options={"variant": "log"}),
    "semi-infinite": lambda f: minimize(f, [0, 0], constraints=LINES),
    "blocks": lambda f: minimize(blocks(f), np.zeros(4), constraints=TOTAL),
    "decomposition": lambda f: minimize(
        blocks(f), np.zeros(4), (), "decomposition", constraints=TOTAL
    ),
    "check": lambda f: check_kkt(f, [0.5, 0.5], constraints=DISC),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_solve_is_freed_on_return_without_the_garbage_collector(call):
    if call is CALLS["variant"] and not has_scipy("1.15"):
        pytest.skip("SciPy's own `minimize`, which solves the subproblems, leaves a cycle")

    def fun(x):
        return (x - 2) @ (x - 2)

    alive = weakref.ref(fun)  # everything that a solve builds leads to its objective
    gc.disable()
    try:
        result = call(fun)
        del fun
        assert alive() is None and "message" in result
    finally:
        gc.enable()
