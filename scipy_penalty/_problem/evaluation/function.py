"""One of the user's functions, with its derivatives, behind a checked and counted interface."""

import contextvars
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..._linalg.arrays import MAX_ENTRIES, check_fits
from ..._types import EPSILON, Array, Matrix

Mapper = Callable[[Callable[..., Any], Iterable[Any]], Iterable[Any]]
FLOAT = np.dtype(float)
SPARSE_REMEDY = "Return it as a scipy.sparse matrix, or reformulate so that most entries are zero."


@dataclass(frozen=True, slots=True)
class Differencing:
    """What the user asked of the differences that stand in for a missing Jacobian."""

    scheme: str = "2-point"
    relative_step: Array | None = None
    absolute_step: Array | None = None
    sparsity: Matrix | None = None
    mapper: Mapper | None = None


@dataclass(frozen=True)
class _WithArguments:
    """``fun(x, *args)`` as an object that pickles whenever ``fun`` does."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Array) -> Any:
        return self.fun(x, *self.args)


class Function:
    """A map from x to a vector; the objective is the case of length one.

    The user's code always receives a copy of x, and whatever it returns is copied. It is never
    asked twice in a row about one point.

    Attributes
    ----------
    name : str
        How messages refer to it: ``fun`` or ``constraints[i]``.
    size : int
        The length of its value; -1 until the first call shows it.
    resolution : float
        The machine epsilon of the dtype of its values, or of the objective's gradient.
    """

    def __init__(
        self,
        name: str,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | None = None,
        hess: Callable[[Array, Array], Any] | None = None,
        *,
        args: tuple[Any, ...] = (),
        size: int = -1,
        differencing: Differencing = Differencing(),  # noqa: B008 (it is frozen)
    ) -> None:
        self.name, self.size, self.differencing = name, size, differencing
        self.linear = False
        self.fun, self.jac, self.hess, self.args = fun, jac, hess, args
        self.nfev = self.njev = self.nhev = 0
        self.resolution = EPSILON
        # The solver silences floating-point warnings; the user's code keeps the caller's settings.
        self._run = contextvars.copy_context().run
        self._values_at = self._jacobian_at = self._hessian_at = b""
        self._values: Array
        self._jacobian: Matrix
        self._hessian: Matrix

    @classmethod
    def from_matrix(cls, name: str, matrix: Matrix) -> "Function":
        """Return the linear function ``matrix @ x``."""
        function = cls(name, matrix.dot, lambda _: matrix, size=matrix.shape[0])
        function.linear, function._jacobian = True, matrix
        return function

    @classmethod
    def zero(cls, n: int) -> "Function":
        """Return the objective of a problem in which only the constraints matter."""
        return cls.from_matrix("fun", np.zeros((1, n)))

    def values(self, x: Array) -> Array:
        """Return the value at x as a vector."""
        key = x.tobytes()
        if key != self._values_at:
            self._values = self._vector(self._run(self.fun, x.copy(), *self.args))
            self._values_at = key
        return self._values

    def values_consuming(self, x: Array) -> Array:
        """Return the value at a new point, in an array that the user's code may overwrite."""
        self._values_at = b""
        return self._vector(self._run(self.fun, x, *self.args))

    def tabulate(self, points: Iterable[Array], table: Array) -> None:
        """Fill a row with the values at each new point, by the user's workers if there are any."""
        self._values_at, mapper = b"", self.differencing.mapper
        fun = _WithArguments(self.fun, self.args) if self.args else self.fun
        if mapper is None:
            self._run(self._fill, table, fun, points)
        else:
            for row, returned in enumerate(mapper(fun, points)):
                table[row] = self._vector(returned)

    def _fill(self, table: Array, fun: Callable[[Array], Any], points: Iterable[Array]) -> None:
        """Check in full only the values that are not plainly right: that doubles their cost."""
        shape, is_scalar = (self.size,), self.size == 1
        for row, x in enumerate(points):
            returned = fun(x)
            if is_scalar and isinstance(returned, float):
                table[row, 0] = returned
            elif (
                type(returned) is np.ndarray and returned.shape == shape and returned.dtype is FLOAT
            ):
                table[row] = returned
            else:
                table[row] = self._vector(returned)
                continue
            self.nfev += 1

    def imaginary_part(self, z: Any) -> Array:
        """Return the imaginary part of the value at a complex point."""
        self._values_at = b""
        return self._vector(np.imag(self._run(self.fun, z, *self.args)))

    def jacobian(self, x: Array) -> Matrix:
        """Return the user's Jacobian at x, of shape (size, n), dense or CSR."""
        key = x.tobytes()
        if key != self._jacobian_at and not self.linear:
            assert self.jac is not None
            self.njev += 1
            returned = self._run(self.jac, x.copy(), *self.args)
            self._jacobian = self._matrix(returned, (self.size, x.size), "jac")
            self._jacobian_at = key
            if self.njev == 1 and self.name == "fun":  # a row's is often just float32 data
                self._note_dtype(returned)
        return self._jacobian

    def hessian(self, x: Array, weights: Array) -> Matrix | LinearOperator:
        """Return the user's Hessian of ``weights @ values`` at x."""
        key = x.tobytes() + weights.tobytes()
        if key != self._hessian_at:
            assert self.hess is not None
            self.nhev += 1
            returned, shape = self._run(self.hess, x.copy(), weights), (x.size, x.size)
            is_operator = isinstance(returned, LinearOperator) and returned.shape == shape
            self._hessian = returned if is_operator else self._matrix(returned, shape, "hess")
            self._hessian_at = key
        return self._hessian

    def _vector(self, returned: Any) -> Array:
        self.nfev += 1
        try:
            if returned is None:
                raise TypeError  # NumPy would turn it into NaN
            values = np.array(returned, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            raise ValueError(f"`{self.name}` must return numbers, got {returned!r}.") from None
        if values.shape != (self.size,) or self.nfev == 1:
            values = self._reshaped(values)
            self._note_dtype(returned)
        return values

    def _note_dtype(self, returned: Any) -> None:
        dtype: Any = getattr(returned, "dtype", FLOAT)
        if dtype is not FLOAT and dtype in ("float32", "float16"):
            self.resolution = max(self.resolution, float(np.finfo(dtype).eps))

    def _reshaped(self, values: Array) -> Array:
        if self.name == "fun" and values.size != 1:
            raise ValueError(
                "The user-provided objective function must return a scalar value; "
                f"`fun` returned shape {values.shape}."
            )
        if values.size not in (0, max(values.shape)):
            raise ValueError(f"`{self.name}` must return a vector, got shape {values.shape}.")
        if self.size not in (-1, values.size):
            raise ValueError(
                f"`{self.name}` returned {values.size} values after returning {self.size}; "
                "its length must not change."
            )
        self.size = values.size
        return values.ravel()

    def _matrix(self, returned: Any, shape: tuple[int, int], kind: str) -> Matrix:
        matrix: Matrix
        if type(returned) is np.ndarray and returned.size == shape[0] * shape[1] <= MAX_ENTRIES:
            matrix = np.array(returned, dtype=float, ndmin=2)
        elif sparse.issparse(returned):
            matrix = sparse.csr_array(
                returned.reshape(1, -1) if returned.ndim == 1 else returned, dtype=float, copy=True
            )
            matrix.sum_duplicates()
        else:
            check_fits(f"The `{kind}` of `{self.name}`", *shape, SPARSE_REMEDY)
            try:
                matrix = np.array(returned, dtype=float, ndmin=2)
            except (TypeError, ValueError):
                raise ValueError(
                    f"The `{kind}` of `{self.name}` must return an array or a sparse matrix of "
                    f"shape {shape}, got {type(returned).__name__}."
                ) from None
        if matrix.shape == shape:
            return matrix
        if 1 in shape and matrix.shape == shape[::-1]:
            return matrix.T if type(matrix) is np.ndarray else matrix.T.tocsr()
        raise ValueError(
            f"The `{kind}` of `{self.name}` returned shape {np.shape(returned)}, "
            f"but shape {shape[1:] if self.name == 'fun' and kind == 'jac' else shape} is needed."
        )
