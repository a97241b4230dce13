"""What `Block`, `BlockSum` and `minimize` accept and refuse."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import NonlinearConstraint, OptimizeWarning

import scipy_penalty
from scipy_penalty import Block, BlockSum, SemiInfiniteConstraint, minimize
from tests.blocks.examples import LINE, ROUTES, square


def squares(*indices, **keywords):
    return BlockSum(Block(square, each, **keywords) for each in indices)


def test_a_sum_gives_each_block_its_own_variables_in_its_own_order():
    total = BlockSum([
        Block(lambda z: z[0] - z[1], [3, 0]),
        Block(lambda z: (10 * z[0] + 100 * z[1], None), slice(1, 3), jac=True),
    ])  # fmt: skip
    assert total([1, 2, 3, 5]) == (5 - 1) + 20 + 300


@pytest.mark.parametrize(
    ("indices", "message"),
    [
        (([0, 1], [2], [1, 3]), r"x\[1\] appears in blocks 0 and 2"),
        (([0], [1, 1]), r"x\[1\] appears twice in block 1"),
        (([0, 1], [3]), r"x\[2\] belongs to no block"),
        (([1],), r"x\[0\] belongs to no block"),
        (([0], []), "at least one variable"),
        (([0], [-1]), "counted from 0"),
        ((slice(0, None),), "needs a stop"),
        ((), "at least one Block"),
    ],
)
def test_blocks_must_partition_the_variables(indices, message):
    with pytest.raises(ValueError, match=message):
        squares(*indices)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Block(3, [0]), "`fun`"),
        (lambda: Block(square, [0.0]), "`indices`"),
        (lambda: Block(square, [True, False]), "`indices`"),
        (lambda: Block(square, [[0, 1]]), "`indices`"),
        (lambda: BlockSum([square]), r"`blocks\[0\]`"),
        (lambda: BlockSum(Block(square, [0])), "`blocks`"),
        (lambda: minimize(square, [1], method="decomposition"), "BlockSum"),
    ],
)
def test_wrong_types_are_named(make, message):
    with pytest.raises(TypeError, match=message):
        make()


def test_an_unknown_scheme_is_refused():
    with pytest.raises(ValueError, match="`jac`"):
        Block(square, [0], jac="4-point")


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x0": [1, 2, 3]}, r"x\[2\] belongs to no block"),
        ({"x0": [1]}, r"Block 1 uses x\[1\]"),
        ({"constraints": SemiInfiniteConstraint(np.dot, [(0, 1)] * 2)}, "SemiInfiniteConstraint"),
        ({"args": (1,)}, "`args`"),
        ({"jac": lambda x: 2 * x}, "`jac`"),
        ({"hess": lambda x: np.eye(2)}, "`hess`"),
        ({"options": {"variant": "log"}}, "`variant`"),
        ({"options": {"workers": 0}}, "`workers`"),
    ],
)
def test_unusable_arguments_are_refused(method, keywords, message):
    with pytest.raises(ValueError, match=message):
        minimize(squares([0], [1]), **{"x0": [1, 2], "method": method, **keywords})


@pytest.mark.parametrize("penalty", [0, -1, np.inf, np.nan])
def test_the_initial_penalty_must_be_positive(penalty):
    with pytest.raises(ValueError, match="`initial_penalty`"):
        minimize(squares([0]), [1], method="decomposition", options={"initial_penalty": penalty})


def test_a_direct_solve_has_no_initial_penalty():
    with pytest.warns(OptimizeWarning, match="initial_penalty"):
        minimize(squares([0]), [1], method="auglag", options={"initial_penalty": 1})


def test_decomposition_cannot_keep_a_coupling_constraint_feasible():
    disc = NonlinearConstraint(square, -np.inf, 9, keep_feasible=True)
    with pytest.raises(ValueError, match=r"`constraints\[0\]` has `keep_feasible`"):
        minimize(squares([0], [1]), [1, 2], method="decomposition", constraints=disc)


def test_the_constraints_of_blocks_are_never_dropped():
    total = squares([0], [1], constraints={"type": "ineq", "fun": lambda z: z[0] - 1})
    assert minimize(total, [3, 3]).x == pytest.approx([1, 1])
    through_scipy = scipy.optimize.minimize(total, [3, 3], method=scipy_penalty.barrier)
    assert through_scipy.x == pytest.approx([1, 1])
    with pytest.raises(ValueError, match="would ignore the constraints"):
        minimize(total, [3, 3], method="SLSQP")


@pytest.mark.parametrize("method", ROUTES)
@pytest.mark.parametrize(
    ("block", "message"),
    [
        (Block(lambda z: [1, 2], [1]), "scalar"),
        (Block(square, [1], jac=lambda z: [1, 2]), "`jac`"),
        (Block(square, [1], constraints={"type": "less", "fun": square}), "constraint type"),
    ],
)
def test_a_faulty_block_is_named(method, block, message):
    with pytest.raises(ValueError, match=f"(?s){message}.*block 1 "):
        minimize(BlockSum([Block(square, [0]), block]), [1, 2], method=method, constraints=LINE)
