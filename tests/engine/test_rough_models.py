"""Noise, rounding, offsets, raw units and failure codes: solved, and never misreported."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize as scipy_minimize
from scipy.signal import lfilter

from benchmarks.problems.dense import portfolio
from benchmarks.problems.flaws import draws
from scipy_penalty import check_kkt, minimize

each_method = pytest.mark.parametrize("method", ["hyperbolic", "auglag", "barrier", "auto"])
NEAREST = (5**0.5 - 1) ** 2  # the squared distance from (1, 2) to the unit disc


def ineq(fun):
    return {"type": "ineq", "fun": fun}


def distance(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2


def room(x):
    return 1 - x @ x


def noisy(fun, level, salt=1):
    return lambda x: fun(x) + level * draws(x, salt, 1)[0]


SPOILERS = {
    "noise": lambda fun: noisy(fun, 1e-6),
    "fresh noise": lambda fun: (
        lambda x, random=np.random.default_rng(0): fun(x) + random.normal(0, 1e-6)  # noqa: B008
    ),
    "six digits": lambda fun: lambda x: round(fun(x), 5),
    "float32 inside": lambda fun: lambda x: float(fun(x.astype(np.float32))),
}


@each_method
@pytest.mark.parametrize("spoil", SPOILERS.values(), ids=SPOILERS)
@pytest.mark.parametrize("x0", [[0.1, 0.1], [3.0, -2.0]], ids=["inside", "outside"])
def test_a_rough_model_is_solved_and_says_so(method, spoil, x0):
    result = minimize(spoil(distance), x0, method=method, constraints=ineq(spoil(room)))
    assert result.success and "noise allows" in result.message
    assert distance(result.x) == pytest.approx(NEAREST, abs=1e-4) and room(result.x) > -3e-5
    assert 1e-8 < result.noise < 1e-5 and 1e-9 < result.constr_noise[0][0] < 1e-5
    assert f"{result.noise:.1e} in `fun`" in result.message


def test_a_smooth_model_reports_no_noise():
    result = minimize(distance, [0, 0], constraints=ineq(room))
    assert result.message == "Optimization terminated successfully"
    assert result.noise == 0 and not result.constr_noise[0].any()


def test_noise_does_not_stop_a_hundred_variables():
    target = np.linspace(-1, 2, 100)
    least = (np.linalg.norm(target) - 5) ** 2
    counts = []
    for salt in range(7):  # the cost has a long tail, and rounding draws the noise afresh
        result = minimize(
            noisy(lambda x: np.sum((x - target) ** 2), 1e-5, salt), np.ones(100),
            constraints=ineq(noisy(lambda x: 25 - x @ x, 1e-5, salt + 7)),
        )  # fmt: skip
        assert result.success and result.fun == pytest.approx(least, abs=2e-4)
        counts.append(result.nfev)
    assert np.median(counts) < 5000


def test_a_tolerance_that_the_noise_forbids_is_reported():
    given = {"fun": noisy(distance, 1e-5), "x0": [0, 0], "constraints": ineq(room)}
    result = minimize(**given, tol=1e-9)
    assert result.status == 8 and "noise forbids `tol` = 1e-09" in result.message
    assert distance(result.x) == pytest.approx(NEAREST, abs=1e-4)
    assert minimize(**given, tol=1e-2).success


@each_method
def test_a_cost_in_cents(method):
    def exact(x):
        return np.dot([30, 60, 120], (x - [3, 2.5, 1]) ** 2)

    result = minimize(
        lambda x: round(exact(x), 2), [0.5] * 3, method=method, bounds=[(0, 5)] * 3,
        constraints=ineq(lambda x: 3 - x.sum()),
    )  # fmt: skip
    assert result.success and exact(result.x) == pytest.approx(210, abs=0.05)


@each_method
@pytest.mark.parametrize("cell", [1e-3, 1e-2])
def test_a_plateau_is_no_evidence_of_a_minimum(method, cell):
    def stairs(x):
        return distance(np.round(x / cell) * cell)

    result = minimize(stairs, [0.2, 0.1], method=method, constraints=ineq(room))
    assert distance(result.x) < NEAREST + 10 * cell


def test_stairs_in_one_variable_are_not_hidden_by_a_smooth_one():
    def mixed(x):
        return (x[0] - 1) ** 2 + (round(x[1], 2) - 2) ** 2

    result = minimize(mixed, [0, 0.3], constraints=ineq(lambda x: 10 - x[0]))
    assert result.success and result.fun < 1e-2


@each_method
@pytest.mark.parametrize("share", [0.05, 1.0])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the model's own, on its bounds
def test_a_likelihood_with_one_tiny_parameter(method, share):
    shocks, variance, returns = np.random.default_rng(5).normal(size=1000), 1e-4, np.empty(1000)
    for day, shock in enumerate(shocks):
        returns[day] = variance**0.5 * shock
        variance = 2e-6 + 0.1 * returns[day] ** 2 + 0.88 * variance

    def garch(p):
        h = lfilter([1], [1, -p[2]], np.r_[1e-4, p[0] + p[1] * returns[:-1] ** 2])
        return 0.5 * np.sum(np.log(h) + returns**2 / h)

    scaled = scipy_minimize(
        lambda z: garch([1e-6 * z[0], z[1], z[2]]), [2, 0.1, 0.88], method="Nelder-Mead", tol=1e-9
    )
    result = minimize(
        garch, [share * 1e-4, 0.05, 0.9], method=method, bounds=[(0, None), (0, 1), (0, 1)],
        constraints=ineq(lambda p: 1 - p[1] - p[2]),
    )  # fmt: skip
    assert result.success and result.fun == pytest.approx(scaled.fun, abs=1e-3)


@each_method
@pytest.mark.parametrize("with_gradients", [False, True])
def test_map_coordinates(method, with_gradients):
    house = np.array([512_340.0, 6_178_920.0])
    wish, clear = house + [9, 12], ineq(lambda p: np.hypot(*(p - house)) - 40)
    given = {"fun": lambda p: np.sum((p - wish) ** 2), "constraints": clear}
    if with_gradients:
        given["jac"], clear["jac"] = (
            lambda p: 2 * (p - wish), lambda p: (p - house) / np.hypot(*(p - house))
        )  # fmt: skip
    result = minimize(x0=house + [-50, 70], method=method, **given)
    assert result.success and result.fun == pytest.approx(625, rel=1e-5)
    assert check_kkt(x=result.x, **given).ok and not check_kkt(x=house + [0, 40], **given).ok


@each_method
@pytest.mark.parametrize("code", [1e10, 999999.0, np.finfo(float).max])
def test_a_huge_constant_counts_as_a_failure(method, code):
    result = minimize(
        lambda x: code if room(x) < 0 else distance(x), [0.1, 0.1], method=method,
        constraints=ineq(room),
    )  # fmt: skip
    assert result.success and result.fun == pytest.approx(NEAREST, abs=1e-5)


def test_a_huge_constant_does_not_make_a_constraint_hold():
    result = minimize(
        distance, [0.1, 0.1], constraints=ineq(lambda x: 1e10 if x[1] > 1.1 else room(x))
    )
    assert result.success and result.fun == pytest.approx(NEAREST, abs=1e-5)


def test_a_start_where_the_model_fails_is_no_success():
    result = minimize(lambda x: 1e10 if x[0] < 0.5 else distance(x), [0, 0], constraints=ineq(room))
    assert result.status == 13 and "the constant 1e+10" in result.message


@each_method
def test_no_success_stands_beside_a_lower_feasible_point(method):
    """The step from the start lands on a plateau that is higher than a point on the way."""
    seen = []

    def two_wells(x):
        seen.append((np.cos(3 * x[0]) + 0.3 * x[0] + x[1] ** 2, room(x / 4)))
        return seen[-1][0]

    for start in np.linspace(-3, 3, 13):
        seen.clear()
        result = minimize(
            two_wells, [start, 1], method=method, constraints=ineq(lambda x: room(x / 4))
        )
        assert result.success and result.fun < min(f for f, margin in seen if margin >= 0) + 1e-3


def test_equations_from_an_integrator_are_not_said_to_conflict():
    def miss(u):
        solution = solve_ivp(lambda t, y: [y[1], u[min(int(t), 3)] - y[1]], (0, 4), [0, 0])
        return solution.y[:, -1] - [1, 0]

    result = minimize(
        lambda u: u @ u, np.full(4, 0.1), constraints={"type": "eq", "fun": miss},
        options={"maxfev": 1500},
    )  # fmt: skip
    assert np.abs(miss(result.x)).max() < 2e-2 and "cannot hold" not in result.message


def test_a_real_conflict_shows_through_noise():
    rows = ineq(lambda x: np.array([x[0] - 1, -x[0]]) + 1e-6 * draws(x, 1, 2))
    result = minimize(distance, [0.3, 0.3], constraints=rows)
    assert result.status == 4 and "cannot hold together" in result.message


@pytest.mark.parametrize("spoil", SPOILERS.values(), ids=SPOILERS)
def test_check_kkt_allows_for_noise_and_no_more(spoil):
    given = {"fun": spoil(distance), "constraints": ineq(spoil(room))}
    assert check_kkt(x=np.array([1, 2]) / 5**0.5, **given).ok
    assert not check_kkt(x=[0.6, 0.8], **given).ok and not check_kkt(x=[0.1, 0.1], **given).ok


def planted(random, n=4):
    """Return a convex objective and two rows, with the minimum 1 at a known point."""
    x, weights = random.uniform(-1, 1, n), random.uniform(0.5, 3, n)
    centre, normal = x + random.normal(size=n), random.normal(size=n)
    gradient = 2 * (centre - x) * random.uniform(0.2, 1) + normal

    def fun(z):
        return 1 + gradient @ (z - x) + weights @ (np.cosh(z - x) - 1)

    def rows(z):
        return np.array([np.sum((x - centre) ** 2 - (z - centre) ** 2), normal @ (z - x)])

    return fun, rows, x + random.uniform(-1, 1, n)


@pytest.mark.parametrize("seed", [*range(25), 138, 170, 212, 239])  # those look kinked
@pytest.mark.parametrize("change", ["shift", "rescale", "round", "all"])
def test_a_change_of_origin_units_or_digits_never_makes_a_wrong_success(seed, change):
    random = np.random.default_rng([seed, 13])
    fun, rows, x0 = planted(random)
    shifts, rescales, rounds = (change in (each, "all") for each in ("shift", "rescale", "round"))
    origin = shifts * random.choice([-1, 1], 4) * 10 ** random.uniform(0, 4, 4)
    units, row_units, unit = (10 ** (rescales * random.uniform(-3, 3, k)) for k in (4, 2, None))
    constant = shifts * 10 ** random.uniform(0, 5)

    def spoilt(function, z):
        values = function(z / units - origin)
        return np.round(values, 6) if rounds else values

    with np.errstate(over="ignore"):
        result = minimize(
            lambda z: unit * (spoilt(fun, z) + constant), (x0 + origin) * units,
            constraints=ineq(lambda z: row_units * spoilt(rows, z)),
        )  # fmt: skip
    x = result.x / units - origin
    is_right = fun(x) < 1 + 1e-3 and rows(x).min() > -1e-4
    assert is_right or not result.success
    assert (is_right and result.success) or change == "all"


def test_weights_that_are_small_because_they_are_many_keep_their_size():
    result = minimize(**portfolio(800), options={"maxiter": 300})
    assert result.success
