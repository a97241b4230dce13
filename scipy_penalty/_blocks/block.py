"""The public description of a problem that is a sum of blocks."""

from __future__ import annotations  # so that `help` shows `ArrayLike`, and not its expansion

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._interface.constraints import listed
from .._interface.objective import SCHEMES
from .._types import Indices


class Block:
    """One term of a `BlockSum`, with the constraints that involve its variables alone.

    All its callables see ``x[indices]`` only.

    Parameters
    ----------
    fun : callable
        The block's objective, ``fun(x[indices]) -> float``.
    indices : sequence of int, range or slice
        The positions of its variables in x, counted from 0.
    jac : callable, True or {"2-point", "3-point", "cs"}, optional
        The gradient of `fun`, True if `fun` returns it with its value, or a difference scheme.
    constraints : constraint or iterable of constraints, optional
        SciPy's dicts, `LinearConstraint` and `NonlinearConstraint`, on ``x[indices]``.

    Attributes
    ----------
    fun, jac
        As given.
    indices : ndarray of int
        Read-only.
    constraints : tuple

    Examples
    --------
    >>> from scipy_penalty import Block
    >>> disc = {"type": "ineq", "fun": lambda z: 1 - z @ z}
    >>> Block(lambda z: z[0] + z[1], range(2, 4), constraints=disc).indices
    array([2, 3])
    """

    def __init__(
        self, fun: Callable[..., Any], indices: Any, jac: Any = None, constraints: Any = ()
    ) -> None:
        if not callable(fun):
            raise TypeError(f"The `fun` of a Block must be callable, got {type(fun).__name__}.")
        if not (callable(jac) or isinstance(jac, bool | None) or str(jac) in SCHEMES):
            raise ValueError(
                f"The `jac` of a Block must be callable, True or one of {SCHEMES}, got {jac!r}."
            )
        self.fun, self.indices, self.jac = fun, _read_indices(indices), jac
        self.constraints = tuple(listed(constraints))

    def __repr__(self) -> str:
        return f"<Block of {self.indices.size} variables and {len(self.constraints)} constraints>"


class BlockSum:
    """An objective that is the sum of blocks, each with variables of its own.

    Pass it to `minimize` as `fun`, and the constraints that tie blocks together as `constraints`,
    on the whole x. Every method honours the blocks' constraints, differences one block at a time,
    and spreads the blocks over `workers`. See ``docs/decomposition.md``.

    Parameters
    ----------
    blocks : iterable of Block
        Each variable must belong to exactly one.

    Attributes
    ----------
    blocks : tuple of Block

    Examples
    --------
    >>> from scipy_penalty import Block, BlockSum, minimize
    >>> total = BlockSum([Block(lambda z: z[0] ** 2, [0]), Block(lambda z: z[0] ** 2, [1])])
    >>> total([3, 4])
    25.0
    >>> line = {"type": "eq", "fun": lambda x: 2 * x[0] + x[1] - 1}
    >>> minimize(total, [0, 0], method="decomposition", constraints=line).x.round(4)
    array([0.4, 0.2])
    """

    def __init__(self, blocks: Iterable[Block]) -> None:
        if not np.iterable(blocks):
            raise TypeError(f"`blocks` must be a list of Block, got {type(blocks).__name__}.")
        self.blocks = tuple(blocks)
        if not self.blocks:
            raise ValueError("`blocks` must hold at least one Block.")
        for number, block in enumerate(self.blocks):
            if not isinstance(block, Block):
                raise TypeError(f"`blocks[{number}]` must be a Block, got {type(block).__name__}.")
        self._size = _partitioned_size(self.blocks)

    def __call__(self, x: ArrayLike) -> float:
        """Return the sum of the blocks' objectives at x."""
        whole = np.asarray(x)
        check_size(self, whole, "x")
        total = 0.0
        for number, block in enumerate(self.blocks):
            with blaming(number):
                returned = block.fun(whole[block.indices])
                total += np.asarray(returned[0] if block.jac is True else returned).item()
        return total

    def __repr__(self) -> str:
        return f"<BlockSum of {len(self.blocks)} blocks and {self._size} variables>"


def check_size(total: BlockSum, x: np.ndarray, name: str) -> None:
    """Raise ValueError unless the blocks cover exactly the entries of x."""
    if x.ndim != 1:
        raise ValueError(f"`{name}` must be a vector, got shape {x.shape}.")
    if x.size > total._size:
        raise ValueError(
            f"x[{total._size}] belongs to no block: `{name}` has {x.size} entries, and the blocks "
            f"cover {total._size}."
        )
    if x.size < total._size:
        number = int(np.argmax([block.indices.max() for block in total.blocks]))
        raise ValueError(
            f"Block {number} uses x[{total._size - 1}], but `{name}` has only {x.size} entries."
        )


@contextmanager
def blaming(number: int) -> Iterator[None]:
    """Add the block's number to any exception, which otherwise propagates as it is."""
    try:
        yield
    except Exception as error:
        error.add_note(f"Raised in block {number} of the BlockSum.")
        raise


def _read_indices(indices: Any) -> Indices:
    if isinstance(indices, slice):
        if indices.stop is None or indices.stop < 0:
            raise ValueError(f"A slice for `indices` needs a stop of 0 or more, got {indices}.")
        indices = range(indices.start or 0, indices.stop, indices.step or 1)
    positions = np.array(indices, ndmin=1)
    if not positions.size:
        raise ValueError("`indices` must name at least one variable.")
    if positions.ndim != 1 or positions.dtype.kind not in "iu":
        raise TypeError(f"`indices` must be a sequence of integers, got {indices!r}.")
    if positions.min() < 0:
        raise ValueError(f"`indices` are counted from 0, got {positions.min()}.")
    positions = positions.astype(np.intp)
    positions.flags.writeable = False  # a BlockSum checks them only once
    return positions


def _partitioned_size(blocks: tuple[Block, ...]) -> int:
    """Return the number of variables, having checked that each is in exactly one block."""
    used, counts = np.unique(np.concatenate([b.indices for b in blocks]), return_counts=True)
    if counts.max() > 1:
        index = used[(counts > 1).argmax()]
        first, second, *_ = (k for k, b in enumerate(blocks) for j in b.indices if j == index)
        where = f"twice in block {first}" if first == second else f"in blocks {first} and {second}"
        raise ValueError(
            f"x[{index}] appears {where}; blocks must not overlap. To share a variable, give each "
            "block its own and tie them with an equality in `constraints`."
        )
    if used[-1] >= used.size:
        index = (used != np.arange(used.size)).argmax()
        raise ValueError(f"x[{index}] belongs to no block; the blocks must cover every variable.")
    return used.size
