"""A proportional-hazards regression over all sites' rows."""

from collections.abc import Iterable

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Finite, Floats, Integers
from p2padmm.base.errors import JointStop, PeerFault, Stop
from p2padmm.base.linalg import dependent_columns, solve, symmetric, triangle, triangle_size
from p2padmm.base.text import listing
from p2padmm.data.spool import Spool
from p2padmm.design.coordinates import Coordinates
from p2padmm.design.design import Design, ridge_for
from p2padmm.models.model import Model, Offer
from p2padmm.models.regression.hazards.cohort import Cohort
from p2padmm.models.regression.hazards.common import CommonBaseline, common_baseline
from p2padmm.models.regression.hazards.partial import PartialLikelihood
from p2padmm.models.regression.hazards.timeline import Timeline
from p2padmm.models.regression.table_model import OwnRows, TableModel
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums, gram
from p2padmm.settings import ModelOptions

# A column whose variance within risk sets is under this part of its mean square there has none but rounding.
_NO_VARIANCE = 1e-11
_UNSORTED_BYTES = 16 * 2**20


class _Start(Struct):
    """The triangle of the pooled Hessian at 0, and what follows from it."""

    metric: Floats
    guess: Floats
    ridge: Finite
    events: Finite


class Hazards(TableModel):
    """The design's intercept has done its work in coding and centring the columns, and is left out."""

    def __init__(
        self, design: Design, options: ModelOptions, weight: float, local: PartialLikelihood
    ) -> None:
        whole, own = design.coordinates, slice(design.coordinates.intercepts, None)
        coordinates = Coordinates(whole.names[own], whole.centre[own], whole.scale[own])
        super().__init__(design, options, weight, design.terms[own], coordinates)
        self.local = self._likelihood = local

    @classmethod
    def offered(cls, options: ModelOptions) -> Offer:
        return Offer.HESSIAN if options.common_baseline else super().offered(options)

    @classmethod
    def reveals(cls, options: ModelOptions) -> list[str]:
        shared = [
            "the time and the stratum of every event, since the baseline hazard is common",
            "sums over the rows at risk at each such time: from one to the next these can differ by one patient's values",
        ]
        return shared * options.common_baseline

    @classmethod
    def build(cls, session: Session, design: Design, options: ModelOptions, rows: OwnRows) -> Steps[Model]:
        columns = slice(design.coordinates.intercepts, len(design.terms))
        if columns.start == columns.stop:
            raise JointStop(
                "bad_input", "A model of hazards has no intercept, so it needs a feature. Add one."
            )
        size, blocks = columns.stop - columns.start, (block for block in rows.read() if len(block.target))
        cohorts = Spool(_UNSORTED_BYTES, (Cohort.of(block, columns, _event_code(design)) for block in blocks))
        if options.common_baseline:
            local: PartialLikelihood = yield from common_baseline(session, cohorts, size, rows.strata)
        else:
            local = PartialLikelihood(Timeline.of(cohorts, size))
        model = cls(design, options, rows.moments.weight, local)
        yield from model._agree_on_start(session)
        return model

    def _agree_on_start(self, session: Session) -> Steps[None]:
        """The set-up's sums say nothing of the risk sets, so this takes one more."""
        local, size = self._likelihood, self.coordinates.size
        here = local.evaluate(np.zeros(size), wide=True)
        own = {
            "hessian": gram(here.hessian),
            "gradient": here.gradient.astype(np.float64),
            "squares": here.squares.diagonal(),
            "events": local.timeline.event_weight,
        }
        start = yield from session.decide(own, self._start, _Start)
        if (len(start.metric), len(start.guess)) != (triangle_size(size), size):
            raise PeerFault("a start of the wrong shape")
        self.metric, self.guess = symmetric(start.metric, size), start.guess
        self.ridge, self.events = start.ridge, start.events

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
        return _Start(
            triangle(metric), guess, ridge_for(held, total["events"]) if sparse else 0.0, total["events"]
        )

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
        if isinstance(self._likelihood, CommonBaseline):
            yield from self._likelihood.approach(session, point, direction)

    def scores(self, point: Floats) -> Iterable[tuple[Floats, Integers | None]]:
        return self._likelihood.scores(point)


def _event_code(design: Design) -> float:
    return 2.0 if design.target_mean > 1 + 1e-12 else 1.0
