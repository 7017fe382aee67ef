"""Predictions for rows that a fit left out, and the measures of --validate, all from sums over the sites."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs

from p2padmm.analyses.analysis import Fitted
from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import JointStop, Stop
from p2padmm.base.linalg import symmetric
from p2padmm.design.coordinates import Coordinates
from p2padmm.design.encoding import Block, fold_of
from p2padmm.families.family import RowFamily
from p2padmm.fit import fit
from p2padmm.models.concordance import ordered_pairs
from p2padmm.models.cox import CoxRegression
from p2padmm.models.glm import Regression
from p2padmm.models.local import Regulariser
from p2padmm.models.model import Model, Offer
from p2padmm.models.row_loss import RowLoss
from p2padmm.results.validation import Calibration, Measures, Roc
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Bounded, Sums
from p2padmm.settings import SolverOptions
from p2padmm.table import Grouping, Table, folds, set_aside


def folds_of(count: int) -> Grouping[Any]:
    """A cluster's rows stay together, or a patient's other rows would help to predict that patient."""

    def fold(rows: Any) -> Integers:
        return fold_of(rows.roles.get("cluster", rows.row_numbers), count)

    return structs.replace(folds(count, "--validate"), of=fold)


def validate(
    session: Session, fitted: Fitted, solver: SolverOptions, *, by_site: bool
) -> Steps[Measures | None]:
    """None, with a warning in the result, if the rows without some part have no fit."""
    model, design = fitted.model, fitted.model.design
    own_rows = model.rows if isinstance(model, Regression) and isinstance(model.rows, RowLoss) else None
    blocks = own_rows.blocks if own_rows else set_aside(fitted.narrow_rows.read())
    if isinstance(model, CoxRegression):  # Each part's fit needs the room for risk sets of its own.
        model.likelihood.timeline.blocks = set_aside(model.likelihood.timeline.blocks.drain())
    parts = len(session.graph) if by_site else model.options.folds
    part_of = (lambda block: np.full(len(block.target), session.me)) if by_site else folds_of(parts).of

    own = sum((np.bincount(part_of(block), block.weights, parts) for block in blocks), np.zeros(parts))
    weights = (yield from session.total({"weights": own}))["weights"]
    points = np.zeros((parts, model.coordinates.size))
    for part in np.flatnonzero(weights).tolist():
        try:
            if (share := 1 - weights[part] / weights.sum()) < 1e-12:
                raise JointStop("bad_input", "No rows are left.")
            rest = yield from _without(session, fitted, blocks, lambda block: part_of(block) != part, share)  # noqa: B023
            solution = yield from fit(session, rest, solver, start=fitted.solution, aside=True)
            del rest  # Its rows are freed before the next are laid out.
            if solution.status != "converged":
                raise JointStop(solution.status, solution.message)
        except JointStop as stop:
            without = f"site {session.graph.names[part]}" if by_site else f"fold {part}"
            fitted.result.warnings.append(
                f"--validate gives no measures, since the model has no fit without the rows of {without}. {stop.message}"
            )
            return None
        points[part] = solution.point

    def predicted(block: Block, centre: Any = 0.0) -> Block:
        """The design becomes a constant and the prediction η. A Cox model's own columns are the last."""
        columns = (block.design - centre)[:, block.design.shape[1] - points.shape[1] :]
        eta = np.einsum("ij,ij->i", columns, points[part_of(block)]) + block.offset
        return block._replace(design=np.column_stack([np.ones(len(eta)), eta]), offset=np.zeros(len(eta)))

    measures = Measures(by="sites" if by_site else "folds", parts=int(np.count_nonzero(weights)))
    if isinstance(model, CoxRegression):
        # A hazard has no intercept, so the folds' predictions are made comparable at the pooled mean of the columns.
        sums = symmetric(design.metric, design.coordinates.size)[0]
        rows = (model.cohort(predicted(block, sums / sums[0]), slice(1, 2)) for block in blocks)
        right, wrong, tied = (yield from session.total({"pairs": ordered_pairs(rows)}))["pairs"].tolist()
        measures.concordance = (right + tied / 2) / (right + wrong + tied) if right + wrong + tied else None
        return measures
    assert isinstance(model, Regression)
    family, predictions = model.family, set_aside(map(predicted, blocks))
    loss = RowLoss(family, predictions, 2, design.curvature, design.weight)
    if family.is_binary:
        yield from _of_risks(session, fitted.table, loss, solver, measures)
    else:
        squares = loss.total(_AS_PREDICTED, lambda eta, y: (y - family.mean(eta)) ** 2)
        rmse = math.sqrt((yield from session.total({"squares": squares}))["squares"] / design.weight)
        measures.rmse = rmse if math.isfinite(rmse) else None
    return measures


