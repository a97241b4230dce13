"""Fits under constraints, in hard units, and with our options."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize as so
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint

from scipy_penalty import least_squares, minimize

pytestmark = pytest.mark.filterwarnings("ignore:overflow")
T = np.linspace(0, 4, 40)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=40)
START = {"type": "eq", "fun": lambda p: p[0] + p[2] - 3.2}
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - Y


@pytest.mark.parametrize("method", ["trf", "auglag", "hyperbolic", "barrier"])
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_an_equality_gives_the_fit_with_a_parameter_eliminated(loss, method):
    given = {"loss": loss, "f_scale": 0.1}
    ours = least_squares(decay, [2.4, 1.2, 0.6], method=method, constraints=START, **given)
    theirs = so.least_squares(lambda q: decay([*q, 3.2 - q[0]]), ours.x[:2], **given, **TIGHT)
    assert ours.success and ours.status > 0 and ours.maxcv < 1e-9
    assert_allclose([*ours.x[:2], ours.cost], [*theirs.x, theirs.cost], rtol=1e-5)
    assert_allclose(ours.fun, decay(ours.x))
    assert_allclose(ours.grad, -ours.v[0] * [1, 0, 1], atol=1e-5)


def test_a_curved_constraint_and_large_residuals_agree_with_minimize():
    def far(x):
        return np.array([x[0] - 5, 2 * (x[1] - 5), x[0] * x[1] + 7, x[2] - 1])

    ball = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    fit = least_squares(far, [0.1, 0.2, 0.3], constraints=ball)
    other = minimize(lambda x: far(x) @ far(x) / 2, fit.x, constraints=ball, tol=1e-9)
    assert fit.success and fit.nit < 25 and fit.cost == pytest.approx(other.fun, rel=1e-8)


def test_residuals_that_stay_large_converge_quickly():
    """Brown and Dennis's function, on which plain Gauss-Newton takes hundreds of steps."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    fit = least_squares(residuals, [25, 5, -5, -1])
    assert fit.success and fit.nit < 40 and 2 * fit.cost == pytest.approx(85822.2016, rel=1e-8)


@pytest.mark.parametrize("constrained", [False, True])
def test_the_condition_number_is_not_squared(constrained):
    design = np.vander(np.linspace(0, 1, 60), 14)  # its condition number is 4e9
    true = np.cos(np.arange(14))
    row = LinearConstraint(np.ones(14), true.sum(), true.sum()) if constrained else ()
    fit = least_squares(
        lambda x: design @ (x - true), np.zeros(14), jac=lambda _: design, constraints=row
    )
    assert fit.success
    assert_allclose(fit.x, true, atol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_raw_units_and_a_distant_origin(seed):
    rng = np.random.default_rng(seed)
    units, size, origin = 10 ** rng.uniform(-8, 8, 3), 10 ** rng.uniform(-8, 8), [0, 0, 1e3]
    fit = least_squares(lambda x: size * decay(x / units - origin), (np.ones(3) + origin) * units)
    assert fit.success
    assert_allclose(fit.x / units - origin, so.least_squares(decay, [1, 1, 1], **TIGHT).x, 1e-4)


def test_a_start_on_a_saddle_is_left():
    fit = least_squares(lambda x: [x[0], x[1], 1 - 3 * x[0] * x[1]], [0, 0])
    assert fit.success and fit.cost == pytest.approx(5 / 18)


def test_a_model_from_a_coarse_integrator():
    def residuals(p):
        rate = solve_ivp(
            lambda _, y: -p[1] * (y - p[2]), (0, 4), [p[0] + p[2]], t_eval=T, rtol=1e-4
        )
        return rate.y[0].round(5) - Y

    fit = least_squares(residuals, [1, 1, 1])
    assert fit.success
    assert_allclose(fit.x, so.least_squares(decay, [1, 1, 1]).x, 3e-3)


@pytest.mark.parametrize("seed", [0, 4])
def test_eight_peaks_with_a_known_area(seed):
    t, rng = np.linspace(1000, 1800, 800), np.random.default_rng(seed)

    def model(p):
        return np.exp(-(((t[:, None] - p[8:16]) / p[16:]) ** 2) / 2) @ p[:8]

    start = np.r_[np.full(8, 8e3), np.linspace(1150, 1650, 8), np.full(8, 25.0)]
    true = np.r_[
        rng.uniform(2e3, 2e4, 8), start[8:16] + 8 * rng.normal(size=8), rng.uniform(20, 40, 8)
    ]
    y = model(true) + 30 * rng.normal(size=800)
    fit = least_squares(
        lambda p: model(p) - y, start,
        bounds=(np.repeat([0, 1000, 5], 8), np.repeat([np.inf, 1800, 80], 8)),
        constraints={"type": "eq", "fun": lambda p: p[:8] @ p[16:] - true[:8] @ true[16:]},
    )  # fmt: skip
    assert fit.success and 2 * fit.cost <= np.sum((model(true) - y) ** 2)


@pytest.mark.parametrize("given", ["jac", "jac_sparsity", "nothing"])
def test_a_large_sparse_fit_takes_few_calls(given):
    n, calls = 5000, []
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    data = np.sin(np.arange(n) / 200) + 2

    def residuals(x):
        calls.append(1)
        return np.r_[x**2 - data, 5 * (steps @ x)]

    def jac(x):
        return sparse.vstack([sparse.diags_array(2 * x), 5 * steps])

    more = {"jac": {"jac": jac}, "jac_sparsity": {"jac_sparsity": jac(data)}, "nothing": {}}[given]
    fit = least_squares(
        residuals, np.ones(n), constraints=LinearConstraint(np.ones(n), ub=1.3 * n), **more
    )
    assert fit.success and len(calls) < 600 and fit.x.mean() == pytest.approx(1.3)
    assert sparse.issparse(fit.jac) == bool(more)
    assert_allclose(fit.grad, -fit.v[0][0], rtol=1e-3)


@pytest.mark.parametrize(
    "jac", ["2-point", lambda p: np.c_[np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), 1 + 0 * T]]
)
def test_budgets(jac):
    calls = []

    def counted(p):
        calls.append(1)
        return decay(p)

    short = least_squares(counted, [1, 5, 1], jac, options={"maxfev": 5})
    assert (short.status, short.success) == (0, False) and len(calls) <= 5
    assert_allclose(short.fun, decay(short.x))
    few = least_squares(decay, [1, 5, 1], jac, max_nfev=3)
    assert few.status == 0 and few.nfev <= 3 and "max_nfev = 3" in few.message
    assert least_squares(decay, [1, 5, 1], jac, options={"maxtime": 0}).status == 0


