"""The kernels that keep a state: both are fed one sequence, and must answer alike throughout."""

from dataclasses import replace

import numpy as np
import pytest

from scipy_penalty._compat import has_scipy
from scipy_penalty._kernels.reference.interior import MANY_LIMITS
from scipy_penalty._methods.hyperbolic import Hyperbolas
from scipy_penalty._step.model import Penalty

from .pairs import BOTH, agree, assert_alike, compiled, named, spoilt, strided

SHAPES = [(1, 0), (1, 3), (4, 2), (5, 12), (20, 9)]


def limits(rng, n, m):
    """Return bounds around zero, and the multipliers' floors."""
    lower, upper = rng.choice([-np.inf, -1.0], n), rng.choice([np.inf, 1.0], n)
    return lower, upper, rng.choice([0.0, 0.0, -np.inf], m)


def model(rng, n, m, convex=True):
    """Return x, g, r, J and B. The last row repeats the first, and B may be singular."""
    root, jacobian = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    jacobian[-1:] = jacobian[:1]
    hessian = root @ root.T + np.eye(n) if convex else (root + root.T) * rng.integers(2)
    return rng.uniform(-1, 1, n), rng.normal(size=n), rng.normal(size=m), jacobian, hessian


@pytest.mark.parametrize("is_inherited", [False, True])
@pytest.mark.parametrize("n", [0, 1, 3, 25])
def test_bfgs(n, is_inherited):
    rng = np.random.default_rng(n)
    hessian = model(rng, n, 0)[-1]
    estimates = [kernels.Bfgs(strided(5 * np.eye(n)), is_inherited) for kernels in BOTH]
    for step in range(30):
        move = rng.normal(size=n) * (step != 20)
        change = hessian @ move if step % 10 < 7 else rng.normal(size=n)
        agree(named("update", estimates), move, spoilt(rng, change) if step == 25 else change)
        assert_alike(estimates[1].matrix, estimates[0].matrix, 1e-6)
    assert (np.linalg.eigvalsh(estimates[1].matrix) > 0).all()


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize(("n", "m"), SHAPES)
def test_active_set(n, m, convex):
    for seed in range(10):
        rng = np.random.default_rng([seed, n, m])
        box = limits(rng, n, m)
        solvers = [kernels.ActiveSet(*strided(box)) for kernels in BOTH]
        for _ in range(4):
            agree(named("load", solvers), *model(rng, n, m, convex))
            centre, shift = np.maximum(rng.normal(size=m), box[2]), 0.0 if convex else 1e-3
            assert agree(named("minimise", solvers), centre, 1e-2, shift, convex, tolerance=1e-6)
            assert solvers[0].shift == solvers[1].shift
            agree(named("correction", solvers), rng.normal(size=m), tolerance=1e-6)


@pytest.mark.parametrize("kernels", BOTH)
@pytest.mark.parametrize("convex", [True, False])
def test_active_set_finds_no_step_for_a_model_with_nan(kernels, convex):
    rng = np.random.default_rng(0)
    for place in range(1, 5):
        solver, parts = kernels.ActiveSet(*limits(rng, 4, 3)), model(rng, 4, 3)
        parts[place][...] = np.nan
        solver.load(*parts)
        with np.errstate(all="ignore"):
            assert solver.minimise(np.zeros(3), 1e-2, 1e-3, convex) is None


def test_active_set_finds_no_step_for_a_singular_model():
    free, none = np.full(2, np.inf), np.zeros(0)
    solvers = [kernels.ActiveSet(-free, free, none) for kernels in BOTH]
    agree(named("load", solvers), np.zeros(2), np.ones(2), none, np.zeros((0, 2)), np.zeros((2, 2)))
    assert agree(named("minimise", solvers), none, 1.0, 0.0, True) is None
    agree(named("correction", solvers), none)


@pytest.mark.parametrize(("n", "m"), SHAPES)
def test_dense_kkt(n, m):
    rng, matrices = np.random.default_rng([n, m]), [kernels.DenseKKT() for kernels in BOTH]
    for trial in range(10):
        *_, jacobian, hessian = model(rng, n, m, convex=trial % 2)
        agree(named("load", matrices), hessian, jacobian)
        agree(named("factorise", matrices), rng.uniform(size=n), rng.uniform(0.01, 1, m))
        agree(named("solve", matrices), rng.normal(size=n + m))
        agree(named("times", matrices), rng.normal(size=n))
        agree(named("transposed_times", matrices), rng.normal(size=m))
    agree(named("load", matrices), 0 * hessian, 0 * jacobian)
    for diagonal in 0.0, np.nan:
        assert not agree(named("factorise", matrices), np.full(n, diagonal), np.ones(m))


