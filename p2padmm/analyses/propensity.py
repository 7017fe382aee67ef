"""--propensity: the regression under stabilised inverse-probability weights, and the balance that they bring.

A first, logistic model gives each row its chance p of the treatment. Where a share π of all rows is treated, a treated
row then has the weight π/p, and any other (1 − π)/(1 − p). The weights stay at each site, as a column of its table,
which its policy judges like any other.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from msgspec import Struct, structs

from p2padmm.analyses.analysis import Extension, Fitted
from p2padmm.base.errors import BadInput, JointStop
from p2padmm.base.text import counted, fold, listing
from p2padmm.results.exhibits import Column, Tabulation
from p2padmm.results.result import Findings, Result
from p2padmm.settings import ModelOptions
from p2padmm.settings.conflicts import Conflict
from p2padmm.settings.option import AnalysisOptions, Option

if TYPE_CHECKING:
    from collections.abc import Callable

    from p2padmm.base.arrays import Floats
    from p2padmm.design.design import Design
    from p2padmm.design.encoding import Block
    from p2padmm.formula.model import Formula
    from p2padmm.session.session import Session
    from p2padmm.session.steps import Steps
    from p2padmm.session.sums import Sums
    from p2padmm.table import DesignRows, ModelColumns, Table

WEIGHT = "propensity weight"
# The usual bounds: a stabilised weight above the first is extreme, and a difference above the second is no balance.
_EXTREME_WEIGHT = 10.0
_BALANCED = 0.1
# Overlap is poor if over this share of the rows would have an extreme weight, had they had the other treatment.
_POOR_OVERLAP = 0.05


class PropensityOptions(AnalysisOptions, frozen=True, kw_only=True):
    propensity: Annotated[
        str | None,
        Option("TEXT", "weight the rows by this model of who was treated", example="treated ~ age + sex"),
    ] = None

    def __post_init__(self) -> None:
        if self.propensity is not None:
            _parsed(self.propensity)


def _parsed(text: str) -> Formula:
    from p2padmm.formula.model import expand
    from p2padmm.formula.specification import Specification

    formula = expand(Specification(text, option="--propensity"))
    if formula.has_dot or formula.roles or formula.offsets or not (formula.intercept and formula.terms):
        raise BadInput(
            "--propensity takes a treatment and the terms that bear on it, as in treated ~ age + sex, with no dot, "
            "offset, strata or groups, and with its intercept."
        )
    return formula


class Difference(Struct):
    """The treated rows' mean less the others', over the root of the two groups' mean variance before weighting."""

    before: float
    after: float


class Weighting(Struct):
    """`coefficients` are for the log odds of the level `treated`. `effective_rows` is (Σw)²/Σw²."""

    treated: str
    rows: int
    effective_rows: float
    coefficients: dict[str, float]
    differences: dict[str, Difference]


class Balance(Findings):
    propensity: Weighting | None = None

    def tables(self, result: Result) -> list[Tabulation]:
        if not self.propensity:
            return []
        names, differences = [*self.propensity.differences], self.propensity.differences.values()
        columns = [
            Column("balance", names, key="term"),
            Column(
                "log odds of treatment", [*map(self.propensity.coefficients.get, names)], ".4g", "coefficient"
            ),
            Column("difference before", [each.before for each in differences], "z.3f", "before"),
            Column("after weighting", [each.after for each in differences], "z.3f", "after"),
        ]
        note = f"Standardised differences: the mean with {self.propensity.treated} less the others', in pooled SDs."
        return [Tabulation("balance", "Balance", columns, note=note)]

    def notes(self, result: Result) -> list[str]:
        if not (found := self.propensity):
            return []
        rows = f"{found.rows:,} rows count as {found.effective_rows:,.0f}"
        return [f"stabilised inverse-probability weights for {found.treated}, under which {rows}"]


