"""Confidence limits, against their definitions and by summing over every outcome."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from minimax_torch import _statistics


@given(st.integers(1, 3000), st.floats(0, 1), st.sampled_from([0.01, 0.05, 0.2]))
def test_a_rate_limit_is_where_the_binomial_tail_equals_the_risk(examples, share, risk):
    events = round(share * examples)
    upper, lower = (
        f(events, examples, risk) for f in (_statistics.rate_upper, _statistics.rate_lower)
    )
    assert lower <= events / examples <= upper
    if events < examples:
        assert stats.binom.cdf(events, examples, upper) == pytest.approx(risk, rel=1e-6)
    if events:
        assert stats.binom.sf(events - 1, examples, lower) == pytest.approx(risk, rel=1e-6)


@given(st.integers(1, 400), st.floats(0.005, 0.9))
def test_most_events_is_the_last_count_that_shows_the_bound(examples, bound):
    tails = stats.binom.cdf(np.arange(examples + 1), examples, bound)
    assert _statistics.most_events(examples, bound, 0.05) == (tails <= 0.05).sum() - 1


@pytest.mark.parametrize(("bound", "needed"), [(0.05, 59), (0.01, 299), (0.0, None)])
def test_examples_that_a_perfect_model_needs(bound, needed):
    assert _statistics.examples_to_show(0.0, bound, 0.05) == needed


def test_a_gap_limit_covers_at_every_rate_and_share():
    total, risk = 9, 0.1
    outcomes = [
        (n, k, rest)
        for n in range(total + 1)
        for k in range(n + 1)
        for rest in range(total - n + 1)
    ]
    limits = np.array(
        [_statistics.gap_upper(k, n, k + rest, total, risk) for n, k, rest in outcomes]
    )
    n, k, rest = np.array(outcomes).T
    share, own, other = (
        axis[..., None] for axis in np.meshgrid(*[np.linspace(0.02, 0.98, 13)] * 3)
    )
    pmf = stats.binom.pmf
    chances = pmf(n, total, share) * pmf(k, n, own) * pmf(rest, total - n, other)
    missed = (chances * (limits < (1 - share) * (own - other))).sum(-1)
    assert 0 < missed.max() <= risk


def test_a_gap_limit_is_close_to_the_normal_one_on_many_examples():
    margin = _statistics.gap_upper(600, 3000, 1800, 9000, 0.05)
    normal = 1.645 * 2 / 3 * (0.2 * 0.8 * (1 / 3000 + 1 / 6000)) ** 0.5
    assert normal < margin < 1.15 * normal
