"""Read the `workers` option: processes, a map-like callable, an Executor or a Dask client.

Scheduling is left to those. What is added here is the same for all of them: closures travel,
large data travels once, and a failure comes back as an exception.
"""

from .entry import opened_mapper, opened_team
from .transport import Portable, Task, Team
from .warning_log import recorded_warnings

__all__ = ["Portable", "Task", "Team", "opened_mapper", "opened_team", "recorded_warnings"]
