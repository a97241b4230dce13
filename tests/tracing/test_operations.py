"""Each supported operation agrees with NumPy in value, and with differences in slope."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse, special, stats

from scipy_penalty._tracing.function import TracedFunction

pytest.importorskip("casadi")

X = np.array([0.31, 0.72, 1.13, 0.54, 0.95, 1.36])
NEAR = X * (1 + 0.01 * np.cos(np.arange(6)))
A = np.random.default_rng(0).normal(size=(6, 6))
TALL = np.random.default_rng(1).normal(size=(500, 6))
COUNTS = np.array([0, 1, 2, 3, 1, 4])
BUFFER = np.zeros(6)


def agrees(fun, *args):
    traced = TracedFunction(fun, args, X, False, np.inf)

    def flat(x):
        return np.array(fun(x.copy(), *args), dtype=float).ravel()

    for x in X, NEAR:
        assert_allclose(traced.values(x), flat(x), 1e-10, 1e-12)
        slopes = np.transpose([(flat(x + h) - flat(x - h)) / 2e-6 for h in 1e-6 * np.eye(6)])
        assert_allclose(traced.jacobian(x).toarray(), slopes, 1e-5, 1e-6)


def filled(x):
    table = np.zeros((2, 6))
    row = table[1]
    row[::2] = x[:3]
    row += x**2
    table[0, [4, 1]] = x[0], 2.0
    table[table > 1.5] = 1.5
    return table


def kept(x):
    BUFFER[:] = x**2
    return BUFFER.sum()


def looped(x):
    level, found = 1.0, []
    for each in x:
        level = 0.9 * level + math.exp(-float(each)) if each > 0.6 else level * each
        found.append(level)
    return np.array(found)


@dataclass
class Base:
    gain: float

    def output(self, x):
        return self.gain * math.sin(x[0])


class Model(Base):
    @property
    def twice(self):
        return 2 * self.gain

    def output(self, x):
        self.last = np.zeros(2)
        self.last[0] = super().output(x)
        return self.last + self.twice * Base(x[1]).output(x)


def square(x):
    return x.reshape(3, 2) @ x.reshape(2, 3) + 3 * np.eye(3)


def definite(x):
    return square(x) @ square(x).T


OPERATIONS = {
    "arithmetic": lambda x: (1 - x) / (2 + x) * x**3 + 2**x - x**x + -x,
    "indexing": lambda x: np.r_[x[::-2], x[[1, 1, 4]], x[COUNTS > 1], x[-1], x[x > 0.8]],
    "assignment and views": filled,
    "a buffer": kept,
    "a loop with branches": looped,
    "methods": Model(2.0).output,
    "a partial": functools.partial(lambda a, x, b: a * math.log(x[0], b), 2, b=3),
    "reductions": lambda x: [x.sum(), x.mean(), x.prod(), x.std(ddof=1), np.var(x)],
    "extremes": lambda x: [x.max(), x.min(), np.ptp(x)],
    "axes": lambda x: x.reshape(2, 3).sum(axis=1, keepdims=True) * x.reshape(2, 3).mean(0),
    "scans": lambda x: np.r_[np.cumsum(x), x.cumprod(), np.diff(x, 2), np.diff(x, prepend=0)],
    "average": lambda x: np.average(x, weights=COUNTS),
    "products": lambda x: np.r_[A @ x, x @ A, x @ A @ x, np.dot(x, x), A.dot(x), TALL @ x],
    "outer": lambda x: np.outer(x, x) + np.subtract.outer(x, x) + np.diag(x) @ A,
    "einsum": lambda x: [np.einsum("i,ij,j", x, A, x), *np.einsum("ij,j->i", A, x)],
    "norms": lambda x: [np.linalg.norm(x, order) for order in (None, 1, 3, np.inf)],
    "solve": lambda x: np.r_[np.linalg.solve(square(x), x[:3]), np.linalg.solve(A, x)],
    "inv": lambda x: np.linalg.inv(square(x)) + linalg.inv(definite(x)),
    "determinants": lambda x: [np.linalg.det(square(x)), np.linalg.slogdet(A + np.diag(x))[1]],
    "cholesky": lambda x: np.linalg.cholesky(definite(x)) + linalg.cholesky(definite(x)),
    "trace": lambda x: np.trace(square(x)),
    "where and clip": lambda x: np.where(x > 0.8, x**2, -x) + np.clip(x, 0.5, 1) + x.clip(0.6),
    "kinks": lambda x: abs(x - 0.8) + np.maximum(x, 0.8) + np.minimum(x, x[::-1] + 0.1),
    "interp": lambda x: np.r_[np.interp(x, [0, 0.5, 1], [1, 3, 2]), np.interp([1], X.cumsum(), x)],
    "joining": lambda x: np.hstack([np.vstack([x, X]).T, np.c_[x, x], np.column_stack([x, X])]),
    "moving": lambda x: np.r_[np.roll(x, 1), np.tile(x, 2), np.append(x, 1), np.pad(x, 1)],
    "builtins": lambda x: [sum(x), max(x), min(x[0], 0.4), abs(x[0] - 1), sum(v * v for v in x)],
    "math": lambda x: [math.sqrt(x[0]), math.atan2(*x[:2]), math.hypot(*x), math.fsum(x)],
    "sorting": lambda x: np.r_[np.sort(x), x[np.argmax(x)], sorted(x)[1]],
    "polynomials": lambda x: np.r_[np.polyval(x, X), np.convolve(x, x[:3], "same")],
    "linspace": lambda x: np.linspace(x[0], x[1], 4),
    "cross": lambda x: np.cross(x[:3], x[3:]),
    "special": lambda x: special.expit(x) + special.erf(x) + special.gammaln(x) + special.ndtr(x),
    "entropies": lambda x: special.xlogy(COUNTS, x) + special.entr(x) + special.rel_entr(x, X),
    "softmax": lambda x: special.softmax(x) + special.logsumexp(x) + np.logaddexp(0, x),
    "huber": lambda x: special.huber(0.8, x),
    "rosen": optimize.rosen,
    "sparse": lambda x: sparse.csr_array(A) @ x + sparse.csr_matrix(A).dot(x),
    "normal": lambda x: stats.norm.logpdf(X, x[0], x[1]) + stats.norm(x[2], 2).cdf(X),
    "student": lambda x: stats.t.logpdf(X, 3 + x[0], loc=x[1], scale=x[2]),
    "positive laws": lambda x: stats.gamma.pdf(X, x[0], scale=x[1]) + stats.lognorm.logpdf(X, x[2]),
    "counting laws": lambda x: stats.poisson.pmf(COUNTS, x) + stats.nbinom.logpmf(COUNTS, x, x[0]),
}  # fmt: skip


@pytest.mark.parametrize("fun", OPERATIONS.values(), ids=OPERATIONS)
def test_an_operation(fun):
    agrees(fun)


def test_pandas_objects_are_data():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(TALL[:20], columns=list("abcdef"))

    def fun(x, frame):
        gains = frame.mean() * x
        return [gains.sum(), x @ frame.cov() @ x, frame.dot(x).std(), np.sum(frame.a * x[0])]

    agrees(fun, frame)


UNARY = (
    np.sin, np.tanh, np.arctan, np.negative, special.expit, np.cumsum, np.flip,
    lambda a: np.sqrt(1 + a**2), lambda a: A @ a / 6, lambda a: a - np.mean(a),
    lambda a: np.abs(a - 0.123), lambda a: np.clip(a, -0.456, 0.789), lambda a: a[COUNTS],
    lambda a: np.where(a > 0.234, a, 2 * a),
)  # fmt: skip
BINARY = np.add, np.subtract, np.multiply, np.logaddexp, lambda a, b: a / (1 + b * b)
TREES = st.recursive(
    st.sampled_from([(lambda: A[0],), "x"]),
    lambda below: (
        st.tuples(st.sampled_from(UNARY), below) | st.tuples(st.sampled_from(BINARY), below, below)
    ),
    max_leaves=8,
)


def evaluated(x, tree):
    return x if tree == "x" else tree[0](*(evaluated(x, branch) for branch in tree[1:]))


@settings(max_examples=150, deadline=None, derandomize=True)
@given(TREES)
def test_random_expressions(tree):
    agrees(evaluated, tree)
