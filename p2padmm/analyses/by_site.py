"""--by-site: each site's own estimates beside the pooled ones, and how far the sites disagree.

A site fits the model to its own rows, in the columns that all have agreed on, and tells the others its estimates and
their errors. Cochran's Q and I² are those of a fixed-effect meta-analysis of them.
"""

from __future__ import annotations

import contextlib
import math
from typing import TYPE_CHECKING, Annotated, Any, Self

from msgspec import Meta, Struct, structs

from p2padmm.analyses.analysis import Extension, Fitted
from p2padmm.base.errors import JointStop, Stop
from p2padmm.base.text import listing
from p2padmm.results.estimates import NORMAL_975
from p2padmm.results.exhibits import Column, Figure, Forest, ForestRow, Tabulation, with_interval
from p2padmm.results.result import Findings, Result
from p2padmm.settings.conflicts import Conflict, needs_likelihood
from p2padmm.settings.option import AnalysisOptions, Option

if TYPE_CHECKING:
    from p2padmm.base.arrays import Floats
    from p2padmm.models.table_model import TableModel
    from p2padmm.session.session import Session
    from p2padmm.session.steps import Steps

# Of sites times coefficients, since each has a place of its own in one sum.
_MOST_ESTIMATES = 20_000
# The report draws a forest for each of so many terms at most, and only of so many sites.
_MOST_FORESTS, _MOST_DRAWN = 12, 100
# A site's rows say nothing along a direction in which they have under this part of their largest curvature.
_FLAT = 1e-10
# e to this is still a number that can be drawn.
_LARGEST_LOG = 200.0


class BySiteOptions(AnalysisOptions, frozen=True, kw_only=True):
    by_site: Annotated[bool, Option("", "each site's own estimates, with Cochran's Q and I²")] = False


class OwnFit(Struct):
    """It lacks the coefficients that the site's own rows cannot fix."""

    rows: int
    coefficients: dict[str, float]
    standard_errors: dict[str, Annotated[float, Meta(gt=0)]]


class Heterogeneity(Struct):
    """With weights w = 1/error², `q` is Σ w·(estimate − their weighted mean)², and `i_squared` is (q − df)/q, or 0."""

    q: Annotated[float, Meta(ge=0)]
    df: Annotated[int, Meta(ge=1)]
    i_squared: float
    p_value: float | None = None

    @classmethod
    def of(cls, estimates: list[tuple[float, float]]) -> Self:
        weights = [error**-2 for _, error in estimates]
        mean = sum(w * value for w, (value, _) in zip(weights, estimates, strict=True)) / sum(weights)
        q, df = sum(((value - mean) / error) ** 2 for value, error in estimates), len(estimates) - 1
        return cls(q, df, (q - df) / q if q > df else 0.0)


class SiteFits(Struct):
    sites: dict[str, OwnFit]
    heterogeneity: dict[str, Heterogeneity]

    def of_term(self, name: str) -> dict[str, tuple[float, float]]:
        """Each site's estimate and its error."""
        fits = self.sites.items()
        return {
            site: (own.coefficients[name], own.standard_errors[name])
            for site, own in fits
            if name in own.coefficients
        }


class SiteEstimates(Findings):
    by_site: SiteFits | None = None

    def is_sound(self, result: Result) -> bool:
        fits = self.by_site.sites.values() if self.by_site else ()
        return all(own.coefficients.keys() == own.standard_errors.keys() for own in fits)

    def completed(self, result: Result) -> Self:
        if not self.by_site:
            return self
        from scipy.special import chdtrc

        tests = {
            name: structs.replace(each, p_value=float(chdtrc(each.df, each.q)))
            for name, each in self.by_site.heterogeneity.items()
        }
        return structs.replace(self, by_site=SiteFits(self.by_site.sites, tests))

    def tables(self, result: Result) -> list[Tabulation]:
        if not (found := self.by_site):
            return []
        rows = [
            (name, site, *own) for name in result.coefficients for site, own in found.of_term(name).items()
        ]
        estimates = [
            Column("term", [row[0] for row in rows]),
            Column("site", [row[1] for row in rows]),
            Column("coefficient", [row[2] for row in rows], ".6g"),
            Column("std. error", [row[3] for row in rows], ".4g", "standard_error"),
        ]
        tests = found.heterogeneity.values()
        heterogeneity = [
            Column("between sites", [*found.heterogeneity], key="term"),
            Column("Q", [each.q for each in tests], ".4g", "q"),
            Column("df", [each.df for each in tests], "d"),
            Column("p", [each.p_value for each in tests], ".2g", "p_value"),
            Column("I²", [each.i_squared for each in tests], ".0%", "i_squared"),
        ]
        note = "Cochran's Q, and I²: the share of the variation between the sites' estimates that is beyond chance."
        both = (
            Tabulation("by_site", "Each site's own estimates", estimates),
            Tabulation("heterogeneity", "Heterogeneity", heterogeneity, note=note),
        )
        return [table for table, filled in zip(both, (rows, tests), strict=True) if filled]

    def figures(self, result: Result) -> list[Figure]:
        if not (self.by_site and result.model) or len(self.by_site.sites) > _MOST_DRAWN:
            return []
        ratio, tests = result.model.settings.family().ratio, self.by_site.heterogeneity
        constant = tuple(term.name for term in result.model.terms if term.column is None)
        names = [
            name for name in tests if name in result.intervals and name.rpartition(": ")[2] not in constant
        ]

        def row(label: str, value: float, low: float, high: float, pooled: bool = False) -> list[ForestRow]:
            if ratio and max(-low, high) > _LARGEST_LOG:
                return []
            value, low, high = map(math.exp if ratio else float, (value, low, high))
            return [
                ForestRow(label, value, low, high, with_interval(value, low, high, ratio=bool(ratio)), pooled)
            ]

        forests: list[Figure] = []
        for number, name in enumerate(names[:_MOST_FORESTS], 1):
            rows = []
            for site, (value, error) in self.by_site.of_term(name).items():
                rows += row(site, value, value - NORMAL_975 * error, value + NORMAL_975 * error)
            low, high = result.intervals[name]
            rows += row("All sites", result.coefficients[name], low, high, pooled=True)
            test, measure = tests[name], (ratio or "coefficient").capitalize()
            subtitle = f"Q = {test.q:.3g} on {test.df} df, I² = {test.i_squared:.0%}"
            if rows:
                forests.append(
                    Forest(
                        f"by_site_{number}", f"{name}, by site", measure, bool(ratio), "Site", rows, subtitle
                    )
                )
        return forests


