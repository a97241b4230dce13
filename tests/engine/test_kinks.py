"""Models with abs, max, min and tables, as people write them."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint

from benchmarks.problems.kinked import deviations, shortfall, turnover
from benchmarks.problems.plain import mean_variance
from scipy_penalty import check_kkt, minimize
from scipy_penalty._engine.monitor import Budget, Monitor
from scipy_penalty._engine.restoration import restore
from scipy_penalty._problem.evaluation.function import Function
from scipy_penalty._problem.points import differentiated
from scipy_penalty._problem.probing.pieces import on_one_piece
from scipy_penalty._problem.problem import Constraint, Problem

each_method = pytest.mark.parametrize("method", ["hyperbolic", "auglag", "barrier", "auto"])
with_and_without_gradients = pytest.mark.parametrize("with_gradients", [True, False])


def ineq(fun):
    return {"type": "ineq", "fun": fun}


def three_pieces(x):
    return max(x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0]))


@each_method
@with_and_without_gradients
@pytest.mark.parametrize(
    "make", [lambda: turnover(12), lambda: shortfall(6, 200), lambda: deviations(5, 60)],
    ids=["turnover", "shortfall", "deviations"],
)  # fmt: skip
def test_a_model_reaches_the_optimum_of_its_reformulation(method, with_gradients, make):
    model = make()
    result = minimize(**model.arguments(with_gradients), method=method)
    error, violation = model.errors(result.x)
    assert result.success and "lies on a kink" in result.message
    assert abs(error) < 1e-5 and violation < 2e-7


@pytest.mark.parametrize("method", [None, "hyperbolic", "auglag", "barrier"])
@pytest.mark.parametrize("bounds", [None, [(-5, 5)] * 2])
def test_a_plain_minimax(method, bounds):
    calls = []
    result = minimize(
        lambda x: calls.append(1) or three_pieces(x), [2, 2], method=method, bounds=bounds
    )
    assert result.success and result.fun == pytest.approx(1.9522245, abs=1e-5)
    assert result.nfev == len(calls) < 600
    assert ("hess_inv" in result) == (method is None)


@pytest.mark.parametrize("seed", range(4))
def test_a_slight_kink_in_a_large_sum_is_judged_by_the_sums_own_scale(seed):
    random = np.random.default_rng(seed)
    design, data = random.normal(size=(5000, 5)), random.normal(size=5000)
    best = np.linalg.lstsq(design, data, rcond=None)[0]

    def misfit(p):
        return np.sum((design @ p - data) ** 2) + 0.1 * abs(p[0] - best[0])

    result = minimize(misfit, np.full(5, 0.3), constraints=ineq(lambda p: 4 - p.sum()))
    assert result.success and result.fun - misfit(best) < 1e-5
    assert result.nfev < 1500


@pytest.mark.parametrize("edge", [1.55, 1.65, 1.78])
def test_a_logarithm_of_a_maximum_does_not_hide_the_gaps(edge):
    """A filter's worst stopband gain, in decibels, whose pieces are concave."""
    angles = np.linspace(0, np.pi, 120)
    gains = np.cos(np.outer(angles, np.arange(7)))
    passed, stopped = gains[angles < 1], gains[angles > edge]
    ripple = ineq(lambda h: 0.05 - np.abs(passed @ h - 1).max())
    result = minimize(
        lambda h: 20 * np.log10(np.abs(stopped @ h).max()), np.eye(7)[0], constraints=ripple
    )
    level, none = np.ones((len(stopped), 1)), np.zeros((len(passed), 1))
    exact = scipy.optimize.linprog(
        np.eye(8)[7],
        np.block([[stopped, -level], [-stopped, -level], [passed, none], [-passed, none]]),
        np.r_[0 * level, 0 * level, none + 1.05, none - 0.95],
        bounds=(None, None),
    )
    assert result.success and result.fun == pytest.approx(20 * np.log10(exact.fun), abs=1e-3)


@each_method
def test_float32_with_its_gradient_beside_a_differenced_row(method):
    """As with JAX. The farthest of four corners is nearest from where the row is met."""
    corners = np.float32([[1, 1], [1, -1], [-1, 1], [-1, -1]])

    def farthest(x):
        offsets = x.astype(np.float32) - corners
        squares = np.sum(offsets**2, axis=1)
        return squares.max(), 2 * offsets[squares.argmax()]

    row = ineq(lambda x: x[0] - 0.3)
    result = minimize(farthest, [2, 1.5], jac=True, method=method, constraints=row)
    assert result.success and result.x == pytest.approx([0.3, 0], abs=1e-4)


