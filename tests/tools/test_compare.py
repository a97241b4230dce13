"""`compare`, its table and its pictures."""

import pickle
import sys
import threading
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.optimize
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.optimize import BFGS, Bounds, NonlinearConstraint, OptimizeResult, rosen, rosen_der

import scipy_penalty
from scipy_penalty import Block, BlockSum, compare

DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
LINE = {"type": "eq", "fun": lambda x: x[0] + x[1] - 1}
USUAL = ["hyperbolic", "auglag", "barrier", "SLSQP", "trust-constr"]


@pytest.fixture(scope="module")
def usual():
    return compare(rosen, [-0.5, 0.5], jac=rosen_der, constraints=DISC)


def table(comparison):
    """Return each row of the notebook's table as a dict."""
    headings, *rows = [
        [cell.text for cell in row]
        for row in ElementTree.fromstring(comparison._repr_html_().replace("<br>", "\n")).iter("tr")
    ]
    return {row[0]: dict(zip(headings, row, strict=True)) for row in rows}


def claiming(x):
    return lambda fun, x0, **_: OptimizeResult(x=np.array(x), fun=-1e9, success=True)


def test_results_are_those_of_separate_calls(usual):
    assert list(usual.results) == list(table(usual)) == USUAL
    for name, result in usual.results.items():
        alone = scipy_penalty.minimize(rosen, [-0.5, 0.5], (), name, rosen_der, constraints=DISC)
        assert (result.x.tolist(), result.nfev) == (alone.x.tolist(), alone.nfev)
        assert int(table(usual)[name]["nfev"]) == result.nfev
        assert float(table(usual)[name]["fun"]) == pytest.approx(result.fun)


def test_the_text_table_is_aligned(usual):
    lines = str(usual).splitlines()
    assert [line.split()[0] for line in lines[:6]] == ["method", *USUAL]
    assert len({len(line) for line in lines[:6]}) == 1 and len(lines[0]) <= 100
    assert f"Best: {usual.best}" in lines


def test_the_best_is_the_lowest_verified_value():
    methods = {"high": claiming([-1.0]), "outside": claiming([3.0]), "low": claiming([2.0]),
               "slope": claiming([1.9]), "close": claiming([2 + 1e-5])}  # fmt: skip
    comparison = compare(lambda x: -x @ x, [0.5], methods, bounds=[(-1, 2)])
    assert comparison.best == "low"
    found = [row["found"] for row in table(comparison).values()]
    assert found == ["optimal", "infeasible", "optimal", "not optimal", "nearly"]
    assert {row["claimed"] for row in table(comparison).values()} == {"success"}


def test_no_best_without_a_verified_answer():
    comparison = compare(rosen, [0, 0], "auglag", constraints=DISC, options={"maxiter": 1})
    assert comparison.best is None and "maxiter = 1" in str(comparison)


def test_an_exception_is_a_row():
    def broken(fun, x0, **_):
        raise RuntimeError("out of order")

    comparison = compare(rosen, [0, 0], [broken, "no such", scipy_penalty.auglag], constraints=DISC)
    assert [row["claimed"] for row in table(comparison).values()] == ["error", "error", "success"]
    assert comparison.results["broken"].success is False and comparison.best == "auglag"
    assert "broken: RuntimeError: out of order" in str(comparison)


def test_the_constraints_of_blocks_count():
    above = {"type": "ineq", "fun": lambda z: z[0] - 0.75}
    total = BlockSum([Block(np.square, [0], constraints=above), Block(np.square, [1])])
    comparison = compare(total, [0, 0], ["auglag", "decomposition", "SLSQP"], constraints=LINE)
    assert [row["found"] for row in table(comparison).values()] == ["optimal", "optimal", "-"]
    assert scipy_penalty.check_kkt(total, [0.5, 0.5], constraints=LINE).violation > 0.1
    assert len(comparison.plot(Figure().subplots()).get_lines()) == 2


