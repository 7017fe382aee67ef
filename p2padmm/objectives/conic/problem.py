"""A compiled problem at its site: the prox of its shared variables and its prices together.

For a price λ with centre μ and weight σ, the site minimises f + max over λ of (λ·g − σ/2·(λ − μ)²), so that
λ = μ + g/σ, or 0 if that is less and g only has a limit. Consensus on λ then makes the sites' g add up to 0.
Both a shared variable and a price are thus soft rows of one program.

A solve first tries the last one's active set. Failing that, Clarabel solves from cold, and its active set is tried.
Failing that too, the last solution is followed to the new one, a constraint at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import starmap
from typing import Any, NamedTuple

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import Stop
from p2padmm.models.split import Corner, Piecewise, ProxPiece
from p2padmm.objectives.conic.active_set import ActiveSet, Guess, System, for_size, unknowns_of
from p2padmm.objectives.conic.program import Cones, ConicProgram
from p2padmm.objectives.objective import Opener, OwnFunction, OwnVariable

# Asked of Clarabel. It seldom gets there, but the nearer it comes, the plainer the active set is.
_TOLERANCE = 1e-12
# How often the active set may change wholesale, before a slower and surer method takes over.
_CHANGES = 2
# Once the weights change by this many powers of ten, the last solution holds only rounding.
_STALE = 7
# After this many interior-point solutions in a row that could not be made exact, only every so many is tried.
_PATIENCE = 8
# Soft levels beyond this many times the program's own set the unit of x.
_FAR = 1e6
# The most numbers in a prox's derivative, which has a column of the KKT system for each shared variable.
_MOST_NUMBERS = 5_000_000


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

    def attempts(self, levels: Floats, softness: Floats, far: float | None) -> Iterator[Interior]:
        """Solves of one program. No settings suit all, so each is for where those before it failed.

        Clarabel's equilibration stops at 1e±4, which is too little for angles beside megawatts, so the first lifts that.
        The second has its defaults, as CVXPY would. The third measures x in units of `far`, if that is given.
        """
        yield self._solve(levels, softness, 1.0, plain=False)
        yield self._solve(levels, softness, 1.0, plain=True)
        if far:
            yield self._solve(levels, softness, far, plain=False)

    def _solve(self, levels: Floats, softness: Floats, unit: float, *, plain: bool) -> Interior:
        """x is measured in this `unit`, and the objective is scaled to entries up to 1."""
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        if not plain:
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
            settings.equilibrate_max_iter = 50
            settings.equilibrate_min_scaling, settings.equilibrate_max_scaling = 1e-8, 1e8
        program, quadratic, size = self._program, self._quadratic.copy(), len(self._program.linear)
        quadratic.data[len(quadratic.data) - len(self._soft) :] = 1 / softness[self._soft]
        linear = np.concatenate([program.linear / unit, np.zeros(len(self._soft))])
        worth = max(np.abs(quadratic.data).max(initial=0.0), np.abs(linear).max(initial=0.0)) or 1.0
        quadratic.data /= worth
        solver = clarabel.DefaultSolver(
            quadratic, linear / worth, self._rows, levels / unit, self._cones, settings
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
    """`outward` gives the `variables`' expressions, and `private` the others by name, with their shapes.

    `duals` gives constraints' multipliers in the same way, from those of the program's rows.
    """

    program: ConicProgram
    constant: float
    variables: list[OwnVariable]
    outward: Affine
    private: dict[str, tuple[Affine, tuple[int, ...]]]
    duals: dict[str, tuple[Affine, tuple[int, ...]]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def open(self) -> OwnFunction:
        return _Opened(self)

    def __call__(self, v: ArrayLike, rho: float) -> Floats:
        """The prox of the shared variables, for a problem that has no prices."""
        centre = np.array(v, np.float64)
        with np.errstate(all="ignore"):
            return _Opened(self).prox(centre, np.full(len(centre), rho), centre)


def _same(one: Any, other: Any) -> bool:
    """Of two sparse matrices, which may have come from another process."""
    parts = ("shape", "indptr", "indices", "data")
    return one is other or all(np.array_equal(getattr(one, part), getattr(other, part)) for part in parts)


class _Opened(OwnFunction, Piecewise):
    shows = "problem"

    def __init__(self, compiled: Compiled) -> None:
        self._compiled, self.variables, self.terms = compiled, compiled.variables, [self]
        own, cones = compiled.program, compiled.program.cones
        self.priced = np.array([kind != "coefficient" for _, kind in self.variables], np.bool_)
        # Limits come last among the variables, so that they are the first inequalities.
        count, limits = len(self.variables), sum(kind == "limit" for _, kind in self.variables)
        self.soft = cones.zero + np.arange(count)
        rows = sparse.vstack([own.rows[: cones.zero], compiled.outward.matrix, own.rows[cones.zero :]], "csr")
        cones = cones._replace(zero=cones.zero + count - limits, nonnegative=cones.nonnegative + limits)
        self._program = program = ConicProgram(
            own.quadratic, own.linear.copy(), rows, np.zeros(rows.shape[0]), cones
        )
        self._interior = InteriorPoint(program, self.soft)
        self.active_set = None if cones.semidefinite else ActiveSet(program)
        self.outward = Affine(for_size(compiled.outward.matrix), compiled.outward.constant)
        self.quick = isinstance(for_size(rows), np.ndarray)
        self._guess: Guess | None = None
        self._softness, self._misses = np.ones(count), 0
        self.update(compiled)

    def update(self, compiled: object) -> bool:
        """Take new vectors, and keep the last solution and its factorisation. False unless the matrices are the same."""
        if not isinstance(compiled, Compiled):
            return False
        own, old = compiled.program, self._compiled
        pairs = (
            (own.rows, old.program.rows),
            (own.quadratic, old.program.quadratic),
            (compiled.outward.matrix, old.outward.matrix),
        )
        if (compiled.variables, own.cones) != (old.variables, old.program.cones) or not all(
            starmap(_same, pairs)
        ):
            return False
        self._compiled, self.outward = compiled, self.outward._replace(constant=compiled.outward.constant)
        self.warnings, self._program.linear[:] = compiled.warnings, own.linear
        self._program.levels[:] = np.insert(own.levels, own.cones.zero, np.zeros(len(self.soft)))
        self._reach = _FAR * (np.abs(np.append(own.levels, self.outward.constant)).max(initial=0.0) or 1.0)
        # The last solve's x, and its rows' multipliers.
        self._solved: tuple[Floats, Floats] | None = None
        return True

    def prox(self, centre: Floats, weights: Floats, near: Floats) -> Floats:
        levels, softness = self.rows_for(centre, weights)
        before, self._softness = self._softness, softness[self.soft]
        changed = before.tobytes() != self._softness.tobytes()
        stale = changed and np.abs(np.log10(self._softness / before)).max() > _STALE
        self._solved = self._solve(levels, softness, stale=stale)
        return self.answer(*self._solved)

    def piece(self, centre: Floats, weights: Floats, near: Corner | None) -> ProxPiece | None:
        if not self.active_set or len(self._program.levels) * len(centre) > _MOST_NUMBERS:
            return None
        levels, softness = self.rows_for(centre, weights)
        self._softness, self._misses, self._guess = (
            softness[self.soft],
            0,
            near.point if near else self._guess,
        )
        try:
            self._solve(levels, softness, stale=False)
        except Stop:
            return None
        if not (self._guess and (refined := self.active_set.refined(self._guess, levels, softness))):
            return None
        self._guess = refined[1]
        return _Piece(self, self.active_set, centre, weights, *refined)

    def rows_for(self, centre: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The program's levels and softness."""
        levels, softness = self._program.levels.copy(), np.zeros(len(self._program.levels))
        softness[self.soft] = np.where(self.priced, weights, 1 / weights)
        levels[self.soft] = np.where(self.priced, -weights * centre, centre) - self.outward.constant
        return levels, softness

    def answer(self, x: Floats, dual: Floats) -> Floats:
        return np.where(self.priced, dual[self.soft], self.outward.matrix @ x + self.outward.constant)

    def _solve(self, levels: Floats, softness: Floats, *, stale: bool) -> tuple[Floats, Floats]:
        active_set, last = self.active_set, self._guess
        exact = (
            active_set.solve(last, levels, softness, _CHANGES) if active_set and last and not stale else None
        )
        failures, rough, far = [], None, float(np.abs(levels).max(initial=0.0))
        attempts = self._interior.attempts(levels, softness, far if far > self._reach else None)
        while not exact and (found := next(attempts, None)):
            if found.status in ("Solved", "AlmostSolved"):
                exact, rough = self._polished(found, levels, softness), rough or (found.x, found.dual)
            else:
                failures.append(found.status)
            if not exact and active_set and last:
                exact, last = active_set.follow(last, active_set.slack(last, levels), levels, softness), None
            if rough and far <= self._reach:
                break
        # In odd units Clarabel may even call a sound program infeasible.
        if not (exact or rough) and active_set:
            exact = active_set.follow(active_set.origin(), levels, levels, softness)
        self._guess = exact
        if exact:
            self._misses = 0
            return exact.x, exact.pull
        if rough is None:
            raise self._failure(failures)
        return rough

    def _polished(self, found: Interior, levels: Floats, softness: Floats) -> Guess | None:
        self._misses += 1
        if not (active_set := self.active_set) or (self._misses > _PATIENCE and self._misses % _PATIENCE):
            return None
        guess = active_set.guess(found.x, found.slack, found.dual)
        return active_set.solve(guess, levels, softness, _CHANGES) or active_set.follow(
            guess._replace(pull=found.dual * guess.active), found.slack, levels, softness
        )

    def _failure(self, statuses: list[str]) -> Stop:
        """Only the first solve can show a fault of the problem itself: the penalties change neither kind."""
        if self._solved is None and any("PrimalInfeasible" in status for status in statuses):
            return Stop("no_optimum", "The problem is infeasible: a site's own constraints cannot all hold.")
        if self._solved is None and any("DualInfeasible" in status for status in statuses):
            return Stop(
                "no_optimum",
                "The problem is unbounded: a site's objective falls for ever in its private variables. Bound them.",
            )
        return Stop(
            "round_limit",
            f"Not converged: neither Clarabel ({statuses[-1]}) nor the active-set method could solve a site's "
            "subproblem. The problem itself may be sound, and may solve in units that bring its numbers nearer to 1.",
        )

    def value(self, x: Floats) -> float:
        assert self._solved
        own, program = self._solved[0], self._program
        return float(own @ (program.quadratic @ own / 2 + program.linear)) + self._compiled.constant

    def private(self) -> dict[str, Any]:
        if not self._solved:  # A user's method may end its rounds before it has called the prox.
            return {}
        x, dual = self._solved[0], np.delete(self._solved[1], self.soft)
        return {
            name: (matrix @ values + constant + 0.0).reshape(shape).tolist()
            for named, values in ((self._compiled.private, x), (self._compiled.duals, dual))
            for name, ((matrix, constant), shape) in named.items()
        }


