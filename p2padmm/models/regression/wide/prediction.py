"""The bulk's part of the linear predictor, for new rows."""

import numpy as np

from p2padmm.base.arrays import Floats
from p2padmm.base.compact import number_of
from p2padmm.base.errors import BadInput
from p2padmm.base.text import fold
from p2padmm.data.frame import RowFrame
from p2padmm.data.grid import Grid
from p2padmm.data.memory import SparseBulk
from p2padmm.data.roles import plain_use
from p2padmm.results.result import Result


def bulk_of(result: Result) -> dict[str, float]:
    """The coefficients that the model's terms leave over."""
    if not (result.model and result.model.bulk):
        return {}
    terms = {term.name for term in result.model.terms}
    bulk = {name: value for name, value in result.coefficients.items() if name not in terms}
    if not np.isfinite([*bulk.values()]).all():
        raise BadInput("The result has a coefficient that is no number. Fit the model again.")
    return bulk


class BulkPredictor:
    """`uses` are the columns that must be read one by one. A column whose coefficient is 0 need not be there."""

    def __init__(self, coefficients: dict[str, float], grid: Grid) -> None:
        used = {fold(name): (name, value) for name, value in coefficients.items() if value}
        hidden = grid.matrix.names if grid.matrix and used else ()
        self._of_matrix = np.array([used.pop(fold(name), ("", 0.0))[1] for name in hidden])
        if grid.matrix and grid.matrix.open_ended:
            shown = set(map(fold, grid.names))
            used = {key: each for key, each in used.items() if key in shown or number_of(key) is None}
        self._read = dict(used.values())
        self.uses = [*map(plain_use, self._read)]

    @property
    def uses_matrix(self) -> bool:
        return bool(self._of_matrix.any())

    def linear(self, frame: RowFrame, sparse: SparseBulk | None) -> Floats:
        linear: Floats = frame.columns(self._read) @ np.array([*self._read.values()])
        if sparse:
            linear += sparse.rows(frame.chunk.places) @ self._of_matrix
        return linear
