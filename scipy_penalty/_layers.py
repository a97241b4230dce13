"""Apply the options that wrap whole solves, and then send the call on its route."""

import time
from dataclasses import replace
from functools import partial

from scipy.optimize import OptimizeResult

from ._interface.call import Arguments
from ._interface.spending import remaining
from ._routes import route
from ._search import OPTIONS, search


def solve(arguments: Arguments) -> OptimizeResult:
    """Solve with one of our methods. A search runs over the model that `trace` has read once."""
    is_search = not arguments.options.keys().isdisjoint(OPTIONS)
    if "trace" not in arguments.options:
        return search(route, arguments) if is_search else route(arguments)
    from ._tracing import TracedModel, read_trace  # which most programs need not import

    options, started = dict(arguments.options), time.perf_counter()
    trace, arguments = read_trace(options.pop("trace")), replace(arguments, options=options)
    if not trace:
        return solve(arguments)
    model = TracedModel(arguments, trace)
    model.report()
    solver = partial(model.solve, route)
    arguments = replace(arguments, options=remaining(options, [], time.perf_counter() - started))
    result = search(solver, arguments) if is_search else solver(arguments)
    model.report()
    result.execution_time = time.perf_counter() - started
    return result