# The fits.

# The intercept and the slope that leave a prediction as it is.
_AS_PREDICTED = np.array([0.0, 1.0])


class _SomeRows(Model):
    """A regression on some of its rows, which have this `share` of the weight."""

    offers = Offer.HESSIAN

    def __init__(self, whole: Regression, loss: RowLoss, share: float) -> None:
        self._whole, self.local, self.regulariser = whole, loss, whole.regulariser * share
        self.coordinates, self.metric, self.guess = whole.coordinates, whole.metric, whole.guess
        self.ridge, self.unit, self.may_run_off = whole.ridge, whole.unit, whole.may_run_off

    def singular(self, columns: list[int]) -> Stop:
        return self._whole.singular(columns)

    def stall_remedy(self, weak: list[int]) -> str:
        return self._whole.stall_remedy(weak)

    def running_off(self, direction: Floats) -> Stop:
        return self._whole.running_off(direction)


def _without(
    session: Session, fitted: Fitted, blocks: Any, used: Callable[[Block], Any], share: float
) -> Steps[Model]:
    model, design = fitted.model, fitted.model.design
    if isinstance(model, Regression):
        loss = RowLoss(model.family, blocks, model.coordinates.size, design.curvature, design.weight)
        return _SomeRows(model, loss.among(used), share)
    # Risk sets are no sums over rows, so they are laid out anew.
    rows = fitted.narrow_rows._replace(read=lambda: (block.only(used(block)) for block in blocks))
    return (
        yield from model.build(
            session, structs.replace(design, weight=share * design.weight), model.options, rows
        )
    )


class _Recalibration(Model):
    """The outcome's logistic regression on the predicted log odds."""

    offers, may_run_off, unit = Offer.HESSIAN, True, 1.0

    def __init__(self, loss: RowLoss) -> None:
        self.local, self.coordinates = loss, Coordinates.plain(("intercept", "slope"))
        self.regulariser, self.metric, self.guess = (
            Regulariser.of(self.coordinates),
            loss.typical * np.eye(2),
            _AS_PREDICTED,
        )

    def singular(self, columns: list[int]) -> Stop:
        return Stop("singular", "All rows have the same prediction.")

    def stall_remedy(self, weak: list[int]) -> str:
        return ""


# Ranks, for the AUC.
#
# With F the distribution function of all rows' predictions, the AUC is 1/2 + (the events' mean F) − (the others'). F
# has nothing to do with the outcomes, so it can be found finely, from counts, while the outcomes go into two sums.

# Bins are cut finely enough that three standard deviations of the AUC's error are under this.
_AIM = 0.001
# A bin may hold this many rows, or this share of all rows. Either keeps even the worst order within it harmless.
_FEW_ROWS, _FEW_SHARE = 5, 0.002
# Predictions within this part of their spread count as tied.
_TIED = 1e-6
_MOST_PIECES = 32
# The bins of the calibration plot and the ROC curve, and their number from so many rows on.
_BINS, _MORE_BINS, _MANY_ROWS = 10, 20, 2_000


