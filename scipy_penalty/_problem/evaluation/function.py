"""One of the user's functions, with its derivatives, behind a checked and counted interface."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..._compat import callers_context
from ..._linalg.arrays import MAX_ENTRIES, check_fits, filled, have_one_pattern, with_entries
from ..._types import EPSILON, Array, Matrix
from .budget import UNLIMITED
from .rules import Caller, CallRules, Caught
from .rules import Mapper as Mapper

FLOAT = np.dtype(float)
STRAY_IMAGINARY = 1e-10  # relative: what rounding may leave in a product such as z* A z
SPARSE_REMEDY = "Return it as a scipy.sparse matrix, or reformulate so that most entries are zero."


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
    is_scalar : bool
        Whether it is an objective that must return one number.
    is_dense : bool
        Whether a search has found no pattern that would make its differences cheaper.
    resolution : float
        The machine epsilon of the dtype of its values, or of the objective's gradient.
    caught : int
        How many of its calls raised an exception that `catch` turned into NaN.
    call, run : callable
        The user's function with its arguments bound; and the way to run user code.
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
        rules: CallRules = CallRules(),  # noqa: B008 (it is frozen)
    ) -> None:
        self.name, self.size, self.rules = name, size, rules
        self.linear, self.is_scalar = False, name == "fun" and size == 1
        self.is_dense = False
        self.fun, self.jac, self.hess, self.args = fun, jac, hess, args
        self.nfev = self.njev = self.nhev = self.caught = 0
        self.budget = UNLIMITED
        self.call = self._caller(fun, args, rules.vectorized)
        self.first_returned: Any = None
        self.resolution = EPSILON
        # The solver silences floating-point warnings; the user's code keeps the caller's settings.
        self.run = callers_context()
        self._values_at = self._jacobian_at = self._hessian_at = b""
        self._last_sparse: dict[str, Matrix] = {}  # patterns, which later matrices may share
        self._values: Array
        self._jacobian: Matrix
        self._hessian: Matrix

    def __getstate__(self) -> dict[str, Any]:
        """A context belongs to its process, so a worker takes its own."""
        return {name: value for name, value in vars(self).items() if name != "run"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, run=callers_context())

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
            self.budget.allow(self.nfev + 1)
            self.nfev += 1
            self._values_at = b""
            self._values = self.read(self.run(self.call, x.copy()))
            self._values_at = key
        return self._values

    def is_at(self, x: Array) -> bool:
        """Return whether the latest call was at x."""
        return x.tobytes() == self._values_at

    def forget(self) -> None:
        """Note that the function is about to be called elsewhere."""
        self._values_at = b""

    def at_columns(self, points: Array) -> Array:
        """Return a vectorized function's values, with a column for each column of `points`."""
        assert isinstance(self.call, Caller)
        self.nfev += points.shape[1]
        returned = self.run(self.fun, points.copy("K"), *self.args)
        table = self.call.columns(returned, len(points), points.shape[1], self.size)
        return real_part(table, f"`{self.name}`")

    def imaginary_part(self, z: Any) -> Array:
        """Return the imaginary part of the value at a complex point."""
        self.budget.allow(self.nfev + 1)
        self.nfev += 1
        self.forget()
        returned = self.run(self.call, z.copy())
        return self.read(returned if returned is Caught else np.imag(returned))

    def jacobian(self, x: Array) -> Matrix:
        """Return the user's Jacobian at x, of shape (size, n), dense or CSR."""
        key = x.tobytes()
        if key != self._jacobian_at and not self.linear:
            assert self.jac is not None
            self.njev += 1
            returned = self.run(self._caller(self.jac, self.args), x.copy())
            self._jacobian = self._matrix(returned, (self.size, x.size), "jac")
            self._jacobian_at = key
            if self.njev == 1 and self.name == "fun":  # a row's is often just float32 data
                self._note_dtype(returned)
        return self._jacobian

    @property
    def widest_row(self) -> float:
        """The most entries in a row of the latest Jacobian, if that is sparse and has many rows."""
        latest = self._last_sparse.get("jac")
        return np.inf if latest is None or self.size == 1 else int(np.diff(latest.indptr).max())

    def hessian(self, x: Array, weights: Array) -> Matrix | LinearOperator:
        """Return the user's Hessian of ``weights @ values`` at x."""
        key = x.tobytes() + weights.tobytes()
        if key != self._hessian_at:
            assert self.hess is not None
            self.nhev += 1
            if self.rules.catch:
                returned = self.run(self._caller(self.hess, (weights,)), x.copy())
            else:
                returned = self.run(self.hess, x.copy(), weights)
            shape = x.size, x.size
            is_operator = isinstance(returned, LinearOperator) and returned.shape == shape
            self._hessian = returned if is_operator else self._matrix(returned, shape, "hess")
            self._hessian_at = key
        return self._hessian

    def read(self, returned: Any) -> Array:
        """Return what a call gave as a new vector, having checked it."""
        if self.nfev > 1:  # the usual cases first, which need no more checks
            if type(returned) is np.ndarray:
                if returned.shape == (self.size,) and returned.dtype is FLOAT:
                    return returned.copy()
            elif isinstance(returned, float) and self.size == 1:
                return filled(1, returned)
        if returned is Caught:
            self.caught += 1
            return np.full(self.size, np.nan)
        try:
            if returned is None:
                raise TypeError  # NumPy would turn it into NaN
            values = np.array(returned, ndmin=1)
            values = values if values.dtype.kind == "c" else values.astype(float, copy=False)
        except (TypeError, ValueError):
            raise ValueError(f"`{self.name}` must return numbers, got {returned!r}.") from None
        values = real_part(values, f"`{self.name}`")
        if values.shape != (self.size,) or self.nfev == 1:
            values = self._reshaped(values)
            self._note_dtype(returned)
            if self.nfev == 1:
                self.first_returned = returned
        return values

    def _caller(
        self, fun: Callable[..., Any], args: tuple[Any, ...], vectorized: bool = False
    ) -> Callable[[Array], Any]:
        rules = self.rules
        if args or vectorized or rules.catch:
            return Caller(
                fun, args, self.name, self.is_scalar, vectorized, rules.catch, rules.start
            )
        return fun

    def _note_dtype(self, returned: Any) -> None:
        dtype: Any = getattr(returned, "dtype", FLOAT)
        if dtype is not FLOAT and dtype in ("float32", "float16"):
            self.resolution = max(self.resolution, float(np.finfo(dtype).eps))

    def _reshaped(self, values: Array) -> Array:
        if self.is_scalar and values.size != 1:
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
        if type(returned) is not np.ndarray or returned.dtype is not FLOAT:
            returned = real_part(returned, f"The `{kind}` of `{self.name}`")
        if type(returned) is np.ndarray and returned.size == shape[0] * shape[1] <= MAX_ENTRIES:
            matrix = returned.astype(FLOAT, "C")
            if matrix.ndim < 2:
                matrix = matrix.reshape(1, -1)
        elif _has_pattern_of(returned, last := self._last_sparse.get(kind)):
            matrix = with_entries(last, returned.data.copy())
        elif returned is Caught:
            self.caught += 1
            return sparse.csr_array(([np.nan], ([0], [0])), shape=shape)
        elif sparse.issparse(returned):
            matrix = sparse.csr_array(
                returned.reshape(1, -1) if returned.ndim == 1 else returned, dtype=float, copy=True
            )
            matrix.sum_duplicates()
            self._last_sparse[kind] = with_entries(matrix, np.zeros(0))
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
            f"but shape {shape[1:] if self.is_scalar and kind == 'jac' else shape} is needed."
        )


def real_part(returned: Any, owner: str) -> Any:
    """Return what a function gave, without an imaginary part that is only rounding."""
    if not isinstance(returned, np.ndarray | np.generic) and not sparse.issparse(returned):
        return returned
    if returned.dtype.kind != "c":
        return returned
    if (imaginary := abs(returned.imag).max()) > STRAY_IMAGINARY * max(
        abs(returned.real).max(), 1.0
    ):
        raise ValueError(
            f"{owner} returned a complex value, with an imaginary part of {imaginary:.1e}. Return "
            "its `abs` or its real part, or make the real and the imaginary part two constraints."
        )
    return returned.real.astype(float)


def _has_pattern_of(returned: Any, last: Matrix | None) -> bool:
    """Return whether it is a float64 CSR matrix with a pattern that has been checked before."""
    if last is None or getattr(returned, "format", None) != "csr" or returned.dtype != FLOAT:
        return False
    return returned.shape == last.shape and have_one_pattern(returned, last)
