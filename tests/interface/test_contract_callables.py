"""The method callables, under SciPy's `minimize` and its global optimisers."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint

import scipy_penalty
from tests.interface.examples import (
    DISC,
    LINE,
    ON_DISC,
    Spy,
    assert_solved,
    distance,
    distance_gradient,
    nearest,
)

each_callable = pytest.mark.parametrize(
    "solver",
    [scipy_penalty.hyperbolic, scipy_penalty.auglag, scipy_penalty.barrier],
    ids=lambda m: m.name,
)
BOX = [(-2.0, 2.0)] * 2
ABOVE = {"type": "ineq", "fun": lambda x: x[1] - 0.5}
DEEPER_WELL = [np.roots([4, 0, -4, 0.3]).min(), 0.5]


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + x[1] ** 2


@each_callable
def test_scipys_minimize_gives_the_same_answer(solver):
    def both(x, weight):
        return weight * distance(x), weight * distance_gradient(x)

    seen = []
    given = {"args": 2.0, "jac": True, "bounds": BOX, "constraints": DISC, "tol": 1e-8}
    result = scipy.optimize.minimize(
        both, np.float32([0, 0]), method=solver, callback=seen.append, **given
    )
    direct = scipy_penalty.minimize(both, [0, 0], method=solver.name, **given)
    assert_solved(result, direct.x, atol=0)
    assert (result.method, result.nfev, len(seen)) == (solver.name, direct.nfev, direct.nit)


@each_callable
def test_options_arrive_as_keywords(solver):
    def run(**options):
        return scipy.optimize.minimize(wells, [2, 2], method=solver, options=options)

    assert run(maxiter=2).nit == 2
    assert run(method="barrier").method == "barrier"


@each_callable
def test_callables_pickle_and_suit_our_own_minimize(solver):
    assert nearest(pickle.loads(pickle.dumps(solver)), constraints=LINE).method == solver.name


@each_callable
def test_basinhopping(solver):
    fun = Spy(wells)
    local = {"method": solver, "constraints": ABOVE, "bounds": BOX}
    result = scipy.optimize.basinhopping(fun, [1, 1], 8, stepsize=2, minimizer_kwargs=local, seed=0)
    assert_solved(result.lowest_optimization_result, DEEPER_WELL, atol=1e-4)
    assert result.nfev == len(fun.calls)


@each_callable
def test_dual_annealing(solver):
    local = {"method": solver, "bounds": [(-2, 2), (0.5, 2)]}
    result = scipy.optimize.dual_annealing(
        wells, local["bounds"], maxiter=20, minimizer_kwargs=local, seed=0
    )
    np.testing.assert_allclose(result.x, DEEPER_WELL, atol=1e-4)


@each_callable
def test_shgo(solver):
    local = {"method": solver}
    result = scipy.optimize.shgo(wells, BOX, constraints=ABOVE, iters=3, minimizer_kwargs=local)
    assert_solved(result, DEEPER_WELL, atol=1e-4)


@each_callable
@pytest.mark.skipif(
    np.lib.NumpyVersion(scipy.__version__) < "1.17.0", reason="`polish` was only a flag"
)
@pytest.mark.parametrize(
    ("constraints", "answer"),
    [
        (DISC, ON_DISC),
        (LinearConstraint([1, 1], ub=1), [0, 1]),
        (Bounds(-1, 0.5), [0.5, 0.5]),
        ((), [1, 2]),
    ],
)
def test_polish_of_differential_evolution(solver, constraints, answer):
    # The search is too rough to come this close alone, and any violation would undo its success.
    result = scipy.optimize.differential_evolution(
        distance, [(-3, 3)] * 2, constraints=constraints, polish=solver, atol=0.1, popsize=5, seed=0
    )
    assert_solved(result, answer)
