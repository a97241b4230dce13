"""The arguments of `minimize` that describe the objective and the start."""

import inspect

import numpy as np
import pytest
import scipy.optimize
from scipy import sparse
from scipy.optimize import BFGS, SR1, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

from scipy_penalty import minimize
from tests.interface.examples import (
    DISC,
    LINE,
    ON_DISC,
    ON_LINE,
    TARGET,
    Spy,
    assert_solved,
    at_least_zero,
    distance,
    distance_gradient,
    each_method,
    nearest,
    room_in_disc,
)


def test_the_parameters_are_scipys():
    def parameters(function):
        return [(p.name, p.default) for p in inspect.signature(function).parameters.values()]

    assert parameters(minimize) == parameters(scipy.optimize.minimize)


@each_method
def test_all_twelve_work_by_position(method):
    seen = []
    result = minimize(
        lambda x, a: a * distance(x), [0, 0], (2,), method, lambda x, a: a * distance_gradient(x),
        lambda x, a: 2 * a * np.eye(2), None, [(-5, 5)] * 2, LINE, 1e-8, seen.append,
        {"maxiter": 50},
    )  # fmt: skip
    assert_solved(result, ON_LINE)
    assert result.nhev > 0 and len(seen) == result.nit


@each_method
@pytest.mark.parametrize("x0", [3, 3.0, [3], (3,), np.array([3]), np.float32([3]), np.array(3.0)])
def test_forms_of_x0(method, x0):
    fun = Spy(lambda x: (x[0] - 1) ** 2)
    result = minimize(fun, x0, method=method)
    assert_solved(result, [1])
    assert result.x.shape == (1,) and result.x.dtype == fun.points.dtype == np.float64


def test_complex_x0_is_refused_unless_it_is_real():
    with pytest.raises(ValueError, match="`x0` is complex"):
        nearest("auglag", x0=np.array([1j, 0]))
    assert_solved(nearest("auglag", x0=np.array([1 + 0j, 0])), TARGET)


@each_method
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_x0_that_is_not_finite_fails_without_a_call(method, bad):
    fun = Spy(distance)
    result = nearest(method, fun=fun, x0=[0, bad], constraints=LINE)
    assert result.success is False and "x0[1]" in result.message and not fun.calls


@each_method
@pytest.mark.parametrize("args", [([1.0, 2.0],), [1.0, 2.0], TARGET])
@pytest.mark.parametrize("second", ["hess", "hessp"])
def test_args_reach_the_objective_and_its_derivatives_only(method, args, second):
    curvature = {"hess": lambda x, t: 2 * np.eye(len(t)), "hessp": lambda x, p, t: 2 * p}
    result = minimize(
        lambda x, t: np.sum((x - t) ** 2), [0, 0], args, method, lambda x, t: 2 * (x - t),
        constraints=LINE, callback=lambda x: None, **{second: curvature[second]},
    )  # fmt: skip
    assert_solved(result, ON_LINE)
    assert result.nhev > 0


@each_method
def test_method_names_ignore_case(method):
    assert nearest(method.upper(), constraints=LINE).method == method


def test_no_method_means_ours_only_with_constraints():
    assert nearest(None, constraints=LINE).method in ("hyperbolic", "auglag", "barrier")
    for bounds in None, [(0, 0.5)] * 2:
        ours = nearest(None, bounds=bounds)
        theirs = scipy.optimize.minimize(distance, [0.3, 0.2], bounds=bounds)
        assert ours.keys() == theirs.keys() and ours.x.tolist() == theirs.x.tolist()


@pytest.mark.parametrize("name", ["SLSQP", "cobyla"])
def test_scipys_names_go_to_scipy(name):
    ours = nearest(name, constraints=iter([DISC]))
    theirs = scipy.optimize.minimize(distance, [0.3, 0.2], method=name, constraints=DISC)
    assert ours.keys() == theirs.keys() and ours.x.tolist() == theirs.x.tolist()


