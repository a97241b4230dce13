"""The densities of the common laws of `scipy.stats`."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.special import betaln, expit, gammaln, log_ndtr, ndtr, ndtri, xlog1py, xlogy

from .array import Traced, depends_on_x, lift, on_constants
from .products import slogdet, solve
from .ufuncs import where

LOG_ROOT_2PI = math.log(2 * math.pi) / 2
LINE, HALF_LINE, UNIT = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0)


@dataclass(frozen=True)
class Law:
    """A law at location 0 and scale 1. Each function takes z and then the `shapes`."""

    log_density: Callable[..., Any]
    shapes: tuple[str, ...] = ()
    support: tuple[float, float] = LINE
    others: dict[str, Callable[..., Any]] = field(default_factory=dict)


def _student(z: Any, df: Any) -> Any:
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df * math.pi) / 2
    return constant - (df + 1) / 2 * np.log1p(z**2 / df)


def _gamma(z: Any, a: Any) -> Any:
    return xlogy(a - 1, z) - z - gammaln(a)


def _binomial(k: Any, n: Any, p: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1) + xlogy(k, p) + xlog1py(n - k, -p)


def _tails(log_sf: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    """Return the distribution functions of a law on the half line, from its log of survival."""

    def logsf(z: Any, *shapes: Any) -> Any:
        return where(z > 0, log_sf(where(z > 0, z, 1.0), *shapes), 0.0)

    return {
        "logsf": logsf,
        "sf": lambda *a: np.exp(logsf(*a)),
        "cdf": lambda *a: -np.expm1(logsf(*a)),
    }


NORMAL = {
    "cdf": ndtr,
    "sf": lambda z: ndtr(-z),
    "logcdf": log_ndtr,
    "logsf": lambda z: log_ndtr(-z),
    "ppf": ndtri,
}
LAWS = {
    "norm": Law(lambda z: -(z**2) / 2 - LOG_ROOT_2PI, others=NORMAL),
    "t": Law(_student, ("df",)),
    "cauchy": Law(lambda z: -np.log1p(z**2) - math.log(math.pi)),
    "laplace": Law(lambda z: -abs(z) - math.log(2)),
    "logistic": Law(
        lambda z: -z - 2 * np.logaddexp(0.0, -z), others={"cdf": expit, "sf": lambda z: expit(-z)}
    ),
    "gumbel_r": Law(lambda z: -z - np.exp(-z), others={"cdf": lambda z: np.exp(-np.exp(-z))}),
    "expon": Law(lambda z: -z, (), HALF_LINE, _tails(lambda z: -z)),
    "gamma": Law(_gamma, ("a",), HALF_LINE),
    "chi2": Law(lambda z, df: _gamma(z / 2, df / 2) - math.log(2), ("df",), HALF_LINE),
    "lognorm": Law(
        lambda z, s: -np.log(z) * (np.log(z) / s**2 / 2 + 1) - np.log(s) - LOG_ROOT_2PI,
        ("s",), HALF_LINE,
        _tails(lambda z, s: log_ndtr(-np.log(z) / s)),
    ),
    "weibull_min": Law(
        lambda z, c: np.log(c) + xlogy(c - 1, z) - z**c, ("c",), HALF_LINE,
        _tails(lambda z, c: -(z**c)),
    ),
    "beta": Law(
        lambda z, a, b: xlogy(a - 1, z) + xlog1py(b - 1, -z) - betaln(a, b), ("a", "b"), UNIT
    ),
    "uniform": Law(lambda z: 0 * z, (), UNIT),
    "poisson": Law(lambda k, mu: xlogy(k, mu) - mu - gammaln(k + 1), ("mu",), HALF_LINE),
    "bernoulli": Law(lambda k, p: _binomial(k, 1, p), ("p",), UNIT),
    "binom": Law(_binomial, ("n", "p"), HALF_LINE),
    "nbinom": Law(
        lambda k, n, p: n * np.log(p) + xlog1py(k, -p) - betaln(n, k + 1) - np.log(n + k),
        ("n", "p"), HALF_LINE,
    ),
}  # fmt: skip


def _univariate(law: Law, method: str, x: Any, *args: Any, **keywords: Any) -> Any:
    given = (
        {"loc": 0.0, "scale": 1.0}
        | dict(zip((*law.shapes, "loc", "scale"), args, strict=False))
        | keywords
    )
    loc, scale, *shapes = (lift(given[name]) for name in ("loc", "scale", *law.shapes))
    found = _located(law, method, x, loc, scale, shapes)
    if method == "logpdf" and not shapes:  # whose logarithm of the scale is NaN already
        return found
    is_valid = scale > 0
    for name, shape in zip(law.shapes, shapes, strict=True):
        is_valid = is_valid & (shape >= 0) & (shape <= (1.0 if name == "p" else np.inf))
    return where(is_valid, found, np.nan)


def _located(law: Law, method: str, x: Any, loc: Any, scale: Any, shapes: list[Any]) -> Any:
    if method == "ppf":
        return loc + scale * law.others[method](lift(x), *shapes)
    z = (lift(x) - loc) / scale
    if method in law.others:
        return law.others[method](z, *shapes)
    if law.support == LINE:
        found = law.log_density(z, *shapes)
    else:
        is_inside = (z >= law.support[0]) & (z <= law.support[1])
        found = where(is_inside, law.log_density(where(is_inside, z, 0.5), *shapes), -np.inf)
    return found - np.log(scale) if method.startswith("log") else np.exp(found) / scale


def _multivariate_normal(method: str, x: Any, mean: Any = 0.0, cov: Any = 1.0) -> Traced:
    gaps, cov = lift(x) - mean, lift(cov)
    size = gaps.shape[-1]
    cov = cov if cov.ndim == 2 else cov * np.eye(size)
    squares = (gaps * solve(cov, gaps.T).T).sum(axis=-1)
    found = -(squares + slogdet(cov)[1]) / 2 - size * LOG_ROOT_2PI
    return found if method == "logpdf" else np.exp(found)


class LawTwin:
    """Stands for a law of SciPy's, or for one that has been frozen with its parameters."""

    def __init__(self, original: Any, methods: dict[str, Any], *args: Any, **keywords: Any) -> None:
        self._original, self._methods, self._frozen = original, methods, (args, keywords)

    def __call__(self, *args: Any, **keywords: Any) -> "LawTwin":
        return LawTwin(self._original, self._methods, *args, **keywords)

    def __getattr__(self, method: str) -> Any:
        def call(*args: Any, **keywords: Any) -> Any:
            args, keywords = (*args, *self._frozen[0]), keywords | self._frozen[1]
            if method in self._methods and depends_on_x([args, keywords]):
                return self._methods[method](*args, **keywords)
            name = f"`{getattr(self._original, 'name', 'stats')}.{method}`"
            return on_constants(getattr(self._original, method), name, *args, **keywords)

        return call


def twin_of_law(given: Any) -> LawTwin | None:
    """Return the twin of a law, frozen or not, if it is one of ours."""
    if (stats := sys.modules.get("scipy.stats")) is None:
        return None
    if given is stats.multivariate_normal:
        return LawTwin(given, {m: partial(_multivariate_normal, m) for m in ("pdf", "logpdf")})
    original = getattr(given, "dist", given)
    name = getattr(original, "name", None)
    if name not in LAWS or type(original) is not type(getattr(stats, name)):
        return None
    methods = "pdf", "logpdf", "pmf", "logpmf", *LAWS[name].others
    twin = LawTwin(original, {m: partial(_univariate, LAWS[name], m) for m in methods})
    return twin if original is given else twin(*given.args, **given.kwds)
