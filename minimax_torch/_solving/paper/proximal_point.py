"""Algorithm 1: an inexact proximal-point method for nonconvex-strongly-concave problems."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from torch import Tensor

from ..term import Term
from .accelerated import Gradient, find_saddle_point


def iterates(
    gradient: Gradient,
    p: Term,
    q: Term,
    x: Tensor,
    y: Tensor,
    *,
    smoothness: float,
    concavity: float,
    diameter_y: float,
    tol: float,
    first_inner_tol: float,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each (x^k, y^k); the last is a `tol`-primal-dual stationary point of h + p - q.

    With a concavity of zero, h gains the term -tol |y - y^0|^2 / (4 diameter_y). That is the device
    of the paper's ALM baseline (arXiv 2301.02060), and it moves y's gradient by at most tol / 2.
    """
    added = 0.0 if concavity else tol / (2 * diameter_y)
    centre = y
    for k in itertools.count():

        def subproblem(u: Tensor, v: Tensor, anchor: Tensor = x) -> tuple[Tensor, Tensor]:
            g_x, g_y = gradient(u, v)
            if added:
                g_y = g_y - added * (v - centre)
            return g_x.add(u - anchor, alpha=2 * smoothness), g_y

        previous = x
        x, y = find_saddle_point(  # 2
            subproblem,
            p,
            q,
            x,
            y,
            sigma_x=smoothness,
            sigma_y=concavity + added,
            smoothness=3 * smoothness + added,
            tol=first_inner_tol / (k + 1),
        )
        yield x, y
        if (x - previous).norm() <= tol / (4 * smoothness):  # 3
            return
