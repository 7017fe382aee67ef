"""The sums behind --curves: counts on a grid of times, and each site's own part of the log-rank test."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import JointStop
from p2padmm.base.linalg import symmetric
from p2padmm.base.text import counted
from p2padmm.design.design import Design
from p2padmm.design.encoding import Block
from p2padmm.design.quantiles import FEWEST_ROWS, Samples, pooled_quantiles, pooled_spreads
from p2padmm.models.cox import coding_remark, event_code
from p2padmm.models.partial_likelihood import PartialLikelihood
from p2padmm.models.risk_sets import ENTRY, EVENT, TIME, Cohort, Timeline, rounded
from p2padmm.models.table_model import event_taken
from p2padmm.results.curves import Curve, LogRank, Survival
from p2padmm.results.estimates import NORMAL_975
from p2padmm.results.model import GoodnessOfFit
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Bounded, Sums, gram
from p2padmm.table import DesignRows, ModelColumns, Table, set_aside

MOST_GROUPS = 24
# A grid that is not given has at most this many times, and reaches past all but this share of the rows.
_MOST_STEPS, _LEFT_BEYOND = 50, 0.02
# A survival within this of 1/2 is 1/2, as in R.
_HALF = 1.5e-8


class _Found(Struct):
    survival: Survival
    warnings: list[str]


def kaplan_meier(
    session: Session, table: Table, wanted: ModelColumns, times: Sequence[float]
) -> Steps[Result]:
    rows = yield from table.design(session, wanted)
    assert isinstance(rows, DesignRows)
    design, names = rows.design, _group_names(rows.design)
    # A cohort's design has a column of 0 and 1 for each group.
    blocks = (block._replace(design=np.eye(len(names))[_groups(block, design)]) for block in rows.read())
    cohorts = set_aside(Cohort.of(block, slice(None), event_code(design)) for block in blocks)
    grid = np.array(times) if times else (yield from _round_grid(session, cohorts))

    counts = _counts(cohorts, grid, len(names))
    starts = yield from table.merged_bins(session, counts[2, :, :-1])
    merged = grid[[*(start - 1 for start in starts[1:]), -1]]
    if len(merged) < len(grid):
        counts = _counts(cohorts, merged, len(names))
    own: Sums = {"counts": Bounded(counts, lambda _: design.rows)}
    own["observed"] = sum((each.table[:, EVENT] @ each.design for each in cohorts), np.zeros(len(names)))
    if len(names) > 1:
        own |= _log_rank_sums(cohorts, len(names))
    found = yield from session.decide(own, lambda total: _found(total, merged, names), _Found)

    if len(merged) < len(grid):
        found.warnings.append(
            f"The sites' policies merged intervals with too few events, which leaves {len(merged):,} of the grid's "
            f"{counted(len(grid), 'time')}."
        )
    message = f"This gives {counted(len(found.survival.curves), 'curve')} over all sites, at {counted(len(merged), 'time')}."
    return Result(
        status="ok",
        message=message + coding_remark(wanted.model, design),
        findings=[GoodnessOfFit(event=event_taken(wanted.model, event_code(design))), found.survival],
        warnings=design.warnings + found.warnings,
    )


# The groups.


def _group_names(design: Design) -> list[str]:
    """One for each combination of levels. With several columns each is named, as in R."""
    if math.prod(map(len, design.levels.values())) > MOST_GROUPS:
        raise JointStop(
            "bad_input", f"--curves draws {MOST_GROUPS} groups at most. Merge levels, as with cut()."
        )
    if len(design.levels) < 2:
        return [*next(iter(design.levels.values()), ["all"])]
    combinations = itertools.product(*design.levels.values())
    return [", ".join(map("=".join, zip(design.levels, each, strict=True))) for each in combinations]


def _groups(block: Block, design: Design) -> Integers:
    """Each row's place among those combinations, from the design's columns for all levels but the baselines."""
    present = block.design * design.coordinates.scale + design.coordinates.centre > 0.5
    groups = np.zeros(len(present), np.int64)
    for column, levels in design.levels.items():
        places = [levels.index(term.level) if term.column == column else 0 for term in design.terms]
        groups = groups * len(levels) + present @ np.array(places)
    return groups


# The curves.


def _round_grid(session: Session, cohorts: Iterable[Cohort]) -> Steps[Floats]:
    """Multiples of 1, 2 or 5 times a power of ten. Its end comes from a quantile, since a maximum is one patient's."""
    samples = Samples(1, lambda: ([cohort.table[:, TIME]] for cohort in cohorts))
    (spread,) = yield from pooled_spreads(session, samples)
    few = max(FEWEST_ROWS, round(_LEFT_BEYOND * spread.rows))
    ((late,),) = yield from pooled_quantiles(
        session, samples, [spread], [max(0.5, 1 - few / spread.rows)], few
    )
    if not late.value > 0:
        raise JointStop(
            "bad_input", "The times are not above 0, so --curves cannot choose a grid. Give --times."
        )
    # Decimals are read exactly, so every site gets the same bits.
    power = int(f"{late.value / _MOST_STEPS:e}".partition("e")[2])
    if spread.whole:
        power = max(power, 0)
    step = next(each for each in (1, 2, 5, 10) if late.value <= _MOST_STEPS * float(f"{each}e{power}"))
    steps = math.ceil(late.value / float(f"{step}e{power}"))
    return np.array([float(f"{k * step}e{power}") for k in range(1, steps + 1)])


