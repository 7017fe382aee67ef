"""What all regressions share, whatever their rows' loss: their endings and their standard errors."""

import copy
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from importlib import import_module
from typing import Self

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.errors import Stop
from p2padmm.base.linalg import inverse, symmetric
from p2padmm.base.text import counted, either, listing
from p2padmm.design.coordinates import Coordinates
from p2padmm.design.design import Design, centring_advice, collinear, name_columns
from p2padmm.families.family import Family, Totals
from p2padmm.formula.expressions import kind_of
from p2padmm.formula.model import expand
from p2padmm.formula.syntax import Kind, title
from p2padmm.models.local import Regulariser
from p2padmm.models.model import Model, Offer, Solution
from p2padmm.models.nested import Nested
from p2padmm.models.summary import Summary
from p2padmm.results.estimates import Estimates
from p2padmm.results.model import Fit, GoodnessOfFit, LassoPath, Term
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums, gram
from p2padmm.settings import ModelOptions
from p2padmm.table import DesignRows

# A coefficient that moves less than this part of the fastest is not named as running off.
_RUNNING = 1e-3
# The same for the coefficients whose robust errors have lost a direction.
_LOST = 0.1
# They have lost one in which the scores scatter under this part of what they typically do.
_NO_SCATTER = 1e-9
# With fewer clusters than this, robust errors are known to come out too small.
_FEW_CLUSTERS = 30


def event_taken(options: ModelOptions, code: float = 1.0) -> str | None:
    """Which value of a target of yes or no is taken as the event."""
    formula = expand(options.specification())
    if not (options.family().is_binary or "time" in formula.roles) or "trials" in formula.roles:
        return None
    target = formula.target
    if target and kind_of(target) is Kind.TRUTH:
        return f"{target} is taken as the event"
    codes = either(options.positive) if options.positive else f"{code:.0f}"
    return f"{codes} in {title(target) if target else 'the target'} is taken as the event"


