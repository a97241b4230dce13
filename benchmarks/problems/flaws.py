"""CUTEst problems as people write them: in odd units, noisy, kinked or failing.

A flawed problem has the same solutions as its original, on which every answer is judged.
"""

import zlib
from types import SimpleNamespace

import numpy as np


class Flawed:
    """The original, unchanged. `gap` and `violation` are what counts as solved."""

    gap, violation, applies = 1e-4, 1e-6, True

    def __init__(self, p, name: str, seed: int):
        self.random = np.random.default_rng([seed, 1, zlib.crc32(name.encode())])
        self.x0, self.lb, self.ub, self.cl, self.cu = p.x0, p.lb, p.ub, p.cl, p.cu
        self.f, self.c, self.g, self.jacobian = p.f, p.c, p.g, p.J.dense
        self.original = lambda x: x
        self.spoil(p)
        self.n, self.m = self.x0.size, self.cl.size
        rows, cols = np.divmod(np.arange(self.m * self.n), self.n)
        self.J = SimpleNamespace(
            dense=self.jacobian, values=lambda x: self.jacobian(x).ravel(), rows=rows, cols=cols
        )
        self.Hf = self.Hc = SimpleNamespace(dense=None)

    def spoil(self, p) -> None:
        """Replace the functions and limits with the flawed ones."""


class Units(Flawed):
    """Each variable and row in its own unit, 1e-4 to 1e4; the objective's is 1e-6 to 1e6."""

    def spoil(self, p):
        d, r = (10 ** self.random.uniform(-4, 4, size) for size in (p.n, p.m))
        s = 10 ** self.random.uniform(-6, 6)
        self.x0, self.lb, self.ub = p.x0 * d, p.lb * d, p.ub * d
        self.cl, self.cu = p.cl * r, p.cu * r
        self.original = back = lambda z: np.clip(z / d, p.lb, p.ub)
        self.f, self.c = lambda z: s * p.f(back(z)), lambda z: r * p.c(back(z))
        self.g = lambda z: s * p.g(back(z)) / d
        self.jacobian = lambda z: r[:, None] * p.J.dense(back(z)) / d


class Origin(Flawed):
    """Variables counted from up to 1e4 away, as kelvin or years are, and a fixed cost of 1e5."""

    def spoil(self, p):
        a = self.random.choice([-1, 1], p.n) * 10 ** self.random.uniform(1, 4, p.n)
        self.x0, self.lb, self.ub = p.x0 + a, p.lb + a, p.ub + a
        self.original = back = lambda z: np.clip(z - a, p.lb, p.ub)
        self.f, self.c = lambda z: p.f(back(z)) + 1e5, lambda z: p.c(back(z))
        self.g, self.jacobian = lambda z: p.g(back(z)), lambda z: p.J.dense(back(z))


def draws(x, salt: int, size: int):
    """Return numbers in (-1, 1) that look random, but are the same at every visit to x."""
    key = zlib.crc32(np.ascontiguousarray(x, float).tobytes(), salt)
    return np.modf(np.abs(np.sin(key % 1000003 + 1.7 * np.arange(size)) * 43758.5453))[0] * 2 - 1


class Noise(Flawed):
    """Values off by up to 1e-6 max(1, |value|), as from an adaptive integrator."""

    level, gap, violation = 1e-6, 1e-4, 1e-5

    def spoil(self, p):
        self.f = lambda x: float(self.blurred(np.array([p.f(x)]), x, 1)[0])
        self.c = lambda x: self.blurred(p.c(x), x, 2)

    def blurred(self, values, x, salt):
        return values + self.level * np.maximum(1, np.abs(values)) * draws(x, salt, values.size)


class Random(Noise):
    """Values off by up to 1e-4 max(1, |value|), drawn afresh at every call, as in Monte Carlo."""

    level, gap, violation = 1e-4, 1e-2, 1e-3

    def blurred(self, values, x, salt):
        fresh = self.random.uniform(-1, 1, values.size)
        return values + self.level * np.maximum(1, np.abs(values)) * fresh


class Printed(Noise):
    """Values read from a program's output, with six significant digits and six decimals at most."""

    gap, violation = 1e-3, 1e-4

    def blurred(self, values, x, salt):
        unit = 10.0 ** np.maximum(np.floor(np.log10(np.abs(values) + 1e-300)) - 5, -6)
        return np.round(values / unit) * unit


class Crashes(Flawed):
    """The model fails, and gives NaN, at one point in thirty; never at the start."""

    def spoil(self, p):
        start = np.clip(p.x0, p.lb, p.ub)

        def failure(x):
            return np.nan if draws(x, 3, 1)[0] > 14 / 15 and not np.array_equal(x, start) else 0.0

        self.f, self.c = lambda x: p.f(x) + failure(x), lambda x: p.c(x) + failure(x)


