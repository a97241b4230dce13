"""Products of matrices, norms, and the factorisations that models use."""

import string
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .array import TWINS, Traced, as_floats, depends_on_x, lift, results, twin_of
from .reductions import largest, linear, product, total
from .tape import Untraceable, current
from .ufuncs import where

DENSE_FROM = 2000  # terms: a smaller product is cheaper as a list of them, beside others like it
SPARSE_SHARE = 0.3  # of a matrix's entries: with fewer nonzero, its pattern is worth keeping
MOST_PROBED = 3000  # entries of an argument, for which a linear function's matrix is found


@twin_of(np.matmul)
def matmul(a: Any, b: Any) -> Traced:
    a, b = (each if sparse.issparse(each) else _traced_or_plain(each) for each in (a, b))
    if a.ndim > 2 or b.ndim > 2:
        left, right = (
            ("...ij", "i") if a.ndim > 1 else ("j", ""),
            ("...jk", "k") if b.ndim > 1 else ("j", ""),
        )
        return einsum(f"{left[0]},{right[0]}->...{left[1]}{right[1]}", a, b)
    if a.shape[-1] != b.shape[0]:
        raise ValueError(f"matmul: the shapes {a.shape} and {b.shape} do not match")
    if isinstance(a, Traced) and isinstance(b, Traced):
        return total(a[..., None] * b, -2) if b.ndim == 2 else total(a * b, -1)
    if isinstance(a, Traced):
        return _constant_times(b.T, a.T).T
    return _constant_times(a, lift(b))


def _traced_or_plain(given: Any) -> Any:
    return Traced(lift(given).at) if depends_on_x(given) else as_floats(given)


def _constant_times(matrix: Any, other: Traced) -> Traced:
    shape, columns = matrix.shape[:-1] + other.shape[1:], other.at.reshape(len(other), -1)
    matrix, width = matrix.reshape(-1, len(other)), columns.shape[1]
    if sparse.issparse(matrix):
        entries = sparse.coo_array(matrix)
        rows, places, values = entries.row, entries.col, as_floats(entries.data)
    elif np.count_nonzero(matrix) * width > max(DENSE_FROM, SPARSE_SHARE * matrix.size * width):
        size = len(matrix) * width
        return Traced(
            results(current().add("dense", size, (columns.copy(),), matrix.copy()), shape)
        )
    else:
        rows, places = matrix.nonzero()
        values = matrix[rows, places]
    current().reserve(values.size * width)
    return linear(shape, rows[:, None] * width + np.arange(width), values[:, None], columns[places])


@twin_of(np.dot)
def dot(a: Any, b: Any) -> Traced:
    if not (np.ndim(a) and np.ndim(b)):
        return lift(a) * b
    return (
        matmul(a, b)
        if max(np.ndim(a), np.ndim(b)) <= 2
        else tensordot(a, b, (-1, -min(np.ndim(b), 2)))
    )


@twin_of(np.tensordot)
def tensordot(a: Any, b: Any, axes: Any = 2) -> Traced:
    a, b = _traced_or_plain(a), _traced_or_plain(b)
    if isinstance(axes, int):
        axes = range(-axes, 0), range(axes)
    own, other = (np.atleast_1d(each).tolist() for each in axes)
    count = len(own)
    a, b = np.moveaxis(a, own, range(a.ndim - count, a.ndim)), np.moveaxis(b, other, range(count))
    inner = int(np.prod(b.shape[:count], dtype=int))
    found = matmul(a.reshape(-1, inner), b.reshape(inner, -1))
    return found.reshape(a.shape[: a.ndim - count] + b.shape[count:])


