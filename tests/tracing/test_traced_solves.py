"""The option `trace`: the same answers for fewer calls, and a safe way back to differences."""

import math
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from scipy_penalty import analyze, curve_fit, minimize, patch_scipy
from scipy_penalty._tracing.recording import tape

pytest.importorskip("casadi")

TRACE = {"trace": True}
DISC = {"type": "ineq", "fun": lambda x: 2 - x @ x}
TARGET = np.array([0.9, 0.05, -0.6, 0.0])


def distance(x):
    return np.sum((x - 2) ** 2)


@pytest.mark.parametrize("method", ["auto", "hyperbolic", "auglag", "barrier"])
def test_a_traced_function_is_called_only_a_few_times(method, capsys):
    def fun(x):
        print("called")
        return scipy.optimize.rosen(x)

    ball = {"type": "ineq", "fun": lambda x: 30 - x @ x}
    result = minimize(fun, np.zeros(20), method=method, constraints=ball, options=TRACE)
    assert result.success and result.traced == ["fun", "constraints[0]"]
    assert_allclose(result.x, 1, 1e-4)
    assert result.fun == scipy.optimize.rosen(result.x)
    assert capsys.readouterr().out.count("called") <= 8
    assert pickle.loads(pickle.dumps(result)).traced == result.traced


def test_a_given_derivative_is_still_used():
    calls = []
    result = minimize(
        distance,
        [0, 0],
        jac=lambda x: calls.append(0) or 2 * (x - 2),
        constraints=DISC,
        options=TRACE,
    )
    assert result.success and calls and result.traced == ["constraints[0]"]


def test_kinks_in_the_objective_become_variables_that_the_user_never_sees():
    seen = []
    result = minimize(
        lambda x: np.sum((x - TARGET) ** 2) + 0.2 * np.abs(x).sum(), np.ones(4),
        constraints=LinearConstraint([1, 0, 0, 0], ub=0.5), callback=seen.append,
        options=TRACE | {"history": True},
    )  # fmt: skip
    assert result.success and result.nit < 15
    assert_allclose(result.x, [0.5, 0, -0.5, 0], atol=1e-6)
    assert_allclose(result.multipliers, [0.6], 1e-5)
    assert {x.shape for x in (*seen, result.jac, result.history[0]["x"])} == {(4,)}
    assert len(result.v) == len(result.constr) == 1


def test_kinks_in_a_constraint_beside_an_objective_with_its_own_gradient():
    cap = NonlinearConstraint(lambda x: np.linalg.norm(x, 1), -np.inf, 1)
    result = minimize(
        lambda x: np.sum((x - TARGET) ** 2), np.zeros(4), jac=lambda x: 2 * (x - TARGET),
        constraints=cap, options=TRACE,
    )  # fmt: skip
    assert result.success
    assert_allclose(result.x, [0.65, 0, -0.35, 0], atol=1e-6)
    assert_allclose(result.v[0], [0.5], 1e-5)


def test_a_kink_that_faces_the_other_way_is_not_relaxed():
    outside = {"type": "ineq", "fun": lambda x: np.abs(x).sum() - 1}
    result = minimize(lambda x: x @ x, [2, 1], constraints=outside, options=TRACE)
    assert result.success
    assert_allclose(np.abs(result.x), 0.5, 1e-5)


def test_one_function_that_cannot_be_traced_leaves_the_others_traced():
    def fun(x):
        return distance(x) + 0 * scipy.special.j0(x[0])

    line = fun.__code__.co_firstlineno + 1
    with pytest.warns(OptimizeWarning, match=rf"`fun`.*solves.py:{line} .*`j0`") as caught:
        result = minimize(fun, [0, 0], constraints=DISC, options=TRACE)
    assert result.success and result.traced == ["constraints[0]"] and len(caught) == 1


@pytest.mark.parametrize("beyond", [-np.inf, 0.9], ids=["at the start", "at the answer"])
def test_a_graph_that_disagrees_with_its_function_is_dropped(beyond):
    def fun(x):
        is_seen = type(x) is np.ndarray and x[0] > beyond
        return distance(x) + (x[0] - max(beyond, 0)) ** 2 if is_seen else distance(x)

    with pytest.warns(OptimizeWarning, match="cannot see"):
        result = minimize(fun, [-1, -1], constraints=DISC, options=TRACE)
    assert result.success and "fun" not in result.traced
    assert_allclose(result.x, minimize(fun, [-1, -1], constraints=DISC).x, 1e-4)


@pytest.mark.parametrize("place", ["fun", "constraints[0]"])
def test_a_graph_that_agrees_at_the_answer_but_not_beside_it_is_dropped(place):
    def unseen(x, name):
        return max(1 - x[0], 0) if name == place and type(x) is np.ndarray else 0

    def fun(x):
        return (x[0] - 1) ** 2 - unseen(x, "fun")

    row = {"type": "ineq", "fun": lambda x: x[0] + 9 - unseen(x, "constraints[0]")}
    with pytest.warns(OptimizeWarning, match="at the answer") as caught:
        result = minimize(fun, [50], constraints=row, options=TRACE)
    assert result.success and place not in result.traced and len(caught) == 1
    assert_allclose(result.x, 0.5 if place == "fun" else 1, 1e-4)


