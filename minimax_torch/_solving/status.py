"""The statuses of a solve."""

from __future__ import annotations

import enum


class Status(str, enum.Enum):
    """Why `solve` stopped. Members compare equal to their lower-case names.

    Examples:
        >>> Status.CONVERGED == "converged"
        True
    """

    CONVERGED = "converged"
    BUDGET_SPENT = "budget_spent"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NOT_CONCAVE = "not_concave"
    NOT_DETERMINISTIC = "not_deterministic"
    NON_FINITE = "non_finite"
    PRECISION_LIMIT = "precision_limit"
    STALLED = "stalled"
    SCHEDULE_ENDED = "schedule_ended"
    STOPPED = "stopped"

    def __str__(self) -> str:
        return self.value

    @property
    def advice(self) -> str:
        """The cause, and its remedy."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "All six KKT residuals are within the tolerance.",
    Status.BUDGET_SPENT: (
        "The budget ran out. Raise max_evaluations, max_seconds or tol; calling solve again goes "
        "on from here."
    ),
    Status.INFEASIBLE: (
        "The constraints look infeasible: their violation has a stationary point above zero, and "
        "no other start removes it. Relax them, or start elsewhere if they are nonconvex. The "
        "adversary's must be satisfiable for every x."
    ),
    Status.UNBOUNDED: (
        "The problem looks unbounded: the iterates diverge. Give the variables a bounded domain "
        "with a prox such as Box, or add a constraint."
    ),
    Status.NOT_CONCAVE: (
        "The objective is not concave in the adversary, or one of its constraints is not convex. "
        "Subtract a quadratic in y (`concavity` for a Perturbation), or train with step()."
    ),
    Status.NOT_DETERMINISTIC: (
        "The closure or a constraint is not deterministic: one point gave two values. Use the full "
        "batch and model.eval(), or train with step()."
    ),
    Status.NON_FINITE: (
        "A value or gradient is non-finite. Keep the variables where the functions are defined "
        "with a prox such as Box, and start inside that set."
    ),
    Status.PRECISION_LIMIT: (
        "The tolerance is below the precision that this dtype allows for this problem. Raise tol, "
        "or use float64."
    ),
    Status.STALLED: (
        "No step makes progress. The functions must be smooth, with gradients that match their "
        "values: replace ReLU, abs, max and surrogates, or move such terms into a prox."
    ),
    Status.SCHEDULE_ENDED: (
        "The printed method ended on its schedule, which promises residuals of the order of "
        "epsilon only. Set a smaller epsilon in the constants, or use method='adaptive'."
    ),
    Status.STOPPED: "The callback asked for the end.",
}


class Stop(Exception):
    """Ends a solve from any depth of the loops."""

    def __init__(self, status: Status) -> None:
        super().__init__(status.advice)
        self.status = status
