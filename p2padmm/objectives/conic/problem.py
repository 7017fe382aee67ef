"""A compiled problem at its site: the prox of its shared variables and its prices together.

For a price λ with centre μ and weight σ, the site minimises f + max over λ of (λ·g − σ/2·(λ − μ)²), so that
λ = μ + g/σ, or 0 if that is less and g only has a limit. Consensus on λ then makes the sites' g add up to 0.
Both a shared variable and a price are thus soft rows of one program.

A solve first tries the last one's active set. Failing that, Clarabel solves from cold, and its active set is tried.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput, Stop
from p2padmm.models.local import Proximal
from p2padmm.objectives.conic.active_set import ActiveSet, Guess, for_size
from p2padmm.objectives.conic.program import Cones, ConicProgram
from p2padmm.objectives.objective import Opener, OwnFunction, OwnVariable

# Asked of Clarabel. It seldom gets there, but the nearer it comes, the plainer the active set is.
_TOLERANCE = 1e-12
# How often the active set may change, from the last round's and from an interior-point solution's.
_WARM_CHANGES, _COLD_CHANGES = 2, 8
# Once the weights change by this many powers of ten, the last solution holds only rounding.
_STALE = 7
# After this many interior-point solutions in a row that could not be made exact, only every so many is tried.
_PATIENCE = 8
# Soft levels beyond this many times the program's own set the unit of x.
_FAR = 1e6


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
    """Clarabel on a program whose `soft` rows each get a variable for their residual. The matrices are laid out once."""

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


class Affine(NamedTuple):
    """Some expressions' entries, as matrix·x + constant."""

    matrix: Any
    constant: Floats


@dataclass(frozen=True, eq=False)
class Compiled(Opener):
    """`outward` gives the `variables`' expressions, and `private` the others by name, with their shapes."""

    program: ConicProgram
    constant: float
    variables: list[OwnVariable]
    outward: Affine
    private: dict[str, tuple[Affine, tuple[int, ...]]]

    def open(self) -> OwnFunction:
        return _Opened(self)

    def __call__(self, v: ArrayLike, rho: float) -> Floats:
        """The prox of the shared variables, for a problem that has no prices."""
        centre = np.array(v, np.float64)
        with np.errstate(all="ignore"):
            return _Opened(self).prox(centre, np.full(len(centre), rho), centre)


class _Opened(OwnFunction, Proximal):
    shows = "problem"

    def __init__(self, compiled: Compiled) -> None:
        self._compiled, self.variables, self.terms = compiled, compiled.variables, [self]
        own, cones = compiled.program, compiled.program.cones
        self._priced = np.array([kind != "coefficient" for _, kind in self.variables], np.bool_)
        # Limits come last among the variables, so that they are the first inequalities.
        count, limits = len(self.variables), sum(kind == "limit" for _, kind in self.variables)
        self._soft = cones.zero + np.arange(count)
        rows = sparse.vstack([own.rows[: cones.zero], compiled.outward.matrix, own.rows[cones.zero :]], "csr")
        cones = cones._replace(zero=cones.zero + count - limits, nonnegative=cones.nonnegative + limits)
        levels = np.insert(own.levels, own.cones.zero, np.zeros(count))
        self._program = program = ConicProgram(own.quadratic, own.linear, rows, levels, cones)
        self._interior = InteriorPoint(program, self._soft)
        self._active_set = None if cones.semidefinite else ActiveSet(program)
        self._reach = _FAR * (
            np.abs(np.append(own.levels, compiled.outward.constant)).max(initial=0.0) or 1.0
        )
        self._outward = Affine(for_size(compiled.outward.matrix), compiled.outward.constant)
        self.quick = isinstance(for_size(rows), np.ndarray)
        self._guess: Guess | None = None
        self._softness, self._misses = np.ones(count), 0
        self._x: Floats | None = None

    def prox(self, centre: Floats, weights: Floats, near: Floats) -> Floats:
        outward, levels = self._outward, self._program.levels.copy()
        softness = np.zeros(len(levels))
        softness[self._soft] = np.where(self._priced, weights, 1 / weights)
        levels[self._soft] = np.where(self._priced, -weights * centre, centre) - outward.constant
        self._x, dual = self._solve(levels, softness)
        return np.where(self._priced, dual[self._soft], outward.matrix @ self._x + outward.constant)

    def _solve(self, levels: Floats, softness: Floats) -> tuple[Floats, Floats]:
        active_set, before, self._softness = self._active_set, self._softness, softness[self._soft]
        if (
            before.tobytes() != self._softness.tobytes()
            and np.abs(np.log10(self._softness / before)).max() > _STALE
        ):
            self._guess = None
        if (
            active_set
            and self._guess
            and (exact := active_set.solve(self._guess, levels, softness, _WARM_CHANGES))
        ):
            self._guess = exact
            return exact.x, exact.pull
        rough, far = None, float(np.abs(levels).max(initial=0.0))
        for unit in (1.0, far) if far > self._reach else (1.0,):
            found = self._interior.solve(levels, softness, unit)
            if exact := self._polished(found, levels, softness):
                self._guess, self._misses = exact, 0
                return exact.x, exact.pull
            if found.status in ("Solved", "AlmostSolved") and not rough:
                rough = found.x, found.dual
        if rough is None:
            raise self._failure(found.status)
        self._guess = None
        return rough

    def _polished(self, found: Interior, levels: Floats, softness: Floats) -> Guess | None:
        self._misses += 1
        if not (active_set := self._active_set) or (self._misses > _PATIENCE and self._misses % _PATIENCE):
            return None
        guess = active_set.guess(found.x, found.slack, found.dual)
        return active_set.solve(guess, levels, softness, _COLD_CHANGES) or active_set.solve(
            guess._replace(pull=found.dual * guess.active), levels, softness, _COLD_CHANGES
        )

    def _failure(self, status: str) -> Stop:
        """Only the first solve can show a fault of the problem itself: the penalties change neither kind."""
        if self._x is None and "PrimalInfeasible" in status:
            return Stop("no_optimum", "The problem is infeasible: a site's own constraints cannot all hold.")
        if self._x is None and "DualInfeasible" in status:
            return Stop(
                "no_optimum",
                "The problem is unbounded: a site's objective falls for ever in its private variables. Bound them.",
            )
        return BadInput(
            f"Clarabel could not solve the site's problem ({status}). Bring its numbers nearer to 1."
        )

    def value(self, x: Floats) -> float:
        own, program = self._x, self._program
        assert own is not None
        return float(own @ (program.quadratic @ own / 2 + program.linear)) + self._compiled.constant

    def private(self) -> dict[str, Any]:
        return {
            name: (matrix @ self._x + constant + 0.0).reshape(shape).tolist()
            for name, ((matrix, constant), shape) in self._compiled.private.items()
        }
