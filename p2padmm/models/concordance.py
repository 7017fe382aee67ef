"""Harrell's concordance at one site: how often, of two rows, the one with the higher prediction has its event first.

As in R's `concordance`, an event is compared with the rows of its stratum that are at risk then and outlast it. One
that is censored at that very time outlasts it, and another event at that time does not.
"""

from collections.abc import Iterable

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.data import budget
from p2padmm.data.spool import Spool, regrouped
from p2padmm.models.risk_sets import ALWAYS, CONSTANT, ENTRY, EVENT, STRATUM, TIME, WEIGHT, Cohort, EventTimes

_PREDICTION = CONSTANT + 1


def ordered_pairs(cohorts: Iterable[Cohort]) -> Floats:
    """The weights of the pairs in the right order, in the wrong one, and tied. A cohort's design is its prediction.

    The rows are taken a part against a part, so that memory does not grow with them.
    """
    rows = budget.rows_in_a_block(3)
    parts, pairs = (
        Spool(budget.COLUMN_BYTES, regrouped((cohort.table for cohort in cohorts), rows)),
        np.zeros(3),
    )
    for others in parts:
        ends = np.where(others[:, EVENT] > 0, others[:, TIME], np.nextafter(others[:, TIME], np.inf))
        for own in parts:
            events = own[own[:, EVENT] > 0]
            pairs += _with_later(events, others, ends)
            if (others[:, ENTRY] > ALWAYS).any():  # Less those that have yet to enter.
                pairs -= _with_later(events, others, np.nextafter(others[:, ENTRY], np.inf))
    return pairs


def _with_later(events: Floats, others: Floats, times: Floats) -> Floats:
    """The pairs of each event with the others of its stratum whose time, in `times`, is later."""
    order = np.lexsort((times, others[:, STRATUM]))
    line = EventTimes(others[order, STRATUM].astype(np.int64), times[order])
    strata = events[:, STRATUM].astype(np.int64)
    first, stop = line.until(strata, events[:, TIME]), line.until(strata, np.full(len(events), np.inf))
    _, ranks = np.unique(np.append(others[order, _PREDICTION], events[:, _PREDICTION]), return_inverse=True)
    weights = others[order, WEIGHT]
    lower, equal = _lower_and_equal(ranks[: len(order)], weights, first, stop, ranks[len(order) :])
    before = np.append(0.0, weights.cumsum())
    return np.array([lower, before[stop] - before[first] - lower - equal, equal]) @ events[:, WEIGHT]


def _lower_and_equal(
    ranks: Integers, weights: Floats, first: Integers, stop: Integers, asked: Integers
) -> tuple[Floats, Floats]:
    """For each range of rows, the weight of those whose rank is lower than the one `asked`, and of those with that rank.

    This is a wavelet matrix. Bit by bit from the top, the rows with a 0 are moved ahead of those with a 1, and each
    range follows the rows that agree with its rank so far. Where that has a 1, its rows with a 0 are lower.
    """
    lower = np.zeros(len(asked))
    for bit in reversed(range(int(max(ranks.max(initial=0), asked.max(initial=0))).bit_length())):
        zero, one = (ranks >> bit) & 1 == 0, (asked >> bit) & 1 == 1
        zeros, their_weight = np.append(0, zero.cumsum()), np.append(0.0, (weights * zero).cumsum())
        lower += one * (their_weight[stop] - their_weight[first])
        first, stop = (np.where(one, zeros[-1] + end - zeros[end], zeros[end]) for end in (first, stop))
        ranks, weights = (np.append(each[zero], each[~zero]) for each in (ranks, weights))
    before = np.append(0.0, weights.cumsum())
    return lower, before[stop] - before[first]