def test_warnings_become_notes():
    comparison = compare(rosen, [0, 0], ["SLSQP"], hess=scipy.optimize.rosen_hess)
    assert "SLSQP: RuntimeWarning: Method SLSQP does not use Hessian" in str(comparison)


def test_scipy_runs_without_the_options_that_it_lacks():
    options = {"maxtime": 600, "maxfev": 5000, "workers": 1, "ftol": 1e-8, "maxiter": 3}
    methods = ["SLSQP", "trust-constr"]
    comparison = compare(rosen, [0, 0], methods, constraints=DISC, options=options)
    assert all(0 < result.nit <= 3 for result in comparison.results.values())
    assert "SLSQP: It ran without `maxfev`, `workers`." in str(comparison)
    assert "trust-constr: It ran without `maxfev`, `workers`, `ftol`." in str(comparison)
    assert compare(rosen, [0, 0], "Powell", options={"maxfev": 9}).results["Powell"].nfev <= 9


@pytest.mark.parametrize("method", ["SLSQP", "trust-constr"])
def test_maxtime_stops_scipy_at_its_last_iterate(method, monkeypatch):
    calls = []
    monkeypatch.setattr("time.time", lambda: float(len(calls)))
    comparison = compare(
        lambda x: calls.append(0) or rosen(x), [0, 0], method, constraints=DISC,
        options={"maxtime": 25},
    )  # fmt: skip
    result = comparison.results[method]
    assert (result.status, result.nfev) == (12, 25) and result.fun == rosen(result.x) < 1


def test_a_fraction_is_infeasible_under_integrality():
    comparison = compare(
        lambda x: np.sum((x - 0.8) ** 2), [0, 0], ["auglag", "SLSQP"], constraints=LINE,
        options={"integrality": [True, False]},
    )  # fmt: skip
    assert [row["found"] for row in table(comparison).values()] == ["optimal", "infeasible"]


def test_labels_stay_text():
    label = "_<b>$\\bad{$ & co</b>"
    comparison = compare(rosen, [0, 0], {label: "auglag"}, constraints=DISC)
    assert list(table(comparison)) == [label] and "<b>" not in comparison._repr_html_()
    ax = comparison.plot(Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [text.get_text().replace(r"\$", "$") for text in ax.get_legend().get_texts()] == [label]


def test_a_run_may_have_arguments_of_its_own():
    methods = {
        "short": {"method": "barrier", "options": {"maxiter": 2}},
        "default": {"constraints": LINE},
    }
    results = compare(rosen, [0, 0], methods, constraints=DISC).results
    assert (results["short"].nit, results["default"].success) == (2, True)
    assert results["default"].x.sum() == pytest.approx(1)


def test_one_shot_iterables_serve_every_run_and_objects_are_unchanged():
    once = compare(
        rosen, [0, 0], bounds=zip([0, 0], [0.5, 1], strict=True), constraints=iter([LINE])
    )
    for result in once.results.values():
        np.testing.assert_allclose(result.x, [0.5, 0.5], atol=1e-3)
    x0, bounds, hess, options = np.zeros(2), Bounds(-1, 1), BFGS(), {"maxiter": 9}
    disc = NonlinearConstraint(DISC.fun, -np.inf, 1, hess=BFGS())  # older SciPys share the default
    compare(rosen, x0, bounds=bounds, hess=hess, constraints=disc, options=options)
    assert bounds.lb.shape == (1,) and hess.B is disc.hess.B is None
    assert not x0.any() and options == {"maxiter": 9}


def test_a_callback_is_called_as_each_solver_would():
    seen = []
    comparison = compare(
        rosen,
        [0, 0],
        ["auglag", "trust-constr"],
        constraints=DISC,
        callback=lambda intermediate_result: seen.append(intermediate_result.fun),
    )
    assert len(seen) == sum(result.nit for result in comparison.results.values())


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({"method": "auglag"}, TypeError, "`methods`"),
        ({"methods": []}, ValueError, "`methods`"),
        ({"methods": ["auglag", scipy_penalty.auglag]}, ValueError, "twice"),
        ({"constraint": DISC}, TypeError, "constraint"),
        ({"constraints": [np.sum]}, TypeError, r"constraints\[0\]"),
        ({"x0": [np.nan, 0]}, ValueError, "`x0`"),
    ],
)
def test_input_that_no_solver_could_use_raises(arguments, kind, words):
    with pytest.raises(kind, match=words):
        compare(**{"fun": rosen, "x0": [0, 0]} | arguments)


