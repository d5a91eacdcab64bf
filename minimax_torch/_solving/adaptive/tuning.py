"""The adaptive method's tuning constants. All are pure numbers: ratios, factors or counts."""

from __future__ import annotations

from dataclasses import dataclass, fields

from ... import _checks

Fraction = float  # strictly between 0 and 1


@dataclass(frozen=True)
class _Checked:
    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            (_checks.count if field.type == "int" else _checks.positive)(field.name, value)
            if field.type == "Fraction" and value >= 1:
                raise ValueError(f"{field.name} must lie between 0 and 1, got {value}")


@dataclass(frozen=True)
class Penalty(_Checked):
    """The penalty update, after Birgin and Martínez's Algencan."""

    initial_x: float = 60.0  # the curvature that a penalty adds, over the objective's own
    preconditioned: float = 100.0  # times more, where the step is exact for any penalty
    initial_y: float = 3.0  # lower, since y's subproblem is solved at every trial x
    progress: Fraction = 0.5  # unless a round cuts the violation by this factor,
    growth: float = 4.0  # the penalty grows by this one
    relaxation: Fraction = 0.1  # of a penalty that only adds rounding errors,
    max_relaxations: int = 3  # so many times at most
    max_growth: float = 1e12
    no_progress: Fraction = 0.95  # a round that leaves more of the violation has failed
    patience: int = 3  # failed rounds before feasibility restoration
    max_restarts: int = 3  # from a restored point,
    restart_growth: float = 10.0  # each with penalties larger by this factor
    escape_violation: Fraction = 1e-6  # over |x|: a diverging x beyond this has left its set,
    escape_growth: float = 30.0  # and the round is repeated with penalties larger by this factor,
    max_escape_growth: float = 1e6  # up to this one in all
    safeguard_exponent: Fraction = 0.45  # of the largest float: binds just before squares overflow


@dataclass(frozen=True)
class Outer(_Checked):
    """The rounds of the outer loop, and the tests that end them."""

    reduction: Fraction = 0.1  # of the residuals, in each round
    preconditioned_reduction: Fraction = 0.01
    tightening: Fraction = 0.01  # of the subproblem's tolerance, after each stalled round
    no_progress: Fraction = 0.9  # a round that leaves more of the best residual has stalled
    patience: int = 4  # stalled rounds before giving up
    far: float = 10.0  # a move of this multiple of the point's size outdates the scales
    noise: float = 1e3  # a generous bound on a residual's noise, in rounding errors
    max_noise_growth: float = 1e3  # the most that penalty growth adds to that bound
    below_noise: Fraction = 0.01  # this share of a noise estimate is surely noise


@dataclass(frozen=True)
class Middle(_Checked):
    """The descent on the max-function."""

    accuracy: Fraction = 0.5  # y's error, over x's residual and over a step's predicted decrease
    min_residual: Fraction = 0.1  # of the last one, in place of a residual of zero at a vertex
    refinement: Fraction = 1e-3  # of y's residual, after a failed line search
    max_steps: int = 300
    patience: int = 40  # steps without improvement
    trials: int = 8  # of a line search,
    retry_trials: int = 24  # and of the one after a failure
    max_rejections: int = 10  # of trial points at which y is unbounded or not concave
    divergence_interval: int = 4  # steps between tests for divergence
    divergence_exponent: Fraction = 0.4  # of the largest float: a value beyond it has diverged
    response_memory: int = 12  # secants in the fit of y's best response,
    response_ridge: Fraction = 1e-3  # and that fit's regularization


@dataclass(frozen=True)
class Inner(_Checked):
    """The ascent on y."""

    max_steps: int = 200
    patience: int = 8
    trials: int = 12
    diverged: float = 1e9  # times the start's size; for x too
    flat: Fraction = 1e-3  # curvature below this share of the typical one counts as none
    min_secant: float = 10.0  # a shorter secant, in sqrt(eps) |y|, shows no curvature
    min_sensitivity: Fraction = 1e-3
    sensitivity_decay: Fraction = 0.8
    informative_drop: Fraction = 0.5  # of y's residual, for an ascent to measure the sensitivity


