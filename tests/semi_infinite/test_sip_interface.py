"""What a caller gives and gets: shapes, result fields, options and errors."""

import pickle
import time

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, OptimizeWarning

import scipy_penalty
from benchmarks.problems.semi_infinite import INSTANCES
from scipy_penalty import SemiInfiniteConstraint, minimize

ANGLE = np.arctan2(4, 3)  # of the solution (0.6, 0.8), where the multiplier is 8


def reach(x, t):
    return x[0] * np.cos(t[0]) + x[1] * np.sin(t[0])


def disc(**changes):
    return SemiInfiniteConstraint(
        **{"fun": reach, "t_bounds": [(0, 3)], "lb": -np.inf, "ub": 1, "vectorized": True} | changes
    )


def distance(x):
    return (x[0] - 3) ** 2 + (x[1] - 4) ** 2


def project(constraints, **arguments):
    return minimize(distance, [0.0, 0.0], constraints=constraints, **arguments)


@pytest.mark.parametrize("method", [None, "hyperbolic", "auglag", "barrier"])
def test_result_follows_the_order_of_the_constraints(method):
    slack = disc(fun=lambda x, t: x[0] * t[0] * t[1], t_bounds=[(0, 1), (0, 2)], ub=50)
    constraints = [LinearConstraint(np.eye(2), -9, 9), slack, {"type": "ineq", "fun": sum}, disc()]
    result = project(constraints, method=method, bounds=[(-5, 5)] * 2)
    assert result.success
    assert [part.size for part in result.v] == [part.size for part in result.constr]
    assert [part.size for part in result.v] == [2, 0, 1, 1, 2]
    assert_allclose(result.constr[2], 1.4, rtol=1e-5)
    assert_allclose([result.constr[3], result.v[3]], [[1], [8]], rtol=1e-5)
    assert result.multipliers[-1] == pytest.approx(8, rel=1e-5)
    assert result.optimality < 1e-4
    idle, active = result.semi_infinite
    assert (idle.index, idle.violation, idle.points.shape) == (1, 0, (0, 2))
    assert_array_equal(idle.t, [1, 2])
    assert active.index == 3 and active.violation <= 1e-7
    assert_allclose([active.t, active.points[0]], ANGLE, atol=1e-5)
    assert_allclose(active.multipliers, [-8], rtol=1e-5)


def test_two_sides_have_multipliers_of_opposite_signs():
    band = SemiInfiniteConstraint(lambda x, t: x[0] + x[1] * t[0] - t[0] ** 2, [(0, 1)], -0.2, 0.2)
    result = minimize(lambda x: -x[1], [0, 0], constraints=band)
    entry, touch = result.semi_infinite[0], 0.4**0.5
    assert_allclose(result.x, [-0.2, 2 * touch], atol=1e-6)
    assert_allclose(entry.points, [[0], [touch]], atol=1e-5)
    assert_allclose(entry.multipliers, [1 / touch, -1 / touch], rtol=1e-4)


