"""What an optimisation problem finds beside its shared variables: prices, and each site's private variables."""

import math
from collections.abc import Sequence
from typing import Any, Self

from msgspec import structs

from p2padmm.results.exhibits import Column, Tabulation
from p2padmm.results.result import Findings, Result

# Of a long variable, people are shown this many entries. The JSON has them all.
_MOST_ENTRIES = 6


class ProblemFindings(Findings):
    """`prices` are by constraint. `local` is by site and then by name: numbers, or nested lists of them.

    Where the run did not converge, `violation` bounds the length by which the constraints between sites are broken.
    """

    prices: dict[str, float] = {}
    local: dict[str, dict[str, Any]] = {}
    violation: float | None = None

    def is_sound(self, result: Result) -> bool:
        # Private variables never leave their site.
        return all(map(math.isfinite, [*self.prices.values(), self.violation or 0.0])) and not self.local

    def joined(self, everyone: Sequence[Self]) -> Self:
        return structs.replace(
            self,
            prices={name: price for each in everyone for name, price in each.prices.items()},
            local={site: variables for each in everyone for site, variables in each.local.items()},
        )

    def notes(self, result: Result) -> list[str]:
        if self.violation is None:
            return []
        return [f"violation of the constraints between sites at most {self.violation:.1e}"]

    def tables(self, result: Result) -> list[Tabulation]:
        tables = []
        if self.prices:
            columns = [Column("constraint", [*self.prices]), Column("price", [*self.prices.values()], ".10g")]
            tables.append(Tabulation("prices", "Prices", columns, csv=False))
        rows = [
            [name, site, _first_entries(value)]
            for site, variables in self.local.items()
            for name, value in variables.items()
        ]
        if rows:
            header = ["private variable", "site", "value"]
            tables.append(Tabulation.from_rows("local", "Private variables", [header, *rows], csv=False))
        return tables


def _flattened(value: Any) -> list[float]:
    return [entry for each in value for entry in _flattened(each)] if isinstance(value, list) else [value]


def _first_entries(value: Any) -> str:
    entries = _flattened(value)
    text = " ".join(f"{entry:.6g}" for entry in entries[:_MOST_ENTRIES])
    return f"{text} … ({len(entries):,} in all)" if len(entries) > _MOST_ENTRIES else text