class Propensity(Extension):
    Options = PropensityOptions
    findings = (Balance,)
    conflicts = (
        Conflict(
            lambda errors: errors not in (None, "robust"),
            "--propensity gives robust errors, and not --errors {errors}, since its weights count no rows. "
            "Leave out --errors.",
        ),
        Conflict(
            lambda family: "weights" in family().refuses,
            "--propensity does not apply to --loss {loss}, which takes no weights. Leave it out.",
        ),
    )

    _found: Weighting
    _warnings: list[str]

    def _names(self) -> set[str]:
        formula = _parsed(self.options.propensity)
        assert formula.target is not None
        from p2padmm.formula.expressions import uses

        return {fold(name.name) for name in (*formula.named, *(use.column for use in uses(formula.target)))}

    def _with_levels(self, model: ModelOptions, used: Callable[[str], bool]) -> dict[str, Any]:
        """--categorical and --baseline serve both models, and each takes the entries for its own columns."""
        return {
            "categorical": tuple(filter(used, model.categorical)),
            "baseline": {name: level for name, level in model.baseline.items() if used(name)},
        }

    def amended(self, model: ModelOptions) -> ModelOptions:
        from p2padmm.formula.model import expand

        formula, mine = expand(model.specification()), self._names()
        named = {*map(fold, model.features or ()), *(fold(name.name) for name in formula.named)}
        if not (formula.has_dot and model.features is None):
            levels = self._with_levels(model, lambda name: fold(name) in named or fold(name) not in mine)
            model = structs.replace(model, **levels)
        has_errors = model.family().likelihood and not (model.l1 or model.l2)
        return structs.replace(model, errors="robust") if has_errors else model

    def columns(self) -> list[ModelColumns]:
        from p2padmm.design.layout import Width
        from p2padmm.table import ModelColumns

        model, mine = self.model, self._names()
        # As classes, the treatment may be written in any way: 0 and 1, 1 and 2, or words.
        options = ModelOptions(
            formula=self.options.propensity,
            loss="multinomial",
            subset=model.subset,
            columns=model.columns,
            weights=model.weights,
            **self._with_levels(model, lambda name: fold(name) in mine),
        )
        options = structs.replace(
            options, categorical=tuple(name for name in options.categorical if fold(name) != self._target())
        )
        return [ModelColumns(options, Width(obstacle="--propensity"), option="--propensity")]

    def _target(self) -> str:
        from p2padmm.formula.syntax import title

        target = _parsed(self.options.propensity).target
        assert target is not None
        return fold(title(target))

    def reveals(self) -> list[str]:
        return [
            "for the treated and the others: the sums and squares of the propensity's terms, and the weights' sums"
        ]

    def before(
        self, session: Session, table: Table, model: ModelOptions
    ) -> Steps[tuple[Table, ModelOptions]]:
        import numpy as np

        from p2padmm.analyses.regression import build
        from p2padmm.fit import fit
        from p2padmm.table import DesignRows

        (wanted,) = self.columns()
        try:
            rows = yield from table.design(session, wanted)
            assert isinstance(rows, DesignRows)
            if len(classes := rows.design.classes) != 2:
                raise JointStop("bad_input", f"The treatment must have two values, and has {len(classes):,}.")
            solution = yield from fit(
                session, (yield from build(session, rows, wanted.model)), self.solver, aside=True
            )
            if solution.status != "converged":
                raise JointStop(solution.status, solution.message)
        except JointStop as stop:
            if stop.status == "no_optimum":
                raise JointStop(stop.status, _NO_OVERLAP + stop.message.partition(" Add --l2")[0]) from None
            if stop.status in ("bad_input", "singular", "round_limit"):
                raise JointStop(stop.status, f"The model of --propensity: {stop.message}") from None
            raise
        design, noticed = rows.design, [*table.census.warnings, *rows.design.warnings]
        point, share = (
            design.coordinates.to_inner(solution.coefficients),
            design.class_weights / design.weight,
        )

        def weights(block: Block) -> Floats:
            """A column for either treatment that the rows might have had."""
            eta = block.design @ point + block.offset
            return np.asarray(share * (1 + np.exp(np.multiply.outer(eta, [1, -1]))))

        own, kept = _own_sums(rows, weights)
        coefficients = dict(zip(design.coordinates.names, solution.coefficients.tolist(), strict=True))
        treated = f"{_parsed(self.options.propensity).target} = {classes[1]}"
        kind: Any = tuple[Weighting, list[str]]
        self._found, warnings = yield from session.decide(
            own, lambda total: _balance(total, design, treated, coefficients), kind
        )
        self._warnings = noticed + warnings
        return table.with_column(WEIGHT, kept, lambda block: block.weights), structs.replace(
            model, weights=WEIGHT
        )

    def after(self, session: Session, fitted: Fitted) -> Steps[None]:
        yield from ()
        fitted.result.part(Balance).propensity = self._found
        said = {*fitted.table.census.warnings, *fitted.result.warnings}
        fitted.result.warnings += [line for line in self._warnings if line not in said]


