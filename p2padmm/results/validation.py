"""What --validate finds: measures of the predictions for rows that were left out, with the ROC and calibration plots."""

from msgspec import Struct

from p2padmm.results.exhibits import Axis, Column, DataSeries, Figure, Plot, Tabulation
from p2padmm.results.result import Findings, Result


class Calibration(Struct):
    """`intercept` and `slope` are those of a logistic fit of the outcome to the predicted log odds: ideally 0 and 1.

    The lists have an entry for each bin of risk, from the lowest: its rows, its mean prediction and its share of events.
    """

    intercept: float | None
    slope: float | None
    rows: list[int]
    predicted: list[float]
    observed: list[float]


class Roc(Struct):
    """The points of the ROC curve, from (0, 0) to (1, 1)."""

    false_positives: list[float]
    true_positives: list[float]


class Measures(Struct, kw_only=True):
    """`parts` counts the folds or the sites. A measure that does not apply to the loss is None.

    The AUC of the exact ranks lies within about `auc_error` of `auc`.
    """

    by: str
    parts: int
    auc: float | None = None
    auc_error: float | None = None
    brier: float | None = None
    calibration: Calibration | None = None
    roc: Roc | None = None
    rmse: float | None = None
    concordance: float | None = None


class Validation(Findings):
    validation: Measures | None = None

    def is_sound(self, result: Result) -> bool:
        bins, roc = (self.validation.calibration, self.validation.roc) if self.validation else (None, None)
        if bins and not len(bins.rows) == len(bins.predicted) == len(bins.observed):
            return False
        return not roc or len(roc.false_positives) == len(roc.true_positives)

    def tables(self, result: Result) -> list[Tabulation]:
        if not (found := self.validation):
            return []
        bins = found.calibration
        measures = {
            "AUC": found.auc,
            "Brier score": found.brier,
            "calibration intercept": bins.intercept if bins else None,
            "calibration slope": bins.slope if bins else None,
            "root mean squared error": found.rmse,
            "concordance within sites": found.concordance,
        }
        shown = {name: value for name, value in measures.items() if value is not None}
        columns = [
            Column("rows left out", [*shown], key="measure"),
            Column("value", [*shown.values()], ".4g"),
        ]
        note = f"Each of {found.parts} {found.by} was left out in turn."
        if found.auc_error:
            note += (
                f" The AUC is from binned ranks, and within about {max(found.auc_error, 1e-4):.4f} of exact."
            )
        return [Tabulation("validation", "Validation", columns, note=note)]

    def figures(self, result: Result) -> list[Figure]:
        found, diagonal = self.validation, DataSeries([0, 1], [0, 1], style="guide")
        if not (found and found.roc and found.calibration):
            return []
        roc, bins = found.roc, found.calibration
        axes = Axis("1 − specificity", limits=(0, 1)), Axis("sensitivity", limits=(0, 1))
        curve = DataSeries(roc.false_positives, roc.true_positives)
        low, high = zip(*map(_wilson, bins.observed, bins.rows), strict=True)
        top = min(1.0, 1.05 * max(*bins.predicted, *high))
        tips = [f"{rows:,} rows" for rows in bins.rows]
        points = DataSeries(bins.predicted, bins.observed, style="points", low=low, high=high, tips=tips)
        return [
            Plot("roc", "ROC curve", *axes, [curve, diagonal], f"rows left out; AUC {found.auc or 0:.3f}"),
            Plot(
                "calibration",
                "Calibration",
                Axis("predicted risk", limits=(0, top)),
                Axis("observed share", limits=(0, top)),
                [points, DataSeries([0, top], [0, top], style="guide")],
                "rows left out, in bins of risk; the bars are 95% intervals",
            ),
        ]


def _wilson(share: float, rows: int) -> tuple[float, float]:
    """Wilson's 95% interval for a share of so many rows."""
    k = 1.96**2 / max(rows, 1)
    middle, reach = share + k / 2, max(0.0, k * share * (1 - share) + k * k / 4) ** 0.5
    return (middle - reach) / (1 + k), (middle + reach) / (1 + k)