def test_the_convergence_plot_ends_at_each_solvers_count(usual):
    ax = Figure().subplots()
    assert usual.plot(ax) is ax and ax.get_yscale() == "log"
    for line, (name, result) in zip(ax.get_lines(), usual.results.items(), strict=True):
        counts, errors = line.get_data()
        assert line.get_label() == name and counts[-1] == result.nfev and len(counts) > 5
        assert (np.diff(counts) >= 0).all() and errors[0] == pytest.approx(1) and errors[-1] < 1e-4


def test_the_paths_run_from_the_start_to_each_answer(usual):
    ax = Figure().subplots()
    assert usual.plot_paths(ax=ax) is ax
    for line, result in zip(ax.get_lines()[:-1], usual.results.values(), strict=True):
        np.testing.assert_equal(line.get_xydata()[[0, -1]], [[-0.5, 0.5], result.x])
    region = ax.collections[0].get_paths()[0]
    assert region.contains_point((0.6, 0.6)) and not region.contains_point((0.9, 0.7))


def test_plots_call_nothing_outside_the_bounds():
    def root(x):
        assert x.min() >= 0
        return np.sqrt(x + 1).sum()

    comparison = compare(root, [0.8, 0.5], ["auglag"], bounds=Bounds(0, 9), constraints=LINE)
    for ax in comparison.plot(), comparison.plot_paths():
        assert ax.get_legend() is not None
        pyplot.close(ax.figure)


def test_paths_need_two_variables():
    with pytest.raises(ValueError, match="2 variables"):
        compare(rosen, [1, 1, 1], ["auglag"]).plot_paths()


def test_a_plot_without_matplotlib_says_what_to_install(usual, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        usual.plot()


def drawn(comparison):
    axes = comparison.plot(Figure().subplots()), comparison.plot_paths(Figure().subplots())
    lines = [line.get_xydata() for ax in axes for line in ax.get_lines()]
    return lines + [path.vertices for each in axes[1].collections for path in each.get_paths()]


@pytest.mark.parametrize("held", [None, threading.Lock()], ids=["pickles", "does not pickle"])
def test_a_pickle_keeps_the_table_and_the_plots(held):
    calls = []

    def fun(x):
        calls.append(held)
        return x @ x

    comparison = compare(fun, [2, 1], ["auglag", "SLSQP", "no such"], constraints=LINE)
    before = len(calls)
    copy = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(comparison))))
    assert (len(calls) == before) == (held is None)
    assert (str(copy), copy.best) == (str(comparison), comparison.best)
    np.testing.assert_equal(drawn(copy), drawn(comparison))


def test_a_pickle_is_read_without_the_module_of_its_functions(monkeypatch):
    stored = pickle.dumps(compare(sum_of_squares, [2, 1], ["auglag"], constraints=LINE))
    monkeypatch.delattr(sys.modules[__name__], "sum_of_squares")
    assert pickle.loads(stored).best == "auglag"


def sum_of_squares(x):
    return x @ x


def test_ctrl_c_carries_the_finished_runs():
    def interrupt(x):
        raise KeyboardInterrupt

    runs = {"first": "SLSQP", "second": {"callback": interrupt}, "third": "barrier"}
    with pytest.raises(KeyboardInterrupt) as caught:
        compare(rosen, [0, 0], runs, constraints=LINE)
    (note,) = caught.value.__notes__
    assert "`.result`" in note and "first" in note
    assert list(table(caught.value.result)) == ["first"]
    assert caught.value.result.unfinished.message.startswith("Interrupted")
