"""Newton's method on the constraints that hold with equality.

An interior-point solve is exact to 1e-8 or so, which is too rough for ADMM to finish on, and slow. But it shows
which constraints are active, and those seldom change from one round to the next. Then a round costs a few
solves with a kept factorisation, and is exact to rounding.

A row may be *soft*: its residual is then `softness` times its multiplier, as under a quadratic penalty.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from p2padmm.base.arrays import Floats
from p2padmm.base.linalg import norm
from p2padmm.objectives.conic.program import ConicProgram, Curved

# Up to this many rows and columns together, dense arithmetic is over before sparse arithmetic has begun.
_SMALL = 150
# Added to the balanced diagonal, so that dependent rows and free directions can be factorised.
_SHIFT = 1e-11
_BALANCING_PASSES = 6
_MOST_STEPS = 20
# Steps end at the first relative residual, or when they stop gaining. They count as a solution under the second.
_EXACT, _SOLVED = 3e-16, 2e-14
# A slack or a multiplier that has the wrong sign by this part of its terms is 0.
_ROUNDING = 1e-14


class System(NamedTuple):
    """The KKT matrix of a Newton step, [[curvature, rowsᵀ], [rows, −softness]], balanced and factorised.

    scale·matrix·scale has entries up to 1. The `factors` solve with that, shifted, so answers need refining.
    """

    matrix: Any
    scale: Floats
    factors: Callable[[Floats], Floats]

    def solve(self, right: Floats) -> Floats:
        """For a vector, or for each column of a matrix."""
        scale = self.scale if right.ndim == 1 else self.scale[:, None]
        return scale * self.factors(scale * right)

    def solve_unshifted(self, right: Floats) -> Floats:
        """Each refinement divides what the shift left by some 1e11."""
        answer = self.solve(right)
        for _ in range(2):
            answer += self.solve(right - self.matrix @ answer)
        return answer


def for_size(matrix: Any, like: Any = None) -> Any:
    """The sparse matrix in the faster form for its size, or in that of another."""
    small = sum(matrix.shape) <= _SMALL if like is None else not sparse.issparse(like)
    return matrix.toarray() if small else matrix.tocsr()


class Triplets(NamedTuple):
    """A matrix as a list. Rows are picked from one far sooner than from a sparse matrix."""

    row: Any
    column: Any
    value: Floats

    @classmethod
    def of(cls, matrix: Any) -> "Triplets":
        listed = sparse.coo_array(matrix)
        return cls(listed.row, listed.col, listed.data)

    def picked(self, rows: NDArray[np.bool_]) -> "Triplets":
        kept = rows[self.row]
        return Triplets((np.cumsum(rows) - 1)[self.row[kept]], self.column[kept], self.value[kept])


def _factorised(
    i: Any, j: Any, values: Floats, scale: Floats, shift: Floats, *, dense: bool
) -> System | None:
    """The symmetric matrix with these entries, by Ruiz's balancing from this `scale`. None if that fails."""
    if not np.isfinite(values).all():
        return None
    order, shape = np.lexsort((i, j)), (len(scale), len(scale))
    i, j, values = i[order], j[order], values[order]
    starts = np.searchsorted(j, np.arange(len(scale) + 1))
    for _ in range(_BALANCING_PASSES):
        largest = np.maximum.reduceat(np.abs(values) * scale[i], starts[:-1]) * scale
        scale = scale / np.sqrt(np.where(largest > 0, largest, 1.0))
    balanced = values * scale[i] * scale[j] + np.append(np.zeros(len(values) - len(shift)), shift)[order]
    if dense:
        matrix, shifted = (
            np.bincount(i * len(scale) + j, each, len(scale) ** 2).reshape(shape)
            for each in (values, balanced)
        )
        factors, pivots, _ = dgetrf(shifted)
        return System(matrix, scale, lambda right: dgetrs(factors, pivots, right)[0])
    try:
        solver = splu(sparse.csc_array((balanced, i.copy(), starts.copy()), shape))
    except RuntimeError:
        return None
    return System(sparse.csc_array((values, i, starts), shape), scale, solver.solve)


class Guess(NamedTuple):
    """A point, the rows that are equalities there, and the curved cones on whose boundary it is.

    `pull` holds the multipliers of the first, and `press` those of the second.
    """

    x: Floats
    active: NDArray[np.bool_]
    pull: Floats
    touching: NDArray[np.bool_]
    press: Floats


def unknowns_of(guess: Guess) -> Floats:
    """x and the multipliers, in the order of the `System`."""
    return np.concatenate([guess.x, guess.pull[guess.active], guess.press[guess.touching]])