def test_the_calls_beside_the_answer_stay_inside_and_the_last_is_at_it():
    points = []

    def fun(x):
        points.append(x)
        return distance(x)

    row = LinearConstraint([0, 1], ub=1, keep_feasible=True)
    result = minimize(fun, [0, 0], bounds=[(0, 1), (0, 9)], constraints=row, options=TRACE)
    assert result.traced == ["fun"] and np.max(points) <= 1 and np.min(points) >= 0
    assert np.array_equal(points[-1], result.x)


def test_a_branch_that_changes_is_traced_again():
    def fun(x):
        return distance(x) + (x[0] ** 2 if x[0] > 0 else 0.0)

    result = minimize(fun, [-3, 0], method="auto", options=TRACE)
    assert result.success and result.traced == ["fun"]
    assert_allclose(result.x, [1, 2], 1e-5)


def test_branches_that_change_too_often_fall_back():
    def fun(x):
        return scipy.optimize.rosen(x) + sum(0.0 if math.sin(1e3 * v) > 0 else 0.0 * v for v in x)

    with pytest.warns(OptimizeWarning, match="branches that went more than"):
        result = minimize(fun, np.zeros(8), method="auto", options=TRACE)
    assert result.success and not result.traced
    assert_allclose(result.x, 1, 1e-3)


def test_a_constraint_that_reads_what_the_objective_stored_stays_right():
    class Model:
        def cost(self, x):
            self.area = x @ x
            return distance(x)

    model = Model()
    with pytest.warns(OptimizeWarning):
        result = minimize(
            model.cost, [0.1, 0.2], constraints={"type": "ineq", "fun": lambda x: 2 - model.area},
            options=TRACE,
        )  # fmt: skip
    assert result.success and type(model.area) is np.float64
    assert_allclose(result.x, 1, 1e-5)


def test_a_graph_that_is_too_large_falls_back(monkeypatch):
    monkeypatch.setattr(tape, "MOST_OPERATIONS", 300)
    with pytest.warns(OptimizeWarning, match="more than 300 operations"):
        result = minimize(
            lambda x: sum((x[0] - k) ** 2 for k in range(400)), [0], method="auto", options=TRACE
        )
    assert_allclose(result.x, 199.5, 1e-5)


def test_no_module_is_patched_while_a_function_is_traced():
    seen = []

    def look():
        seen.append(sys.modules["math"].__dict__["sin"].__class__.__name__)

    thread = threading.Thread(target=look)

    def fun(x):
        if type(x) is not np.ndarray:
            thread.start()
            thread.join()
        return math.sin(x[0])

    assert minimize(fun, [1.0], bounds=[(-2, 2)], options=TRACE).traced == ["fun"]
    assert seen == ["builtin_function_or_method"]


def test_an_interrupt_passes_through_a_recording():
    def fun(x):
        if type(x) is not np.ndarray:
            raise KeyboardInterrupt
        return distance(x)

    with pytest.raises(KeyboardInterrupt):
        minimize(fun, [0, 0], constraints=DISC, options=TRACE)


def test_a_fit_and_its_analysis():
    t = np.linspace(0, 3, 20)
    y = 2 * np.exp(-1.3 * t) + 0.01 * np.cos(9 * t)

    def model(t, a, k):
        return a * np.exp(-k * t)

    ours, theirs = curve_fit(model, t, y, options=TRACE), scipy.optimize.curve_fit(model, t, y)
    assert_allclose(ours[0], theirs[0], 1e-6)
    assert_allclose(ours[1], theirs[1], 1e-4)
    analysis = analyze(lambda x: np.sum(np.cosh(x * [1, 2])), [0, 0], options=TRACE)
    assert_allclose(analysis.stderr, [1, 0.5], 1e-4)


def test_the_take_over_and_the_command_line(tmp_path):
    with patch_scipy(trace=True):
        assert scipy.optimize.minimize(distance, [0, 0], constraints=DISC).traced
    (tmp_path / "script.py").write_text(
        "from scipy.optimize import minimize\n"
        "print(minimize(lambda x: x @ x, [1], constraints={'type': 'eq', 'fun': sum}).traced)"
    )
    command = [sys.executable, "-m", "scipy_penalty", "--trace", tmp_path / "script.py"]
    assert subprocess.check_output(command, text=True) == "['fun', 'constraints[0]']\n"


def test_bad_values_and_a_missing_extra(monkeypatch):
    with pytest.raises(ValueError, match="`trace` must be"):
        minimize(distance, [0, 0], constraints=DISC, options={"trace": "numpy"})
    with pytest.raises(ValueError, match="`trace` cannot be used with `audit`"):
        patch_scipy(audit=True, trace=True)
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match=r"\[trace\]"):
        minimize(distance, [0, 0], constraints=DISC, options=TRACE)
