"""A structured quasi-Newton step, for ill-conditioned affine constraints.

The penalty's Hessian is J' diag(penalty) J over the active entries, so its condition number is the
square of the Jacobian's, and beyond what secants can learn. Here it enters the model exactly, kinks
included, and L-BFGS learns only the rest of the curvature (Tapia, 1988).
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..kkt import Duals
from ..term import Term
from .lbfgs import LBFGS, Iterate
from .scales import is_affine
from .tuning import PRECONDITIONER, PROBING

# The model is small, and is solved in NumPy: in float64 on any device, and with less overhead.
Array = np.ndarray  # of float64
Mask = np.ndarray  # of bool


def is_worthwhile(term: Term, jacobian: Tensor | None, always: bool) -> bool:
    """Say whether the step applies, and the affine rows are too ill-conditioned for L-BFGS."""
    if jacobian is None or not term.is_box or jacobian.shape[1] > PROBING.max_columns:
        return False
    rows = _array(jacobian[jacobian.any(1)])
    # With more rows than columns, those that bind together may be nearly dependent.
    if always or not 1 < len(rows) <= rows.shape[1]:
        return len(rows) > (0 if always else 1)
    values = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True), compute_uv=False)
    return bool(values[0] > PRECONDITIONER.min_condition * values[-1])


def quasi_newton(
    term: Term, like: Tensor, step: float, jacobian: Tensor | None, of_x: bool
) -> LBFGS:
    """Return the model for a player, which is preconditioned if there is a Jacobian."""
    if jacobian is None:
        return LBFGS(term, like, step)
    return PreconditionedLBFGS(term, like, step, jacobian, of_x)


class PreconditionedLBFGS(LBFGS):
    """Minimizes the secant model plus the affine entries' own penalty terms, over a box."""

    def __init__(self, term: Term, like: Tensor, step: float, jacobian: Tensor, of_x: bool) -> None:
        super().__init__(term, like, step)
        self._jacobian, self._of_x = jacobian, of_x
        self._bounds = term.bounds(like)
        self._hessian = np.eye(len(like)) / step

    def learn(self, new: Iterate, old: Iterate, slope: float) -> tuple[float, float]:
        """Take in the secant, less the part that the penalty explains."""
        here, there = old.point.side(self._of_x), new.point.side(self._of_x)
        move, change = new.vector - old.vector, new.gradient - old.gradient
        # An entry that looked affine to one probe need not be, as with a product of x and y.
        affine = is_affine(
            self._jacobian, old.vector, move, here.values, there.values - here.values
        )
        if not affine.all():
            self._jacobian = self._jacobian * affine[:, None]
        rest = change - (there.multiplier - here.multiplier) @ self._jacobian
        expected = float(_array(move) @ self._hessian @ _array(move))
        # Near the solution `rest` is rounding, which would pass for a huge curvature.
        terms = old.gradient.abs() + here.multiplier.abs() @ self._jacobian.abs()
        noise = PRECONDITIONER.noise * torch.finfo(move.dtype).eps * float(terms.norm())
        length = float(move.norm())
        if float(rest.norm()) > noise or expected > noise * length:
            self._add_secant(new.vector, old.vector, rest * (rest.norm() > noise), -expected)
        return (float(change.dot(move)) / length / length if length else 0.0), length

    def descent(self, at: Iterate, duals: Duals) -> Tensor:
        """Return the displacement to the model's minimizer."""
        shifted = duals.multiplier + duals.penalty * at.point.side(self._of_x).values
        rows = _array(self._jacobian), _array(duals.penalty), _array(shifted - duals.floor)
        low, high = (_array(bound - at.vector) for bound in self._bounds)
        with np.errstate(all="ignore"):  # infinite bounds and rates of zero are expected
            self._hessian = self._dense_hessian()
            move = _minimize_model(_array(at.gradient), self._hessian, *rows, low, high)
        if not move.any():  # rounding has spoilt the Newton step
            return at.gradient * self.step
        # Overshoot the bounds a little, so that the prox ends on them in spite of rounding.
        rounding = PRECONDITIONER.noise * torch.finfo(at.vector.dtype).eps
        move = np.where((move <= low) | (move >= high), move * (1 + rounding), move)
        return torch.from_numpy(-move).to(at.vector)

    def _dense_hessian(self) -> Array:
        """Return the L-BFGS matrix, by the compact form of Byrd, Nocedal and Schnabel (1994)."""
        pairs = _array(self._pairs)
        hessian = np.eye(pairs.shape[2]) / self.step
        if not len(pairs):
            return hessian
        s, y = (pairs / np.linalg.norm(pairs[:, :1], axis=2, keepdims=True)).swapaxes(0, 1)
        products, scaled = s @ y.T, s / self.step
        lower, diagonal = np.tril(products, -1), products.diagonal()
        # Eliminating the diagonal block leaves a positive definite system.
        try:
            factor = np.linalg.cholesky(scaled @ s.T + (lower / diagonal) @ lower.T)
        except np.linalg.LinAlgError:
            self.forget()
            return hessian
        rows = np.linalg.solve(factor, scaled + (lower / diagonal) @ y)
        hessian += (y.T / diagonal) @ y - rows.T @ rows
        return hessian


