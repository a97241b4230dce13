"""Interrupts, budgets, `catch`, `vectorized` and `workers`, on every route."""

import pickle
import threading
import time

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

from scipy_penalty import Block, BlockSum, SemiInfiniteConstraint, minimize

BALL = {"type": "ineq", "fun": lambda x: 1 - np.sum(x**2, axis=0)}
TANGENTS = SemiInfiniteConstraint(
    lambda x, t: 1 - x[0] * np.cos(t[0]) - x[1] * np.sin(t[0]), [(0, 3)], vectorized=True
)
LEAST = 0.0456748  # of Rosenbrock's function on the unit disc
ROUTES = ["hyperbolic", "auglag", "barrier", "multipliers", "log", "semi-infinite", "siredal",
          "blocks", "decomposition"]  # fmt: skip
each_route = pytest.mark.parametrize("route", ROUTES)


def solve(route, fun, x0=(0.0, 0.0), **options):
    method, constraints = None, TANGENTS if route in ("semi-infinite", "siredal") else BALL
    if route in ("blocks", "decomposition"):
        fun = BlockSum([Block(fun, [0, 1])])
    if route in ("hyperbolic", "auglag", "barrier", "decomposition"):
        method = route
    elif route in ("multipliers", "log", "siredal"):
        options["variant"] = route
    return minimize(fun, x0, method=method, constraints=constraints, options=options)


class Counted:
    def __init__(self, fun=rosen, last=np.inf, error=None):
        self.fun, self.last, self.error, self.calls = fun, last, error, 0

    def __call__(self, x):
        self.calls += 1
        if self.calls >= self.last:
            raise self.error
        return self.fun(x)