class Kinks(Flawed):
    """A minimax objective written with max(), and all other inequalities as one min() >= 0.

    Each comes with the gradient of its active piece, as from automatic differentiation.
    """

    def spoil(self, p):
        equal = np.flatnonzero(p.cl == p.cu)
        low, high = (np.flatnonzero((p.cl < p.cu) & np.isfinite(limit)) for limit in (p.cl, p.cu))
        rows, sign = np.r_[low, high], np.r_[np.ones(low.size), -np.ones(high.size)]
        limit = np.r_[p.cl[low], p.cu[high]]

        def margins(x):
            return sign * (p.c(x)[rows] - limit)

        def slopes(x):
            return sign[:, None] * p.J.dense(x)[rows]

        level, lift = self._level_variable(p, slopes, equal)
        pieces, others = np.flatnonzero(lift), np.flatnonzero(lift == 0)
        self.applies = max(pieces.size, others.size) > 1
        keep = np.flatnonzero(np.arange(p.n) != level)
        self.x0, self.lb, self.ub = p.x0[keep], p.lb[keep], p.ub[keep]

        def full(z):
            return z if level is None else np.insert(z, level, 0.0)

        def heights(z):
            return -margins(full(z))[pieces] / lift[pieces]

        def gradient(z):
            top = pieces[heights(z).argmax()]
            return -p.g(p.x0)[level] * slopes(full(z))[top, keep] / lift[top]

        def worst(x):
            return others[[margins(x)[others].argmin()]] if others.size else others

        if level is not None:
            self.original = lambda z: np.insert(z, level, heights(z).max())
            self.f, self.g = lambda z: p.f(self.original(z)), gradient
        self.c = lambda z: np.r_[p.c(x := full(z))[equal], margins(x)[worst(x)]]
        self.jacobian = lambda z: np.r_[p.J.dense(x := full(z))[equal], slopes(x)[worst(x)]][
            :, keep
        ]
        count = min(others.size, 1)
        self.cl, self.cu = np.r_[p.cl[equal], [0.0] * count], np.r_[p.cu[equal], [np.inf] * count]

    def _level_variable(self, p, slopes, equal):
        """Return the u of "minimise u, with u above each piece", and its slope in each row."""
        points = [p.x0 + self.random.uniform(0.1, 1, p.n) for _ in range(2)]
        (g, g_again), (a, a_again) = map(p.g, points), map(slopes, points)
        k = int(np.argmax(g))
        if (
            p.n > 1 and np.count_nonzero(g) == 1 and g[k] > 0 and np.array_equal(g, g_again)
            and np.array_equal(a[:, k], a_again[:, k]) and a[:, k].any() and (a[:, k] >= 0).all()
            and not p.J.dense(points[0])[equal, k].any() and np.isinf([p.lb[k], p.ub[k]]).all()
        ):  # fmt: skip
            return k, a[:, k]
        return None, np.zeros(len(a))


class Single(Flawed):
    """The model runs in single precision, as a network does: its input and output are float32."""

    gap, violation = 1e-3, 1e-4

    def spoil(self, p):
        def rounded(numbers):
            return np.asarray(numbers, np.float32).astype(float)

        self.f = lambda x: float(rounded(p.f(np.clip(rounded(x), p.lb, p.ub))))
        self.c = lambda x: rounded(p.c(np.clip(rounded(x), p.lb, p.ub)))


class Wide(Flawed):
    """A missing bound is written as a large number, 1e6 to 1e20."""

    def spoil(self, p):
        far = 10.0 ** self.random.choice([6, 8, 10, 20]) * np.maximum(1, np.abs(p.x0))
        self.applies = np.isinf([p.lb, p.ub]).any()
        self.lb, self.ub = np.where(np.isinf(p.lb), -far, p.lb), np.where(np.isinf(p.ub), far, p.ub)


class Absolute(Flawed):
    """Each equality is written as abs(c(x)) == 0."""

    def spoil(self, p):
        equal = p.cl == p.cu
        self.applies, target = equal.any(), np.where(equal, p.cl, 0.0)
        self.cl, self.cu = p.cl - target, p.cu - target

        def signs(x):
            return np.where(equal & (p.c(x) < target), -1.0, 1.0)

        self.c = lambda x: signs(x) * (p.c(x) - target)
        self.jacobian = lambda x: signs(x)[:, None] * p.J.dense(x)


