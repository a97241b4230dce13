"""Dips that are narrow, slide, fill a curve or sit at an awkward edge."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

from benchmarks.problems.semi_infinite import INSTANCES
from scipy_penalty import SemiInfiniteConstraint, minimize

METHODS = ["auto", "hyperbolic", "barrier"]


def bump(t, centre, width):
    """Return 1 at the centre, and exactly 0 outside a ball whose diameter is `width`."""
    squared = ((t.T - centre) ** 2).sum(axis=-1) / (width / 2) ** 2
    return np.maximum(1 - squared, 0) ** 2


def highest_under(ceiling, box, vectorized=True, **arguments):
    below = SemiInfiniteConstraint(lambda x, t: ceiling(t) - x[0], box, vectorized=vectorized)
    return minimize(lambda x: -x[0], [0.0], constraints=below, **arguments)


@pytest.mark.parametrize(
    ("dimension", "width", "vectorized", "trials"),
    [(1, 0.002, True, 30), (1, 0.002, False, 3), (2, 0.015, True, 30), (2, 0.015, False, 1)],
)
def test_finds_a_dip_of_the_stated_width_anywhere(dimension, width, vectorized, trials):
    for seed, centre in enumerate(np.random.default_rng(5).random((trials, dimension))):

        def ceiling(t, centre=centre):
            return 1 + 0.1 * np.sin(7 * t).sum(axis=0) - 0.6 * bump(t, centre, width)

        result = highest_under(ceiling, [(0, 1)] * dimension, vectorized, options={"seed": seed})
        assert result.success
        assert ceiling(centre) - 1e-4 < result.x[0] <= ceiling(centre) + 1e-7
        assert_allclose(result.semi_infinite[0].points, [centre], atol=width / 10)


def test_more_scan_points_find_a_narrower_dip():
    def ceiling(t):
        return 1 - 0.5 * bump(t, 0.61803, 2e-5)

    assert highest_under(ceiling, [(0, 1)]).x[0] == pytest.approx(1.0)
    finer = highest_under(ceiling, [(0, 1)], options={"scan_points": 200_000})
    assert finer.x[0] == pytest.approx(0.5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dimension", "width"), [(1, 0.002), (2, 0.015)])
@pytest.mark.parametrize("path", [lambda s: s, lambda s: 0.5 + 0.4 * np.sin(3 * s)])
def test_follows_a_narrow_dip_that_slides(method, dimension, width, path):
    def room(x, t):
        return 1 - x[1] - (0.5 + 0.2 * x[0]) * bump(t, path(x[0]), width)

    result = minimize(
        lambda x: (x[0] - 0.8) ** 2 - x[1],
        [0.1, 0.0],
        method=method,
        bounds=[(0.05, 0.95), (None, None)],
        constraints=SemiInfiniteConstraint(room, [(0, 1)] * dimension, vectorized=True),
    )
    assert result.success
    assert_allclose(result.x, [0.7, 0.36], atol=1e-5)
    assert result.nit <= 25  # frozen points would need one round for each width of the way


@pytest.mark.parametrize("is_given", [False, True])
def test_the_gradient_of_a_lopsided_sliding_dip_is_accurate(is_given):
    def shape(x, t):  # its top is 1, at s = 0
        s = ((t[0] - x[0]) / 5e-4).clip(-50, 50)
        value = np.exp(1 + s - np.exp(s))
        return value, value * (np.exp(s) - 1) / 5e-4

    def room(x, t):
        return 1 - x[1] - (0.5 + 0.2 * x[0]) * shape(x, t)[0]

    def jac(x, t):
        value, slope = shape(x, t)
        return [-0.2 * value - (0.5 + 0.2 * x[0]) * slope, -1]

    sliding = SemiInfiniteConstraint(room, [(0, 1)], jac=jac if is_given else None)
    result = minimize(lambda x: (x[0] - 0.8) ** 2 - x[1], [0.1, 0.0], constraints=sliding)
    assert result.success and result.nit <= 25
    assert_allclose(result.x, [0.7, 0.36], atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_whole_circle_of_active_points(method):
    result = highest_under(
        lambda t: 1 + (t[0] ** 2 + t[1] ** 2 - 0.4) ** 2, [(-1, 1)] * 2, method=method
    )
    entry = result.semi_infinite[0]
    assert result.success and result.x[0] == pytest.approx(1, abs=1e-6)
    assert_allclose((entry.points**2).sum(axis=1), 0.4, atol=1e-2)
    assert entry.multipliers.sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_every_point_active(method):
    fit = SemiInfiniteConstraint(lambda x, t: x[0] + x[1] * t[0] - 2 * t[0], [(0, 1)], 1, 1)
    result = minimize(lambda x: x @ x, [0, 0, 3], method=method, constraints=fit)
    assert result.success
    assert_allclose(result.x, [1, 2, 0], atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("width", [0.05, 0.002])
def test_an_unbounded_first_subproblem(method, width):
    seen = []

    def room(x, t):
        seen.append(x[0])
        return 1 - x[0] * bump(t, 0.3137, width)

    only_here = SemiInfiniteConstraint(room, [(0, 1)], vectorized=True)
    result = minimize(lambda x: -x[0], [0.0], method=method, constraints=only_here)
    assert result.success and result.x[0] == pytest.approx(1)
    assert max(seen) < 1e3


def test_a_solution_that_is_far_away():
    result = highest_under(lambda t: 1e6 * (1 + (t[0] - 0.3) ** 2), [(0, 1)])
    assert result.success and result.x[0] == pytest.approx(1e6, rel=1e-9)


def test_an_unbounded_problem_is_called_so():
    above = SemiInfiniteConstraint(lambda x, t: x[0] - t[0], [(0, 1)], vectorized=True)
    result = minimize(lambda x: -x[0], [0.0], constraints=above)
    assert not result.success and "unbounded" in result.message


def test_an_infeasible_problem_names_the_constraint_and_the_t():
    result = highest_under(lambda t: (t[0] - 0.3) ** 2 - 1, [(0, 1)], bounds=[(0, 1)])
    assert result.status == 4
    assert "constraints[0] at t = [0.3" in result.message
    assert result.maxcv == result.semi_infinite[0].violation == pytest.approx(1)


@pytest.mark.parametrize("search", ["scan", "swarm", "genetic"])
@pytest.mark.parametrize("slope", [0.0, 1.0, 30.0, 400.0])
def test_infinite_slopes_at_edges_beyond_which_nothing_is_defined(search, slope):
    def ceiling(t):  # a square root of a negative number warns, and warnings are errors
        return 1 + slope * (t[0] - 0.1) - np.sqrt(t[0] - 0.1) + np.sqrt(0.7 - t[1])

    result = highest_under(ceiling, [(0.1, 1.1), (-0.3, 0.7)], options={"search": search})
    assert result.success
    assert result.x[0] == pytest.approx(1 - 1 / (4 * slope) if slope else 0, abs=1e-7)


@pytest.mark.parametrize("left", [1.0, 0.2, 7.0])
def test_a_kink_in_t(left):
    result = highest_under(lambda t: np.maximum(t[0] - 0.377, left * (0.377 - t[0])), [(0, 1)])
    assert result.success and result.x[0] == pytest.approx(0, abs=1e-7)


def test_a_value_that_is_infinite_on_the_safe_side():
    with np.errstate(divide="ignore"):
        result = highest_under(lambda t: 4 * t[0] + 1 / t[0], [(0, 1)])
    assert result.success and result.x[0] == pytest.approx(4)


@pytest.mark.parametrize(("scale", "offset"), [(1e-8, 0), (1e8, 0), (1, 1e4)])
@pytest.mark.parametrize("length", [1e-6, 1e6])
def test_units_do_not_matter(scale, offset, length):
    watson = INSTANCES["watson4a"]
    [(g, _)] = watson.limits
    scaled = SemiInfiniteConstraint(
        lambda x, t: offset + scale * g(x, t / length), [(0, length)], offset, vectorized=True
    )
    result = minimize(watson.fun, watson.x0, constraints=scaled)
    assert result.success and watson.error(result.fun) < 1e-6


def test_single_precision():
    result = highest_under(lambda t: np.float32(2 + np.cos(5 * t[0])), [(0, 1)])
    assert result.success and result.x[0] == pytest.approx(1, abs=1e-6)


def test_functions_are_called_only_inside_bounds_and_kept_constraints():
    def room(x, t):
        assert x[0] >= 0 and x @ x <= 1
        return 0.5 - x[1] - 0.1 * np.sin(3 * t[0] + x[0])

    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)
    constraints = [SemiInfiniteConstraint(room, [(0, 1)], vectorized=True), disc]
    result = minimize(lambda x: -x.sum(), [0, 0], bounds=[(0, 2)] * 2, constraints=constraints)
    assert result.success
    assert_allclose(result.x, [0.84**0.5, 0.4], atol=1e-6)


def test_backs_away_from_an_x_where_the_function_is_undefined():
    def room(x, t):
        return np.log(x[0]) + 3 + (t[0] - 0.4) ** 2 if x[0] > 0 else np.nan

    result = minimize(lambda x: x[0], [2.0], constraints=SemiInfiniteConstraint(room, [(0, 1)]))
    assert result.success and result.x[0] == pytest.approx(np.exp(-3))


def test_many_variables_with_a_sparse_jacobian():
    def room(x, t):
        return 1 - x[0] * np.cos(t[0]) - x[1] * np.sin(t[0])

    disc = SemiInfiniteConstraint(room, [(0, 3)], vectorized=True)
    target = np.r_[3.0, 4.0, np.ones(198)]
    result = minimize(
        lambda x: (x - target) @ (x - target),
        np.zeros(200),
        jac=lambda x: 2 * (x - target),
        constraints=disc,
    )
    assert result.success and result.nit < 60
    assert_allclose(result.x[:3], [0.6, 0.8, 1], atol=1e-5)