class TableModel(Model):
    """`terms` go with the `coordinates`, and `weight` is that of this site's own rows."""

    family: Family
    event_code = 1.0

    def __init__(
        self,
        design: Design,
        options: ModelOptions,
        weight: float,
        terms: Sequence[Term],
        coordinates: Coordinates,
    ) -> None:
        self.design, self.options, self.offers = design, options, self.offered(options)
        self.family = family = options.family()
        self.terms, self.coordinates, self.share = terms, coordinates, weight / design.weight
        # Until cross-validation has chosen, the regulariser is that of --l1 1. See `with_l1`.
        self.l1 = 1.0 if options.l1 == "cv" else options.l1
        self.regulariser = Regulariser.of(coordinates, self.l1, options.l2) * design.weight
        self.ridge, self.unit = design.ridge, design.unit
        self.may_run_off, self.tie_warning = family.runs_off is not None, family.tie_warning
        self.has_errors = family.likelihood and not (options.l1 or options.l2)
        self.freedom = design.rows - len(terms)
        self.events = design.target_mean * design.weight if family.counts_events else None

    @classmethod
    @abstractmethod
    def build(
        cls, session: Session, design: Design, options: ModelOptions, rows: DesignRows
    ) -> Steps["TableModel"]: ...

    @classmethod
    def offered(cls, options: ModelOptions) -> Offer:
        return Offer.HESSIAN | Offer.PROX | Offer.SUM

    @classmethod
    def reveals(cls, options: ModelOptions) -> list[str]:
        """What it shows of a site, beyond what every regression does."""
        return []

    @abstractmethod
    def scores(self, point: Floats) -> Iterable[tuple[Floats, Integers | None]]:
        """Each row's part of the gradient, block by block, with the codes of the rows' clusters."""

    def information(self, point: Floats) -> Floats:
        """This site's part of Fisher's information."""
        return self.smooth.hessian(point)

    def with_l1(self, l1: float) -> Self:
        """The model of --l1 cv, under the penalty that was chosen."""
        model = copy.copy(self)
        model.l1, model.regulariser = l1, Regulariser(l1 * self.regulariser.l1, self.regulariser.l2)
        return model

    def without(self, columns: list[int], near: Floats) -> Nested:
        """The model with these coefficients held at 0. Its fit starts `near` this point of the whole one."""
        kept = np.ones(self.coordinates.size, bool)
        kept[columns] = False
        return Nested(self, np.where(kept, kept.cumsum() - 1, -1), near)

    def null(self) -> Model:
        """The model with one intercept for all sites, and the offset."""
        groups = np.full(self.coordinates.size, -1)
        groups[self.coordinates.intercept_columns] = 0
        return Nested(self, groups, np.zeros(len(groups)))

    @property
    def null_needs_fit(self) -> bool:
        """Whether the start is not the fit with no features."""
        return bool(
            self.design.has_offset and self.coordinates.intercept_columns and not self.family.starts_exactly
        )

    def singular(self, columns: list[int]) -> Stop:
        return collinear(self.terms, self.coordinates, columns, self.design.rows)

    def stall_remedy(self, weak: list[int]) -> str:
        if weak:
            named = name_columns(self.terms, weak)
            return (
                f"Columns {listing([self.coordinates.names[j] for j in named], most=12)} are so alike that rounding "
                f"hides the rest: raise --tolerance, or leave one out.{centring_advice(self.coordinates, named)}"
            )
        return (
            self.family.stall_remedy
            or "Check the columns for extreme values, add --l2, or raise --tolerance."
        )

    def running_off(self, direction: Floats) -> Stop:
        running, coordinates = self._moved_by(direction, _RUNNING), self.coordinates
        names, remedy = listing(running), "Add --l2 (0.001, say), or leave out or merge what separates them."
        if set(running) <= {coordinates.names[j] for j in coordinates.intercept_columns}:
            remedy = "--l2 does not hold intercepts back: leave out --site-intercepts, or that site."
        return Stop(
            "no_optimum",
            f"No finite optimum exists: {self.family.runs_off}, so {names} can run off to infinity. {remedy}",
        )

    def totals(self, loss: float, figures: Sums) -> Totals:
        return Totals(max(0.0, loss), figures.get("constant", 0.0), self.design.rows, self.design.weight)

    def summarise(self, loss: float, sums: Sums, hessian: Floats) -> Summary:
        return self._summary(loss, sums, hessian if self._has_errors_at_once else None)

    @property
    def _has_errors_at_once(self) -> bool:
        """Under a canonical link the Hessian is the information, and the last check has already added that up."""
        return self.has_errors and self.family.canonical and not self.options.robust

    def _summary(self, loss: float, sums: Sums, information: Floats | None) -> Summary:
        family, totals = self.family, self.totals(loss, sums)
        summary = Summary(deviance=2 * totals.loss)
        summary.totals = {
            name: total for name, total in sums.items() if isinstance(total, float) and math.isfinite(total)
        }
        if not family.likelihood:
            return summary
        summary.null_deviance = _finite(max(0.0, 2 * sums["start value"]))
        # Scaling a fixed dispersion leaves a quasi-likelihood, which has no value.
        if family.estimates_dispersion or self.options.errors != "scaled":
            summary.log_likelihood = _finite(family.log_likelihood(totals))
        if summary.log_likelihood is not None and self.has_errors:
            summary.aic = 2 * (len(self.terms) + family.nuisances - summary.log_likelihood)
        if information is not None:
            self._add_errors(summary, sums, information)
        return summary

    def _add_errors(self, summary: Summary, sums: Sums, information: Floats) -> None:
        """The covariance is φ·I⁻¹ for the information I, where φ is 1 or Pearson's χ² over the residual freedom.

        Robust errors take the sandwich I⁻¹·M·I⁻¹ in its place, where M is the scatter of the scores (HC0).
        """
        scaled = self.family.estimates_dispersion or self.options.errors == "scaled"
        if self.freedom <= 0 and (scaled or self.options.robust):
            summary.warnings.append("There are no more rows than coefficients, so no standard errors exist.")
            return
        dispersion = sums.get("pearson", summary.deviance or 0.0) / self.freedom if scaled else 1.0
        bread = inverse(information)
        covariance = (
            bread @ symmetric(sums["meat"], len(bread)) @ bread if "meat" in sums else dispersion * bread
        )
        summary.dispersion = _finite(dispersion)
        if (clusters := round(sums.get("clusters", 0))) == 1:
            summary.warnings.append(
                "All rows lie in one cluster, so no standard errors exist. Check --cluster."
            )
            return
        summary.set_covariance(self.coordinates.user_covariance(covariance))
        if 0 < clusters < max(_FEW_CLUSTERS, len(self.terms) + 1):
            summary.warnings.append(
                f"The errors rest on only {counted(clusters, 'cluster')}, so they may well be too small."
            )
        # The scores add up to 0, so with no more units than coefficients they lack directions anyway.
        if "meat" in sums and (clusters or self.design.rows) > len(bread):
            summary.warnings += self._lone_units(information, symmetric(sums["meat"], len(bread)))

    def _lone_units(self, information: Floats, meat: Floats) -> Iterator[str]:
        """A row or a cluster that alone fixes a coefficient is fitted exactly, so the sandwich sees none of its noise.

        The scores then have no scatter along that coefficient, which shows as an eigenvalue of I⁻¹·M near 0.
        """
        sizes, axes = np.linalg.eigh(information)
        whitening = axes / np.sqrt(sizes.clip(min=np.finfo(float).eps * sizes[-1]))
        scatter, directions = np.linalg.eigh(whitening.T @ meat @ whitening)
        typical = scatter.mean() if self.family.estimates_dispersion else 1.0
        lost = whitening @ directions[:, scatter < _NO_SCATTER * typical]
        if names := [name for each in lost.T for name in self._moved_by(each, _LOST)]:
            yield self._too_small(names)

    def _too_small(self, names: Sequence[str]) -> str:
        lone = "one cluster" if self.options.clustered_by else "one row"
        return (
            f"The robust errors of {listing([*dict.fromkeys(names)])} are too small: {lone} alone sets such a term "
            "apart, and so is fitted exactly. Merge a rare level with another by --recode, or leave the term out."
        )

    def _moved_by(self, direction: Floats, least: float) -> list[str]:
        """The features that move by over this part of the fastest along a direction, or else the intercepts."""
        coordinates = self.coordinates
        size = np.abs(coordinates.user_move(direction) * coordinates.scale)
        moving = [int(j) for j in np.argsort(-size, kind="stable") if size[j] > least * size.max()]
        features = [j for j in moving if j not in coordinates.intercept_columns]
        return [coordinates.names[j] for j in features or moving]

    def own_covariance(self, point: Floats, kept: list[int], rows: int, loss: float) -> Floats:
        """As `_add_errors`, in the user's units, for a fit of these columns to this site's rows alone. It is 0 if they
        are too few."""
        part, size, freedom = np.ix_(kept, kept), len(point), rows - len(kept)
        bread, covariance = inverse(self.information(point)[part]), np.zeros((size, size))
        if self.options.robust:
            scatter, clusters = _meat(self.scores(point), size)
            if (clusters or rows) > len(kept):
                covariance[part] = bread @ scatter[part] @ bread
        elif not (self.family.estimates_dispersion or self.options.errors == "scaled"):
            covariance[part] = bread
        elif freedom > 0:
            covariance[part] = self.figures(point).get("pearson", 2 * loss) / freedom * bread
        return self.coordinates.user_covariance(covariance)

    def _final_summary(self, session: Session, point: Floats, loss: float, first: Summary) -> Steps[Summary]:
        """For errors that need more than the last check added up."""
        size = len(point)
        yield from self.approach(session, point, None)
        own = self.figures(point) | {"information": gram(self.information(point))}
        if self.options.robust:
            scatter, own["clusters"] = _meat(self.scores(point), size)
            own["meat"] = gram(scatter)

        def choose(total: Sums) -> Summary:
            return self._summary(loss, first.totals | total, symmetric(total["information"], size))

        return (yield from session.decide(own, choose, Summary))

    @property
    def counted_events(self) -> float | None:
        """To twelve digits, since the count comes back from a mean."""
        return None if self.events is None else float(f"{self.events:.12g}")

    def stored(self) -> Fit:
        return self.design.stored(self.options, tuple(self.terms), self.freedom)

    def infer(self, session: Session, solution: Solution, result: Result) -> Steps[None]:
        result.part(Estimates).model = self.stored()
        result.warnings += self.design.warnings
        result.part(GoodnessOfFit).events = self.counted_events
        result.part(GoodnessOfFit).event = event_taken(self.options, self.event_code)
        result.part(LassoPath).l1 = self.l1 or None
        if solution.loss is None or solution.objective is None or solution.summary is None:
            return
        result.part(Estimates).objective = max(0.0, solution.objective) / self.design.weight
        if self.has_errors and not self._has_errors_at_once:
            solution.summary = yield from self._final_summary(
                session, solution.point, solution.loss, solution.summary
            )
            solution.summary.add_to(result)

    def droppable(self) -> dict[str, list[int]]:
        """The columns of each term that can be left out."""
        columns: dict[str, list[int]] = {}
        for j, term in enumerate(self.terms):
            # A wide model's further columns are each a term of their own.
            in_bulk = self.design.wide and j >= len(self.design.terms)
            if term.column is not None and (in_bulk or term.column in self.design.droppable):
                columns.setdefault(term.column, []).append(j)
        return columns


def _meat(scores: Iterable[tuple[Floats, Integers | None]], size: int) -> tuple[Floats, int]:
    """Σ u·uᵀ over rows, or over clusters where rows come with their clusters' codes. Then the count of clusters."""
    total, sums, seen = np.zeros((size, size)), np.zeros((0, size)), np.zeros(0, bool)
    for rows, clusters in scores:
        if clusters is None:
            total += rows.T @ rows
            continue
        if (more := int(clusters.max(initial=-1)) + 1 - len(sums)) > 0:
            more = max(more, len(sums))
            sums, seen = np.pad(sums, ((0, more), (0, 0))), np.pad(seen, (0, more))
        np.add.at(sums, clusters, rows)
        seen[clusters] = True
    return total + sums.T @ sums, int(seen.sum())


def _finite(figure: float) -> float | None:
    return figure if math.isfinite(figure) else None


def model_for(family: Family) -> type[TableModel]:
    """It loads on first use."""
    module, _, name = family.model.rpartition(".")
    kind: type[TableModel] = getattr(import_module(f"p2padmm.models.{module}"), name)
    return kind
