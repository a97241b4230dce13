"""Problems made of blocks: solved directly with their structure, or by decomposition."""

from .block import Block, BlockSum
from .entry import minimize_blocks, read_block_problem

__all__ = ["Block", "BlockSum", "minimize_blocks", "read_block_problem"]