class _Histogram(NamedTuple):
    """All sites' rows, and their weight, between each two `edges`."""

    edges: Floats
    rows: Floats
    weights: Floats
    tied: Any

    def bins(self, eta: Floats) -> Integers:
        return self.edges[1:-1].searchsorted(eta, "right")

    def rank(self, eta: Floats) -> Floats:
        """The weight of the rows with a lower prediction, as if each bin's were spread evenly over it."""
        bins, below = self.bins(eta), self.weights.cumsum() - self.weights
        place = np.where(self.tied[bins], 0.5, (eta - self.edges[bins]) / np.diff(self.edges)[bins])
        return np.asarray(below[bins] + place * self.weights[bins])


def _binned(
    blocks: Iterable[Block], bins: int, of: Callable[[Block], tuple[Integers, list[Any]]], width: int
) -> Floats:
    """The sum in each bin of each of `width` figures."""
    sums = np.zeros((width, bins))
    for which, figures in map(of, blocks):
        sums += [np.bincount(which, each, bins) for each in figures]
    return sums


def _counted(edges: Floats, block: Block) -> tuple[Integers, list[Any]]:
    return edges[1:-1].searchsorted(block.design[:, 1], "right"), [None, block.weights]


def _histogram(session: Session, blocks: Iterable[Block], total: Sums, most: float) -> Steps[_Histogram]:
    """Cut each bin with over `most` rows into pieces, until there is none but of tied rows.

    All sites work out the same edges, by arithmetic and square roots alone.
    """
    rows, mean = total["rows"], total["sum"] / total["rows"]
    spread = math.sqrt(max(total["squares"] / rows - mean * mean, 0.0)) + _TIED * (1 + abs(mean))
    # By Chebyshev's inequality, no row lies over √n standard deviations out.
    ends = math.sqrt(rows) + 3
    edges = mean + spread * np.array([-ends, *np.linspace(-2, 2, min(2 + int(rows / most / 2), 256)), ends])
    while True:
        own = _binned(blocks, len(edges) - 1, partial(_counted, edges), 2)
        bounds = np.array([[rows], [total["weight"]]]) * np.ones_like(own)
        counts, weights = (yield from session.total({"bins": Bounded(own, lambda _: bounds)}))["bins"]  # noqa: B023
        tied = np.diff(edges) < _TIED * spread
        if not (crowded := np.flatnonzero((counts > most) & ~tied)).size:
            return _Histogram(edges, counts.round(), weights, tied)
        # A bin with no neighbour in use is likely to hold a tie, and is cut as finely as may be.
        lone = np.pad(counts, 1)[:-2] + np.pad(counts, 1)[2:] == 0
        pieces = np.where(lone, _MOST_PIECES, np.minimum(np.ceil(2 * counts / most), _MOST_PIECES)).astype(
            int
        )
        cuts = [np.linspace(edges[b], edges[b + 1], pieces[b] + 1)[1:-1] for b in crowded]
        needed = np.pad(counts[:-1] + counts[1:] > 0, 1, constant_values=True)
        edges = np.unique(np.concatenate([edges[needed], *cuts]))


def _runs(rows: Floats, least: float) -> Integers:
    """For each bin, the number of its run of neighbours, where each run has at least so many rows."""
    runs, run, held, left = np.zeros(len(rows), np.int64), 0, 0.0, rows.sum()
    for b, count in enumerate(rows.tolist()):
        runs[b], held, left = run, held + count, left - count
        if min(held, left) >= least:
            run, held = run + 1, 0.0
    return runs


