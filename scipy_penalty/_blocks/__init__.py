"""Problems made of blocks: solved directly with their structure, or by decomposition."""

from .block import Block, BlockSum
from .entry import minimize_blocks, read_block_problem

# Pickles name these classes by the package, so that its modules are free to move. Those of the
# first release name `_blocks.block`, which must stay.
Block.__module__ = BlockSum.__module__ = "scipy_penalty"

__all__ = ["Block", "BlockSum", "minimize_blocks", "read_block_problem"]