@each_method
def test_the_multiplier_of_a_kinked_row_is_the_objectives_sensitivity(method):
    def solve(limit):
        worst = ineq(lambda x: limit - np.abs(x).max())
        return minimize(
            lambda x: (x - [3, -2, 0.5]) @ (x - [3, -2, 0.5]),
            [0.1] * 3,
            method=method,
            constraints=worst,
        )

    result = solve(1.0)
    assert result.success and result.message.endswith("a kink of row 0 of constraints[0].")
    assert result.x == pytest.approx([1, -1, 0.5], abs=1e-3)
    assert result.multipliers == pytest.approx([6], rel=1e-3)
    assert result.v[0] == pytest.approx([-6], rel=1e-3)


@each_method
@pytest.mark.parametrize(
    ("target", "nearest"),
    [([2, -1.5, 0.2], [0.75, -0.25, 0]), ([0.3, -0.2, 0.2], [0.4, -0.3, 0.3])],
    ids=["from outside", "from inside"],
)
def test_an_equality_with_kinks(method, target, nearest):
    gross = {"type": "eq", "fun": lambda w: np.abs(w).sum() - 1}
    result = minimize(
        lambda w: np.sum((w - target) ** 2), [0.3, -0.3, 0.4], method=method, constraints=gross
    )
    assert result.success and result.x == pytest.approx(nearest, abs=1e-3)


@each_method
def test_an_interpolated_table(method):
    def cost(x):
        return np.interp(x[0], [0, 1, 2, 4], [3, 1, 1.5, 4]) + 0.1 * (x[1] - x[0]) ** 2

    result = minimize(cost, [3.5, 0], method=method, constraints=ineq(lambda x: x[1] - 1.5))
    assert result.success and result.fun == pytest.approx(1.025, abs=1e-5)


@each_method
@pytest.mark.parametrize("x0", [[0.0, 0.5], [1e-9, 0.5]])
def test_a_ridge_is_not_a_minimum(method, x0):
    result = minimize(lambda x: x @ x - abs(x[0]), x0, method=method, bounds=[(-2, 2)] * 2)
    assert result.success and result.fun == pytest.approx(-0.25, abs=1e-6)


@each_method
def test_a_jump_is_named_and_nothing_is_claimed(method):
    def cost(x):
        return (x[0] - 2) ** 2 + x[1] ** 2 + 5 * (x[0] > 1)

    result = minimize(cost, [0, 1], method=method, constraints=ineq(lambda x: 1.5 - x[0]))
    assert result.status == 8 and "a jump of 5.0e+00 in `fun`" in result.message
    assert 0.99 < result.x[0] <= 1


def test_a_kink_is_neither_noise_nor_a_wrong_derivative():
    model = deviations(3, 20)
    for with_gradients in True, False:
        result = minimize(**model.arguments(with_gradients), options={"check_derivatives": True})
        assert result.success and result.noise == 0 and "derivative" not in result.message


@pytest.mark.parametrize(
    ("fun", "x", "is_minimum"),
    [
        (lambda x: abs(x[0]) + 2 * abs(x[1] - 1), [0, 1], True),
        (lambda x: max(x[0], x[1], -x[0] - x[1]), [0, 0], True),
        (lambda x: abs(x[0]) + 0.5 * x[0] + x[1] ** 2, [0, 0], True),
        (lambda x: abs(x[0]) + 1.1 * x[0] + x[1] ** 2, [0, 0], False),
        (lambda x: abs(x[0] - x[1]) + 0.1 * x[0], [1, 1], False),
        (lambda x: x @ x - abs(x[0]), [0, 0], False),
        (lambda x: abs(x[0]) + 2 * abs(x[1] - 1), [0, 1.01], False),
    ],
)
def test_check_kkt_tells_a_minimum_from_another_kink(fun, x, is_minimum):
    check = check_kkt(fun, x, constraints=ineq(lambda x: 10 - x @ x))
    assert check.ok == is_minimum and ("kink" in check.message) == is_minimum


@with_and_without_gradients
def test_check_kkt_accepts_our_own_answer_on_a_kink(with_gradients):
    given = turnover(8).arguments(with_gradients)
    start, result = given["x0"], minimize(**given)
    del given["x0"]
    assert check_kkt(x=result.x, **given).ok and not check_kkt(x=start, **given).ok