def _of_risks(
    session: Session, table: Table, loss: RowLoss, solver: SolverOptions, measures: Measures
) -> Steps[None]:
    blocks, family = loss.blocks, loss.family
    own = {
        "rows": sum(len(block.target) for block in blocks),
        "sum": sum(block.design[:, 1].sum() for block in blocks),
        "squares": sum(block.design[:, 1] @ block.design[:, 1] for block in blocks),
        "weight": loss.total(_AS_PREDICTED, lambda _, y: np.ones_like(y)),
        "events": loss.total(_AS_PREDICTED, lambda _, y: y),
        # A target that is a share of trials stands for that many ones and zeros.
        "brier": loss.total(_AS_PREDICTED, lambda eta, y: y * (1 - y) + (y - family.mean(eta)) ** 2),
    }
    total = yield from session.total(own)
    rows, share = total["rows"], total["events"] / total["weight"]
    measures.brier = total["brier"] / total["weight"]
    if not 0 < share < 1:
        return
    # Within a bin, a pair of an event and another row errs with a variance of 1/12, and there are `pairs` in all.
    pairs, fewest = rows * rows * share * (1 - share), max(2, (yield from table.smallest_cell(session)))
    enough = 12 * pairs * (_AIM / 3) ** 2 * rows
    ranks = yield from _histogram(
        session, blocks, total, max(fewest, min(enough, max(_FEW_ROWS, _FEW_SHARE * rows)))
    )
    measures.auc = yield from _auc(session, blocks, ranks, runs := _runs(ranks.rows, fewest), share)
    loose = np.bincount(runs, ranks.rows), np.bincount(runs, ranks.rows * ranks.tied)
    unordered = float(loose[0] @ (loose[0] - 1) - loose[1] @ (loose[1] - 1).clip(min=0))
    measures.auc_error = 3 * math.sqrt(unordered / rows / rows / pairs / 12)
    yield from _by_bins(session, table, loss, ranks, measures)
    assert measures.calibration
    try:
        line = yield from fit(session, _Recalibration(loss), solver, aside=True)
    except JointStop:  # The predictions part the outcomes perfectly, or are all alike.
        return
    if line.status == "converged":
        measures.calibration.intercept, measures.calibration.slope = line.coefficients.tolist()


def _auc(
    session: Session, blocks: Iterable[Block], ranks: _Histogram, runs: Integers, share: float
) -> Steps[float]:
    """A run's ranks are moved so that their mean is the true one, which leaves only its mixed pairs in doubt."""
    weights = np.bincount(runs, ranks.weights)
    weight = float(weights.sum())

    def ranked(block: Block) -> tuple[Integers, list[Any]]:
        eta = block.design[:, 1]
        return runs[ranks.bins(eta)], [block.weights * ranks.rank(eta)]

    own = Bounded(_binned(blocks, len(weights), ranked, 1)[0], lambda _: weight * weight)
    moves = weights.cumsum() - weights / 2 - (yield from session.total({"ranks": own}))["ranks"] / weights
    of_events = 0.0
    for block in blocks:
        run, (weighted,) = ranked(block)
        of_events += float(block.target @ (weighted + block.weights * moves[run]))
    mean = (yield from session.total({"of events": of_events}))["of events"] / (share * weight * weight)
    # All rows' mean F is 1/2, which gives the others' from the events'.
    return float(min(max(0.5 + (mean - 0.5) / (1 - share), 0.0), 1.0))


def _by_bins(
    session: Session, table: Table, loss: RowLoss, ranks: _Histogram, measures: Measures
) -> Steps[None]:
    """The calibration plot and the ROC curve, in bins that the sites' policies allow."""
    family: RowFamily = loss.family
    rows, below = ranks.rows.sum(), ranks.rows.cumsum() - ranks.rows / 2
    bins = _MORE_BINS if rows >= _MANY_ROWS else _BINS
    coarse = np.minimum(below * bins // rows, bins - 1).astype(np.int64)

    def figures(block: Block) -> tuple[Integers, list[Any]]:
        eta, y, w = block.design[:, 1], block.target, block.weights
        return coarse[ranks.bins(eta)], [y > 0, y < 1, None, w, w * family.mean(eta), w * y]

    own = _binned(loss.blocks, bins, figures, 6)
    starts = yield from table.merged_bins(session, own[:2])
    total = (yield from session.total({"bins": np.add.reduceat(own[2:], starts, axis=1)}))["bins"]
    counts, weights, predicted, events = total[:, total[0] > 0.5]
    measures.calibration = Calibration(
        None,
        None,
        counts.round().astype(int).tolist(),
        (predicted / weights).tolist(),
        (events / weights).tolist(),
    )
    from_the_top = (np.append(0.0, each[::-1].cumsum()) for each in (weights - events, events))
    measures.roc = Roc(*((each / each[-1]).tolist() for each in from_the_top))
