"""Algorithm 3: an optimal first-order method for strongly-convex-strongly-concave problems."""

from __future__ import annotations

import math
from collections.abc import Callable

from torch import Tensor

from ..status import Status, Stop
from ..term import Term

Gradient = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def find_saddle_point(
    gradient: Gradient,
    p: Term,
    q: Term,
    x: Tensor,
    y: Tensor,
    *,
    sigma_x: float,
    sigma_y: float,
    smoothness: float,
    tol: float,
) -> tuple[Tensor, Tensor]:
    """Return a `tol`-primal-dual stationary point of h + p - q, given the gradient of h.

    The last call of `gradient` is at the returned point. Others may lie outside the domains.
    """
    alpha = min(1.0, math.sqrt(8 * sigma_y / sigma_x))
    eta_z, eta_y = sigma_x / 2, min(1 / (2 * sigma_y), 4 / (alpha * sigma_x))
    zeta = 1 / (2 * math.sqrt(5) * (1 + 8 * smoothness / sigma_x))
    gamma = 8 / sigma_x  # gamma_x and gamma_y
    zeta_bar = min(sigma_x, sigma_y) / smoothness**2
    # The analysis bounds the passes of the while loop by this; only rounding can exceed it.
    most_passes = math.ceil(96 * math.sqrt(2) * (1 + 8 * smoothness / sigma_x))

    def forward_backward(term: Term, point: Tensor) -> tuple[Tensor, Tensor]:
        projected = term.prox(point, zeta * gamma)
        return projected, (point - projected) / (zeta * gamma)

    def a(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The paper's a^k, with the gradient of its h-hat written out."""
        g_x, g_y = gradient(x, y)
        return g_x - (sigma_x * x + z_g) / 2, sigma_x / 8 * (y - y_g) - g_y

    z = z_f = -sigma_x * x
    y_f = y
    while True:
        z_g, y_g = z_f.lerp(z, alpha), y_f.lerp(y, alpha)  # 2
        x_start, y_start = -z_g / sigma_x, y_g  # 3
        a_x, a_y = a(x_start, y_start)
        x_0, b_x = forward_backward(p, x_start - zeta * gamma * a_x)  # 4, 6
        y_0, b_y = forward_backward(q, y_start - zeta * gamma * a_y)  # 5, 7
        x_t, y_t = x_0, y_0
        a_x, a_y = a(x_t, y_t)
        for t in range(most_passes):  # 8, 16
            r_x, r_y = a_x + b_x, a_y + b_y
            if gamma * length(r_x, r_y) <= length(x_t - x_start, y_t - y_start):  # 9
                break
            beta = 2 / (t + 3)
            x_t, y_t = x_t.lerp(x_0, beta), y_t.lerp(y_0, beta)
            a_x, a_y = a(x_t - zeta * gamma * r_x, y_t - zeta * gamma * r_y)  # 10, 11
            x_t, b_x = forward_backward(p, x_t - zeta * gamma * a_x)  # 12, 14
            y_t, b_y = forward_backward(q, y_t - zeta * gamma * a_y)  # 13, 15
            a_x, a_y = a(x_t, y_t)
        x_f, y_f = x_t, y_t  # 18
        # 19, with the gradient of h-hat recovered from a^k at the same point
        z_f = a_x - (sigma_x * x_f - z_g) / 2 + b_x
        w_f = a_y - sigma_y * y_f - sigma_x / 8 * (y_f - y_g) + b_y
        z = z + eta_z / sigma_x * (z_f - z) - eta_z * (x_f + z_f / sigma_x)  # 20
        y = y + eta_y * sigma_y * (y_f - y) - eta_y * (w_f + sigma_y * y_f)  # 21
        x = -z / sigma_x  # 22
        g_x, g_y = gradient(x, y)
        x_new = p.prox(x - zeta_bar * g_x, zeta_bar)  # 23
        y_new = q.prox(y + zeta_bar * g_y, zeta_bar)  # 24
        new_x, new_y = gradient(x_new, y_new)
        residual = length(
            (x - x_new) / zeta_bar - g_x + new_x, (y_new - y) / zeta_bar - g_y + new_y
        )
        if residual <= tol:  # 25
            return x_new, y_new


def length(x: Tensor, y: Tensor) -> float:
    """Return the norm of the pair, and stop the solve if it is not finite."""
    result = math.sqrt(x.dot(x).item() + y.dot(y).item())
    if not math.isfinite(result):
        raise Stop(Status.NON_FINITE)
    return result