class Mixed(Flawed):
    """The free variables are mixed by a matrix of condition 1e4, as collinear regressors are."""

    def spoil(self, p):
        free = np.flatnonzero(np.isinf(p.lb) & np.isinf(p.ub))
        self.applies, mix = free.size > 1, np.eye(p.n)
        if self.applies:
            u, v = (np.linalg.qr(self.random.normal(size=(free.size,) * 2))[0] for _ in range(2))
            mix[np.ix_(free, free)] = u * np.logspace(-2, 2, free.size) @ v
        self.x0 = np.linalg.solve(mix, p.x0)
        self.original = back = lambda z: np.clip(mix @ z, p.lb, p.ub)
        self.f, self.c = lambda z: p.f(back(z)), lambda z: p.c(back(z))
        self.g, self.jacobian = lambda z: p.g(back(z)) @ mix, lambda z: p.J.dense(back(z)) @ mix


class Unserved(Flawed):
    """A new variable, priced at 1e5 to 1e8, is held at zero by a row that mixes in the others."""

    def spoil(self, p):
        a, price = self.random.uniform(0.5, 2, p.n), 10 ** self.random.uniform(5, 8)
        self.x0 = np.r_[p.x0, a @ p.x0 + 0.1]
        self.lb, self.ub = np.r_[p.lb, -np.inf], np.r_[p.ub, np.inf]
        self.cl, self.cu = np.r_[p.cl, 0.0], np.r_[p.cu, np.inf]
        slope = np.r_[-a, 1.0]

        def shortfall(z):
            return z[-1] - a @ z[:-1]

        self.original = lambda z: z[:-1]
        self.f = lambda z: p.f(z[:-1]) + price * shortfall(z)
        self.g = lambda z: np.r_[p.g(z[:-1]), 0] + price * slope
        self.c = lambda z: np.r_[p.c(z[:-1]), shortfall(z)]
        self.jacobian = lambda z: np.r_[np.c_[p.J.dense(z[:-1]), np.zeros(p.m)], [slope]]


class Saturated(Flawed):
    """The objective is a likelihood and not its logarithm, so tiny and flat at the start."""

    def spoil(self, p):
        first = p.f(np.clip(p.x0, p.lb, p.ub))
        unit = max(abs(first), 1.0)
        self.f = lambda x: -1e-12 * np.exp(20 * np.arcsinh((first - p.f(x)) / unit))
        self.g = lambda x: -20 * self.f(x) * p.g(x) / np.hypot(unit, first - p.f(x))


class Slip(Flawed):
    """One entry of the given gradient is doubled, halved, negated or left out."""

    def spoil(self, p):
        factors = self.slipped(p.g(np.clip(p.x0 + 0.1, p.lb, p.ub)))
        self.g = lambda x: factors * p.g(x)

    def slipped(self, derivatives):
        factors, used = np.ones_like(derivatives), np.flatnonzero(derivatives)
        self.applies = bool(used.size)
        if self.applies:
            factors.flat[self.random.choice(used)] = self.random.choice([2, 0.5, -1, 0])
        return factors


class RowSlip(Slip):
    """The same slip, in one entry of the constraints' Jacobian."""

    def spoil(self, p):
        factors = self.slipped(p.J.dense(np.clip(p.x0 + 0.1, p.lb, p.ub)))
        self.jacobian = lambda x: factors * p.J.dense(x)


class Coarse(Flawed):
    """The given derivatives are the user's own forward differences, with a step of 1e-3."""

    gap = 1e-3

    def spoil(self, p):
        def differences(function, x):
            moves = np.diag(np.where(x + 1e-3 > p.ub, -1e-3, 1e-3))
            return np.array([(function(x + move) - function(x)) / move.sum() for move in moves])

        self.g, self.jacobian = lambda x: differences(p.f, x), lambda x: differences(p.c, x).T


KINDS = (
    Units, Origin, Noise, Random, Printed, Crashes, Kinks, Single, Wide, Absolute, Mixed, Unserved,
    Saturated, Slip, RowSlip, Coarse,
)  # fmt: skip
FLAWS = {kind.__name__.lower(): kind for kind in KINDS}


def flawed(words: str, p, name: str, seed: int) -> Flawed:
    """Return a problem with the flaw of that name. In "noise+units", the second is laid over."""
    first, _, second = words.partition("+")
    inner = FLAWS[first](p, name, seed)
    if not (second and inner.applies):
        return inner
    outer = FLAWS[second](inner, name, seed + 1000)
    outer.gap, outer.violation = max(inner.gap, outer.gap), max(inner.violation, outer.violation)
    back = outer.original
    outer.original = lambda z: inner.original(back(z))
    return outer
