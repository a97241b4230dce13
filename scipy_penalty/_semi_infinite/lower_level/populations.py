"""The two multi-local searches of Mota (2010): a particle swarm and a genetic algorithm.

Each looks for all local minima of a function on the unit cube, and returns rough candidates with
the lowest first. The thesis fixes the population and the budget; the other values are ours.
Gradients come from differences, which the budget does not count.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from ..._types import TINY, Array, Indices
from .scan import distinct

Landscape = Callable[[Array], Array]  # the function's values at some points
Population = Callable[[Landscape, Array, np.random.Generator], Array]

POPULATION = 100
EVALUATIONS = 2000
SAME = 1e-2  # candidates that are nearer than this count as one
DIFFERENCE = 1e-6  # the step for a gradient, which need only point the way

FIRST_INERTIA, LAST_INERTIA = 0.9, 0.4  # falling, so that particles roam first and settle later
PULL = 0.5  # towards a particle's own best point, and downhill
FIRST_STRIDE = 0.05  # the length given to the gradient; it falls to zero over the sweeps
TOP_SPEED = 0.1  # along each axis, so that a particle does not leap over dips
PATIENCE = 5  # sweeps in which no particle improves

NICHE = 0.1  # a point dominates only those within this distance
SPREAD_POWER = 1 / 21  # of crossover and mutation: Deb's distribution index of 20
SUFFICIENT = 1e-4  # Armijo's share of the predicted decrease
HALVINGS = 8  # of a BFGS step; each costs an evaluation from the budget


def swarm(landscape: Landscape, known: Array, random: np.random.Generator) -> Array:
    """Search by MLOCPSOA (Vaz and Fernandes, 2005), starting from the known points and others.

    Each particle is pulled downhill instead of towards the swarm's best point. As they share
    nothing, they settle in different dips.
    """
    points = _first_generation(known, random)
    velocities, best_points = np.zeros(points.shape), points.copy()
    best_values = np.full(POPULATION, np.inf)
    sweeps, idle = EVALUATIONS // POPULATION, 0
    for elapsed in np.arange(sweeps) / sweeps:
        values = landscape(points)
        improved = values < best_values
        best_points[improved], best_values[improved] = points[improved], values[improved]
        idle = 0 if improved.any() else idle + 1
        if idle == PATIENCE:
            break
        downhill = -_gradients(landscape, points, values)
        downhill *= FIRST_STRIDE * (1 - elapsed) / (_lengths(downhill)[:, None] + TINY)
        own, down = random.random((2, *points.shape))
        velocities *= FIRST_INERTIA + elapsed * (LAST_INERTIA - FIRST_INERTIA)
        velocities += PULL * (own * (best_points - points) + down * downhill)
        velocities = velocities.clip(-TOP_SPEED, TOP_SPEED)
        points = (points + velocities).clip(0, 1)
    return best_points[_thinned(best_points, best_values)]


def genetic(landscape: Landscape, known: Array, random: np.random.Generator) -> Array:
    """Search by MLOCGAMO (Costa and Vaz, 2010), starting from the known points and others.

    Each member of the elite takes one BFGS step a generation. Members are ranked by value and by
    slope together, and only against their neighbours, so that a shallow dip keeps its own.
    """
    points = _first_generation(known, random)
    values, spent = landscape(points), POPULATION
    gradients = _gradients(landscape, points, values)
    identities = np.tile(np.eye(points.shape[1]), (POPULATION, 1, 1))
    inverses = identities.copy()
    while spent < EVALUATIONS:
        children = _offspring(points, random)
        born = landscape(children)
        spent += len(children) + _descend(landscape, points, values, gradients, inverses)
        points, values = np.vstack([points, children]), np.r_[values, born]
        gradients = np.vstack([gradients, _gradients(landscape, children, born)])
        inverses = np.vstack([inverses, identities])
        elite = _thinned(points, values)
        slopes = _lengths(_projected(points, gradients))
        ranks = _ranks(points[elite], values[elite], slopes[elite])
        elite = elite[np.argsort(ranks, kind="stable")[:POPULATION]]
        points, values, gradients, inverses = (
            each[elite] for each in (points, values, gradients, inverses)
        )
    return points[np.argsort(values)]


def _first_generation(known: Array, random: np.random.Generator) -> Array:
    known = known[: POPULATION // 2]
    return np.vstack([known, random.random((POPULATION - len(known), known.shape[1]))])


def _gradients(landscape: Landscape, points: Array, values: Array) -> Array:
    """Return differences towards the middle of the cube, or zero where they are not finite."""
    count, dimension = points.shape
    steps = np.where(points < 0.5, DIFFERENCE, -DIFFERENCE)
    moved = points[:, None] + steps[:, None] * np.eye(dimension)
    rises = landscape(moved.reshape(-1, dimension)).reshape(count, dimension) - values[:, None]
    return np.where(np.isfinite(rises), rises / steps, 0.0)


def _lengths(vectors: Array) -> Array:
    return np.linalg.norm(vectors, axis=1)


def _projected(points: Array, gradients: Array) -> Array:
    """Return the gradients without the entries that a face holds back."""
    return gradients * np.where(gradients > 0, points > 0, points < 1)


def _thinned(points: Array, values: Array) -> Indices:
    """Return the points with no lower one beside them, lowest first."""
    order = np.argsort(values)
    return order[distinct(points[order], SAME)]


def _offspring(ranked: Array, random: np.random.Generator) -> Array:
    """Breed by binary tournaments, simulated binary crossover and polynomial mutation."""
    mothers, fathers = ranked[
        random.integers(len(ranked), size=(2, 2, POPULATION // 2)).min(axis=0)
    ]
    draws = random.random(mothers.shape)
    spread = np.where(draws <= 0.5, 2 * draws, 1 / (2 - 2 * draws)) ** SPREAD_POWER
    middle, half = (mothers + fathers) / 2, spread * (mothers - fathers) / 2
    children = np.vstack([middle + half, middle - half])
    draws, chances = random.random((2, *children.shape))
    shifts = np.sign(draws - 0.5) * (1 - (2 * np.minimum(draws, 1 - draws)) ** SPREAD_POWER)
    return (children + shifts * (chances < 1 / children.shape[1])).clip(0, 1)


def _descend(
    landscape: Landscape, points: Array, values: Array, gradients: Array, inverses: Array
) -> int:
    """Give every point one BFGS step with backtracking, in place. Return the evaluations spent."""
    steps = -np.einsum("kij,kj->ki", inverses, _projected(points, gradients))
    steps *= np.minimum(1, NICHE / (_lengths(steps) + TINY))[:, None]  # or it leaves its own dip
    moves, spent = np.zeros(points.shape), 0
    going = np.flatnonzero(_lengths(steps) > DIFFERENCE)
    for halving in range(HALVINGS):
        trials = (points[going] + steps[going] / 2**halving).clip(0, 1)
        found, tried = landscape(trials), trials - points[going]
        good = found < values[going] + SUFFICIENT * (gradients[going] * tried).sum(axis=1)
        taken = going[good]
        points[taken], values[taken], moves[taken] = trials[good], found[good], tried[good]
        spent, going = spent + going.size, going[~good]
    moved = np.flatnonzero(moves.any(axis=1))
    changes = _gradients(landscape, points[moved], values[moved]) - gradients[moved]
    gradients[moved] += changes
    for index, move, change in zip(moved, moves[moved], changes, strict=True):
        if (curvature := move.dot(change)) > 0:
            left = np.eye(move.size) - np.outer(move, change) / curvature
            inverses[index] = left @ inverses[index] @ left.T + np.outer(move, move) / curvature
    return spent


def _ranks(points: Array, values: Array, slopes: Array) -> Array:
    """Return 0 for the points that no neighbour dominates, 1 for those left when they go, ..."""
    no_worse = (values[:, None] <= values) & (slopes[:, None] <= slopes)
    dominates = no_worse & ~no_worse.T & (cdist(points, points) < NICHE)
    ranks, left = np.zeros(len(points)), np.ones(len(points), dtype=bool)
    while left.any():
        left &= dominates[left].any(axis=0)
        ranks += left
    return ranks
