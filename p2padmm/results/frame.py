"""A result's coefficient table, or its description, as a data frame."""

from collections.abc import Mapping
from typing import Any

from p2padmm.base.errors import BadInput
from p2padmm.results.description import description_table
from p2padmm.results.model import Findings


def as_frame(result: Findings) -> Any:
    """Columns that the fit lacks are left out. A figure that one term lacks is NaN."""
    try:
        import pandas
    except ImportError:
        raise BadInput("A data frame needs pandas, which is not installed. Run: pip install pandas") from None
    if result.description:
        header, *rows = description_table(result.description, result.by, result.rows)
        return pandas.DataFrame(rows, columns=header).set_index("")
    names, ratios = list(result.coefficients), result.ratios
    columns: dict[str, Mapping[str, float | None]] = {
        "coefficient": result.coefficients,
        "standard_error": result.standard_errors,
        "statistic": result.statistics,
        "p_value": result.p_values,
        "low": {name: low for name, (low, _) in result.intervals.items()},
        "high": {name: high for name, (_, high) in result.intervals.items()},
        "ratio": {name: each.ratio for name, each in ratios.items()},
        "ratio_low": {name: each.interval[0] for name, each in ratios.items() if each.interval},
        "ratio_high": {name: each.interval[1] for name, each in ratios.items() if each.interval},
    }
    filled = {key: [column.get(name) for name in names] for key, column in columns.items() if column}
    return pandas.DataFrame(filled, index=pandas.Index(names, name="term"), dtype=float)