def test_a_custom_callable_gets_what_scipy_would_give_it():
    def custom(fun, x0, constraints, knob, **_):
        return constraints, knob

    constraints, knob = nearest(custom, constraints=LINE, options={"knob": 3})
    assert constraints is LINE and knob == 3


@each_method
@pytest.mark.parametrize("shape", [lambda f: [f], np.array, lambda f: np.array([[f]])])
def test_fun_may_return_anything_of_size_one(method, shape):
    result = nearest(method, fun=lambda x: shape(distance(x)), constraints=LINE)
    assert_solved(result, ON_LINE)
    assert type(result.fun) is np.float64


@each_method
def test_functions_may_overwrite_x(method):
    def spoiling(function):
        def spoil(x, *args):
            value = function(x.copy(), *args)
            x[:] = np.nan
            return value

        return spoil

    disc = {"type": "ineq", "fun": spoiling(room_in_disc), "jac": spoiling(lambda x: -2 * x)}
    result = nearest(
        method, fun=spoiling(distance), jac=spoiling(distance_gradient), constraints=disc,
        hess=spoiling(lambda x: 2 * np.eye(2)), callback=spoiling(lambda x: None),
    )  # fmt: skip
    assert_solved(result, ON_DISC)


@each_method
def test_functions_may_return_one_buffer_again_and_again(method):
    gradient, row = np.empty(2), np.empty(1)
    disc = {"type": "ineq", "fun": lambda x: np.subtract(1, x @ x, out=row)}
    jac = lambda x: np.multiply(2, x - TARGET, out=gradient)  # noqa: E731
    assert_solved(nearest(method, jac=jac, constraints=disc), ON_DISC)


@each_method
def test_nan_at_the_start_fails(method):
    result = nearest(method, fun=lambda x: np.nan, constraints=LINE)
    assert result.success is False and "`fun` is NaN" in result.message
    assert result.method == method


@each_method
@pytest.mark.parametrize("undefined", [np.nan, np.inf, -np.inf])
def test_the_search_backs_away_from_undefined_values(method, undefined):
    fun = Spy(lambda x: x[0] - np.log(x[0]) if x[0] > 0 else undefined)
    assert_solved(minimize(fun, [30.0], method=method), [1])
    assert fun.points.min() <= 0


@each_method
@pytest.mark.parametrize("kind", [StopIteration, ValueError, TypeError, KeyboardInterrupt])
@pytest.mark.parametrize("where", ["fun", "jac", "row"])
def test_exceptions_propagate_from_any_call(method, kind, where):
    def run(failing_call):
        def spied(x):
            if len(spy.calls) == failing_call:
                raise kind("mine")
            return functions[where](x)

        spy = Spy(spied)
        given = functions | {where: spy}
        constraint = at_least_zero(given["row"])
        nearest(method, fun=given["fun"], jac=given["jac"] if where == "jac" else None,
                constraints=constraint)  # fmt: skip

    functions = {"fun": distance, "jac": distance_gradient, "row": room_in_disc}
    for failing_call in 1, 2, 3:
        with pytest.raises(kind) as caught:
            run(failing_call)
        assert caught.value.args == ("mine",)


@each_method
def test_user_code_keeps_the_callers_floating_point_settings(method):
    seen = set()

    def note(x):
        seen.add(np.geterr()["divide"])
        return distance(x)

    with np.errstate(all="raise"):
        assert_solved(nearest(method, fun=note, callback=note, constraints=DISC), ON_DISC)
    assert seen == {"raise"}


@each_method
@pytest.mark.parametrize("jac", [None, "3-point", rosen_der])
def test_no_function_is_called_twice_in_a_row_at_one_point(method, jac):
    spies = [Spy(rosen), Spy(room_in_disc)]
    disc = at_least_zero(spies[1])
    result = minimize(spies[0], [-1, 1], method=method, jac=jac, constraints=disc)
    assert result.success and result.nfev == len(spies[0].calls)
    assert result.constr_nfev == [len(spies[1].calls)]
    for spy in spies:
        assert np.diff(spy.points, axis=0).any(axis=1).all()


