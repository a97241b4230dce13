"""SciPy's options, and the forms of `callback`."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import OptimizeResult, OptimizeWarning, rosen

import scipy_penalty
from scipy_penalty import minimize
from tests.interface.examples import (
    DISC,
    ON_DISC,
    Spy,
    assert_solved,
    distance,
    each_method,
    nearest,
)

SCIPY_DEFAULTS = {
    "SLSQP": {"maxiter": 100, "disp": False, "finite_diff_rel_step": None, "workers": None,
              "ftol": 1e-6, "eps": 1.49e-8, "iprint": 1},
    "trust-constr": {"gtol": 1e-8, "xtol": 1e-8, "barrier_tol": 1e-8, "verbose": 0,
                     "sparse_jacobian": None, "factorization_method": None, "maxiter": 1000,
                     "initial_tr_radius": 1, "initial_constr_penalty": 1,
                     "initial_barrier_parameter": 0.1, "initial_barrier_tolerance": 0.1},
    "COBYLA": {"rhobeg": 1.0, "tol": 1e-6, "catol": 2e-6, "f_target": -np.inf},
    "COBYQA": {"maxfev": 1000, "feasibility_tol": 1e-8, "final_tr_radius": 1e-6, "scale": False},
    "L-BFGS-B": {"maxfun": 15000, "maxcor": 10, "maxls": 20},
}  # fmt: skip


def valley(method, **arguments):
    return minimize(rosen, [-1.2, 1, 0.5], method=method, **arguments)


@each_method
@pytest.mark.parametrize("solver", SCIPY_DEFAULTS)
def test_scipys_options_are_accepted_in_silence(method, solver, capsys):
    assert_solved(nearest(method, constraints=DISC, options=SCIPY_DEFAULTS[solver]), ON_DISC)
    assert capsys.readouterr() == ("", "")


@each_method
@pytest.mark.parametrize(("maxiter", "nit"), [(0, 0), (4, 4), (4.9, 4), (np.int64(1), 1)])
def test_maxiter_counts_steps(method, maxiter, nit):
    result = valley(method, options={"maxiter": maxiter})
    assert (result.nit, result.status, result.success) == (nit, 9, False)
    assert f"maxiter = {nit}" in result.message


@pytest.mark.parametrize("maxiter", [1e3, np.inf, None])
def test_generous_values_of_maxiter(maxiter):
    assert valley("auglag", options={"maxiter": maxiter}).success


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"eps": 1e-6}, [1e-6, 1e-6]),
        ({"eps": [1e-6, 1e-7]}, [1e-6, 1e-7]),
        ({"finite_diff_rel_step": 1e-7}, [4e-7, 8e-7]),
        ({"finite_diff_rel_step": [1e-7, 1e-8]}, [4e-7, 8e-8]),
    ],
)
def test_difference_steps(options, steps):
    fun = Spy(distance)
    assert_solved(nearest("auglag", fun=fun, x0=[4, 8], constraints=DISC, options=options), ON_DISC)
    np.testing.assert_allclose(fun.points[1:3] - fun.points[0], np.diag(steps), rtol=1e-6)


@each_method
def test_workers_change_neither_x_nor_nfev(method):
    batches = []

    def mapper(fun, points):
        batches.append(list(points))
        return map(fun, batches[-1])

    serial = nearest(method, constraints=DISC)
    with ThreadPoolExecutor(2) as pool:
        for workers in 1, mapper, pool, pool.map:
            result = nearest(method, constraints=DISC, options={"workers": workers})
            assert result.x.tolist() == serial.x.tolist() and result.nfev == serial.nfev
    assert len(batches) == serial.njev


def test_a_function_on_workers_may_return_one_buffer_again_and_again():
    buffer = np.empty(1)

    def fun(x):
        buffer[0] = distance(x)
        return buffer

    with ThreadPoolExecutor(1) as pool:
        for workers in map, pool:
            result = nearest("auglag", fun=fun, constraints=DISC, options={"workers": workers})
            assert_solved(result, ON_DISC)


def test_a_function_on_workers_keeps_the_callers_floating_point_settings():
    def fun(x):
        if np.geterr()["divide"] != "raise":
            raise RuntimeError(f"Called under {np.geterr()}.")
        return distance(x)

    with ThreadPoolExecutor(1) as pool, np.errstate(divide="raise"):
        for workers in map, pool, 2:
            result = nearest("auglag", fun=fun, constraints=DISC, options={"workers": workers})
            assert_solved(result, ON_DISC)


def test_a_number_of_workers_gives_the_serial_answer():
    serial, spread = valley("auglag"), valley("auglag", options={"workers": 2})
    assert spread.x.tolist() == serial.x.tolist() and spread.nfev == serial.nfev


@pytest.mark.parametrize(
    "run",
    [
        functools.partial(minimize, method="auglag"),
        functools.partial(scipy.optimize.minimize, method=scipy_penalty.auglag),
    ],
)
def test_an_unknown_option_warns_at_the_callers_line(run):
    with pytest.warns(OptimizeWarning, match="Unknown solver options: max_iter.*'maxiter'") as seen:
        assert run(distance, [0, 0], options={"max_iter": 0}).success
    assert [warning.filename for warning in seen] == [__file__]


@each_method
def test_intermediate_result(method):
    seen = []

    def keyword_only(*, intermediate_result):
        seen.append(intermediate_result)

    for callback in keyword_only, lambda intermediate_result: seen.append(intermediate_result):
        seen.clear()
        result = nearest(method, constraints=DISC, callback=callback)
        assert [state.nit for state in seen] == list(range(1, result.nit + 1))
        for state in seen:
            assert type(state) is OptimizeResult and state.fun == distance(state.x)
            assert state.constr_violation == pytest.approx(max(state.x @ state.x - 1, 0))


@each_method
def test_other_signatures_get_a_copy_of_x(method):
    seen = []
    for callback in (
        seen.append,
        lambda xk: seen.append(xk),
        lambda intermediate_result, k=1: seen.append(intermediate_result),
        lambda *args: seen.append(*args),
        functools.partial(lambda into, x: into.append(x), seen),
    ):
        seen.clear()
        result = nearest(method, constraints=DISC, callback=callback)
        assert len(seen) == result.nit and all(x.shape == (2,) for x in seen)
        assert not any(np.shares_memory(seen[-1], x) for x in [*seen[:-1], result.x])


def test_print_as_a_callback(capsys):
    result = nearest("auglag", constraints=DISC, callback=print)
    assert len(capsys.readouterr().out.splitlines()) == result.nit


@each_method
def test_only_trust_constrs_form_stops_by_returning_true(method):
    stopped = valley(method, callback=lambda x, state: state.nit == 3 and state.fun == rosen(x))
    assert (stopped.nit, stopped.status, stopped.success) == (3, 99, False)
    assert nearest(method, constraints=DISC, callback=lambda x: True).success


@each_method
def test_intermediate_result_stops_by_true_but_not_by_any_value(method):
    assert valley(method, callback=lambda intermediate_result: True).nit == 1
    assert nearest(method, callback=lambda intermediate_result: intermediate_result.x).success


@each_method
def test_stop_iteration(method):
    seen = []

    def callback(x):
        seen.append(x)
        if len(seen) == 5:
            raise StopIteration

    result = valley(method, callback=callback)
    assert (result.nit, result.status, result.success) == (5, 99, False)
    assert result.message == "`callback` raised `StopIteration`."
    assert result.x.tolist() == seen[-1].tolist()


def test_other_exceptions_of_the_callback_propagate():
    with pytest.raises(ZeroDivisionError):
        nearest("auglag", callback=lambda x: 1 / 0)