def _counts(cohorts: Iterable[Cohort], grid: Floats, groups: int) -> Floats:
    """For each group and interval: the rows that are first at risk in it, last at risk in it, and have an event in it.

    A last interval has all that lies beyond the grid.
    """
    counts, grid = np.zeros((3, groups, len(grid) + 1)), rounded(grid)
    for cohort in cohorts:
        group, event = cohort.design.argmax(axis=1), cohort.table[:, EVENT] > 0
        last = grid.searchsorted(cohort.table[:, TIME])
        # An entry is rounded up too, and one at 0 or before is at risk from the start. As in R, a row that is then
        # left with no interval does not count.
        entry = cohort.table[:, ENTRY]
        first = np.where(entry > min(0.0, grid[0] - 1), grid.searchsorted(entry) + 1, 0)
        first = np.minimum(first, len(grid))
        used = first <= last
        for each, chosen, interval in zip(
            counts, (used, used, used & event), (first, last, last), strict=True
        ):
            np.add.at(each, (group[chosen], interval[chosen]), 1)
    return counts


def _curve(times: Floats, entered: Floats, left: Floats, events: Floats) -> Curve:
    """S = Π(1 − d/n) over the intervals so far, and by Greenwood's formula log S has the variance Σ d/(n·(n − d))."""
    everyone = entered.cumsum() - left.cumsum() + left
    at_risk, events = everyone[:-1], events[:-1]
    survival = np.cumprod(1 - events / np.maximum(at_risk, 1))
    reach = NORMAL_975 * np.sqrt(np.cumsum(events / np.maximum(at_risk * (at_risk - events), 1)))
    low, high = survival * np.exp(-reach), np.minimum(survival * np.exp(reach), 1.0)
    alive = survival > 0
    return Curve(
        times.tolist(),
        at_risk.astype(int).tolist(),
        events.astype(int).tolist(),
        survival.tolist(),
        [(a, b) if known else None for a, b, known in zip(low.tolist(), high.tolist(), alive, strict=True)],
        _median(times, survival),
        (_median(times[alive], low[alive]), _median(times[alive], high[alive])),
        int(entered.sum()),
        int(everyone[-1]),
    )


def _median(times: Floats, survival: Floats) -> float | None:
    """The first time at which a curve is 1/2 or less. If it rests at 1/2, R takes the middle of that stretch."""
    reached, passed = times[survival < 0.5 + _HALF], times[survival < 0.5 - _HALF]
    if not reached.size:
        return None
    return float((reached[0] + passed[0]) / 2 if passed.size else reached[0])


# The log-rank test.


def _log_rank_sums(cohorts: Iterable[Cohort], groups: int) -> Sums:
    """Over this site's own event times: where d of n rows have an event, and the groups have the shares p of the n, they
    expect d·p events, with the variance d·(n − d)/(n − 1)·(diag p − p·pᵀ)."""
    kept = set_aside(Cohort(cohort.table.copy()) for cohort in cohorts)
    rows = sum(len(cohort.table) for cohort in cohorts)
    # The timeline takes their means from the columns.
    means = sum((cohort.design.sum(axis=0) for cohort in cohorts), np.zeros(groups)) / max(rows, 1)
    expected, variance = np.zeros(groups), np.zeros((groups, groups))
    for at in PartialLikelihood(Timeline.of(kept, groups)).windows_at(np.zeros(groups), True):
        at_risk, events = at.sums[:, :1] * np.exp(at.scale)[:, None], at.counts[:, None]
        shares = at.sums[:, 1 : 1 + groups] / at.sums[:, :1] + means
        spread = events * (at_risk - events) / np.maximum(at_risk - 1, 1) * shares
        expected += (events * shares).sum(axis=0)
        variance += np.diag(spread.sum(axis=0)) - spread.T @ shares
    return {"expected": expected, "variance": gram(variance)}


def _found(total: Sums, times: Floats, names: list[str]) -> _Found:
    entered, left, events = total["counts"].round()
    used = np.flatnonzero(entered.any(axis=1)).tolist()
    found = _Found(Survival({names[g]: _curve(times, entered[g], left[g], events[g]) for g in used}), [])
    observed = total["observed"].round()
    if (lost := observed.sum() - events.sum()) > 0:
        found.warnings.append(
            f"The curves leave out {lost / observed.sum():.0%} of the events, which fall in the very interval in "
            "which their rows enter. Give a finer grid with --times."
        )
    if not events[:, :-1].any():
        found.warnings.append(f"No event lies within the grid, which ends at {times[-1]:g}. Check --times.")
    if len(used) < 2:
        return found
    expected = total["expected"]
    sizes, axes = np.linalg.eigh(symmetric(total["variance"], len(names)))
    if not (varies := sizes > 1e-9 * observed.sum()).any():
        found.warnings.append(
            "There is no log-rank test: it compares groups within each site, and no site has two."
        )
        return found
    statistic = float(((observed - expected) @ axes[:, varies]) ** 2 @ (1 / sizes[varies]))
    found.survival.log_rank = LogRank(
        statistic,
        int(varies.sum()),
        {names[g]: int(observed[g]) for g in used},
        {names[g]: float(expected[g]) for g in used},
    )
    return found
