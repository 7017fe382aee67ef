"""The results of a plan's analyses, by name, in one envelope."""

import re
from typing import Any

from p2padmm.base.text import counted, listing, printable
from p2padmm.results.result import Result


def folder_name(name: str) -> str:
    """An analysis's name as that of its folder under `--out`, on any system."""
    return re.sub(r"[^\w-]+", "_", name)


class PlanResult(Result, kw_only=True):
    """Its status is `ok` if every analysis has its answer, and else that of the first that has none."""

    results: dict[str, Result] = {}

    @classmethod
    def gathered(cls, results: dict[str, Result], planned: int) -> "PlanResult":
        failed = [name for name, result in results.items() if result.exit_code]
        message = (
            f"All {planned:,} analyses have their answers." if planned > 1 else "The analysis has its answer."
        )
        if failed:
            answered = f"{len(results) - len(failed):,} of {counted(planned, 'answer')} came"
            unasked = f", and {planned - len(results):,} were not asked for" if planned > len(results) else ""
            message = (
                f"{answered}{unasked}. {listing(failed)} had none. {failed[0]}: {results[failed[0]].message}"
            )
        return cls(
            status=results[failed[0]].status if failed else "ok",
            message=message,
            masked=all(result.masked for result in results.values()),
            exchanges=sum(result.exchanges for result in results.values()),
            bytes_sent=sum(result.bytes_sent for result in results.values()),
            agents=max((result.agents for result in results.values()), default=0),
            missing_agents=sorted({name for result in results.values() for name in result.missing_agents}),
            warnings=[f"{name}: {line}" for name, result in results.items() for line in result.warnings],
            results=results,
        )

    def _named(self) -> dict[str, Result]:
        return self.results

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"results": {name: each.to_dict() for name, each in self.results.items()}}

    def __str__(self) -> str:
        parts = []
        for name, result in self.results.items():
            asked = result.request.as_typed() if result.request else ""
            parts.append(f"{printable(f'[{name}] {asked}').rstrip()}\n\n{result}\n")
        return "\n".join([*parts, printable(f"{self.status}: {self.message}")])

    def _repr_html_(self) -> str:
        import html

        named = (f"<h3>{html.escape(name)}</h3>{each._repr_html_()}" for name, each in self.results.items())
        return "".join([super()._repr_html_(), *named])
