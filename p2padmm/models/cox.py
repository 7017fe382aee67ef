"""Cox's proportional hazards over all sites' rows, with a baseline hazard for each site or one for all."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence

import msgspec
import numpy as np
from msgspec import Struct, structs

from p2padmm.base.arrays import Finite, Floats, Integers, nothing
from p2padmm.base.errors import BadInput, JointStop, PeerFault, Stop
from p2padmm.base.linalg import dependent_columns, solve, symmetric, triangle, triangle_size
from p2padmm.base.text import listing
from p2padmm.data import budget
from p2padmm.data.spool import Spool
from p2padmm.design.coordinates import Coordinates
from p2padmm.design.design import Design, ridge_for
from p2padmm.design.encoding import Block
from p2padmm.models.model import Offer, Solution
from p2padmm.models.partial_likelihood import BlockAt, Evaluation, PartialLikelihood, Ties
from p2padmm.models.risk_sets import EVENT, STRATUM, WEIGHT, Cohort, EventTimes, Scaled, Timeline, Window
from p2padmm.models.table_model import TableModel, event_taken
from p2padmm.results.estimates import Estimates
from p2padmm.results.model import GoodnessOfFit
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Bounded, Sums, gram
from p2padmm.session.tally import held_by
from p2padmm.settings import ModelOptions
from p2padmm.table import DesignRows

# One baseline hazard for all sites, whose risk sets are then added up at each point that is tried.

# The event times, and the sums that go by them, must fit into a message even when they are masked.
_MOST_TIMES = 50_000
_MOST_SUMS = 1_000_000
# A bound for a row's inner columns, which are of size 1 as a rule.
_FARTHEST = 1e9
_TOO_MANY = "Round the times, to days or weeks say, or leave out --common-baseline."


class CommonBaseline(PartialLikelihood):
    """Its timeline is one window. It knows its value at 0, and all else at the point that it last approached."""

    def __init__(self, timeline: Timeline, times: Floats) -> None:
        super().__init__(timeline)
        self._times = times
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
        sums, _ = self.own_sums(window, self.blocks_at(window, x, True), factors)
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
        if (at_risk[:, 0] > 0).all():  # By whole powers of 2, which every site finds alike.
            self._scale = self._scale + math.log(2) * np.frexp(at_risk[:, 0])[1]
        if not x.any():
            self._start_value = super().value(x)

    def sums(self, window: Window, blocks: Iterable[BlockAt], factors: int) -> tuple[Scaled, Ties]:
        return self._pooled, self._ties

    def evaluate(self, x: Floats, *, wide: bool, careful: bool = False) -> Evaluation:
        assert self._point == x.tobytes()
        return super().evaluate(x, wide=True, careful=careful)

    def value(self, x: Floats) -> float:
        return super().value(x) if x.any() else self._start_value

    def times_of(self, window: Window) -> Floats:
        return self._times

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

    likelihood = CommonBaseline(Timeline.over(times, map(renumbered, cohorts.drain()), size), times.times)
    yield from likelihood.agree_on_ties(session)
    yield from likelihood.approach(session, np.zeros(size), None)
    return likelihood


# A proportional-hazards regression over all sites' rows.

# A column whose variance within risk sets is under this part of its mean square there has none but rounding.
_NO_VARIANCE = 1e-11


class _Start(Struct):
    """The triangle of the pooled Hessian at 0, and what follows from it."""

    metric: Floats
    guess: Floats
    ridge: Finite
    events: Finite
    fractional: bool


class _Support:
    """For each column: whether the rows in which it is not 0, or not 1, are of one cluster or are one row.

    Other losses leave no scatter along such a column, which shows in the sandwich. Here the other rows' scores give it
    a little, since they share its risk sets, but still far too little.
    """

    def __init__(self, design: Design) -> None:
        self._coordinates = design.coordinates
        # The lowest and the highest of the clusters' codes, or of the rows' numbers.
        self._low = np.full((2, design.coordinates.size), np.inf)
        self._high = -self._low

    def add(self, block: Block) -> Block:
        values = block.design * self._coordinates.scale + self._coordinates.centre
        units = np.asarray(block.roles.get("cluster", block.row_numbers))[:, None]
        for k, (low, high) in enumerate(zip(self._low, self._high, strict=True)):
            np.minimum(low, np.where(values != k, units, np.inf).min(axis=0), out=low)
            np.maximum(high, np.where(values != k, units, -np.inf).max(axis=0), out=high)
        return block

    def lone_columns(self, session: Session) -> Steps[list[str]]:
        # A site counts 0, 1 or more units. Their total less 1 is tested for 0, so that no count opens.
        units = np.sign(self._high - self._low).astype(np.int64).T + 1 - (session.me == 0)
        lone = yield from session.any_zero([*units], [0] * len(units))
        return [name for name, is_lone in zip(self._coordinates.names, lone, strict=True) if is_lone]


class CoxRegression(TableModel):
    """The design's intercept has done its work in coding and centring the columns, and is left out."""

    # Whether `hide_risk_sets` has added a constant to the loss, so that only its differences mean anything.
    _shifted = False

    def __init__(
        self, design: Design, options: ModelOptions, weight: float, local: PartialLikelihood
    ) -> None:
        whole, own = design.coordinates, slice(design.coordinates.intercepts, None)
        coordinates = Coordinates(whole.names[own], whole.centre[own], whole.scale[own])
        super().__init__(design, options, weight, design.terms[own], coordinates)
        self.local = self.likelihood = local
        self._lone: list[str] = []
        self.event_code = event_code(design)

    @classmethod
    def offered(cls, options: ModelOptions) -> Offer:
        return Offer.HESSIAN if options.common_baseline else super().offered(options)

    @classmethod
    def reveals(cls, options: ModelOptions) -> list[str]:
        if not options.common_baseline:
            return [
                "sums over the risk sets within this site, which depend on its own figures. The sites' sizes can follow "
                "from the null deviance, unless some site's policy has format 2 and no site_figures, which withholds it",
            ]
        return [
            "the time and the stratum of every event, since the baseline hazard is common",
            "sums over the rows at risk at each such time: from one to the next these can differ by one patient's values",
        ]

    @classmethod
    def build(
        cls, session: Session, design: Design, options: ModelOptions, rows: DesignRows
    ) -> Steps[TableModel]:
        columns = slice(design.coordinates.intercepts, len(design.terms))
        if columns.start == columns.stop:
            raise JointStop(
                "bad_input", "A model of hazards has no intercept, so it needs a feature. Add one."
            )
        size, blocks = columns.stop - columns.start, (block for block in rows.read() if len(block.target))
        support = _Support(design)
        if options.robust or options.weights:
            blocks = (support.add(block) for block in blocks)
        cohorts = Spool(budget.RUN_BYTES, (Cohort.of(block, columns, event_code(design)) for block in blocks))
        fractions = (
            sum(np.count_nonzero(each.table[:, WEIGHT] % 1) for each in cohorts) if options.weights else 0
        )
        if options.common_baseline:
            local: PartialLikelihood = yield from common_baseline(session, cohorts, size, rows.strata)
        else:
            local = PartialLikelihood(Timeline.of(cohorts, size))
        model = cls(design, options, rows.moments.weight, local)
        if rows.hides_own_figures and not options.common_baseline:
            local.hide_risk_sets(max(design.weight, design.rows))
            model._shifted = True
        yield from model._agree_on_start(session, int(fractions))
        if model.options.robust:
            model._lone = yield from support.lone_columns(session)
        return model

    def cohort(self, block: Block, columns: slice) -> Cohort:
        return Cohort.of(block, columns, event_code(self.design))

    def _agree_on_start(self, session: Session, fractions: int) -> Steps[None]:
        """The set-up's sums say nothing of the risk sets, so this takes one more."""
        local, size = self.likelihood, self.coordinates.size
        here = local.evaluate(np.zeros(size), wide=True)
        own = {
            "hessian": gram(here.hessian),
            "gradient": here.gradient.astype(np.float64),
            "squares": here.squares.diagonal(),
            "events": local.timeline.event_weight,
            "fractions": fractions,
        }
        start = yield from session.decide(own, self._start, _Start)
        if (len(start.metric), len(start.guess)) != (triangle_size(size), size):
            raise PeerFault("a start of the wrong shape")
        self.metric, self.guess = symmetric(start.metric, size), start.guess
        self.ridge, self.events = start.ridge, start.events
        # Weights that are not whole count no patients, so the model's own errors mean nothing. `coxph` does the same.
        if start.fractional and self.has_errors and self.options.errors is None:
            self.options = structs.replace(self.options, errors="robust")

    def _start(self, total: Sums) -> _Start:
        if not all(np.isfinite(each).all() for each in total.values()):
            raise Stop(
                "bad_input",
                "The hazards overflow. The offset is on the log scale: check it, and the weights.",
            )
        metric = symmetric(total["hessian"], self.coordinates.size)
        constant = metric.diagonal() <= _NO_VARIANCE * total["squares"]
        metric[constant] = metric[:, constant] = 0.0
        held, sparse = metric + np.diag(self.regulariser.l2), self.regulariser.sparse
        if not sparse and (dependent := dependent_columns(held)):
            raise self.singular(dependent)
        guess = np.zeros(len(held)) if sparse else -solve(held, total["gradient"])
        ridge = ridge_for(held, total["events"]) if sparse else 0.0
        return _Start(triangle(metric), guess, ridge, total["events"], total["fractions"] > 0)

    def _lone_units(self, information: Floats, meat: Floats) -> Iterator[str]:
        if self._lone:
            yield self._too_small(self._lone)

    def singular(self, columns: list[int]) -> Stop:
        names = listing([self.terms[j].name for j in columns], most=12)
        cause, remedy = f"Column {names} has one value", "Leave it out, or add or raise --l2."
        if len(columns) > 1:
            cause, remedy = (
                f"Columns {names} are constant or collinear",
                "Leave one out, or add or raise --l2.",
            )
        if not self.options.common_baseline:
            remedy += " What differs only between sites needs --common-baseline."
        return Stop("singular", f"{cause} among the rows at risk at each event. {remedy}")

    def approach(self, session: Session, point: Floats, direction: Floats | None) -> Steps[None]:
        if isinstance(self.likelihood, CommonBaseline):
            yield from self.likelihood.approach(session, point, direction)

    def infer(self, session: Session, solution: Solution, result: Result) -> Steps[None]:
        yield from super().infer(session, solution, result)
        if self._shifted:
            fit, result.part(Estimates).objective = result.part(GoodnessOfFit), None
            fit.deviance = fit.null_deviance = fit.log_likelihood = fit.aic = None
            result.warnings.append(
                "The deviance, the log-likelihood and the AIC are withheld, since the sites' sizes would follow from "
                "them, and a site's policy has no site_figures. --test-terms gives likelihood-ratio tests without them."
            )
        result.message += coding_remark(self.options, self.design)

    def scores(self, point: Floats) -> Iterable[tuple[Floats, Integers | None]]:
        return self.likelihood.scores(point)


def event_code(design: Design) -> float:
    """Events are coded 0 and 1, or as R also allows 1 and 2. Only the second has a mean above 1."""
    return 2.0 if design.target_mean > 1 + 1e-12 else 1.0


def coding_remark(options: ModelOptions, design: Design) -> str:
    """For the end of a result's message, where the events are coded 1 and 2."""
    if event_code(design) != 2:
        return ""
    return f" As in R, {event_taken(options, 2)}, and 1 as censored. If 1 is the event, add --positive 1."
