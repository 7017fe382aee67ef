"""For least squares, a few rows in place of each fold's, so that cross-validation's cost does not depend on the rows."""

import math
from collections.abc import Iterable

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.design.encoding import Block
from p2padmm.models.row_loss import Rows


def _triangle(pieces: list[Floats]) -> Floats:
    return np.asarray(np.linalg.qr(np.vstack(pieces), mode="r"), np.float64)


def _stand_ins(triangle: Floats, fold: int) -> Rows:
    """Rows on either side of the mean, with the fold's weight, means and cross-products."""
    root, spread = triangle[0, 0], np.vstack([triangle[1:, 1:], np.zeros_like(triangle[0, 1:])])
    mean, spread = triangle[0, 1:] / root, spread * (math.sqrt(len(spread)) / root)
    rows = np.vstack([mean + spread, mean - spread])
    weights = np.full(len(rows), root * root / len(rows))
    return Rows(rows[:, :-1], rows[:, -1], weights, np.zeros(len(rows)), np.full(len(rows), fold))


def condensed(blocks: Iterable[Block], folds: int, size: int) -> list[Rows]:
    """Each fold is reduced to the triangular factor of its weighted [1, design, target], which keeps all digits."""
    pending: list[list[Floats]] = [[] for _ in range(folds)]
    for block in blocks:
        table = np.column_stack([np.ones(len(block.target)), block.design, block.target - block.offset])
        table *= np.sqrt(block.weights)[:, None]
        numbers = np.asarray(block.row_numbers) % folds
        for fold, pieces in enumerate(pending):
            if len(own := table[numbers == fold]):
                pieces.append(own)
            if sum(map(len, pieces)) > 3 * (size + 2):
                pieces[:] = [_triangle(pieces)]
    return [_stand_ins(_triangle(pieces), fold) for fold, pieces in enumerate(pending) if pieces]