@each_method
@pytest.mark.parametrize("shape", [list, np.atleast_2d, lambda g: g[:, None]])
def test_shapes_of_the_gradient(method, shape):
    result = nearest(method, jac=lambda x: shape(distance_gradient(x)), constraints=LINE)
    assert_solved(result, ON_LINE)
    assert result.jac.shape == (2,)


@each_method
def test_integer_gradient(method):
    result = nearest(
        method, fun=lambda x: -x[0] - 2 * x[1], jac=lambda x: [-1, -2], constraints=DISC
    )
    assert_solved(result, ON_DISC)


@each_method
def test_jac_true_calls_fun_once_a_point(method):
    both = Spy(lambda x: (distance(x), distance_gradient(x)))
    result = nearest(method, fun=both, jac=True, constraints=DISC)
    assert_solved(result, ON_DISC)
    assert np.diff(both.points, axis=0).any(axis=1).all()
    assert result.nfev == nearest(method, jac=distance_gradient, constraints=DISC).nfev


@each_method
@pytest.mark.parametrize("jac", [False, 1, "2-point", "unheard of"])
@pytest.mark.filterwarnings("ignore:`jac` is")
def test_other_values_of_jac_mean_forward_differences(method, jac):
    result, plain = nearest(method, jac=jac, constraints=DISC), nearest(method, constraints=DISC)
    assert result.x.tolist() == plain.x.tolist() and result.nfev == plain.nfev


@each_method
@pytest.mark.parametrize("scheme", ["3-point", "cs"])
def test_the_scheme_applies_to_constraints_too(method, scheme):
    fun, row = Spy(distance), Spy(room_in_disc)
    result = nearest(method, fun=fun, jac=scheme, constraints=at_least_zero(row))
    assert_solved(result, ON_DISC)
    for spy in fun, row:
        if scheme == "cs":
            assert spy.points.imag.any()
        else:
            np.testing.assert_allclose(spy.points[1:5].mean(axis=0), spy.points[0], atol=1e-12)


@each_method
@pytest.mark.parametrize(
    "form", [np.ndarray.tolist, np.asarray, sparse.coo_matrix, sparse.dia_array, aslinearoperator]
)
def test_forms_of_the_hessian(method, form):
    def run(hess):
        return minimize(rosen, [0.5, 0], method=method, jac=rosen_der, hess=hess, constraints=DISC)

    result = run(lambda x: form(rosen_hess(x)))
    assert_solved(result, run(rosen_hess).x, atol=1e-12)
    assert result.nhev > 0


@each_method
@pytest.mark.parametrize("hess", ["2-point", "3-point", "cs", BFGS(), SR1()])
def test_requests_for_an_estimated_hessian(method, hess):
    assert_solved(nearest(method, jac=distance_gradient, hess=hess, constraints=DISC), ON_DISC)
    assert getattr(hess, "B", None) is None  # a strategy is not updated in place


@each_method
def test_hessian_with_a_differenced_gradient(method):
    result = nearest(method, hess=lambda x: 2 * np.eye(2), constraints=DISC)
    assert_solved(result, ON_DISC)
    assert result.nhev > 0


@each_method
def test_hessp_is_used_only_without_hess(method):
    hessp = Spy(rosen_hess_prod)
    problem = {"fun": rosen, "x0": [0.5, 0], "method": method, "jac": rosen_der, "hessp": hessp}
    assert_solved(minimize(**problem, hess=rosen_hess), [1, 1], atol=1e-4)
    assert not hessp.calls
    assert_solved(minimize(**problem), [1, 1], atol=1e-4)
    assert hessp.calls


@each_method
def test_tol_fills_in_an_unset_option(method):
    def steps(**arguments):
        return minimize(rosen, [-1.2, 1], method=method, jac=rosen_der, **arguments).nit

    assert steps(tol=1e-2) < steps(tol=1e-10)
    assert steps(tol=1e-2, options={"ftol": 1e-10}) == steps(tol=1e-10)
    assert steps(tol=1e-10, options={"gtol": 1e-2}) == steps(tol=1e-2)
