"""At ties, zeros and the ends of their domains, the twins agree with NumPy and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from scipy_penalty._tracing.function import TracedFunction
from scipy_penalty._tracing.slopes import OneSided

pytest.importorskip("casadi")

POINTS = np.array([-1.0, 0.0, 0.5, 0.83, 1.0, 2.0])
KNOTS = [-1, 0, 1, 2]
DATA = np.array([0.0, 0.4, 1.0])
MATRIX = np.random.default_rng(0).normal(size=(4, 4))

FUNCTIONS = {
    "abs": abs,
    "maximum": lambda a: [np.maximum(a, 0), np.maximum(1, a), np.maximum(a, a**3), max(a, 0, 1)],
    "minimum": lambda a: [np.minimum(a, 0), np.minimum(1, a), np.min([a, 2 * a, 3 * a])],
    "cancelling kinks": lambda a: np.maximum(a, 0) - np.maximum(-a, 0),
    "maximum of NaN": lambda a: [np.maximum(a**1.5, 0), np.minimum(0.3, a**1.5)],
    "fmax": lambda a: [np.fmax(a**1.5, 0), np.fmax(0.2, a**1.5), np.fmin(a**1.5, a)],
    "NaN tests": lambda a: [np.nan_to_num(a**1.5), np.nansum([a, a**1.5])],
    "clip": lambda a: np.clip(a, 0, 1),
    "where": lambda a: [np.where(a > 0, 3 * a, a), np.where(a >= 1, a**2, 1)],
    "an if": lambda a: 3 * a if a > 0 else a,
    "convex table": lambda a: np.interp(a, KNOTS, [2, 0, 1, 4]),
    "concave table": lambda a: np.interp(a, [0, 0.5, 1], [0, 3, 4]),
    "any table": lambda a: np.interp(a, KNOTS, [0, 3, 1, 2]),
    "table with a step": lambda a: np.interp(a, [0, 0.7, 0.7, 1], [0, 1, 2, 4]),
    "norms": lambda a: [np.linalg.norm([a, 2 * a], order) for order in (None, 1, 3, np.inf)],
    "hypot": lambda a: [np.hypot(a, 0), np.hypot(a, a), np.std([a, 1.0, 1.0])],
    "roots": lambda a: [np.sqrt(a), np.cbrt(a), np.sqrt(np.maximum(a, 0))],
    "powers": lambda a: [a**0, a**1.5, a**3, *DATA ** (a + 2)],
    "arcs": lambda a: [np.arcsin(a), np.arccos(a), np.arccosh(a)],
    "sinc": np.sinc,
    "copysign": lambda a: np.copysign(a, -1),
    "smooth maxima": lambda a: [np.logaddexp(a, 0), special.logsumexp([a, 0, 1])],
    "huber": lambda a: special.huber(1, a),
    "xlogy": lambda a: [special.xlogy(a, a), special.xlogy(a, 3), special.xlogy(0, a)],
    "xlog1py": lambda a: [special.xlog1py(a, 3), special.xlog1py(1 - a, -a)],
    "entr": special.entr,
    "rel_entr": lambda a: [special.rel_entr(a, 2), special.rel_entr(0, a), special.rel_entr(a, a)],
    "kl_div": lambda a: [special.kl_div(a, 2), special.kl_div(0, a), special.kl_div(1, a)],
    "quantiles": lambda a: [stats.norm.ppf(a), special.ndtri(1e-30 * a), special.erfinv(a)],
    "det": lambda a: [np.linalg.det(np.eye(4) - a / 4), np.linalg.det(MATRIX * [a, 1, 1, 1])],
    "slogdet": lambda a: np.linalg.slogdet(MATRIX * [a + 0.3, 1, 1, 1]),
    "gamma law": lambda a: [stats.gamma.logpdf(0.4, a), stats.gamma.pdf(0.4, 2, scale=a + 0.3)],
    "beta law": lambda a: [stats.beta.logpdf(0.4, a, 2), stats.beta.pdf(a, 2, 3)],
    "other laws": lambda a: [stats.lognorm.pdf(a, 0.5), stats.norm.cdf(1, scale=a + 0.3)],
    "counting laws": lambda a: [*stats.poisson.pmf([0, 1], a), *stats.bernoulli.pmf([0, 1], a)],
}


@pytest.mark.parametrize("side", [1, -1], ids=["from above", "from below"])
@pytest.mark.parametrize("fun", FUNCTIONS.values(), ids=FUNCTIONS)
def test_values_and_slopes_on_a_bound(fun, side):
    def true(a):
        return np.array(fun(np.float64(a)), dtype=float, ndmin=1)

    traced = TracedFunction(lambda x: fun(x[0]), (), np.array([0.6]), False, np.inf)
    for x in POINTS[:, None]:
        box = (x, x + 1) if side > 0 else (x - 1, x)
        with np.errstate(all="ignore"):
            values, found = true(x[0]), traced.values(x)
            coarse, fine = ((true(x[0] + side * h) - values) / (side * h) for h in (1e-5, 1e-8))
            slopes = OneSided(traced, traced.is_piecewise, box, np.ones(1)).jacobian(x)
        is_defined, slopes = np.isfinite(values), slopes.toarray()[:, 0]
        assert_allclose(found[is_defined], values[is_defined], 1e-11, 1e-13, err_msg=f"at {x}")
        assert not np.isfinite(found[~is_defined]).any(), x
        if np.isfinite(fine).all():
            is_steep = np.abs(fine - coarse) > 1
            assert_allclose(slopes[~is_steep], fine[~is_steep], 1e-3, 1e-3, err_msg=f"at {x}")
            assert (slopes[is_steep] / fine[is_steep] > 1).all(), x


@pytest.mark.parametrize(
    ("fun", "pieces"),
    [
        (lambda x: x.max(), [[1, 0], [0, 1]]),
        (lambda x: np.clip(x, 0, 1).sum(), [[0, 0], [0, 1], [1, 0], [1, 1]]),
        (lambda x: np.maximum(*x) + np.minimum(*x), [[1, 1]]),
    ],
)
def test_a_tie_inside_the_box_has_the_slope_of_one_piece(fun, pieces):
    x = np.ones(2)
    traced = TracedFunction(fun, (), x, False, np.inf)
    assert OneSided(traced, True, (x - 1, x + 1), x).jacobian(x).toarray()[0].tolist() in pieces
