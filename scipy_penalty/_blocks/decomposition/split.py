"""Give each coupling row an owner, and copy the variables that owners need from other blocks."""

from dataclasses import dataclass

import numpy as np

from ..._types import Indices
from ..structure import Structure


@dataclass(frozen=True)
class Share:
    """One block's share of the coupling.

    Attributes
    ----------
    rows : ndarray
        The coupling rows that it owns.
    joint : ndarray
        The positions in x of its own variables, and then of those that its rows borrow.
    lent : ndarray
        Its own variables that have copies, as positions in the block.
    copies : ndarray
        The positions in w of the copies of `lent`, and then of the borrowed variables.
    structure : Structure
        Of its rows, over `joint`.
    """

    rows: Indices
    joint: Indices
    lent: Indices
    copies: Indices
    structure: Structure


@dataclass(frozen=True)
class Split:
    """The vector of copies w stands for ``x[copied]``."""

    copied: Indices
    owners: Indices  # of the coupling rows
    shares: list[Share]


def split(structure: Structure, labels: Indices, blocks: list[Indices]) -> Split:
    """Give each row in turn to the block that needs the fewest new copies, the first on a tie."""
    pattern = structure.pattern
    owners = np.zeros(pattern.shape[0], dtype=int)
    is_copied = np.zeros(labels.size, dtype=bool)
    for row, support in enumerate(np.split(pattern.indices, pattern.indptr[1:])[:-1]):
        if support.size:
            # Owning a variable saves its copy; the 1 / 2 keeps the row among the blocks it names.
            savings = np.bincount(labels[support], ~is_copied[support] + 0.5 / support.size)
            owners[row] = savings.argmax()
            is_copied[support[labels[support] != owners[row]]] = True
    copied = np.flatnonzero(is_copied)
    shares = []
    for number, indices in enumerate(blocks):
        rows = np.flatnonzero(owners == number)
        needed = np.unique(pattern[rows].indices)
        borrowed, lent = needed[labels[needed] != number], np.flatnonzero(is_copied[indices])
        copies = np.searchsorted(copied, np.concatenate([indices[lent], borrowed]))
        joint = np.concatenate([indices, borrowed])
        own = Structure(
            pattern[rows][:, joint], structure.is_entangled[rows], structure.is_linear[rows]
        )
        shares.append(Share(rows, joint, lent, copies, own))
    return Split(copied, owners, shares)
