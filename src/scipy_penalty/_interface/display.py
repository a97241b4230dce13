"""What `disp` prints."""

from scipy.optimize import OptimizeResult


def print_step(state: OptimizeResult) -> None:
    """Print a line of the iteration table, after the heading if it is the first."""
    if state.nit == 1:
        print(f"{'nit':>5} {'nfev':>7} {'fun':>15} {'violation':>10} {'optimality':>10}  method")
    print(
        f"{state.nit:5} {state.nfev:7} {state.fun:15.8e} {state.maxcv:10.2e} "
        f"{state.optimality:10.2e}  {state.method}"
    )


def print_ending(result: OptimizeResult) -> None:
    """Print why the solve ended, and what it cost."""
    print(f"{result.message}    (status {result.status})")
    print(f"    Current function value: {result.fun}")
    print(f"    Constraint violation: {result.maxcv:.2e}")
    print(f"    Iterations: {result.nit}")
    print(f"    Function evaluations: {result.nfev}")
    print(f"    Gradient evaluations: {result.njev}")