@pytest.mark.parametrize("vectorized", [False, True])
def test_shapes_of_t_and_the_count_of_evaluations(vectorized):
    shapes = []

    def counted(x, t):
        shapes.append(t.shape)
        assert np.all(t[1] == 7)
        return reach(x, t)

    result = project(disc(fun=counted, t_bounds=[(0, 3), (7, 7)], vectorized=vectorized))
    assert {(shape[0], len(shape)) for shape in shapes} == {(2, 1 + vectorized)}
    assert result.constr_nfev == [sum(np.prod(shape) for shape in shapes) // 2]
    assert_allclose(result.semi_infinite[0].points, [[ANGLE, 7]], atol=1e-5)


@pytest.mark.parametrize(
    ("jac", "vectorized"),
    [
        (lambda x, t: [np.cos(t[0]), np.sin(t[0])], False),
        (lambda x, t: np.array([np.cos(t[0]), np.sin(t[0])]), True),
        (lambda x, t: np.c_[np.cos(t[0]), np.sin(t[0])], True),
    ],
)
def test_gradients_either_way_round(jac, vectorized):
    result = project(disc(jac=jac, vectorized=vectorized))
    assert result.success and result.constr_njev[0] > 0
    assert_allclose(result.x, [0.6, 0.8], atol=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [
        {"jac": "3-point"},
        {"jac": "cs"},
        {"jac": lambda x: 2 * (x - [3, 4]), "hess": lambda x: 2 * np.eye(2)},
        {"options": {"workers": map}},
        {"options": {"sparse_jacobian": True}},
        {"tol": 1e-9},
    ],
)
def test_general_arguments(arguments):
    result = project(disc(), **arguments)
    assert result.success
    assert_allclose(result.x, [0.6, 0.8], atol=1e-5)


@pytest.mark.parametrize("vectorized", [False, True])
def test_functions_may_keep_an_axis_and_overwrite_their_arguments(vectorized):
    def careless(x, t):
        value = x[0] * np.cos(t) + x[1] * np.sin(t)
        x[:], t[:] = 9, 9
        return value

    assert_allclose(project(disc(fun=careless, vectorized=vectorized)).x, [0.6, 0.8], atol=1e-6)


def test_no_limits_and_no_freedom():
    assert_allclose(project(disc(ub=np.inf)).x, [3, 4], atol=1e-5)
    assert project(disc(), bounds=[(0.5, 0.5)] * 2).success
    fixed = project(disc(), bounds=[(0.71, 0.71)] * 2)
    assert fixed.status == 4 and fixed.maxcv == pytest.approx(0.71 * 2**0.5 - 1)


def test_through_scipy():
    result = scipy.optimize.minimize(
        distance, [0, 0], method=scipy_penalty.barrier, constraints=[disc()], options={"seed": 1}
    )
    assert_allclose(result.x, [0.6, 0.8], atol=1e-5)


def test_result_pickles_without_our_types():
    assert b"scipy_penalty" not in pickle.dumps(project(disc()))


@pytest.mark.parametrize("search", ["scan", "swarm", "genetic"])
def test_the_seed_decides_every_point_that_is_tried(search):
    def tried(seed):
        points = []
        recorded = disc(fun=lambda x, t: points.append(t.tobytes()) or reach(x, t))
        project(recorded, options={"search": search, "seed": seed})
        return points

    generator = np.random.default_rng(3)
    assert tried(None) == tried(None) != tried(3) == tried(generator) == tried(generator)


@pytest.mark.parametrize("options", [{}, {"variant": "siredal"}])
def test_callback_counts_across_rounds_and_can_stop(options):
    counts, options = [], options | {"maxiter": 12 if options == {} else 3}
    result = project(disc(), options=options, callback=lambda x, state: counts.append(state.nit))
    assert counts == list(range(1, result.nit + 1))
    for last in counts:
        stopped = project(disc(), options=options, callback=lambda x, s, last=last: s.nit == last)
        assert (stopped.status, stopped.nit) == (99, last)


def test_maxiter_holds_across_rounds_and_the_true_violation_is_reported():
    instance = INSTANCES["watson4b"]
    for limit in range(instance.solve().nit - 3):
        result = instance.solve(options={"maxiter": limit})
        assert (result.status, result.nit) == (9, limit)
        assert result.maxcv == pytest.approx(instance.violation(result.x), abs=1e-8)


@pytest.mark.parametrize("options", [{}, {"variant": "siredal"}])
def test_maxfev_holds_across_rounds(options):
    result = INSTANCES["watson4c"].solve(options={"maxfev": 80, **options})
    assert result.status == 11 and 60 <= result.nfev <= 80


def test_maxtime_ends_a_dense_scan_without_success(monkeypatch):
    calls = []
    monkeypatch.setattr(time, "perf_counter", lambda: float(len(calls)))
    slow = disc(fun=lambda x, t: calls.append(0) or reach(x, t), vectorized=False)
    result = project(slow, options={"maxtime": 3000, "scan_points": 100_000})
    assert result.status == 12 and len(calls) < 3200
    assert_allclose(result.x, [0.6, 0.8], atol=1e-5)


def test_warm_start_saves_steps():
    """One problem's count hangs on the rounding of its differences, so this adds up four."""
    cold_steps = warm_steps = 0
    for name in "watson3", "watson4a", "watson4b", "watson5":
        instance = INSTANCES[name]
        cold = instance.solve()
        warm = minimize(
            instance.fun, cold.x, constraints=instance.constraints(), options={"warm_start": cold}
        )
        assert warm.success and warm.nit < cold.nit
        cold_steps, warm_steps = cold_steps + cold.nit, warm_steps + warm.nit
    assert warm_steps < cold_steps / 3


def test_warm_start_must_have_its_constraints_in_the_same_places():
    cold = INSTANCES["watson4b"].solve()
    with pytest.raises(
        ValueError, match=r"`warm_start`.* at \[0\], but this one has them at \[1\]"
    ):
        project([{"type": "ineq", "fun": sum}, disc()], options={"warm_start": cold})


def test_disp_prints_one_table(capsys):
    result = project(disc(), options={"verbose": 2})
    printed = capsys.readouterr().out
    assert printed.count("optimality") == printed.count(result.message) == 1


def test_history_covers_every_round():
    result = INSTANCES["watson4b"].solve(options={"history": True})
    assert [step["nit"] for step in result.history] == list(range(1, result.nit + 1))


def test_check_derivatives_covers_the_constraint():
    right = disc(jac=lambda x, t: np.c_[np.cos(t[0]), np.sin(t[0])])
    assert project(right, options={"check_derivatives": True}).success
    wrong = disc(jac=lambda x, t: np.c_[np.cos(t[0]), -np.sin(t[0])])
    with pytest.raises(ValueError, match=r"constraints\[0\]"):
        project(wrong, options={"check_derivatives": True})
    with pytest.warns(OptimizeWarning, match=r"looks wrong: .* of `constraints\[0\]`"):
        survived = project(wrong)
    assert survived.success and survived.fun == pytest.approx(project(right).fun, rel=1e-5)


def test_an_undefined_objective_is_a_failure_not_an_error():
    for options in {}, {"variant": "siredal"}:
        result = minimize(lambda x: np.nan, [0, 0], constraints=disc(), options=options)
        assert result.status == 13 and "`fun`" in result.message


def test_the_callers_exceptions_and_warnings_get_through():
    with pytest.raises(ZeroDivisionError):
        project(disc(fun=lambda x, t: 1 / float(t[0]), vectorized=False))
    with pytest.raises(FloatingPointError), np.errstate(divide="raise"):
        project(disc(fun=lambda x, t: -1 / t[0]))


def holed(x, t):
    return np.where(abs(t[0] - 2.0101) < 0.002, np.nan, reach(x, t))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"t_bounds": []}, "is empty"),
        ({"t_bounds": (0, 1)}, "pairs"),
        ({"t_bounds": [(0, 1), (2,)]}, "pairs"),
        ({"t_bounds": [(0, 1), (3, 2)]}, r"t\[1\] the range \(3.0, 2.0\)"),
        ({"t_bounds": [(0, np.inf)]}, r"t\[0\] the range \(0.0, inf\)"),
        ({"t_bounds": [(None, 1)]}, r"t\[0\] the range \(nan, 1.0\)"),
        ({"lb": 2}, "No value lies between"),
        ({"lb": [0, 1]}, "must be numbers"),
        ({"fun": 3}, "must be callable"),
        ({"jac": True}, "must be callable"),
        ({"fun": lambda x, t: x[0]}, r"must return shape \(3,\), got shape \(\), at t of shape"),
        ({"fun": lambda x, t: x, "vectorized": False}, r"a number, got shape \(2,\), at t = \[0.6"),
        ({"fun": lambda x, t: None, "vectorized": False}, r"real numbers.*None.*at t = \["),
        ({"fun": lambda x, t: x if t[0] == 3 else 0, "vectorized": False}, r"at t = \[3\]"),
        ({"jac": lambda x, t: t[0], "vectorized": False}, r"`jac`.* shape \(2,\).*at t = \["),
        ({"fun": holed}, r"NaN at t = \[2.0[01]"),
        ({"fun": holed, "vectorized": False}, r"NaN at t = \[2.0[01]"),
        ({"fun": lambda x, t: np.where(t[0] == 3, np.inf, 0)}, r"inf at t = \[3\]"),
    ],
)
def test_a_bad_constraint_is_named(changes, words):
    with pytest.raises((ValueError, TypeError), match=words) as caught:
        project([{"type": "ineq", "fun": sum}, disc(**changes)])
    assert "`constraints[1]`" in str(caught.value)


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("SLSQP", {}, "`method` 'SLSQP' cannot take a SemiInfiniteConstraint"),
        ("decomposition", {}, "'decomposition'"),
        ("barrier", {"variant": "log"}, "`variant` 'log' cannot take a SemiInfiniteConstraint"),
        ("barrier", {"variant": "siredal"}, "leave `method` out"),
        (None, {"penalty": "sum"}, "set `variant`"),
        (None, {"variant": "siredal", "penalty": "l1"}, "`penalty` must be one of"),
        (None, {"search": "grid"}, "`search` must be one of"),
        (None, {"scan_points": 1}, "`scan_points` must be at least 2"),
        (None, {"scan_points": np.inf}, "`scan_points` must be at most"),
        (None, {"seed": -1}, "`seed` must be"),
    ],
)
def test_refusals(method, options, words):
    with pytest.raises(ValueError, match=words):
        project(disc(), method=method, options=options)


def test_a_misspelt_option_gets_a_hint():
    with pytest.warns(OptimizeWarning, match="did you mean 'scan_points'") as caught:
        project(disc(), options={"scanpoints": 100})
    assert caught[0].filename == __file__
