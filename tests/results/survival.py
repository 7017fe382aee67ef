"""Findings of an analysis that the product does not have, to show what follows from declaring some."""

from p2padmm.results import result as results
from p2padmm.results.exhibits import Axis, Column, DataSeries, Forest, ForestRow, Plot, Tabulation
from p2padmm.results.result import Findings, Result

LONG = "the ward in which the patient was first seen, as the export spells it = "


class MadeUpCurves(Findings):
    alive: dict[str, list[float]] = {}

    def is_sound(self, result):
        return all(len(curve) == 3 for curve in self.alive.values())

    def tables(self, result):
        columns = [Column(arm, curve, ".2f") for arm, curve in self.alive.items()]
        return [Tabulation("alive", "Survival", [Column("day", [0, 1000, 2000]), *columns], note="By arm.")]

    def figures(self, result):
        days = [0, 1000, 2000]
        steps = [
            DataSeries(
                days,
                curve,
                arm,
                "steps",
                low=[1, curve[1] - 0.1, None],
                high=[1, curve[1] + 0.1, None],
                counts=[90, 45, 0],
            )
            for arm, curve in self.alive.items()
        ]
        steps.append(DataSeries([0, 2000], [0.5, 0.5], style="guide"))
        axes = Axis("days", limits=(0, 2000), ticks=days), Axis("survival", limits=(0, 1))
        rows = [
            ForestRow(LONG + "north", 2, 1, 4, "2.0 (1.0 to 4.0)"),
            ForestRow(LONG + "south\0", 1, 0.5, 2, "1.0 (0.5 to 2.0)"),
            ForestRow("All", 1.4, 0.9, 2.2, "1.4 (0.9 to 2.2)", pooled=True),
        ]
        return [
            Plot("curves", "Survival", *axes, steps, counts_heading="At risk"),
            Forest("by_ward", "By ward", "Hazard ratio", True, "Ward", rows),
        ]

    def totals(self):
        return ["7 deaths"]


def declare(monkeypatch):
    known = [*results.kinds(), MadeUpCurves]
    monkeypatch.setattr(results, "kinds", lambda: iter(known))


def curves():
    found = MadeUpCurves({"=<b>a</b>": [1.0, 2 / 3, 0.25], "b": [1.0, 0.5, 0.0]})
    return Result(status="ok", message="Done.", findings=[found], rows=180, agents=3)