def test_workers_vectorized_and_a_warm_start_give_the_same_fit():
    alone = least_squares(decay, [1, 1, 1], constraints=START)
    with ThreadPoolExecutor(2) as pool:
        assert (
            least_squares(decay, [1, 1, 1], constraints=START, workers=pool).x.tolist()
            == alone.x.tolist()
        )

    def columns(p):
        return p[0] * np.exp(-p[1] * T[:, None]) + p[2] - Y[:, None]

    stored = pickle.loads(pickle.dumps(alone))
    for fun, options in (columns, {"vectorized": True}), (decay, {"warm_start": stored}):
        assert_allclose(
            least_squares(fun, [1, 1, 1], constraints=START, options=options).x, alone.x, 1e-6
        )
    assert b"scipy_penalty" not in pickle.dumps(alone)


def test_a_model_that_raises_keeps_the_work_or_is_caught():
    def fragile(p):
        if p[1] > 1.31:
            raise ArithmeticError
        return decay(p)

    with pytest.raises(ArithmeticError) as raised:
        least_squares(fragile, [1, 0.5, 1])
    spent = raised.value.result
    assert spent.cost == pytest.approx(spent.fun @ spent.fun / 2) and spent.status < 0
    caught = least_squares(fragile, [1, 0.5, 1], options={"catch": ArithmeticError})
    assert caught.ncaught and caught.cost <= spent.cost


def test_constraints_that_conflict_are_named():
    rows = [
        START | {"name": "start"},
        {"type": "ineq", "fun": lambda p: 1 - p[0] - p[2], "name": "cap"},
    ]
    fit = least_squares(decay, [1, 1, 1], constraints=rows)
    assert (fit.success, fit.status) == (False, -4) and '"start" and "cap"' in fit.message


def test_a_wrong_jacobian_is_named():
    with pytest.raises(ValueError, match=r"entry \[\d+, 1\] of the `jac` of `fun`"):
        least_squares(
            lambda p: p[0] + p[1] * T - Y, [1, 1], lambda _: np.c_[1 + 0 * T, 2 * T],
            options={"check_derivatives": True},
        )  # fmt: skip