_NO_OVERLAP = (
    "The terms of --propensity tell some treated rows from all others, so no weights can balance them. "
)


def _own_sums(rows: DesignRows, weights: Callable[[Block], Floats]) -> tuple[Sums, Any]:
    """The sums for `_balance`, with a row for either treatment, and the rows' numbers with their final weights."""
    import numpy as np

    from p2padmm.table import set_aside

    size, kept = rows.design.coordinates.size, set_aside(list[Any]())
    own: Sums = {name: np.zeros((2, size)) for name in ("sums", "squares", "weighted")}
    own |= {"rows": np.zeros(2), "weight squares": 0.0, "extreme": 0.0, "lopsided": 0.0}
    for block in rows.read():
        either, groups = weights(block), np.array([block.target == 0, block.target == 1])
        stabilised = np.where(groups[1], either[:, 1], either[:, 0])
        final = block.weights * stabilised
        own["sums"] += groups * block.weights @ block.design
        own["squares"] += groups * block.weights @ block.design**2
        own["weighted"] += groups * final @ block.design
        own["rows"] += groups.sum(axis=1)
        own["weight squares"] += float(final @ final)
        own["extreme"] += np.count_nonzero(stabilised > _EXTREME_WEIGHT)
        own["lopsided"] += np.count_nonzero(either.max(axis=1) > _EXTREME_WEIGHT)
        kept.append(block._replace(design=None, target=np.empty(0), offset=np.empty(0), weights=final))
    return own, kept


def _balance(
    total: Sums, design: Design, treated: str, coefficients: dict[str, float]
) -> tuple[Weighting, list[str]]:
    """The first column is the intercept's, so its sums are those of the weights."""
    import numpy as np

    counts, weight = total["rows"][:, None], total["sums"][:, :1]
    means, weighted = total["sums"] / weight, total["weighted"] / total["weighted"][:, :1]
    variances = (total["squares"] / weight - means**2).clip(min=0.0) * counts / np.maximum(counts - 1, 1)
    spreads = np.sqrt(variances.mean(axis=0))
    differences = {
        name: Difference(*(float((each[1, j] - each[0, j]) / spreads[j]) for each in (means, weighted)))
        for j, name in enumerate(design.coordinates.names)
        if j and spreads[j] > 0
    }
    rows, effective = round(counts.sum()), float(total["weighted"][:, 0].sum() ** 2 / total["weight squares"])
    warnings = []
    if extreme := round(total["extreme"]):
        warnings.append(
            f"--propensity gives {counted(extreme, 'row')} an extreme weight, above {_EXTREME_WEIGHT:g}, so the fit "
            "rests on few rows. Check the propensity's terms for wild values, or narrow the study by --subset."
        )
    if total["lopsided"] > _POOR_OVERLAP * rows:
        warnings.append(
            f"The overlap is poor: by --propensity, {total['lopsided'] / rows:.0%} of the rows had almost no chance "
            "of one of the treatments. Use --subset to keep to those who could have had either."
        )
    if uneven := [name for name, each in differences.items() if abs(each.after) > _BALANCED]:
        warnings.append(
            f"The weights leave a standardised difference above {_BALANCED} in {listing(uneven)}. Add squares or "
            "interactions to --propensity, or add those terms to the model too."
        )
    return Weighting(treated, rows, effective, coefficients, differences), warnings