@dataclass(frozen=True)
class LineSearch(_Checked):
    """The non-monotone Armijo search of Grippo, Lampariello and Lucidi (1986)."""

    sufficient_decrease: Fraction = 1e-4
    history: int = 8
    min_backtrack: Fraction = 0.1  # the safeguards of quadratic interpolation
    max_backtrack: Fraction = 0.5
    uphill_backtrack: Fraction = 0.25
    improvement: Fraction = 0.99  # of the best residual
    noise: float = 64.0  # of a value, in rounding errors


@dataclass(frozen=True)
class QuasiNewton(_Checked):
    """L-BFGS, with Powell's damping."""

    memory: int = 20
    well_conditioned: float = 4.0  # up to this ratio of curvatures, one step size serves as well
    damping_threshold: Fraction = 0.01  # a secant with less of the expected curvature is damped,
    damping: Fraction = 0.2  # to this share, so that the next such step is five times longer
    max_step_growth: float = 100.0
    reset_range: float = 1e3  # a reset leaves the step size within this factor of the first
    min_cosine: Fraction = 1e-6  # between a usable secant's step and its change of gradient


@dataclass(frozen=True)
class Probing(_Checked):
    """The finite differences that measure a problem's scales."""

    length: Fraction = 0.1  # over the point's size
    trials: int = 12  # to find a probe that moves and is finite,
    blocked_backtrack: Fraction = 0.5  # shortened and reversed if the domain blocks it,
    non_finite_backtrack: Fraction = 0.1  # or if it is not finite
    unit_trials: int = 4  # to find a probe whose length suits the unit that it measures
    max_exact: int = 16  # constraint entries whose Jacobian is always taken
    max_rows: int = 2000  # of any other Jacobian that is taken,
    max_columns: int = 1000  # and of one that preconditions
    constraint_probes: int = 6  # in place of a larger Jacobian
    alike: float = 4.0  # probes cannot tell scales within this factor apart
    noise: float = 1e3  # of a finite difference, in rounding errors
    negligible: Fraction = 0.01  # x's own curvature, over that which y's constraints give it
    unlinked: Fraction = 1e-9  # a smaller eigenvalue of the tensors' graph Laplacian is zero
    range_exponent: Fraction = 0.2  # of the largest float: keeps squares and quotients finite


@dataclass(frozen=True)
class Restoration(_Checked):
    """The minimization of the violation alone."""

    directions: int = 3  # each gives two more starts,
    reach_growth: float = 3.0  # this many times farther away than the last
    stationary: float = 10.0  # the gradient over the violation, in sqrt(eps), that is evidence
    patience: int = 15
    trials: int = 20


@dataclass(frozen=True)
class Preconditioner(_Checked):
    """The structured quasi-Newton step."""

    min_condition: float = 10.0  # of the Jacobian with unit rows; below it L-BFGS is faster
    max_steps: int = 20  # Newton steps on one model
    max_trials: int = 32  # step lengths compared in each
    past_kink: Fraction = 1e-9  # a trial passes its kink by this share, to switch the entry
    noise: float = 16.0  # in rounding errors


@dataclass(frozen=True)
class Starts(_Checked):
    """The choice of further starts."""

    max_coordinates: int = 512  # each gives two candidates
    reach: float = 3.0  # of a candidate, over x's size
    max_stages: int = 8  # moves that one candidate combines
    min_move: Fraction = 1e-6  # of the reach
    distinct: Fraction = 0.01  # candidates closer than this share of their move are the same
    accuracy: Fraction = 0.1  # the cut in y's residual that is enough to rank a candidate,
    max_steps: int = 10  # and the most steps that are spent on it
    patience: float = 20.0  # a further start gets this many times the first one's evaluations,
    min_allowance: int = 2000  # and at least this many


PENALTY, OUTER, MIDDLE, INNER = Penalty(), Outer(), Middle(), Inner()
LINE_SEARCH, QUASI_NEWTON, PRECONDITIONER = LineSearch(), QuasiNewton(), Preconditioner()
PROBING, RESTORATION, STARTS = Probing(), Restoration(), Starts()
