"""A conic program with soft rows, solved from cold by Clarabel's interior-point method."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from p2padmm.base.arrays import Floats
from p2padmm.objectives.conic.program import Cones, ConicProgram

_TOLERANCE = 1e-12


class Interior(NamedTuple):
    """`status` is Clarabel's."""

    status: str
    x: Floats
    slack: Floats
    dual: Floats


def _cones(cones: Cones) -> list[Any]:
    return [
        clarabel.ZeroConeT(cones.zero),
        clarabel.NonnegativeConeT(cones.nonnegative),
        *map(clarabel.SecondOrderConeT, cones.second_order),
        *map(clarabel.PSDTriangleConeT, cones.semidefinite),
        *(clarabel.ExponentialConeT() for _ in range(cones.exponential)),
        *map(clarabel.PowerConeT, cones.power),
    ]


class InteriorPoint:
    """Each soft row gets a variable for its residual. The matrices are laid out once."""

    def __init__(self, program: ConicProgram, soft: Any) -> None:
        self._program, self._soft, self._cones = program, soft, _cones(program.cones)
        gives = sparse.csc_array(
            (-np.ones(len(soft)), (soft, np.arange(len(soft)))), (len(program.levels), len(soft))
        )
        self._rows = sparse.csc_matrix(sparse.hstack([program.rows, gives]))
        self._quadratic = sparse.csc_matrix(
            sparse.block_diag([sparse.triu(program.quadratic), sparse.eye_array(len(soft))])
        )
        self._quadratic.sort_indices()
        self._settings = settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE

    def solve(self, levels: Floats, softness: Floats, unit: float) -> Interior:
        """x is measured in this `unit`, and the objective is scaled to match."""
        program, quadratic, size = self._program, self._quadratic.copy(), len(self._program.linear)
        quadratic.data[len(quadratic.data) - len(self._soft) :] = 1 / softness[self._soft]
        linear = np.concatenate([program.linear / unit, np.zeros(len(self._soft))])
        worth = max(np.abs(quadratic.data).max(initial=0.0), np.abs(linear).max(initial=0.0)) or 1.0
        quadratic.data /= worth
        solver = clarabel.DefaultSolver(
            quadratic, linear / worth, self._rows, levels / unit, self._cones, self._settings
        )
        found = solver.solve()
        x, slack, dual = (unit * np.array(each) for each in (found.x, found.s, found.z))
        return Interior(str(found.status), x[:size], slack, worth * dual)
