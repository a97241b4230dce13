"""Apply the options that wrap whole solves, and then send the call on its route."""

import time
from dataclasses import replace

from scipy.optimize import OptimizeResult

from ._interface.call import Arguments
from ._interface.spending import remaining
from ._routes import route


def solve(arguments: Arguments) -> OptimizeResult:
    """Solve with one of our methods, under `trace` if that is asked for."""
    if "trace" not in arguments.options:
        return route(arguments)
    from ._tracing import TracedModel, read_trace  # which most programs need not import

    options, started = dict(arguments.options), time.perf_counter()
    trace, arguments = read_trace(options.pop("trace")), replace(arguments, options=options)
    if not trace:
        return route(arguments)
    model = TracedModel(arguments, trace)
    model.report()
    left = remaining(options, [], time.perf_counter() - started)
    result = model.solve(route, replace(arguments, options=left))
    model.report()
    result.execution_time = time.perf_counter() - started
    return result