class _Piece(ProxPiece):
    """With the active set fixed, the KKT system K·unknowns = right gives the prox, and the centre is in `right`."""

    def __init__(
        self,
        site: _Opened,
        active_set: ActiveSet,
        centre: Floats,
        weights: Floats,
        rougher: Guess,
        at: Guess,
        system: System,
    ) -> None:
        self._site, self._active_set, self._centre, self._weights, self._at = (
            site,
            active_set,
            centre,
            weights,
            at,
        )
        priced, size, outward = site.priced, len(at.x), site.outward
        self.x, self.slope = site.answer(at.x, at.pull), self._slope(at, centre)

        # A limit whose price is 0 has no row in the system.
        active = at.active[site.soft]
        places = (size + np.cumsum(at.active)[site.soft] - 1)[active]
        right = np.zeros((len(system.scale), len(centre)))
        right[places, np.flatnonzero(active)] = np.where(priced, -weights, 1.0)[active]
        moves = system.solve_unshifted(right)
        self._moves, self.curvature = moves, np.diag(weights)
        self.curvature[active] = np.where(
            priced[active, None], -(outward.matrix @ moves[:size])[active], -moves[places]
        )

        # K is symmetric, so the same columns say how rounding in each equation reaches the slopes. To a coefficient's
        # slope the stationarity equations bring terms, and the constraints pinning. To a price's it is the other way.
        sizes = abs(system.matrix) @ np.abs(unknowns_of(at))
        sizes[places] = 0.0
        by_slopes, by_rows = sizes[:size] @ np.abs(moves[:size]), sizes[size:] @ np.abs(moves[size:])
        expression = abs(outward.matrix) @ np.abs(at.x) + np.abs(outward.constant)
        unrefined = np.abs(self.slope - self._slope(rougher, centre)) / np.finfo(np.float64).eps
        self.terms = np.abs(self.slope) + np.where(priced, by_rows + expression, by_slopes)
        self.pinned = (
            np.where(priced, by_slopes, by_rows) + np.abs(self.curvature) @ np.abs(self.x) + unrefined
        )

    def _slope(self, at: Guess, centre: Floats) -> Floats:
        """weights·(centre − x), without that difference's loss of digits."""
        site = self._site
        expression = site.outward.matrix @ at.x + site.outward.constant
        of_price = np.where(at.active[site.soft], -expression, self._weights * centre)
        return np.where(site.priced, of_price, -at.pull[site.soft])

    def holds(self, step: Floats) -> bool:
        levels, _ = self._site.rows_for(self._centre + step, self._weights)
        return self._active_set.stays(self._at, self._moves @ step, levels)

    def corners(self, step: Floats) -> Iterator[Corner]:
        yield Corner(0.0, self.slope, self._at)
        if not self._at.touching.any() and self.holds(step):
            yield Corner(1.0, self.slope + self.curvature @ step, self._at)
            return
        here, there = (
            self._site.rows_for(centre, self._weights) for centre in (self._centre, self._centre + step)
        )
        for left, point in self._active_set.path(self._at, self._active_set.slack(self._at, here[0]), *there):
            length = 1 - (left or 0.0)
            yield Corner(length, self._slope(point, self._centre + length * step), point)
