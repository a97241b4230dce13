"""Serve one call that has reached a stand-in: solve it, audit it, or leave it to SciPy."""

from collections.abc import Callable
from contextvars import ContextVar
from types import FrameType
from typing import TYPE_CHECKING, Any

from .._interface.slips import warn
from .audit import audit, brief
from .entries import ENTRIES, Entry, Given
from .imitation import Imitation
from .records import Finding, Record
from .request import Request
from .sites import call_sites, is_raised_by_us

if TYPE_CHECKING:
    from .patch import Patch

_IS_AUDITING = ContextVar("is_auditing", default=False)


def serve(
    patch: "Patch", name: str, original: Callable[..., Any], args: tuple[Any, ...],
    keywords: dict[str, Any], caller: FrameType | None,
) -> Any:  # fmt: skip
    """Return what a call of SciPy's function `name` gives under a patch."""
    entry = ENTRIES[name]
    given = None if _IS_AUDITING.get() else entry.bind(args, keywords)
    if given is None:
        return original(*args, **keywords)
    request: Request | Exception | None
    try:
        request = entry.request(given)
    except Exception as error:
        request = error
    if request is None:
        return original(*given.args, **given.kwargs)
    where, origin = call_sites(caller)
    method = request.dialect.name if isinstance(request, Request) else name
    with patch._recording(Record(where, method, origin=origin)) as record:
        call = _Served(patch, entry, original, given, record)
        if isinstance(request, Exception):
            return call.by_scipy(request)
        return call.audited(request) if patch._is_audit else call.by_us(request)


class _Served:
    def __init__(
        self, patch: "Patch", entry: Entry, original: Callable[..., Any], given: Given,
        record: Record,
    ) -> None:  # fmt: skip
        self._patch, self._entry, self._original = patch, entry, original
        self._given, self._record = given, record

    def by_us(self, request: Request) -> Any:
        try:
            result = Imitation(request, self._patch._traces).result()
        except Exception as error:
            if isinstance(error, Warning) or not is_raised_by_us(error):
                raise
            return self.by_scipy(error)
        record = self._record
        record.finding = Finding.SOLVED if result.success else Finding.FAILED
        record.fun, record.maxcv = result.fun, result.maxcv
        record.remark = "" if result.success else result.message
        return self._entry.answer(result, self._given)

    def by_scipy(self, reason: Exception) -> Any:
        """Give SciPy a call that we cannot read. If it cannot either, its exception propagates."""
        returned = self._original(*self._given.args, **self._given.kwargs)
        record, patch = self._record, self._patch
        record.finding = Finding.UNCHECKED if patch._is_audit else Finding.LEFT
        record.remark = brief(reason)
        if not patch._is_audit and record.where not in patch._warned:
            patch._warned.add(record.where)
            warn(f"scipy_penalty cannot take this call, so SciPy has solved it. {record.remark}")
        return returned

    def audited(self, request: Request) -> Any:
        result = self._entry.ask(self._original, self._given)
        token = _IS_AUDITING.set(True)  # a model that calls SciPy itself must answer as before
        try:
            audit(request, result, self._record)
        finally:
            _IS_AUDITING.reset(token)
        return self._entry.answer(result, self._given)
