"""Every budget for rows made tiny, so that a few hundred rows take the paths of many millions."""

from p2padmm.data import budget

BUDGETS = {
    "DESIGN_BYTES": 10_000,
    "HELD_BYTES": 2_000,
    "RUN_BYTES": 5_000,
    "COLUMN_BYTES": 1,
    "BLOCK_CELLS": 0,
    "LEAST_ROWS": 37,
}


def cramp(monkeypatch):
    for name, value in BUDGETS.items():
        monkeypatch.setattr(budget, name, value)