def _moved(guess: Guess, unknowns: Floats) -> Guess:
    size, pull, press = len(guess.x), guess.pull.copy(), guess.press.copy()
    end = size + np.count_nonzero(guess.active)
    pull[guess.active], press[guess.touching] = unknowns[size:end], unknowns[end:]
    return Guess(unknowns[:size], guess.active, pull, guess.touching, press)


def _faint(at: Guess) -> float:
    """A multiplier up to this size is 0."""
    return _ROUNDING * float(max(np.abs(at.pull).max(initial=0.0), at.press.max(initial=0.0)))


class ActiveSet:
    def __init__(self, program: ConicProgram) -> None:
        self._program, self._curved = program, Curved(program.cones)
        cones, self._rows = program.cones, for_size(program.rows)
        self._quadratic = for_size(program.quadratic, like=self._rows)
        self._columns, self._magnitudes = for_size(program.rows.T), abs(self._rows)
        self._flat = cones.zero + cones.nonnegative
        self._inequality = np.zeros(len(program.levels), np.bool_)
        self._inequality[cones.zero : self._flat] = True
        self._entries = Triplets.of(program.quadratic), Triplets.of(program.rows)
        self._key = b""
        self._system: System | None = None

    def origin(self) -> Guess:
        """x = 0, with the equalities alone active."""
        rows, cones = np.arange(len(self._inequality)), np.zeros(self._curved.count)
        active = rows < self._program.cones.zero
        return Guess(np.zeros(len(self._program.linear)), active, np.zeros(len(rows)), cones > 0, cones)

    def guess(self, x: Floats, slack: Floats, dual: Floats) -> Guess:
        """From an interior-point solution: a constraint is active if its multiplier is the larger of the pair."""
        curved, flat = self._curved, self._flat
        slack = slack / (np.abs(np.append(slack, self._rows @ x)).max(initial=0.0) or 1.0)
        relative = dual / (np.abs(dual).max(initial=0.0) or 1.0)
        active = ~self._inequality | (relative > slack)
        forces, lengths = (np.sqrt(curved.total(each[flat:] ** 2)) for each in (relative, slack))
        boundary = curved.boundary(slack[flat:])
        # At a second-order cone's apex its height has no gradient, and all its rows are equalities.
        apex = curved.round & (lengths < 1e-5 * forces)
        touching = ~apex & (forces > -boundary.height)
        active[flat:] = apex[curved.cone]
        press = -curved.total(dual[flat:] * boundary.gradient) / curved.total(boundary.gradient**2)
        # Redundant constraints get huge multipliers there, whose rounding would swamp the rest.
        return Guess(x, active, np.zeros(len(dual)), touching, np.where(touching, press, 0.0))

    def solve(self, guess: Guess, levels: Floats, softness: Floats, changes: int) -> Guess | None:
        """The optimum, if it is found with at most so many changes of the active set."""
        for _ in range(changes + 1):
            solved, exact = self._newton(guess, levels, softness)
            if not exact:
                break
            if (changed := self._changed(solved, levels)) is solved:
                return solved
            if changed is None:
                break
            guess = changed
        return None

    def follow(self, at: Guess, slack: Floats, levels: Floats, softness: Floats) -> Guess | None:
        """The optimum, at the end of the `path`. That is slower than `solve`, but does not cycle."""
        return next((point for left, point in self.path(at, slack, levels, softness) if left is None), None)

    def path(
        self, at: Guess, slack: Floats, levels: Floats, softness: Floats
    ) -> Iterator[tuple[float | None, Guess]]:
        """A parametric active-set method: its corners, each with the part of the way that is left, and then the optimum.

        With its multipliers and these slacks made positive, `at` solves some nearby program. That is deformed into the
        true one, along which the solution moves in a straight line until a slack or a multiplier reaches 0, and that
        one row changes sides. Where the active rows are too many or too few, the system's shift sends the line far off
        in the direction of a simplex pivot.
        """
        margin = np.abs(np.where(at.active, at.pull, slack))
        # Unlike margins keep two rows from reaching 0 together, which is what lets such methods cycle.
        least = np.where(at.active, np.abs(at.pull).max(initial=0.0), self._sizes(at.x, levels))
        margin = margin + 1e-12 * least * (2 + np.cos(np.arange(len(margin)) ** 2))
        left = 1.0
        for _ in range(50 + 2 * int(self._inequality.sum())):
            target, exact = self._newton(at, levels, softness)
            ahead = np.where(at.active, target.pull, levels - self._rows @ target.x)
            wrong = np.flatnonzero(self._wrong_side(target, levels))
            if exact and (changed := self._changed(target, levels)) is target:
                yield None, target
                return
            if not len(wrong):
                if not exact or changed is None:
                    return
                at = changed
                continue
            parts = margin[wrong] / (margin[wrong] - ahead[wrong])
            part, row = parts.min(), wrong[parts.argmin()]
            margin = np.maximum(margin + part * (ahead - margin), 0.0)
            active, pull = at.active.copy(), at.pull + part * (target.pull - at.pull)
            active[row], pull[row], margin[row] = not active[row], 0.0, 0.0
            at = at._replace(x=at.x + part * (target.x - at.x), active=active, pull=pull)
            left *= 1 - part
            yield left, at

    def refined(
        self, at: Guess, levels: Floats, softness: Floats, releases: int = 3
    ) -> tuple[Guess, Guess, System] | None:
        """The solution that was last found, before and after the last of some refinements, and the system there.

        `solve` makes the residual small as a whole. Refinement makes each equation's small beside its own terms, however
        small those are beside the others', and the two answers differ by more than the error that is left.
        """
        system = self._factorise(self._key, at, levels, softness) if at.touching.any() else self._system
        if system is None:
            return None
        rougher = finer = at
        for _ in range(4):
            step = system.solve(self._residual(finer, levels, softness))
            rougher, finer = finer, _moved(at, unknowns_of(finer) - step)
        # A multiplier that is faint beside the largest may yet be true. The rounding in unknown k is at most a few ulps
        # of |K⁻¹|ₖ·|K|·|unknowns|, so one that is further below 0 is let go.
        rows = np.flatnonzero(
            self._inequality & at.active & (finer.pull < -10 * np.abs(finer.pull - rougher.pull))
        )
        if len(rows) and releases:
            units = np.zeros((len(system.scale), len(rows)))
            units[len(at.x) + np.cumsum(at.active)[rows] - 1, np.arange(len(rows))] = 1.0
            bounds = (abs(system.matrix) @ np.abs(unknowns_of(finer))) @ np.abs(system.solve_unshifted(units))
            kept = ~np.isin(np.arange(len(levels)), rows[finer.pull[rows] < -_ROUNDING * bounds])
            if not kept.all():
                freed = self.solve(
                    finer._replace(active=at.active & kept, pull=finer.pull * kept), levels, softness, 2
                )
                return freed and self.refined(freed, levels, softness, releases - 1)
        return rougher, finer, system

    def stays(self, at: Guess, move: Floats, levels: Floats) -> bool:
        """Whether the active set still holds after this move of the unknowns."""
        moved = _moved(at, unknowns_of(at) + move)
        return self._changed(moved, levels) is moved

    def slack(self, at: Guess, levels: Floats) -> Floats:
        slack: Floats = levels - self._rows @ at.x
        return slack

    def _sizes(self, x: Floats, levels: Floats) -> Floats:
        """Of the terms in each row's slack. A solve's rounding spreads, so every x counts as 1% of the largest."""
        sizes: Floats = self._magnitudes @ (np.abs(x) + 0.01 * np.abs(x).max(initial=0.0)) + np.abs(levels)
        return sizes

    def _wrong_side(self, at: Guess, levels: Floats) -> NDArray[np.bool_]:
        """The inequalities that are broken, or active and pulling the wrong way."""
        broken = levels - self._rows @ at.x < -_ROUNDING * self._sizes(at.x, levels)
        return self._inequality & np.where(at.active, at.pull < -_faint(at), broken)

    def _changed(self, at: Guess, levels: Floats) -> Guess | None:
        """With the broken constraints active, and those that pull the wrong way let go. Itself if there are none."""
        curved, flat = self._curved, self._flat
        flips, cone_flips = self._wrong_side(at, levels), np.zeros(0, np.bool_)
        if curved.count:
            slack, sizes, faint = levels - self._rows @ at.x, self._sizes(at.x, levels), _faint(at)
            apex = at.active[flat:][curved.first]
            inside = curved.boundary(slack[flat:]).height <= _ROUNDING * curved.total(sizes[flat:])
            # A second-order cone is its own dual.
            if (apex & ~(curved.boundary(at.pull[flat:]).height <= faint)).any():
                return None
            cone_flips = ~apex & np.where(at.touching, at.press < -faint, ~inside)
        if not (flips.any() or cone_flips.any()):
            return at
        return Guess(
            at.x, at.active ^ flips, at.pull * ~flips, at.touching ^ cone_flips, at.press * ~cone_flips
        )

    def _newton(self, guess: Guess, levels: Floats, softness: Floats) -> tuple[Guess, bool]:
        """Where its steps in x and the multipliers end, and whether that solves the equations."""
        active, touching = guess.active, guess.touching
        key, curved = active.tobytes() + touching.tobytes() + softness.tobytes(), bool(touching.any())
        if fresh := key != self._key:
            self._factorise(key, guess, levels, softness)
        system = self._system
        if system is None:
            return guess, False
        right = np.concatenate([-self._program.linear, levels[active]])
        unknowns, last = unknowns_of(guess), np.inf
        for _ in range(_MOST_STEPS):
            if curved:
                residual = self._residual(_moved(guess, unknowns), levels, softness)
            else:
                residual = system.matrix @ unknowns - right
            error, size = norm(residual * system.scale), norm(unknowns / system.scale)
            if last < np.inf and error <= (_SOLVED if error > last / 2 else _EXACT) * size:
                return _moved(guess, unknowns), True
            # On a curved boundary a kept factorisation serves for as long as it gains a digit at each step.
            if curved and not fresh and last / 10 < error < np.inf:
                system = self._factorise(key, _moved(guess, unknowns), levels, softness)
            elif not error < 0.9 * last:
                break
            if system is None:
                break
            unknowns, last = unknowns - system.solve(residual), error
            fresh = False
        return _moved(guess, unknowns), False

    def _residual(self, at: Guess, levels: Floats, softness: Floats) -> Floats:
        program, slack, dual = self._program, levels - self._rows @ at.x, at.pull
        heights = at.press[:0]
        if at.touching.any():
            boundary, on = self._curved.boundary(slack[self._flat :]), at.touching[self._curved.cone]
            dual, heights = dual.copy(), boundary.height[at.touching]
            dual[self._flat :] -= np.where(on, at.press[self._curved.cone] * boundary.gradient, 0.0)
        slope = self._quadratic @ at.x + program.linear + self._columns @ dual
        return np.concatenate([slope, -(slack + softness * at.pull)[at.active], heights])

    def _factorise(self, key: bytes, at: Guess, levels: Floats, softness: Floats) -> System | None:
        size, curvature, rows = len(at.x), self._entries[0], self._entries[1].picked(at.active)
        if at.touching.any():
            bending, normals = map(Triplets.of, self._curved_parts(at, levels))
            normals = normals._replace(row=normals.row + np.count_nonzero(at.active))
            curvature = Triplets(*map(np.append, curvature, bending))
            rows = Triplets(*map(np.append, rows, normals))
        # Balancing cannot see the objective's units, so it starts from those in which the soft rows are neutral.
        unit = float(np.exp(np.log(softness[softness > 0]).mean() / 2)) if softness.any() else 1.0
        soft = np.append(softness[at.active], np.zeros(np.count_nonzero(at.touching)))
        # The diagonal comes last, and whole, since the shift is added to it.
        every = np.arange(size + len(soft))
        self._key, self._system = (
            key,
            _factorised(
                np.concatenate([curvature.row, rows.row + size, rows.column, every]),
                np.concatenate([curvature.column, rows.column, rows.row + size, every]),
                np.concatenate([curvature.value, rows.value, rows.value, np.zeros(size), -soft]),
                np.where(every < size, unit, 1 / unit),
                np.where(every < size, _SHIFT, -_SHIFT),
                dense=not sparse.issparse(self._rows),
            ),
        )
        return self._system

    def _curved_parts(self, at: Guess, levels: Floats) -> tuple[Any, Any]:
        """The touching cones' part of the Lagrangian's Hessian, and their heights' gradients."""
        curved = self._curved
        boundary = curved.boundary((levels - self._rows @ at.x)[self._flat :])
        on = np.flatnonzero(at.touching[curved.cone])
        rows, cone, press = self._rows[self._flat + on], curved.cone[on], np.maximum(at.press, 0.0)

        def by_cone(values: Floats) -> Any:
            return (
                sparse.csr_array((values[on], (cone, np.arange(len(on)))), (curved.count, len(on))) @ rows
            )[at.touching]

        bends = by_cone(boundary.bend)
        bending = rows.T @ sparse.diags_array(press[cone] * boundary.diagonal[on]) @ rows
        bending = bending + bends.T @ sparse.diags_array((press * curved.sign)[at.touching]) @ bends
        return bending, -by_cone(boundary.gradient)
