"""The engine knows each row function only by its multiplier's response. Check that against psi."""

import numpy as np
import pytest
from scipy.optimize import brentq

from scipy_penalty._kernels import kernels
from scipy_penalty._methods.hyperbolic import Hyperbolas
from scipy_penalty._step.model import Penalty

ROWS = [-2.0, -0.1, 0.01, 0.3, 3.0]
Y, DELTA, MU, SLOPE, STEP = 0.7, 0.2, 0.3, 2.0, 1e-4


def row_for(penalty, w):
    """The row value at which the multiplier is w, as `Penalty` defines it."""
    below, cap = w - penalty.floor[0], np.inf if penalty.cap is None else penalty.cap[0]
    weight = 1.0 if penalty.weight is None else penalty.weight(np.r_[below], np.r_[cap - w])[0]
    return penalty.mu * weight * (1 / below - 1 / (cap - w)) - penalty.delta * (
        w - penalty.centre[0]
    )


def check_slope_and_curvature(psi, penalty, r):
    low, high = max(penalty.floor[0], -99), 99 if penalty.cap is None else penalty.cap[0]
    w = brentq(lambda w: row_for(penalty, w) - r, low + 1e-12, high - 1e-12, xtol=1e-15)
    assert -w == pytest.approx((psi(r + STEP) - psi(r - STEP)) / (2 * STEP), abs=1e-6)
    curvature = 2e-7 / (row_for(penalty, w - 1e-7) - row_for(penalty, w + 1e-7))
    assert curvature == pytest.approx(
        (psi(r + STEP) - 2 * psi(r) + psi(r - STEP)) / STEP**2, rel=1e-3
    )


@pytest.mark.parametrize("r", ROWS)
@pytest.mark.parametrize("is_equality", [False, True])
def test_hyperbolic(r, is_equality):
    psi = Hyperbolas(np.r_[SLOPE], np.r_[is_equality])
    total = psi.total(MU)
    root = np.sqrt((SLOPE * r) ** 2 + MU**2 * SLOPE)
    assert total(np.r_[r]) == pytest.approx(root if is_equality else root - SLOPE * r)
    check_slope_and_curvature(lambda r: total(np.r_[r]), psi.penalty(MU, np.zeros(1)), r)


@pytest.mark.parametrize("r", ROWS)
def test_barrier(r):
    def psi(r):
        s = kernels.best_slack(np.r_[r], np.r_[Y], np.r_[1 / DELTA], np.zeros(1), MU)[0]
        return -MU * np.log(s) - Y * (r - s) + (r - s) ** 2 / (2 * DELTA)

    check_slope_and_curvature(psi, Penalty(np.r_[Y], DELTA, np.zeros(1), MU), r)


@pytest.mark.parametrize(("r", "floor"), [(-2.0, 0.0), (0.1, 0.0), (-2.0, -np.inf), (3.0, -np.inf)])
def test_augmented_lagrangian_on_its_quadratic_piece(r, floor):
    penalty = Penalty(np.r_[Y], DELTA, np.r_[floor])
    check_slope_and_curvature(lambda r: -Y * r + r**2 / (2 * DELTA), penalty, r)


def test_the_hyperbola_does_not_cancel_far_inside():
    total = Hyperbolas(np.r_[100.0], np.r_[False]).total(1e-10)
    assert total(np.r_[0.1]) == pytest.approx(5e-20, rel=1e-9, abs=0)