class BySite(Extension):
    Options = BySiteOptions
    findings = (SiteEstimates,)
    reads_rows = True
    conflicts = (
        *needs_likelihood("by_site"),
        Conflict(
            lambda common_baseline: common_baseline,
            "--by-site does not go with --common-baseline, under which no site has a model of its own. Leave one out.",
        ),
    )

    def shows_sites(self) -> bool:
        return True

    def reveals(self) -> list[str]:
        return [
            "its own figures, under its name: its count of rows, and its own coefficients with their errors"
        ]

    def after(self, session: Session, fitted: Fitted) -> Steps[None]:
        import numpy as np

        model, sites, names = fitted.model, session.graph.names, fitted.model.coordinates.names
        if len(sites) * len(names) > _MOST_ESTIMATES:
            raise JointStop(
                "bad_input", f"--by-site takes {_MOST_ESTIMATES:,} estimates at most. Use fewer terms."
            )
        rows, estimates = np.zeros(len(sites)), np.zeros((len(sites), 2, len(names)))
        rows[session.me] = count = fitted.narrow_rows.size
        if count:
            # These rows alone may have no optimum. The site is then left out, with a warning.
            with contextlib.suppress(Stop):
                estimates[session.me] = yield from _own_fit(model, fitted.solution.point, count, self.solver)

        def gathered(total: dict[str, Any]) -> SiteFits:
            fits = SiteFits({}, {})
            for site, count, (values, errors) in zip(
                sites, total["rows"], total["estimates"].tolist(), strict=True
            ):
                known = {name: j for j, name in enumerate(names) if errors[j] > 0}
                by_name = ({name: each[j] for name, j in known.items()} for each in (values, errors))
                fits.sites[site] = OwnFit(round(count), *by_name)
            for name in names:
                if len(own := [*fits.of_term(name).values()]) > 1:
                    fits.heterogeneity[name] = Heterogeneity.of(own)
            return fits

        found = yield from session.decide({"rows": rows, "estimates": estimates}, gathered, SiteFits)
        fitted.result.part(SiteEstimates).by_site = found
        if unfitted := [site for site, own in found.sites.items() if not own.coefficients]:
            fitted.result.warnings.append(
                f"--by-site has no estimates for {listing(unfitted)}, whose own rows are too few or have no finite "
                "optimum. Those rows still count in the pooled fit."
            )


def _own_fit(model: TableModel, pooled: Floats, rows: int, solver: Any) -> Steps[Floats]:
    """This site's coefficients and their errors, in the user's units. An error of 0 marks one that it cannot fix.

    The site is a network of one for this, so nothing is sent.
    """
    import numpy as np

    from p2padmm.fit import fit
    from p2padmm.graphs.graph import Graph, spanning_tree
    from p2padmm.session.session import Session

    kept, fixed = _fixed_by(model, information := model.information(pooled))
    found = np.zeros((2, len(pooled)))
    if not kept:
        return found
    own = model.without([j for j in range(len(pooled)) if j not in kept], pooled)
    own.metric, own.may_run_off = information[np.ix_(kept, kept)], model.may_run_off
    alone = Graph(("",), ((),))
    solution = yield from fit(Session(alone, spanning_tree(alone), 0), own, solver, aside=True)
    if solution.status == "converged" and solution.loss is not None:
        point = own.widen(solution.point)
        variances = model.own_covariance(point, kept, rows, solution.loss).diagonal()
        found[:] = model.coordinates.to_user(point), np.sqrt(variances.clip(min=0.0))
    return np.where(fixed & np.isfinite(found).all(axis=0), found, 0.0)


def _fixed_by(model: TableModel, information: Floats) -> tuple[list[int], Any]:
    """Independent columns that span what the site's rows say, and for each coefficient whether those rows fix it.

    One is fixed if it stays the same along every flat direction. A site that lacks a level has no estimate for that
    level, and one that lacks the baseline has none for any level of that column.
    """
    import numpy as np
    from scipy.linalg import qr

    sizes, axes = np.linalg.eigh(information)
    flat = sizes <= _FLAT * max(sizes[-1], _FLAT * model.metric.diagonal().max())
    moves = np.abs(model.coordinates.to_user_matrix @ axes[:, flat]) * model.coordinates.scale[:, None]
    order = qr(axes[:, ~flat].T, mode="r", pivoting=True)[1] if not flat.all() else np.zeros(0, np.int64)
    return sorted(order[: np.count_nonzero(~flat)].tolist()), moves.max(axis=1, initial=0.0) < math.sqrt(
        _FLAT
    )