def _minimize_model(
    gradient: Array,
    hessian: Array,
    jacobian: Array,
    penalty: Array,
    margin: Array,
    low: Array,
    high: Array,
) -> Array:
    """Minimize a convex piecewise quadratic over a box, by projected semismooth Newton steps.

    As a function of the move s it is gradient . s + s' hessian s / 2, plus what the penalty terms
    add to their tangents. An entry's term is active while margin + penalty * (jacobian s) >= 0.
    Every step descends, so an early end is safe.
    """
    move, on_one_piece = np.zeros_like(gradient), False
    for _ in range(PRECONDITIONER.max_steps):
        active, at_low, at_high = margin >= 0, move <= low, move >= high
        free = ~((at_low & (gradient >= 0)) | (at_high & (gradient <= 0)))
        if on_one_piece and not (free & (at_low | at_high)).any():
            break
        rows = jacobian[active] * np.sqrt(penalty[active, None])
        direction = _newton_direction(gradient, hessian, rows, free, at_low, at_high)

        # Try the whole step, and the shorter ones that just pass a bound or a kink.
        to_bounds = (np.where(direction > 0, high, low) - move) / direction
        lengths = np.append(to_bounds, -margin / (penalty * (jacobian @ direction)))
        lengths = np.sort(lengths[(lengths >= 0) & (lengths < 1)])
        on_one_piece = not len(lengths)
        lengths = lengths[lengths > 0]
        lengths = lengths[:: 1 + len(lengths) // PRECONDITIONER.max_trials]
        lengths = np.append(lengths * (1 + PRECONDITIONER.past_kink), 1.0)
        trials = (move + lengths[:, None] * direction).clip(low, high)
        steps = trials - move
        curved, changes = steps @ hessian, penalty * (steps @ jacobian.T)
        # The change in the multiplier estimates, and in the terms, in forms that do not cancel.
        gains = np.where(active, np.maximum(changes, -margin), np.maximum(changes + margin, 0))
        terms = gains * np.where(active, 2 * changes - gains, gains) / penalty
        models = steps @ gradient + ((steps * curved).sum(1) + terms.sum(1)) / 2
        best = models.argmin()
        if not models[best] < 0:
            break
        move, margin = trials[best], margin + changes[best]
        gradient = gradient + curved[best] + gains[best] @ jacobian
    return move


def _newton_direction(
    gradient: Array, hessian: Array, rows: Array, free: Mask, at_low: Mask, at_high: Mask
) -> Array:
    """Solve for the free variables, and fix those that the answer would take out of the box."""
    index, rows = free.nonzero()[0], rows[:, free]
    matrix = hessian[free][:, free] + rows.T @ rows
    matrix[np.diag_indices_from(matrix)] *= 1 + PRECONDITIONER.noise * np.finfo(float).eps
    direction = np.zeros_like(gradient)
    while True:
        try:
            solution = -np.linalg.solve(matrix, gradient[index])
        except np.linalg.LinAlgError:
            solution = -gradient[index] / matrix.diagonal()
        inside = ~((at_low[index] & (solution < 0)) | (at_high[index] & (solution > 0)))
        if inside.all():
            direction[index] = solution
            return direction
        index, matrix = index[inside], matrix[inside][:, inside]


def _array(tensor: Tensor) -> Array:
    return np.asarray(tensor.cpu().numpy(), dtype=np.float64)
