"""One baseline hazard for all sites, whose risk sets are then added up at each point that is tried."""

import json
import math
from collections.abc import Iterable, Sequence

import msgspec
import numpy as np

from p2padmm.base.arrays import Finite, Floats, Integers, nothing
from p2padmm.base.errors import BadInput, JointStop, PeerFault
from p2padmm.data.spool import Spool
from p2padmm.models.regression.hazards.cohort import EVENT, STRATUM, WEIGHT, Cohort, EventTimes
from p2padmm.models.regression.hazards.cover import Scaled
from p2padmm.models.regression.hazards.efron import Ties
from p2padmm.models.regression.hazards.partial import Evaluation, PartialLikelihood, Weighed
from p2padmm.models.regression.hazards.timeline import Timeline, Window
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Bounded, Sums
from p2padmm.session.tally import held_by

# The event times, and the sums that go by them, must fit into a message even when they are masked.
_MOST_TIMES = 50_000
_MOST_SUMS = 1_000_000
# A bound for a row's inner columns, which are of size 1 as a rule.
_FARTHEST = 1e9
_TOO_MANY = "Round the times, to days or weeks say, or leave out --common-baseline."


class CommonBaseline(PartialLikelihood):
    """Its timeline is one window. It knows its value at 0, and all else at the point that it last approached."""

    def __init__(self, timeline: Timeline) -> None:
        super().__init__(timeline)
        (self._window,) = timeline.windows
        # Sites must scale their sums alike. The last point's totals keep the next one's near 1.
        self._scale: Floats = np.zeros(self._window.times)
        self._start_value, self._event_sums = math.nan, nothing()

    def agree_on_ties(self, session: Session) -> Steps[None]:
        counts, own = (
            self.over_events(self._window, lambda spells: spells.cohort.table[:, column])  # noqa: B023
            for column in (EVENT, WEIGHT)
        )
        total = yield from session.total({"counts": counts, "weights": own})
        if not ((total["counts"] >= 1) & (total["counts"] < 2**31) & (total["weights"] > 0)).all():
            raise PeerFault("an event time with no event")
        self._ties = Ties(total["counts"].round().astype(np.int64), total["weights"], own)

    def approach(self, session: Session, x: Floats, direction: Floats | None) -> Steps[None]:
        window, counts, factors = self._window, self._ties.counts, 1 + self.size
        sums, _ = self.own_sums(window, self.weighed(window, x, True), factors)
        # D has no effect at a lone event, and would show that row.
        at_risk, tied = np.hsplit(sums.at(self._scale), 2)
        stacked = np.vstack([at_risk, tied[counts > 1]])
        risk = stacked[:, :1]
        own: Sums = {"risk": risk, "moment": Bounded(stacked[:, 1:], lambda total: _FARTHEST * total, risk)}
        if direction is not None:
            changes = self.over_events(window, lambda spells: spells.cohort.design @ direction)
            own["events"] = Bounded(changes, lambda _: _FARTHEST * counts)
        total = yield from session.total(own)
        at_risk, tied = np.hstack([total["risk"], total["moment"]]), np.zeros_like(tied)
        at_risk, tied[counts > 1] = at_risk[: window.times], at_risk[window.times :]
        self._pooled, self._point = Scaled(self._scale, np.hstack([at_risk, tied])), x.tobytes()
        self._event_sums, self._last = total.get("events", nothing()), None
        if (at_risk[:, 0] > 0).all():
            self._scale = self._scale + math.log(2) * np.frexp(at_risk[:, 0])[1]
        if not x.any():
            self._start_value = super().value(x)

    def sums(self, window: Window, blocks: Iterable[Weighed], factors: int) -> tuple[Scaled, Ties]:
        return self._pooled, self._ties

    def evaluate(self, x: Floats, *, wide: bool, careful: bool = False) -> Evaluation:
        assert self._point == x.tobytes()
        return super().evaluate(x, wide=True, careful=careful)

    def value(self, x: Floats) -> float:
        return super().value(x) if x.any() else self._start_value

    def event_means(self, window: Window, direction: Floats) -> Floats:
        return self._event_sums / self._ties.counts


def _refuse_too_many(own: EventTimes) -> None:
    if len(own.times) > _MOST_TIMES:
        raise BadInput(
            f"It has more than {_MOST_TIMES:,} distinct event times, which is the limit. {_TOO_MANY}"
        )


def _unite_times(
    session: Session, own: EventTimes, strata: Sequence[Sequence[str]]
) -> Steps[tuple[EventTimes, Integers]]:
    """All sites' event times, and their number for each of this site's strata."""
    names = [json.dumps(levels) for levels in strata]
    yield from session.attempt(lambda: _refuse_too_many(own))
    pairs = zip(own.strata.tolist(), own.times.tolist(), strict=True)
    labels = {"event times": dict.fromkeys(json.dumps([names[stratum], time]) for stratum, time in pairs)}
    united = yield from session.union(held_by(session.me, labels))
    try:
        pooled = sorted(
            msgspec.json.decode(key, type=tuple[str, Finite]) for key in united.get("event times", ())
        )
    except msgspec.DecodeError:
        raise PeerFault("a malformed event time") from None
    numbers = {name: number for number, name in enumerate(dict.fromkeys(name for name, _ in pooled))}
    renumbered = np.array([numbers.get(name, -1) for name in names], np.int64)
    times = EventTimes(
        np.array([numbers[name] for name, _ in pooled], np.int64), np.array([time for _, time in pooled])
    )
    return times, renumbered


def common_baseline(
    session: Session, cohorts: Spool[Cohort], size: int, strata: Sequence[Sequence[str]]
) -> Steps[CommonBaseline]:
    """`strata` has the levels behind each of the cohorts' codes."""
    own = EventTimes.united((cohort.event_times() for cohort in cohorts), _MOST_TIMES)
    times, numbers = yield from _unite_times(session, own, strata)
    if len(times.times) > (most := min(_MOST_TIMES, _MOST_SUMS // (2 * size + 2))):
        raise JointStop(
            "bad_input",
            f"The sites have {len(times.times):,} distinct event times, and for this model the limit is {most:,}. "
            + _TOO_MANY,
        )

    def renumbered(cohort: Cohort) -> Cohort:
        cohort.table[:, STRATUM] = numbers[cohort.codes(STRATUM)]
        return cohort

    likelihood = CommonBaseline(Timeline.over(times, map(renumbered, cohorts.drain()), size))
    yield from likelihood.agree_on_ties(session)
    yield from likelihood.approach(session, np.zeros(size), None)
    return likelihood
