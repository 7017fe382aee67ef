"""Every budget for rows made tiny, so that a few hundred rows take the paths of many millions."""

BUDGETS = {
    "data.grid._CELLS_IN_A_PART": 0,
    "data.grid._LEAST_ROWS": 37,
    "data.spool._RUN_BYTES": 5_000,
    "data.spool.KEPT_BYTES": 0,
    "policy.subsets._KEPT_BYTES": 1,
    "policy.inspection.KEPT_BYTES": 0,
    "design.quantiles.KEPT_BYTES": 0,
    "design.counts._KEPT_BYTES": 0,
    "design.encoding._BLOCK_CELLS": 0,
    "design.survey._KEPT_BYTES": 0,
    "models.regression.rows._HELD_BYTES": 10_000,
    "design.matrix._PART_BYTES": 5_000,
    "models.regression.wide.set_up._RAW_BYTES": 0,
    "models.regression.wide.set_up._HELD_BYTES": 10_000,
    "models.regression.kinked._HELD_BYTES": 2_000,
    "models.regression.kinked_rows._FEW": 10,
    "models.regression.nearest_rows._ROWS": 0,
    "models.regression.nearest_rows._ROWS_EACH": 2,
    "models.regression.hazards.model._UNSORTED_BYTES": 0,
    "models.regression.hazards.timeline._HELD_BYTES": 20_000,
    "models.regression.hazards.timeline._WINDOW_CELLS": 0,
    "models.regression.hazards.timeline._BLOCK_CELLS": 0,
    "models.regression.hazards.efron._TERMS_AT_ONCE": 7,
    "models.regression.hazards.partial._FEW_BLOCKS": 1,
}


def cramp(monkeypatch):
    for name, value in BUDGETS.items():
        monkeypatch.setattr(f"p2padmm.{name}", value)
