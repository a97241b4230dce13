"""The augmented Lagrangian of the split problem, and a sweep that minimises it block by block."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..._linalg.arrays import all_finite, check_fits
from ..._problem.sample import Sample
from ..._types import Array
from ..._verdict.outcome import Ending
from ..curvature import PartitionedHessian
from ..structure import Structure
from ..whole import BlockProblem
from .block_level.block_solve import solve_block
from .coordination import Model
from .exchange import Memory, Prices, Request
from .scales import Scales
from .split import split

FAILURES = (Ending.INFEASIBLE, Ending.UNBOUNDED, Ending.UNDEFINED)


@dataclass(frozen=True)
class Sweep:
    """Every block's answer for one w.

    Attributes
    ----------
    x, multipliers : ndarray
        Their solutions, joined into those of the whole problem.
    residual : float
        The length of the copies' and the coupling rows' residuals, in the units of `Scales`.
    model : Model or None
        None if a block found no minimum, and then `failure` says why.
    """

    w: Array
    memories: list[Memory]
    x: Array
    multipliers: Array
    residual: float = np.inf
    model: Model | None = None
    failure: Ending | None = None


class SplitLagrangian:
    """Holds the multipliers and penalties of the copies and the coupling rows.

    Attributes
    ----------
    penalty : float
        The penalty of every copy and row, in the units of `scales`.
    start : Sweep
        Stands for the sample and multipliers that it was given, as if a sweep had found them.
    """

    def __init__(
        self, problem: BlockProblem, structure: Structure, sample: Sample, multipliers: Array,
        scales: Scales, penalty: float,
    ) -> None:  # fmt: skip
        self.problem, self.scales, self.penalty = problem, scales, penalty
        self.split = split(structure, problem.labels, [part.indices for part in problem.parts])
        copied = self.split.copied
        widest = max(copied.size, *(share.joint.size for share in self.split.shares))
        check_fits("A Hessian of the decomposition", widest, widest, "Use another `method`.")
        self.row_multipliers = multipliers[problem.coupling_rows]
        # These multipliers of the copies balance those of the rows, so that psi starts level.
        jacobian = sparse.coo_array(sample.jacobian[problem.coupling_rows])
        is_borrowed = self.split.owners[jacobian.row] != problem.labels[jacobian.col]
        pulls = is_borrowed * jacobian.data * self.row_multipliers[jacobian.row]
        self.copy_multipliers = np.bincount(jacobian.col, pulls, sample.x.size)[copied].astype(
            float
        )
        memories = []
        for part, share, own in zip(
            problem.parts, self.split.shares, problem.differentiated(sample.x), strict=True
        ):
            labels, sizes = problem.labels[share.joint], scales.variables[share.joint]
            known = np.append(multipliers[share.rows], multipliers[problem.block_rows[part.number]])
            memories.append(Memory(own, known, PartitionedHessian(labels, share.structure, sizes)))
        self.start = Sweep(sample.x[copied], memories, sample.x, multipliers)

    def _copy_prices(self) -> Prices:
        sizes = self.scales.variables[self.split.copied]
        return Prices(self.copy_multipliers, self.penalty * self.scales.objective / sizes**2)

    def _row_prices(self) -> Prices:
        penalties = self.penalty * self.scales.objective / self.scales.rows**2
        return Prices(self.row_multipliers, penalties)

    def update_multipliers(self, sweep: Sweep) -> None:
        """Take the first-order step of the method of multipliers from a minimiser."""
        gaps = sweep.w - sweep.x[self.split.copied]
        self.copy_multipliers = self.copy_multipliers + self._copy_prices().penalties * gaps
        self.row_multipliers = sweep.multipliers[self.problem.coupling_rows]

    def sweep(
        self, last: Sweep, tolerance: float, noise_margin: float, move: Array | None
    ) -> Sweep:
        """Solve every block, starting from an earlier sweep.

        Without a `move` of w this is the first sweep of a major iteration.
        """
        problem, scales, copied = self.problem, self.scales, self.split.copied
        w, sizes = last.w, scales.variables[copied]
        if move is not None:
            w = (w + move * sizes).clip(problem.lower[copied], problem.upper[copied])
        copies, rows = self._copy_prices(), self._row_prices()
        jobs = []
        for number, (share, memory) in enumerate(
            zip(self.split.shares, last.memories, strict=True)
        ):
            request = Request(
                share, w[share.copies], copies[share.copies[: share.lent.size]], rows[share.rows],
                memory, problem.briefing(number, share.joint), scales.variables[share.joint],
                scales.objective, tolerance, noise_margin, moves_inward=move is None,
            )  # fmt: skip
            jobs.append((number, request))
        replies = problem.team(solve_block, jobs)
        for number, reply in enumerate(replies):
            problem.account(number, reply.usage)
        sweep = self._joined(w, [reply.memory for reply in replies])
        for failure in FAILURES:
            if any(reply.ending is failure for reply in replies):
                return replace(sweep, failure=failure)

        # Sums run in the order of the blocks, so that they round alike on any workers.
        gradient, hessian, u = np.zeros(w.size), np.zeros((w.size,) * 2), np.zeros(scales.rows.size)
        for share, reply in zip(self.split.shares, replies, strict=True):
            gradient[share.copies] += reply.gradient
            hessian[np.ix_(share.copies, share.copies)] += reply.hessian
            u[share.rows] = reply.row_residuals
        model = Model(
            sum(reply.value for reply in replies) / scales.objective,
            sum(reply.noise for reply in replies) / scales.objective,
            max(reply.slope_noise for reply in replies),
            gradient * sizes / scales.objective,
            np.outer(sizes, sizes) * (hessian + hessian.T) / (2 * scales.objective),
            (problem.lower[copied] - w) / sizes,
            (problem.upper[copied] - w) / sizes,
        )
        if not (np.isfinite(model.value) and all_finite(gradient) and all_finite(hessian)):
            return replace(sweep, failure=Ending.UNDEFINED)
        residual = np.linalg.norm(np.append((w - sweep.x[copied]) / sizes, u / scales.rows))
        return replace(sweep, residual=float(residual), model=model)

    def curvatures(self, sweep: Sweep) -> Array:
        """Return the diagonal of the Hessians that the blocks have learnt; inf where unknown."""
        diagonal = np.empty(sweep.x.size)
        for part, memory in zip(self.problem.parts, sweep.memories, strict=True):
            diagonal[part.indices] = memory.hessian.diagonal()[: part.indices.size]
        return diagonal

    def _joined(self, w: Array, memories: list[Memory]) -> Sweep:
        problem = self.problem
        x, multipliers = np.empty(problem.lower.size), np.empty(problem.row_lower.size)
        for part, share, memory in zip(problem.parts, self.split.shares, memories, strict=True):
            x[part.indices] = memory.own.x
            own_rows = problem.block_rows[part.number]
            multipliers[share.rows], multipliers[own_rows] = np.split(
                memory.multipliers, [share.rows.size]
            )
            problem.remember(part.number, memory.own)  # so that judging x calls no block again
        return Sweep(w, memories, x, multipliers)

    def without_derivatives(self, sweep: Sweep) -> Sweep:
        """Return a sweep that keeps no differences, nor the curvature learnt from them."""
        memories = [
            Memory(Sample(now.own.x, now.own.value, now.own.rows), now.multipliers, first.hessian)
            for now, first in zip(sweep.memories, self.start.memories, strict=True)
        ]
        return replace(sweep, memories=memories)
