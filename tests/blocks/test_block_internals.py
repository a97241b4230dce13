"""The split, the value function psi and the partitioned Hessian, against their formulas."""

import numpy as np
import pytest
from scipy import linalg, sparse

from benchmarks.problems.decomposition import dispatch
from scipy_penalty import Block
from scipy_penalty._blocks.curvature import DerivativeError, PartitionedHessian
from scipy_penalty._blocks.decomposition.lagrangian import SplitLagrangian
from scipy_penalty._blocks.decomposition.scales import Scales
from scipy_penalty._blocks.decomposition.split import split
from scipy_penalty._blocks.part import Blueprint, Coupling, Part
from scipy_penalty._blocks.structure import Structure, constraints_only, probe_structure
from scipy_penalty._blocks.whole import BlockProblem
from scipy_penalty._interface.constraints import read_constraints
from scipy_penalty._problem.evaluation.rules import CallRules
from scipy_penalty._problem.sample import Sample
from scipy_penalty._workers import opened_team


def probed(constraints, labels):
    x, free = np.zeros(len(labels)), np.full(len(labels), np.inf)
    problem = constraints_only(read_constraints(constraints, x, CallRules()), -free, free)
    return probe_structure(problem, x, np.array(labels))


def test_probing_finds_dependence_and_entanglement_at_a_start_of_zeros():
    def rows(x):
        return [x[0] * x[1] + x[3] ** 2, x[1] * x[3], x[2] - x[3]]

    structure = probed([{"type": "eq", "fun": rows}], labels=[0, 0, 1, 2])
    assert structure.pattern.toarray().tolist() == [[1, 1, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1]]
    assert structure.is_entangled.tolist() == [False, True, False]


def test_probing_comes_nearer_when_a_row_is_undefined_but_its_jac_is_not():
    def row(x):
        return x[0] * x[1] if x[0] < 0.01 else np.nan

    structure = probed([{"type": "eq", "fun": row, "jac": lambda x: x[::-1]}], labels=[0, 1])
    assert structure.is_entangled.tolist() == [True]


def test_the_dispatch_is_split_as_in_the_thesis():
    """The first node owns the line, and the second's two flows are copied in each step."""
    problem, labels = dispatch(), np.repeat([0, 1], [220, 90])
    blocks = [block.indices for block in problem["fun"].blocks]
    found = split(probed(problem["constraints"], labels), labels, blocks)
    assert found.owners.tolist() == 30 * [0]
    assert found.copied.tolist() == list(range(290, 310))


@pytest.mark.parametrize("w", [-1.0, 0.3, 2.0])
def test_psi_matches_the_worked_example_of_the_thesis(w):
    """For z² + x² on z + 2 x = 1 with penalties of 2, psi(w) is w² / 2 + (1 - 2 w)² / 2."""
    x0, free, ones = np.array([0.0, w]), np.full(2, np.inf), np.ones(2)
    line = [{"type": "eq", "fun": lambda x: x[0] + 2 * x[1] - 1, "jac": lambda x: [1, 2]}]
    coupling = read_constraints(line, x0, CallRules())
    shared = Coupling((Blueprint.of(coupling[0], x0),), x0, -free, free)
    blocks = [Block(lambda z: z @ z, [k], lambda z: 2 * z) for k in range(2)]
    parts = [
        Part(k, b.indices, b.fun, b.jac, CallRules(), (), -free[:1], free[:1], np.geterr(), shared)
        for k, b in enumerate(blocks)
    ]
    with opened_team(None, parts) as team:
        problem = BlockProblem(parts, coupling, -free, free, team)
        problem.differentiate(start := problem.evaluate(x0))
        scales = Scales(ones, ones[:1], 1.0)
        lagrangian = SplitLagrangian(problem, probed(line, [0, 1]), start, np.zeros(1), scales, 2.0)
        sweep = lagrangian.sweep(lagrangian.start, 1e-10, 1.0, None)
    assert sweep.x == pytest.approx([(1 - 2 * w) / 2, w / 2])
    assert sweep.model.value == pytest.approx(w**2 / 2 + (1 - 2 * w) ** 2 / 2)
    assert sweep.model.gradient == pytest.approx([5 * w - 2])
    assert sweep.model.hessian.item() == pytest.approx(5)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_quadratic_is_learnt_in_as_many_moves_as_a_block_has_variables(form):
    """Five blocks of two, one indefinite and one linear, and the row x[0] * x[9]."""
    rng = np.random.default_rng(0)
    terms = [np.array([[2.0, 1], [1, k]]) for k in (-3, 1, 2, 5)] + [np.zeros((2, 2))]
    objective, row = linalg.block_diag(*terms), np.zeros((10, 10))
    row[0, 9] = row[9, 0] = 1
    structure = Structure(
        sparse.csr_array(row.any(axis=0)[None]), np.array([True]), np.array([False])
    )
    estimate = PartitionedHessian(np.arange(10) // 2, structure, rng.uniform(1, 9, 10))
    samples = [
        Sample(x, 0.0, np.zeros(1), objective @ x, form([row @ x]))
        for x in rng.normal(size=(3, 10))
    ]
    for earlier, later in zip(samples, samples[1:], strict=False):
        estimate.learn(earlier, later, np.array([3.0]), DerivativeError(1e-16, 0.0))
    assert estimate.dense(np.ones(10)) == pytest.approx(objective - 3 * row)
    assert estimate.sparse(np.ones(10)).toarray() == pytest.approx(objective - 3 * row)
