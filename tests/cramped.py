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
    "models.row_loss._HELD_BYTES": 10_000,
    "design.matrix._PART_BYTES": 5_000,
    "models.wide._RAW_BYTES": 0,
    "models.wide._HELD_BYTES": 10_000,
    "models.kinked._HELD_BYTES": 2_000,
    "models.active_set._FEW": 10,
    "models.active_set._ROWS": 0,
    "models.active_set._ROWS_EACH": 2,
    "models.cox._UNSORTED_BYTES": 0,
    "models.risk_sets._HELD_BYTES": 20_000,
    "models.risk_sets._WINDOW_CELLS": 0,
    "models.risk_sets._BLOCK_CELLS": 0,
    "models.partial_likelihood._TERMS_AT_ONCE": 7,
    "models.partial_likelihood._FEW_BLOCKS": 1,
}


def cramp(monkeypatch):
    for name, value in BUDGETS.items():
        monkeypatch.setattr(f"p2padmm.{name}", value)
