"""Budgets, output, history and warm starts."""

import pickle
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint, rosen, rosen_der

from benchmarks import warm_start
from scipy_penalty import minimize
from tests.interface.examples import DISC, LINE, ON_DISC, Spy, assert_solved, each_method, nearest

BALL = NonlinearConstraint(lambda x: x @ x, -np.inf, 3, lambda x: 2 * x)
VALLEY = {"fun": rosen, "x0": [-1.0, 0.5, 0.5, 0], "jac": rosen_der, "constraints": BALL}


def assert_is_best(result):
    feasible = [step["fun"] for step in result.history if step["maxcv"] == 0]
    assert not result.success and result.maxcv <= 1e-6
    assert result.fun == rosen(result.x) <= min(feasible, default=rosen(VALLEY["x0"]))


@each_method
@pytest.mark.parametrize("limit", [1, 4, 7])
def test_maxfev_returns_the_best_point_so_far(method, limit):
    result = minimize(**VALLEY, method=method, options={"maxfev": limit, "history": True})
    assert result.status == 11 and f"maxfev = {limit}" in result.message
    assert all(step["nfev"] < limit for step in result.history[:-1]) and result.nfev <= limit
    assert_is_best(result)


@each_method
def test_maxtime_returns_the_best_point_so_far(method, monkeypatch):
    fun = Spy(rosen)
    monkeypatch.setattr(time, "perf_counter", lambda: float(len(fun.calls)))  # a second a call
    result = minimize(
        **VALLEY | {"fun": fun}, method=method, options={"maxtime": 6, "history": True}
    )
    assert result.status == 12 and "maxtime = 6" in result.message
    assert all(step["execution_time"] < 6 for step in result.history[:-1])
    assert_is_best(result)


@each_method
def test_history_has_a_plain_dict_for_each_step(method):
    seen = []
    result = minimize(**VALLEY, method=method, callback=seen.append, options={"history": True})
    plain = minimize(**VALLEY, method=method)
    assert "history" not in plain and (plain.nfev, plain.fun) == (result.nfev, result.fun)
    assert [step["nit"] for step in result.history] == list(range(1, result.nit + 1))
    for step, x in zip(pickle.loads(pickle.dumps(result)).history, seen, strict=True):
        assert type(step) is dict and step["x"].tolist() == x.tolist()
        assert step["fun"] == rosen(x) and step["maxcv"] == max(x @ x - 3, 0)


@each_method
@pytest.mark.parametrize("options", [{"disp": True}, {"verbose": 2}, {"disp": 1, "iprint": 2}])
def test_the_iteration_table_is_aligned(method, options, capsys):
    result = minimize(**VALLEY, method=method, options=options)
    lines = capsys.readouterr().out.splitlines()
    table, ending = lines[: result.nit + 1], lines[result.nit + 1 :]
    assert table[0].split() == ["nit", "nfev", "fun", "violation", "optimality", "method"]
    assert [int(line.split()[0]) for line in table[1:]] == list(range(1, result.nit + 1))
    assert {line.rindex(" ") for line in table} == {table[0].rindex(" ")}
    assert ending[0].startswith(result.message)


@pytest.mark.parametrize(
    ("options", "lines"),
    [({"disp": True, "iprint": 1}, 6), ({"verbose": 1}, 6), ({"disp": True, "iprint": 0}, 0),
     ({"iprint": 2}, 0)],
)  # fmt: skip
def test_quieter_levels(options, lines, capsys):
    nearest("auglag", options=options)
    assert len(capsys.readouterr().out.splitlines()) == lines


@pytest.mark.parametrize(("maxiter", "count"), [(None, "{}step"), (500, "{}/500")])
def test_progress_draws_a_bar_on_stderr(maxiter, count, capsys):
    result = minimize(**VALLEY, options={"progress": True, "maxiter": maxiter})
    out, err = capsys.readouterr()
    assert not out and err.endswith("\n")
    assert count.format(result.nit) in err and f"fun={result.fun:.6g}" in err


def test_progress_without_tqdm_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[progress\]"'):
        nearest("auglag", options={"progress": True})


def test_importing_the_package_imports_no_extra():
    code = "import sys, scipy_penalty; print({'matplotlib', 'tqdm', 'qdldl'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@each_method
def test_a_control_loop_needs_a_third_of_the_steps_when_warm(method):
    certificate = 4  # evaluations, which a warm start does not save
    cold, warm = (warm_start.control(method, start) for start in ("cold", "warm"))
    assert cold.solved == warm.solved == warm_start.SOLVES
    assert warm.cost == pytest.approx(cold.cost, rel=1e-4)
    assert warm.steps <= cold.steps / 3
    assert warm.evaluations <= cold.evaluations / 3 + certificate * warm_start.SOLVES


@each_method
def test_a_pickled_result_warms_as_well_and_is_not_changed(method):
    earlier = minimize(**VALLEY, method=method, bounds=Bounds(-2, 2))
    saved = pickle.dumps(earlier)
    nearby = VALLEY | {
        "x0": earlier.x,
        "constraints": NonlinearConstraint(BALL.fun, 0, 2.95, BALL.jac),
    }
    cold, warm, thawed = (
        minimize(**nearby, method=method, options={"warm_start": start})
        for start in (None, earlier, pickle.loads(saved))
    )
    assert_solved(warm, cold.x)
    assert thawed.nfev == warm.nfev < cold.nfev
    np.testing.assert_equal(dict(earlier), dict(pickle.loads(saved)))


@each_method
@pytest.mark.parametrize(
    "other",
    [
        {"method": "barrier"},
        {"method": "trust-constr"},
        {"bounds": [(0.1, 0.1), (None, None)]},
        {"fun": lambda x: 1e6 * (x[0] + x[1] ** 2)},
        {"fun": lambda x: np.nan},
        {"x0": [np.nan, 0]},
        {"options": {"maxiter": 0}},
    ],
)
def test_any_earlier_result_of_the_right_shape_leads_to_the_answer(method, other):
    earlier = nearest(**{"method": "auglag", "constraints": DISC} | other)
    assert_solved(nearest(method, constraints=DISC, options={"warm_start": earlier}), ON_DISC)


@pytest.mark.parametrize(
    ("earlier", "kind"),
    [
        (True, TypeError),
        (nearest("SLSQP", constraints=DISC), TypeError),
        (nearest("auglag"), ValueError),
        (nearest("auglag", constraints=[DISC, LINE]), ValueError),
        (minimize(**VALLEY), ValueError),
    ],
)
def test_a_warm_start_that_does_not_fit_is_refused(earlier, kind):
    with pytest.raises(kind, match="`warm_start`"):
        nearest("auglag", constraints=DISC, options={"warm_start": earlier})


def test_a_long_run_on_differences_mentions_trace():
    def solve(n, jac=None):
        return minimize(rosen, np.zeros(n), method="auto", jac=jac)

    assert "`trace`" in solve(60).message
    assert "trace" not in solve(3).message + solve(60, rosen_der).message