@each_route
@pytest.mark.parametrize("kind", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_carries_the_work_so_far(route, kind):
    # The certificate's probes come last, and only Ctrl-C propagates from those.
    steps = solve(route, rosen, history=True).history
    fun = Counted(last=int(0.75 * steps[-1]["nfev"]), error=kind())
    with pytest.raises(kind) as caught:
        solve(route, fun)
    result = pickle.loads(pickle.dumps(caught.value.result))
    is_prompt = kind is KeyboardInterrupt or route not in ("semi-infinite", "decomposition")
    assert fun.calls == fun.last or not is_prompt  # those two certify their subproblems on the way
    assert "`result`" in caught.value.__notes__[-1]
    assert result.status == 98 and not result.success
    assert result.fun == rosen(result.x) < 0.9
    resumed = "semi-infinite" if route == "siredal" else route
    again = solve(resumed, rosen, result.x, warm_start=result)
    assert again.success and again.fun == pytest.approx(LEAST, abs=1e-5)


def test_an_exceptions_own_result_is_kept():
    error = RuntimeError()
    error.result = "mine"
    with pytest.raises(RuntimeError):
        solve("auglag", Counted(last=20, error=error))
    assert error.result == "mine" and not hasattr(error, "__notes__")


def test_the_progress_bar_closes_after_an_exception(capsys):
    with pytest.raises(KeyError) as caught:
        solve("auglag", Counted(last=20, error=KeyError()), progress=True)
    assert caught.traceback and capsys.readouterr().err.endswith("\n")


@pytest.mark.parametrize("route", ROUTES[:-1])
@pytest.mark.parametrize("maxfev", [1, 2, 7, 20])
def test_maxfev_is_never_overrun(route, maxfev):
    fun = Counted()
    result = solve(route, fun, maxfev=maxfev)
    assert result.status == 11 and result.nfev == fun.calls <= maxfev
    assert result.fun == rosen(result.x)


def test_a_gradient_beyond_the_budget_is_not_begun():
    result = solve("auglag", rosen, np.zeros(2000), maxfev=100)
    assert (result.status, result.nfev, result.fun) == (11, 1, 1999)


def test_maxtime_holds_inside_a_gradient(monkeypatch):
    fun = Counted()
    monkeypatch.setattr(time, "perf_counter", lambda: float(fun.calls))
    result = solve("auglag", fun, np.zeros(100), maxtime=30)
    assert result.status == 12 and result.nfev == fun.calls <= 32


def test_nfev_counts_the_gradients_that_fun_returns():
    n, both = 300, Counted(lambda x: (rosen(x), rosen_der(x)))
    squares = NonlinearConstraint(np.square, -np.inf, 0.5, lambda x: sparse.diags_array(2 * x))
    result = minimize(both, np.zeros(n), jac=True, constraints=squares, options={"maxfev": 150})
    assert result.nfev == both.calls <= 150


def fragile(x):
    if np.any(x[0] > 0.8) or np.any(x[1] < -0.1):
        raise ArithmeticError("diverged")
    return rosen(x)


@pytest.mark.parametrize("route", ROUTES)
def test_a_caught_exception_counts_as_nan(route):
    def undefined(x):
        try:
            return fragile(x)
        except ArithmeticError:
            failures.append(x)
            return np.nan

    failures = []
    expected = solve(route, undefined, [0.1, -0.1])
    result = solve(route, fragile, [0.1, -0.1], catch=[ArithmeticError])
    assert np.array_equal(result.x, expected.x) and result.nfev == expected.nfev
    assert result.ncaught == len(failures)
    assert (f"{result.ncaught} exceptions" in result.message) == bool(failures)


@pytest.mark.parametrize("more", [{}, {"vectorized": True}, {"workers": map}])
def test_catch_backs_away_however_the_model_is_called(more):
    result = solve("auglag", fragile, [0.8, 0.0], catch=ArithmeticError, **more)
    assert result.success and result.ncaught and result.fun == pytest.approx(LEAST, abs=1e-5)


def test_catch_covers_constraints_and_derivatives():
    def slope(x):
        fragile(x + 0.01)
        return rosen_der(x)

    ball = {"type": "ineq", "fun": lambda x: 1 - x @ x + 0 * fragile(x)}
    result = minimize(
        rosen, [0, 0], jac=slope, constraints=ball, options={"catch": ArithmeticError}
    )
    assert result.success and result.ncaught and result.fun == pytest.approx(LEAST, abs=1e-5)


@each_route
def test_an_exception_at_the_start_or_of_another_class_propagates(route):
    with pytest.raises(ArithmeticError):
        solve(route, fragile, [0.9, 0.0], catch=ArithmeticError)
    with pytest.raises(KeyError):
        solve(route, Counted(last=9, error=KeyError()), catch=ArithmeticError)


@pytest.mark.parametrize("catch", ["ValueError", ValueError(), [KeyboardInterrupt]])
def test_catch_must_name_exception_classes(catch):
    with pytest.raises(TypeError, match="`catch`"):
        solve("auglag", rosen, catch=catch)


@each_route
def test_vectorized_gives_the_same_solve(route):
    shapes = set()
    result = solve(route, lambda x: shapes.add(x.shape) or rosen(x), vectorized=True)
    expected = solve(route, rosen)
    assert np.array_equal(result.x, expected.x) and result.nfev == expected.nfev
    assert shapes == ({(2, 1)} if route == "log" else {(2, 1), (2, 2)})  # a barrier guards each


@pytest.mark.parametrize(
    ("fun", "rows", "words"),
    [
        (lambda x: np.sum(x**2), np.square, r"`fun` .* \(3, 1\) .* \(1,\).* shape \(\)"),
        (lambda x: x[0, :1], np.square, r"`fun` .* \(3, 3\) .* \(3,\).* shape \(1,\)"),
        (rosen, lambda x: x[:2].T, r"`constraints\[0\]` .* \(m, 1\).* shape \(1, 2\)"),
    ],
)
def test_a_wrong_vectorized_shape_is_named(fun, rows, words):
    with pytest.raises(ValueError, match=words):
        minimize(fun, np.ones(3), constraints={"type": "ineq", "fun": rows},
                 options={"vectorized": True})  # fmt: skip


def test_workers_get_one_task_a_point_for_all_the_functions():
    order, tasks = [], []

    def spread(task, points):
        for point in points:
            order.clear()
            yield task(point)
            tasks.append(tuple(order))

    ball = {"type": "ineq", "fun": lambda x: order.append("ball") or 1 - x @ x}
    result = minimize(
        lambda x: order.append("fun") or rosen(x), [0, 0], constraints=ball,
        options={"workers": spread},
    )  # fmt: skip
    assert result.success and set(tasks) == {("fun", "ball")}


def test_a_constraint_that_cannot_be_pickled_stays_in_this_process():
    lock = threading.Lock()
    ball = {"type": "ineq", "fun": lambda x: lock.locked() + 1 - x @ x}
    result = minimize(rosen, [0, 0], constraints=ball, options={"workers": 2})
    serial = minimize(rosen, [0, 0], constraints=ball)
    assert np.array_equal(result.x, serial.x) and result.nfev == serial.nfev