@pytest.mark.parametrize("seed", range(30))
def test_a_random_convex_model_has_the_optimum_of_its_smooth_form(seed):
    """Minimise |x - c|² / 2 + max(A x + a) + sum|B x + b|, with sum|x| <= r."""
    random = np.random.default_rng([seed, 14])
    n, k = random.integers(2, 7), random.integers(1, 5)
    (A, B), (a, b) = random.normal(size=(2, k, n)), random.normal(size=(2, k))
    c, r = 2 * random.normal(size=n), random.uniform(0.5, 3)
    eye, none = np.eye, np.zeros
    rows = np.block([  # in x, the level, a bound on each |B x + b|, and one on each |x|
        [-A, np.ones((k, 1)), none((k, k + n))],
        *([s * B, none((k, 1)), eye(k), none((k, n))] for s in (1, -1)),
        *([s * eye(n), none((n, 1 + k)), eye(n)] for s in (1, -1)),
        [none((1, n + 1 + k)), -np.ones((1, n))],
    ])  # fmt: skip
    smooth = scipy.optimize.minimize(
        lambda z: np.sum((z[:n] - c) ** 2) / 2 + z[n : n + 1 + k].sum(), none(2 * n + 1 + k),
        method="SLSQP", constraints=LinearConstraint(rows, np.r_[a, -b, b, none(2 * n), -r]),
        tol=1e-12,
    )  # fmt: skip
    result = minimize(
        lambda x: np.sum((x - c) ** 2) / 2 + np.max(A @ x + a) + np.abs(B @ x + b).sum(),
        random.normal(size=n), constraints=ineq(lambda x: r - np.abs(x).sum()),
    )  # fmt: skip
    assert result.success and result.fun == pytest.approx(smooth.fun, rel=1e-5, abs=1e-5)


def test_restoration_goes_on_from_a_kink_of_the_violation():
    """Along either piece's own gradient, the other piece gets worse."""
    row = Function("constraints[0]", lambda x: x[0] - 5 - 20 * abs(x[1]), size=1)
    free = np.full(2, np.inf)
    problem = Problem(Function.zero(2), [Constraint(row, np.zeros(1), free[:1])], -free, free)
    problem.estimates = problem.estimates.with_kinks({1: -1.0})
    start = differentiated(problem, np.array([0.0, 1e-6]))
    with np.errstate(all="ignore"):
        sample, ending = restore(problem, start, Monitor(problem, Budget()), "auglag")
    assert ending is None and sample.rows[0] > -1e-4


@pytest.mark.parametrize("method", ["auglag", "barrier"])
def test_a_conflict_at_a_kink_is_still_reported(method):
    rows = [
        {"type": "ineq", "fun": lambda w: 0.5 - np.abs(w).sum()},
        {"type": "eq", "fun": lambda w: w[0] + 0.3 * w[1] - 1},
    ]
    assert minimize(lambda w: w @ w, [0.2, 0.4, -0.1], method=method, constraints=rows).status == 4


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_minimax_without_derivatives(seed):
    random = np.random.default_rng(seed)
    result = minimize(
        lambda x: three_pieces(x) + random.uniform(-1e-6, 1e-6), [2, 2], method="auto"
    )
    assert result.success and three_pieces(result.x) == pytest.approx(1.9522245, abs=2e-4)


def test_a_sharp_bend_is_not_left_to_the_cuts():
    result = minimize(**mean_variance(100), options={"trace": True})
    assert result.success and result.njev < 200 and "kink" not in result.message


def test_cuts_serve_more_than_a_few_hundred_variables():
    centres = np.random.default_rng(0).normal(size=(2, 450))

    def farthest(x):
        offset = max(x - centres, key=np.linalg.norm)
        return offset @ offset, 2 * offset

    result = minimize(farthest, np.ones(450), jac=True, method="auto")
    assert result.success
    assert result.fun == pytest.approx(np.sum(np.diff(centres, axis=0) ** 2) / 4, 1e-5)


def test_the_least_eigenvalue_as_a_constraint():
    """The nearest correlation matrix."""
    upper = np.triu_indices(4, 1)

    def least(x):
        matrix = np.eye(4)
        matrix[upper] = x
        return np.linalg.eigvalsh(matrix, "U")[0]

    stated = 2.0 + np.arange(6) / 50  # beyond 1, so that three eigenvalues meet at zero
    result = minimize(lambda x: np.sum((x - stated) ** 2), np.zeros(6), constraints=ineq(least))
    assert result.success and result.x == pytest.approx(np.ones(6), abs=1e-4)


def test_no_difference_straddles_a_kink_that_has_not_shown_yet():
    row = Constraint(Function("row", lambda x: abs(x[0] - x[1]), size=1), np.zeros(1), np.zeros(1))
    problem = Problem(Function("fun", np.sum, size=1), [row], *np.outer([-9.0, 9.0], np.ones(2)))
    problem.estimates = problem.estimates.with_kinks({0: 1.0})
    near = on_one_piece(problem, problem.evaluate(np.ones(2)), 0, is_on_kink=False)[0]
    assert abs(near.jacobian.sum()) < 1e-6