def penalties(rng, floor, mu):
    """Return a barrier and a hyperbolic penalty."""
    centre = np.maximum(rng.normal(size=floor.size), floor)
    slopes = rng.uniform(5, 10, floor.size)
    return Penalty(centre, 0.1, floor, mu), Hyperbolas(slopes, floor < 0).penalty(mu, centre)


@pytest.mark.skipif(not has_scipy("1.15"), reason="without dsytrs the twins round differently")
@pytest.mark.parametrize("kind", [0, 1])
@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize(("n", "m"), [*SHAPES, (3, MANY_LIMITS * 2)])
def test_interior(n, m, convex, kind):
    for seed in range(3):
        rng = np.random.default_rng([seed, n, m])
        lower, upper, floor = limits(rng, n, m)
        solvers = [k.Interior(strided(lower), upper, k.DenseKKT()) for k in BOTH]
        parts = model(rng, n, m, convex)
        for mu, share in (0.1, 1.0), (0.01, 0.5), (1e-3, 1.0):
            agree(named("load", solvers), *parts)
            penalty = penalties(np.random.default_rng(seed), floor, mu)[kind]
            assert agree(named("minimise", solvers), penalty, 1e-3, 1e3, tolerance=1e-4)
            assert solvers[0].shift == solvers[1].shift
            agree(named("correction", solvers), rng.normal(size=m), tolerance=1e-4)
            agree(named("advance", solvers), share)


@pytest.mark.parametrize("kernels", BOTH)
def test_interior_finds_no_finite_step_for_a_model_with_nan(kernels):
    rng = np.random.default_rng(0)
    for place in range(1, 5):
        (lower, upper, floor), parts = limits(rng, 4, 3), model(rng, 4, 3)
        parts[place][...] = np.nan
        solver = kernels.Interior(lower, upper, kernels.DenseKKT())
        solver.load(*parts)
        with np.errstate(all="ignore"):
            step = solver.minimise(penalties(rng, floor, 0.1)[0], 0.0, 1e3)
        assert step is None or np.isnan(step[2])


def test_the_interior_kernel_checks_its_shapes():
    rng = np.random.default_rng(0)
    (lower, upper, floor), parts = limits(rng, 4, 3), model(rng, 4, 3)
    solver, penalty = compiled.Interior(lower, upper, compiled.DenseKKT()), penalties(rng, floor, 1)
    for early in (lambda: solver.advance(1), lambda: compiled.DenseKKT().solve(np.zeros(0))):
        with pytest.raises(ValueError, match="minimised|factors"):
            early()
    for place in range(5):
        with pytest.raises(ValueError, match="shape"):
            solver.load(*parts)
            solver.load(*parts[:place], parts[place][1:], *parts[place + 1 :])
            solver.minimise(penalty[0], 0.0, 1.0)
    solver.load(*parts)
    with pytest.raises(ValueError, match="shape"):
        solver.minimise(replace(penalty[1], weight=lambda *_: np.ones(2)), 0.0, 1.0)


def test_shapes_are_checked():
    rng = np.random.default_rng(0)
    solver, parts = compiled.ActiveSet(*limits(rng, 4, 3)), model(rng, 4, 3)
    with pytest.raises(ValueError, match="loaded"):
        solver.correction(np.zeros(3))
    for place in range(5):
        with pytest.raises(ValueError, match="shape"):
            solver.load(*parts[:place], parts[place][1:], *parts[place + 1 :])
    solver.load(*parts)
    for call in (
        lambda: solver.minimise(np.zeros(2), 1.0, 0.0, True),
        lambda: solver.correction(np.zeros(4)),
        lambda: compiled.Bfgs(np.ones((2, 3)), False),
        lambda: compiled.Bfgs(np.eye(2), False).update(np.ones(2), np.ones(3)),
    ):
        with pytest.raises(ValueError, match="shape"):
            call()
