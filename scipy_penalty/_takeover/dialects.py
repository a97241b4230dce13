"""What each of SciPy's constrained methods means by its options, and by its status codes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._compat import has_scipy
from .._interface.options import DEFAULTS, read_number
from .._verdict.outcome import Ending

USUAL = DEFAULTS.tolerances
# Below these, rounding hides the residuals. Above them, a relative residual says too little about
# the absolute errors that SciPy's tolerances are meant to limit.
OPTIMALITY_RANGE = 1e-8, 1e-4
FEASIBILITY_RANGE = 1e-10, 1e-6
ROW_SLOPE = 10.0  # our violation is over the row's gradient; up to this one, SciPy's is met too


@dataclass(frozen=True, slots=True)
class Dialect:
    """The ways of one method.

    Attributes
    ----------
    derivatives : int
        The highest order of derivative that it calls.
    accuracy, violation : str
        The option that `tol` fills in, and the one that limits the violation.
    defaults : tuple of float
        Its defaults for those two.
    usual : float
        The value of `accuracy` that asks as much as our own default.
    power : float
        The KKT residual goes as this power of the error that `accuracy` limits.
    renamed : dict
        Our name for each option that has the same meaning here.
    others : tuple of str
        Its remaining options: for display, or for parts that our methods do not have.
    statuses : dict
        Its code for each of our endings. A stall's stands for any that it has no word for.
    types : dict
        The type of each field that it gives in another than ours.
    """

    name: str
    derivatives: int
    accuracy: str
    violation: str
    defaults: tuple[float, float]
    usual: float
    power: float
    renamed: Mapping[str, str]
    others: tuple[str, ...]
    statuses: Mapping[Ending, int]
    types: Mapping[str, type] = field(default_factory=dict)

    @property
    def options(self) -> set[str]:
        """Every option that the method knows."""
        return {self.accuracy, self.violation, *self.renamed, *self.others}

    def tolerances(self, options: Mapping[str, Any], tol: Any) -> tuple[float, float]:
        """Return the method's own `accuracy` and `violation` for a call."""
        given = {self.accuracy: tol, **options}
        accuracy = read_number(given, (self.accuracy,), self.defaults[0], least=-np.inf)
        violation = read_number(given, (self.violation,), self.defaults[1], least=-np.inf)
        return max(accuracy, 0.0), violation

    def translate(self, options: Mapping[str, Any], tol: Any) -> dict[str, Any]:
        """Return our options for the caller's. A budget that is left out keeps our default."""
        accuracy, violation = self.tolerances(options, tol)
        optimality = USUAL.optimality * (accuracy / self.usual) ** self.power
        kept = {ours: options[name] for name, ours in self.renamed.items() if name in options}
        return kept | {
            "gtol": float(np.clip(optimality, *OPTIMALITY_RANGE)),
            "feasibility_tol": float(np.clip(violation / ROW_SLOPE, *FEASIBILITY_RANGE)),
        }

    def status(self, ending: int) -> int:
        """Return the method's code for one of ours."""
        return self.statuses.get(Ending(ending), self.statuses[Ending.STALLED])


def _same(*names: str) -> dict[str, str]:
    return {name: name for name in names}


def _codes(solved: int, infeasible: int, stalled: int, steps: int, calls: int, stopped: int) -> Any:
    return {
        Ending.SOLVED: solved,
        Ending.INFEASIBLE: infeasible,
        Ending.STALLED: stalled,
        Ending.ITERATION_LIMIT: steps,
        Ending.EVALUATION_LIMIT: calls,
        Ending.CALLBACK: stopped,
    }


SLSQP = Dialect(
    "SLSQP",
    derivatives=1,
    accuracy="ftol",
    violation="ftol",
    defaults=(1e-6, 1e-6),
    usual=1e-6,
    power=0.5,  # near a minimum, the value's error is the square of the slope
    renamed=_same("maxiter", "eps", "finite_diff_rel_step", "workers"),
    others=("disp", "iprint"),
    statuses=_codes(solved=0, infeasible=4, stalled=8, steps=9, calls=9, stopped=99),
)
TRUST_CONSTR = Dialect(
    "trust-constr",
    derivatives=2,
    accuracy="gtol",
    violation="gtol",
    defaults=(1e-8, 1e-8),
    usual=1e-6,  # it limits the same residual as ours
    power=1.0,
    renamed=_same("maxiter", "finite_diff_rel_step", "sparse_jacobian", "workers"),
    others=(
        "disp", "verbose", "xtol", "barrier_tol", "factorization_method", "initial_tr_radius",
        "initial_constr_penalty", "initial_barrier_parameter", "initial_barrier_tolerance",
    ),
    statuses=_codes(solved=1, infeasible=4, stalled=0, steps=0, calls=0, stopped=3),
)  # fmt: skip
COBYLA = Dialect(
    "COBYLA",
    derivatives=0,
    accuracy="tol",
    violation="catol",
    defaults=(1e-4, 1.5e-8),
    usual=1e-4,  # it limits the error in x, which is some multiple of the residual
    power=1.0,
    renamed={"maxiter": "maxfev"},
    others=("disp", "rhobeg", "f_target"),
    statuses=(
        _codes(solved=0, infeasible=0, stalled=7, steps=20, calls=3, stopped=30)
        if has_scipy("1.16")  # where COBYLA was rewritten
        else _codes(solved=1, infeasible=4, stalled=3, steps=2, calls=2, stopped=99)
    ),
    types={"nfev": np.int64} if has_scipy("1.16") else {"success": np.bool_},
)
COBYQA = Dialect(
    "COBYQA",
    derivatives=0,
    accuracy="final_tr_radius",
    violation="feasibility_tol",
    defaults=(1e-6, 1e-8),
    usual=1e-6,
    power=1.0,
    renamed=_same("maxiter", "maxfev"),
    others=("disp", "initial_tr_radius", "scale", "f_target"),
    statuses=_codes(solved=0, infeasible=0, stalled=-2, steps=6, calls=5, stopped=3),
    types={"success": np.bool_},
)
DIALECTS = {dialect.name.lower(): dialect for dialect in (SLSQP, TRUST_CONSTR, COBYLA, COBYQA)}
OTHER_SUCCESS = 2  # trust-constr's status for a success with residuals above its absolute `gtol`
TARGET_REACHED = 1  # the status of both methods that have `f_target`
