"""Block problems, solved directly and by decomposition."""

import math
import pickle
from collections import Counter

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

from benchmarks.problems.decomposition import (
    DISPATCH_OPTIMUM,
    LITERATURE,
    ZONE_OPTIMA,
    ad_hoc,
    dispatch,
    plants,
    rosen_suzuki,
    two_squares,
    zones,
)
from scipy_penalty import Block, BlockSum, minimize
from tests.blocks.examples import LINE, ROUTES, equal, positive, square

METHODS = ["hyperbolic", "auglag", "barrier", "decomposition"]


def summed(*functions, width=1, **keywords):
    return BlockSum(
        Block(fun, range(k * width, (k + 1) * width), **keywords) for k, fun in enumerate(functions)
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("problem", "x", "value"), LITERATURE)
def test_the_literature_problems_reach_their_optima(method, problem, x, value):
    result = minimize(**problem(), method=method)
    assert (result.success, result.method) == (True, method)
    assert result.fun == pytest.approx(value, rel=1e-6)
    assert result.x == pytest.approx(x, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("method", ROUTES)
def test_the_chilean_dispatch(method):
    result = minimize(**dispatch(), method=method)
    assert result.success
    assert result.fun == pytest.approx(DISPATCH_OPTIMUM, rel=1e-6)
    assert result.maxcv < 1e-6
    assert result.get("nsweep", 0) < 200  # a wrong active set makes it over a thousand


@pytest.mark.parametrize(
    ("method", "size"),
    [("auto", (2, 4)), ("auto", (8, 10)), ("decomposition", (2, 4)), ("decomposition", (4, 4))],
)
def test_the_zones(method, size):
    result = minimize(**zones(*size), method=method)
    assert result.success
    assert result.fun == pytest.approx(ZONE_OPTIMA[size], rel=1e-6)


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("seed", range(6))
def test_random_convex_problems_agree_with_slsqp(method, seed):
    """The blocks are uneven and interleaved, and each gives its derivatives in another way."""
    rng = np.random.default_rng(seed)
    groups = np.split(rng.permutation(10), [1, 3, 6])
    centre, mixing, normal = rng.normal(size=10), rng.normal(size=(3, 10)), rng.normal(size=10)

    def block(indices, form):
        def fun(z):
            return np.cosh(z - 2 * centre[indices]).sum()

        def jac(z):
            return np.sinh(z - 2 * centre[indices])

        own = [positive(lambda z: 2 - z @ z), LinearConstraint(np.ones(indices.size), -0.5, 1)]
        if form is True:
            return Block(lambda z: (fun(z), jac(z)), indices, True, own)
        return Block(fun, indices, jac if form == "given" else form, own)

    total = BlockSum(map(block, groups, [None, "given", True, "3-point"]))
    coupling = [LinearConstraint(normal, 0.1, 0.1), positive(lambda x: 1 - square(mixing @ x))]
    result = minimize(
        total, np.zeros(10), method=method, bounds=Bounds(-1, 1), constraints=coupling
    )
    flat = [
        positive(lambda x, g=g: [2 - square(x[g]), x[g].sum() + 0.5, 1 - x[g].sum()])
        for g in groups
    ]
    reference = scipy.optimize.minimize(
        total,
        np.zeros(10),
        method="SLSQP",
        bounds=Bounds(-1, 1),
        constraints=coupling + flat,
        tol=1e-10,
    )
    assert result.success
    assert result.fun == pytest.approx(reference.fun, rel=1e-6)
    assert result.x == pytest.approx(reference.x, abs=1e-3)


AWKWARD = {
    "no coupling": (summed(rosen, rosen, width=2), [-1.2, 1, 0, 0], (), [1, 1, 1, 1]),
    "one block": (summed(square, width=2), [3, 4], equal(lambda x: x[0] * x[1] - 1), [1, 1]),
    "inactive coupling": (summed(square, square), [3, 4], positive(lambda x: 9 - x.sum()), [0, 0]),
    "concave block": (
        summed(lambda z: -z @ z, lambda z: 3 * z @ z), [3, 4],
        equal(lambda x: x[0] - x[1] - 1), [1.5, 0.5],
    ),
    "large offset": (summed(lambda z: 1e6 + z @ z, square), [3, 4], LINE, [0.4, 0.2]),
    "large units": (summed(*2 * [lambda z: 1e8 * z @ z]), [3, 4], LINE, [0.4, 0.2]),
    "far solution": (
        summed(*2 * [lambda z: 1e-8 * z @ z]), [0, 0],
        equal(lambda x: 2 * x[0] + x[1] - 1e4), [4e3, 2e3],
    ),
    "single precision": (summed(*2 * [lambda z: np.float32(z @ z)]), [3, 4], LINE, [0.4, 0.2]),
    "rounded values": (summed(*2 * [lambda z: round(z @ z, 7)]), [3, 4], LINE, [0.4, 0.2]),
    "complex step": (
        summed(square, square, jac="cs"), [3, 4],
        NonlinearConstraint(np.prod, 1, 1, jac="cs"), [1, 1],
    ),
    "dependence unseen at the start": (
        summed(lambda z: (z[0] - 1) ** 2, lambda z: (z[0] - 5) ** 2), [0, 0],
        positive(lambda x: 1 - x[0] - max(x[1] - 2, 0) ** 2), [0, 3],
    ),
}  # fmt: skip


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_problems(method, name):
    total, x0, constraints, solution = AWKWARD[name]
    result = minimize(total, x0, method=method, constraints=constraints)
    assert result.success
    assert result.x == pytest.approx(solution, rel=1e-3, abs=1e-3)


def test_a_restart_does_not_inherit_a_spoilt_curvature():
    constraints = [equal(lambda x: x[0] * x[3] - 0.5), positive(lambda x: 4 - x @ x)]
    assert minimize(
        summed(rosen, rosen, rosen, width=3), np.zeros(9), constraints=constraints
    ).success


def test_a_far_start_does_not_fix_the_scale_of_the_whole_solve():
    total = summed(rosen, rosen, rosen, width=3, jac=rosen_der)
    constraints = [equal(lambda x: x[0] * x[3] - 0.5), positive(lambda x: 4 - x @ x)]
    result = minimize(total, np.full(9, 5.0), method="decomposition", constraints=constraints)
    assert result.success
    assert result.fun == pytest.approx(0.679488, rel=1e-5)


@pytest.mark.parametrize("method", ROUTES)
def test_a_flat_objective_needs_only_a_feasible_point(method):
    total = summed(lambda z: 0, lambda z: 0)
    result = minimize(total, [3, 4], method=method, constraints=equal(lambda x: x @ x - 1))
    assert result.success
    assert square(result.x) == pytest.approx(1)


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize("bounds", [[(0.25, 0.25), (None, None)], [(None, None), (0.5, 0.5)]])
def test_a_block_may_be_fixed(method, bounds):
    result = minimize(
        summed(square, square), [3, 4], method=method, bounds=bounds, constraints=LINE
    )
    assert result.success
    assert result.x == pytest.approx([0.25, 0.5])


@pytest.mark.parametrize("method", ROUTES)
def test_the_multipliers_list_the_coupling_then_the_blocks_then_the_bounds(method):
    blocks = [Block(square, [0]), Block(square, [1], constraints=positive(lambda z: z[0] - 0.6))]
    result = minimize(
        BlockSum(blocks), [3, 4], method=method, bounds=Bounds(0, 9), constraints=LINE
    )
    assert np.concatenate(result.v) == pytest.approx([-0.2, -1.0, 0, 0], abs=1e-5)
    assert result.multipliers == pytest.approx([0.2, 1.0], abs=1e-5)
    assert pickle.loads(pickle.dumps(result)).keys() == result.keys()


@pytest.mark.parametrize("method", METHODS)
def test_nothing_is_called_outside_the_bounds_or_a_kept_constraint(method):
    own, whole = [], []
    disc = NonlinearConstraint(square, -np.inf, 1, keep_feasible=True)
    total = summed(*2 * [lambda z: own.append(z) or square(z - [2, -1])], width=2, constraints=disc)
    coupling = equal(lambda x: whole.append(x) or x[0] * x[2] - 0.5)
    result = minimize(
        total, [0.5, 0.5, 0.5, 0.5], method=method, bounds=Bounds(0, 2), constraints=coupling
    )
    assert result.success
    assert max(map(square, own)) <= 1
    assert min(np.min(own), np.min(whole)) >= 0


def test_a_direct_solve_keeps_a_coupling_constraint_feasible():
    seen = []
    total = summed(lambda z: seen.append(z[0]) or (z[0] - 2) ** 2, square)
    wall = LinearConstraint([1, 0], ub=1, keep_feasible=True)
    result = minimize(total, [0, 1], constraints=wall)
    assert result.x == pytest.approx([1, 0], abs=1e-5)
    assert max(seen) <= 1


def counted(problem):
    """Return the problem with blocks that count their calls, and the counts."""
    calls = Counter()

    def counting(number, block):
        return Block(lambda z: calls.update([number]) or block.fun(z), block.indices)

    total = BlockSum(counting(*pair) for pair in enumerate(problem["fun"].blocks))
    return problem | {"fun": total}, calls


@pytest.mark.parametrize("method", ROUTES)
def test_the_calls_of_a_block_hardly_grow_with_the_number_of_blocks(method):
    most = []
    for count in 3, 12:
        problem, calls = counted(plants(count))
        result = minimize(**problem, method=method)
        assert result.success
        assert result.nfev == max(calls.values())
        most.append(result.nfev)
    assert most[1] < 2 * most[0]


def test_structure_saves_most_evaluations():
    problem = plants(16)
    as_blocks = minimize(**problem)
    as_one = minimize(**problem | {"fun": lambda x: problem["fun"](x)})
    assert as_blocks.fun == pytest.approx(as_one.fun)
    assert 10 * as_blocks.nfev < as_one.nfev
    assert as_blocks.nit < as_one.nit


def test_a_gradient_that_comes_with_the_value_costs_no_second_call():
    points = []
    total = summed(
        lambda z: points.append(z[0]) or (z @ z, 2 * z), lambda z: (z @ z, 2 * z), jac=True
    )
    assert minimize(total, [3, 4], constraints=LINE).success
    assert len(points) == len(set(points))


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize(
    ("total", "constraints", "status", "words"),
    [
        (summed(square, square), positive(lambda x: [1 - sum(x), sum(x) - 2]), 4, "constraints[0]"),
        (summed(square, square, constraints=positive(lambda z: -1 - z @ z)), LINE, 4, "of blocks["),
        (summed(np.sum, square), positive(lambda x: x[1] - x[0]), 10, "x[0] ran to"),
        (summed(square, lambda z: np.nan), LINE, 13, "NaN"),
    ],
)  # fmt: skip
def test_failures_say_what_went_wrong(method, total, constraints, status, words):
    result = minimize(total, [3, 4], method=method, constraints=constraints)
    assert (result.success, result.status) == (False, status)
    assert words in result.message


def root(t):
    return math.sqrt(t) if t >= 0 else np.nan


def root_slope(t):
    return 0.5 / math.sqrt(t)  # which raises where `root` is NaN


@pytest.mark.parametrize("method", ROUTES)
def test_no_jac_is_called_at_an_undefined_start(method):
    total = BlockSum([Block(lambda z: root(*z), [0], lambda z: root_slope(*z)), Block(square, [1])])
    result = minimize(total, [-1, 0], method=method, constraints=LINE)
    assert result.status == 13 and "`fun` is NaN" in result.message


@pytest.mark.parametrize("method", ROUTES)
def test_no_jac_is_called_where_a_block_s_constraint_is_undefined(method):
    above = positive(lambda z: root(*z) - 0.1) | {"jac": lambda z: root_slope(*z)}
    total = BlockSum([Block(lambda z: (z @ z, 2 * z), [0], True, above), Block(square, [1])])
    result = minimize(total, [1, 0], method=method)
    assert result.success
    assert result.x == pytest.approx([0.01, 0], abs=1e-5)
    assert minimize(total, [-1, 0], method=method).status == 13


@pytest.mark.parametrize("method", ROUTES)
def test_no_jac_is_called_where_a_probe_finds_the_coupling_undefined(method):
    below = positive(lambda x: root(1.05 - x[0]) - x[1])
    below["jac"] = lambda x: [-root_slope(1.05 - x[0]), -1]
    result = minimize(summed(square, square), [1, 0], method=method, constraints=below)
    assert result.success
    assert result.x == pytest.approx([0, 0], abs=1e-5)


def test_too_small_a_penalty_is_raised_after_a_runaway():
    result = minimize(**ad_hoc(), method="decomposition", options={"initial_penalty": 0.5})
    assert result.success
    assert result.x == pytest.approx([1, -1])


@pytest.mark.parametrize(
    ("options", "status"), [({"maxiter": 1}, 9), ({"maxfev": 10}, 11), ({"maxtime": 0}, 12)]
)
def test_decomposition_keeps_to_its_budgets(options, status):
    result = minimize(**rosen_suzuki(), method="decomposition", options=options)
    assert result.status == status
    assert result.nit <= 1
    assert result.fun == rosen_suzuki()["fun"](result.x)


def test_the_callback_follows_each_major_iteration_and_can_stop():
    seen = []
    result = minimize(**two_squares(), method="decomposition", callback=seen.append)
    assert len(seen) == result.nit <= result.nsweep
    assert np.array_equal(seen[-1], result.x)
    stopped = minimize(**two_squares(), method="decomposition", callback=lambda x: next(iter(())))
    assert (stopped.status, stopped.nit) == (99, 1)


def test_a_warm_start_saves_sweeps():
    cold = minimize(**rosen_suzuki(), method="decomposition")
    warm = minimize(
        **rosen_suzuki() | {"x0": cold.x}, method="decomposition", options={"warm_start": cold}
    )
    assert warm.success
    assert warm.nsweep <= cold.nsweep / 3


@pytest.mark.parametrize("method", ROUTES)
def test_a_wrong_gradient_of_a_block_can_be_found(method):
    total = BlockSum([Block(square, [0], lambda z: 2 * z), Block(square, [1], lambda z: 3 * z)])
    with pytest.raises(ValueError, match=r"\[1\].*check_derivatives"):
        minimize(total, [3, 4], method=method, options={"check_derivatives": True})


@pytest.mark.parametrize(("decades", "origin"), [(3, 0), (6, 0), (2, 300)])
@pytest.mark.parametrize("seed", range(3))
def test_decomposition_in_raw_units(seed, decades, origin):
    """Each block is a tilted bowl in a disc, planted so that all the limits are active."""
    rng = np.random.default_rng(seed)
    units, best, tie = 10 ** rng.uniform(-decades, decades, 6), *rng.normal(size=(2, 6))

    def block(i):
        def plain(x):
            return x / units[i] - origin

        disc = {"type": "ineq", "fun": lambda x: best[i] @ best[i] - plain(x) @ plain(x)}
        return Block(
            lambda x: (plain(x) / 2 + tie[i] - 3 * best[i]) @ plain(x), i, constraints=disc
        )

    row = {"type": "eq", "fun": lambda x: tie @ (x / units - origin - best)}
    total = BlockSum(block([k, k + 1]) for k in (0, 2, 4))
    result = minimize(total, origin * units, method="decomposition", constraints=row)
    assert result.success and result.x / units - origin == pytest.approx(best, abs=1e-3)
