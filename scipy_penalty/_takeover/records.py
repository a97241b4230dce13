"""What became of each call under a patch, and the report of them by call site."""

import math
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum


class Finding(StrEnum):
    """How a call ended, in the report's words."""

    SOLVED = "solved"
    FAILED = "failed"
    RAISED = "raised an exception"
    STANDS = "succeeded, and the answer stands"
    INFEASIBLE = "claimed success at an infeasible point"
    IMPROVABLE = "claimed success, but we do better from there"
    SOLVABLE = "failed where we succeed"
    UNSOLVED = "failed, and so do we"
    MODEST = "reported a failure, at the point where we succeed"
    LEFT = "left to SciPy"
    STOPPED = "stopped early, as asked"
    UNCHECKED = "could not be checked"


FAULTS = Finding.INFEASIBLE, Finding.IMPROVABLE, Finding.SOLVABLE


@dataclass
class Record:
    """One constrained call.

    Attributes
    ----------
    where : str
        The call site, as ``"file:line"``.
    method : str
        The method of SciPy's that the call names or implies.
    fun, maxcv : float
        The value and the violation at the answer that the program got.
    our_fun : float
        In an audit, the value at our own feasible answer; NaN without one.
    remark : str
        The message of a failure, or the exception that kept us from solving or checking.
    origin : str
        If the call site is in a library, the line of the user's own code that led there.
    """

    where: str
    method: str
    finding: Finding = Finding.RAISED
    fun: float = math.nan
    maxcv: float = math.nan
    our_fun: float = math.nan
    remark: str = ""
    origin: str = ""

    @property
    def ok(self) -> bool | None:
        """Whether the answer is a success that stands; None if it was not checked."""
        if self.finding in (Finding.UNCHECKED, Finding.STOPPED, Finding.LEFT):
            return None
        return self.finding in (Finding.STANDS, Finding.SOLVED)


def report(records: Sequence[Record], is_audit: bool) -> str:
    """Return a headline, and a few lines for each call site. Sites with a fault come first."""
    sites: dict[tuple[str, str, str], list[Record]] = {}
    for record in records:
        sites.setdefault((record.where, record.method, record.origin), []).append(record)
    calls = _count(len(records), "constrained call")
    if is_audit:
        false = sum(r.finding in (Finding.INFEASIBLE, Finding.IMPROVABLE) for r in records)
        solvable = sum(r.finding is Finding.SOLVABLE for r in records)
        found = f"{_count(false, 'false success', 'es')}, {_count(solvable, 'avoidable failure')}"
        lines = [f"scipy_penalty audited {calls}{f': {found}' if records else ''}."]
    else:
        lines = [f"scipy_penalty took over {calls}."]
    for site in sorted(sites, key=lambda site: not any(r.finding in FAULTS for r in sites[site])):
        where, method, origin = site
        heading = f"{_shortened(where)}  {method}, {_count(len(sites[site]), 'call')}"
        lines.append(f"{heading} from {_shortened(origin)}" if origin else heading)
        lines += _findings(sites[site])
    return "\n".join(lines)


def _findings(records: list[Record]) -> Iterator[str]:
    for finding in Finding:
        if alike := [record for record in records if record.finding is finding]:
            yield f"  {len(alike)} {finding}"
            if evidence := _evidence(worst := max(alike, key=_gravity)):
                which = "" if len(alike) == 1 else f"as in call {_place(worst, records)}: "
                yield f"      {which}{evidence}"


def _place(record: Record, records: list[Record]) -> int:
    return next(place for place, each in enumerate(records, 1) if each is record)


def _gravity(record: Record) -> float:
    if record.finding is Finding.INFEASIBLE:
        return record.maxcv
    level = max(abs(record.fun), abs(record.our_fun), sys.float_info.min)
    gain = (record.fun - record.our_fun) / level
    return 0.0 if math.isnan(gain) else gain


def _evidence(record: Record) -> str:
    if record.finding not in FAULTS:
        return record.remark
    theirs = f"SciPy's value {record.fun:.7g}"
    if record.finding is Finding.INFEASIBLE:
        theirs += f" with violation {record.maxcv:.1e}"
    elif record.finding is Finding.SOLVABLE:
        theirs += f" ({record.remark})"
    ours = (
        "we find no feasible point" if math.isnan(record.our_fun) else f"ours {record.our_fun:.7g}"
    )
    return f"{theirs}; {ours}"


def _count(number: int, noun: str, plural: str = "s") -> str:
    return f"{number} {noun}{'' if number == 1 else plural}"


def _shortened(where: str) -> str:
    try:
        return where.removeprefix(os.getcwd().rstrip(os.sep) + os.sep)
    except OSError:  # the program has deleted its working folder
        return where
