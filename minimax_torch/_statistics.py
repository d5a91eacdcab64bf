"""One-sided confidence limits. Each is wrong with probability `risk` at most."""

from __future__ import annotations

import math
import statistics
from typing import Any

GRID = 128  # cells across each rate's range; rounding outwards adds about 0.1 standard errors
RANGE_RISK = 1 / 50  # the share of a gap's risk that goes to each of its three ranges
TAIL = 1e-9  # the probability of the counts that a sum takes together
MOST_EXAMPLES = 10**9


def rate_upper(events: float, examples: float, risk: float) -> float:
    """Return the exact upper limit of a binomial rate (Clopper and Pearson, 1934)."""
    from scipy.special import betaincinv

    if events >= examples:
        return 1.0
    return float(betaincinv(events + 1, examples - events, 1 - risk))


def rate_lower(events: float, examples: float, risk: float) -> float:
    """Return the exact lower limit of a binomial rate."""
    return 1 - rate_upper(examples - events, examples, risk)


def most_events(examples: int, bound: float, risk: float) -> int:
    """Return the largest count whose upper limit meets the bound; -1 if not even zero does."""
    from scipy.stats import binom

    events = int(binom.ppf(risk, examples, bound))
    return events if rate_upper(events, examples, risk) <= bound else events - 1


def examples_to_show(rate: float, bound: float, risk: float) -> int | None:
    """Return how many examples at this rate show it to be below the bound, if any number does."""
    low, high = 0, MOST_EXAMPLES
    if rate_upper(rate * high, high, risk) > bound:
        return None
    while high - low > 1:
        middle = (low + high) // 2
        if rate_upper(rate * middle, middle, risk) <= bound:
            high = middle
        else:
            low = middle
    return high


def gap_upper(events: int, examples: int, all_events: int, all_examples: int, risk: float) -> float:
    """Return an upper limit of a group's rate less the overall rate, valid at any sample size.

    That gap is the others' share of the examples, times the group's rate less the others' rate.
    """
    others, range_risk = all_examples - examples, RANGE_RISK * risk
    if not examples or not others:
        return 1.0
    difference = _difference_upper(
        (events, examples), (all_events - events, others), risk - 3 * range_risk, range_risk
    )
    return max(share * difference for share in _range(others, all_examples, range_risk))


def normal_margin(standard_error: float, risk: float) -> float:
    """Return how far a mean's limit lies from it, by the normal approximation."""
    return statistics.NormalDist().inv_cdf(1 - risk) * standard_error


def _range(events: int, examples: int, risk: float) -> tuple[float, float]:
    return rate_lower(events, examples, risk / 2), rate_upper(events, examples, risk / 2)


def _difference_upper(
    first: tuple[int, int], second: tuple[int, int], risk: float, range_risk: float
) -> float:
    """Return the largest difference of two rates that an exact test does not reject.

    Each rate is sought in a range of its own, which is wrong with probability `range_risk` (Berger
    and Boos, 1994). The ranges are cut into cells, and a cell stays if its best corner does.
    """
    import numpy as np
    from scipy.stats import binom

    (k1, n1), (k2, n2) = first, second
    p1: Any = np.linspace(*_range(k1, n1, range_risk), GRID + 1)
    p2: Any = np.linspace(*_range(k2, n2, range_risk), GRID + 1)
    counts = np.arange(int(binom.ppf(TAIL, n2, p2[0])), int(binom.isf(TAIL, n2, p2[-1])) + 1)
    # For each count of the second, the first's largest count that gives no larger a difference.
    limits = k1 + (counts - k2) * n1 // n2
    chances = binom.cdf(limits, n1, p1[:-1, None]) @ binom.pmf(counts[:, None], n2, p2[1:])
    differences = p1[1:, None] - p2[:-1]
    return float(differences.max(where=chances + 2 * TAIL > risk, initial=k1 / n1 - k2 / n2))


def examples_by_square_root(examples: float, margin: float, room: float) -> int | None:
    """Return how many examples shrink a margin to `room`, if it falls as their square root."""
    if not (room > 0 and math.isfinite(margin)):
        return None
    return math.ceil(examples * (margin / room) ** 2)