@twin_of(np.einsum)
def einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Traced:
    """Multiply the operands in turn, and sum over each index as soon as it is no longer needed."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    spare = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    arrays, terms = [lift(each) for each in operands], inputs.split(",")
    dots = [a.ndim - len(t) + 3 if "..." in t else 0 for a, t in zip(arrays, terms, strict=True)]
    batch = spare[: max(dots)]
    if not arrow:
        output = "..." + "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    terms = [t.replace("...", batch[len(batch) - k :]) for t, k in zip(terms, dots, strict=True)]
    output = output.replace("...", batch)
    letters = "".join(dict.fromkeys(output + "".join(terms)))
    found = None
    for k, (array, term) in enumerate(zip(arrays, terms, strict=True)):
        own = "".join(c for c in letters if c in term)
        at = np.einsum(f"{term}->{own}", array.at)  # a view, which also takes diagonals
        aligned = Traced(at[tuple(slice(None) if c in own else None for c in letters)])
        found = aligned if found is None else found * aligned
        needed = output + "".join(terms[k + 1 :])
        if done := [i for i, c in enumerate(letters) if c not in needed and found.shape[i] != 1]:
            found = total(found, done, keepdims=True)
    assert found is not None
    return found.reshape(found.shape[: len(output)]).copy()


@twin_of(np.linalg.norm)
def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Traced:
    x = lift(x)
    is_matrix = (x.ndim if axis is None else np.size(axis)) == 2
    if ord in (None, "fro") or (ord == 2 and not is_matrix):
        return total(x**2, axis, keepdims=keepdims) ** 0.5
    if is_matrix and axis is None and ord in (1, np.inf):
        return largest(total(abs(x), 0 if ord == 1 else 1))
    if is_matrix or not ord >= 1:
        raise Untraceable(f"a norm of order {ord}", "Use the Frobenius norm, or give `jac`.")
    if ord == np.inf:
        return largest(abs(x), axis, keepdims=keepdims)
    return total(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


@twin_of(np.linalg.solve)
def solve(a: Any, b: Any, **hints: Any) -> Traced:
    if hints.keys() - {"assume_a", "check_finite"}:
        raise Untraceable(f"`solve` with {sorted(hints)}", "Leave those out.")
    if np.ndim(a) > 2:
        return lift([solve(*pair) for pair in zip(a, b, strict=True)])
    if not depends_on_x(a):
        return matmul(np.linalg.inv(as_floats(a)), b)
    a, b = lift(a), lift(b)
    arguments = a.at.copy(), b.at.reshape(len(a), -1).copy()
    return Traced(results(current().add("solve", b.size, arguments), b.shape))


@twin_of(np.linalg.inv)
def inverse(a: Any) -> Traced:
    return solve(a, np.broadcast_to(np.eye(np.shape(a)[-1]), np.shape(a)))


@twin_of(np.linalg.cholesky)
def cholesky(a: Any) -> Traced:
    a = lift(a)
    factor = lift(np.zeros(a.shape))
    for k in range(len(a)):
        column = a[k:, k] - total(factor[k:, :k] * factor[k, :k], 1)
        factor[k:, k] = column / column[0] ** 0.5
    return factor


def _pivots(a: Any) -> Traced:
    """Return factors of the determinant, by Householder's reflections, which need no branch."""
    rest, found = lift(a), []
    while rest.shape[-1] > 1:
        column, rest = rest[..., 0].copy(), rest[..., 1:]
        pivot = where(column[..., 0] < 0, -1.0, 1.0) * norm(column, axis=-1)
        column[..., 0] += pivot
        weight = where(pivot == 0, 1.0, pivot * column[..., 0])
        shares = total(column[..., None] * rest, -2) / weight[..., None]
        rest = rest[..., 1:, :] - column[..., 1:, None] * shares[..., None, :]
        found.append(pivot)
    return lift([*found, rest[..., 0, 0]])


@twin_of(np.linalg.slogdet)
def slogdet(a: Any) -> tuple[Traced, Traced]:
    pivots = _pivots(a)
    return product(np.sign(pivots), 0), total(np.log(np.sign(pivots) * pivots), 0)


@twin_of(np.linalg.det)
def determinant(a: Any) -> Traced:
    if (a := lift(a)).shape == (2, 2):
        return a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
    if a.shape == (3, 3):
        return total(a[0] * np.cross(a[1], a[2]))
    return product(_pivots(a), 0)


def linear_in_first(function: Callable[..., Any]) -> Callable[..., Traced]:
    """Return the twin of a function that is linear in its first argument, by finding its matrix."""

    def twin(a: Any, *args: Any, **keywords: Any) -> Traced:
        if depends_on_x([args, keywords]) or (a := lift(a)).size > MOST_PROBED:
            raise Untraceable(f"`{function.__name__}` in this form", "Write it with slices.")
        images = [function(unit.reshape(a.shape), *args, **keywords) for unit in np.eye(a.size)]
        return matmul(np.reshape(images, (a.size, -1)).T, a.ravel()).reshape(np.shape(images[0]))

    return twin


@twin_of(np.convolve)
def convolve(a: Any, v: Any, mode: str = "full") -> Traced:
    short, long = sorted([lift(a), lift(v)], key=len)
    places = np.add.outer(np.arange(len(short)), np.arange(len(long)))
    whole = linear((len(short) + len(long) - 1,), places, 1.0, (short[:, None] * long).at)
    first = {"full": 0, "same": (len(short) - 1) // 2, "valid": len(short) - 1}[mode]
    return whole[first : first + len(long)] if mode == "same" else whole[first : len(whole) - first]


@twin_of(np.trace)
def trace(a: Any, offset: int = 0) -> Traced:
    return total(lift(a).diagonal(offset), -1)


@twin_of(np.cov)
def covariance(m: Any, rowvar: bool = True, ddof: int = 1) -> Traced:
    rows = np.atleast_2d(lift(m) if rowvar else lift(m).T)
    centred = rows - rows.mean(axis=1, keepdims=True)
    return (matmul(centred, centred.T) / (rows.shape[1] - ddof)).squeeze()


TWINS.update({
    np.inner: lambda a, b: tensordot(a, b, (-1, -1)),
    np.vdot: lambda a, b: matmul(lift(a).ravel(), lift(b).ravel()),
    np.outer: lambda a, b: lift(a).reshape(-1, 1) * lift(b).ravel(),
    np.gradient: linear_in_first(np.gradient),
})  # fmt: skip
