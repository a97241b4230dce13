"""Earlier linearisations of the kinked functions, kept as *cuts*.

Here the *margins* are minus the objective, and then the engine's rows. A kink that a solution can
rest on makes a margin the least of several smooth pieces, so that any tangent of it lies above it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._compat import vecdot
from ..._linalg.arrays import dense
from ..._types import TINY, Array, Indices
from ..scaling import GRADIENT_NORM, Point, ScaledProblem

LOCALITY = 5e-2  # a cut is raised by at least this times its squared distance
PLAIN_ERROR = 1e-3  # of a tangent's slope times its distance: far more than differences explain
COARSE = 1e-6  # a relative error in a value that float32 can cause
COMPARABLE = 30.0  # the factor within which pieces count as being in the same units
LEAST_ROOM = 20  # tangents that are kept at any size
ROOM_PER_VARIABLE = 4  # more, since a vertex needs one for each and some in reserve
MOST_NUMBERS = 20_000_000  # in their gradients: 160 MB


@dataclass(slots=True, eq=False)
class Tangent:
    """The margins and their gradients at one point."""

    point: Point
    margins: Array
    normals: Array
    used: int = 0  # the count of solves when it last held a step

    @classmethod
    def at(cls, point: Point) -> "Tangent":
        normals = np.concatenate([-point.gradient[None], dense(point.jacobian)])
        return cls(point, margins_at(point), normals)


@dataclass(frozen=True, slots=True)
class Cuts:
    """``margin(x + d) <= margin(x) + gaps + normals @ d``, each for one margin and one tangent."""

    owners: Indices
    tangents: Indices
    normals: Array
    gaps: Array
    idle: Indices  # solves since each one's tangent last held a step

    def __getitem__(self, which: Indices) -> "Cuts":
        return Cuts(*[getattr(self, name)[which] for name in self.__slots__])

    def strengths(self, margins: int) -> Array:
        """Return the share of its margin's error that each cut takes: less if it is far weaker."""
        lengths, longest = np.abs(self.normals).max(axis=1), np.zeros(margins)
        np.maximum.at(longest, self.owners, lengths)
        return np.minimum(COMPARABLE * (lengths + TINY) / (longest[self.owners] + TINY), 1.0)

    def __add__(self, other: "Cuts") -> "Cuts":
        return Cuts(
            *[np.concatenate([getattr(self, f), getattr(other, f)]) for f in self.__slots__]
        )


class Stack(NamedTuple):
    """Some margins of all the tangents, with the tangents along the first axis."""

    points: Array
    margins: Array
    normals: Array


def margins_at(point: Point) -> Array:
    return np.concatenate([[-point.value], point.rows])


def _parts(tangent: Tangent) -> tuple[Array, Array, Array]:
    return tangent.point.x, tangent.margins, tangent.normals


def senses_of(scaled: ScaledProblem) -> Array:
    """Return the sign with which each margin takes cuts, or 0 if it is smooth."""
    turns = np.zeros(1 + scaled.problem.row_lower.size)
    for output, turn in scaled.problem.estimates.kinks.items():
        turns[output] = turn
    rows = turns[1:] if scaled.origin is None else turns[1:][scaled.origin]
    return np.append(abs(turns[0]), np.where(scaled.is_equality, -rows, np.abs(rows)))


class Bundle:
    """The tangents that are worth keeping. The first is that of the current point."""

    def __init__(self, first: Tangent) -> None:
        self.tangents, self._solves, size = [first], 0, first.point.x.size
        wanted = LEAST_ROOM + ROOM_PER_VARIABLE * size
        self._room = min(wanted, max(MOST_NUMBERS // first.normals.size, LEAST_ROOM))
        self._concavity = np.zeros(first.margins.size)
        # Each tangent also has a slot in these arrays, from which a stack is taken in one go.
        self._slots: dict[Tangent, int] = {}
        self._store = Stack(*(np.empty((self._room, *part.shape)) for part in _parts(first)))
        self._put(first, 0)

    def add(self, tangent: Tangent, is_current: bool) -> None:
        """Add a tangent. If there is no room, it replaces the one that has been idle longest."""
        if (slot := len(self.tangents)) >= self._room:
            idlest = min(self.tangents[1:], key=lambda each: each.used)
            self.tangents.remove(idlest)
            slot = self._slots.pop(idlest)
        tangent.used = self._solves
        self.tangents.insert(0 if is_current else len(self.tangents), tangent)
        self._put(tangent, slot)

    def _put(self, tangent: Tangent, slot: int) -> None:
        self._slots[tangent] = slot
        for stored, part in zip(self._store, _parts(tangent), strict=True):
            stored[slot] = part

    def stack(self, margins: Indices) -> Stack:
        slots, store = np.array([self._slots[each] for each in self.tangents]), self._store
        both = slots[:, None], margins
        return Stack(store.points[slots], store.margins[both], store.normals[both])

    def note_use(self, tangents: Indices) -> None:
        self._solves += 1
        for index in tangents:
            self.tangents[index].used = self._solves

    def cuts(self, centre: Point, senses: Array) -> Cuts:
        """Return the cuts of the margins that have a sense: the sign that makes each concave.

        A tangent from where the margin bends the other way is left out: it would hold the step at
        a ridge. The gap is safe without convexity, as it grows with the distance.
        """
        own, kinked = self.tangents[0], senses.nonzero()[0]
        senses = senses[kinked]
        stack = self.stack(kinked)
        moves, values = centre.x - stack.points, senses * stack.margins
        normals = senses[:, None] * stack.normals
        errors = values + vecdot(normals, moves[:, None]) - senses * margins_at(centre)[kinked]
        squares = vecdot(moves, moves)[:, None]
        # A row's pieces may be in different units, and a weak one bends as little as it slopes.
        strengths = np.minimum(np.abs(normals).max(axis=2) / GRADIENT_NORM + (kinked == 0), 1.0)
        # Where pieces bend the other way, as under a logarithm, an error may be zero by chance.
        slopes = np.linalg.norm(normals, axis=2)
        explained = PLAIN_ERROR * slopes * np.sqrt(squares) + COARSE * (slopes + abs(values))
        concavity = np.where(-errors > explained, -errors / (squares + TINY), 0.0).max(axis=0)
        # It is never forgotten, since the cuts may not show it from every point.
        concavity = self._concavity[kinked] = np.maximum(concavity, self._concavity[kinked])
        gaps = np.maximum(np.abs(errors), squares * np.maximum(LOCALITY * strengths, concavity))
        away = (own.point.x - centre.x + moves)[:, None]
        turns = vecdot(normals - normals[0], away)
        is_kept = (turns >= 0) & (normals != normals[0]).any(axis=2)
        is_kept[0], gaps[0] = True, 0.0
        tangents, owners = is_kept.nonzero()
        idle = self._solves - np.array([each.used for each in self.tangents])
        return Cuts(kinked[owners], tangents, normals[is_kept], gaps[is_kept], idle[tangents])
