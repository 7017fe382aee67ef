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


def for_size(matrix: Any, like: Any = None) -> Any:
    """The sparse matrix in the faster form for its size, or in that of another."""
    small = sum(matrix.shape) <= _SMALL if like is None else not sparse.issparse(like)
    return matrix.toarray() if small else matrix.tocsr()


def stacked(upper: Any, lower: Any) -> Any:
    return sparse.vstack([upper, lower]) if sparse.issparse(upper) else np.vstack([upper, lower])


def _entries(matrix: Any) -> tuple[Any, Any, Floats]:
    if sparse.issparse(matrix):
        listed = matrix.tocoo()
        return listed.row, listed.col, listed.data
    i, j = np.nonzero(matrix)
    return i, j, matrix[i, j]


def factorised(curvature: Any, rows: Any, softness: Floats, unit: float) -> System | None:
    """By Ruiz's balancing, from this `unit` for x and its inverse for the multipliers. None if it is not finite."""
    size, (ci, cj, bends), (ri, rj, slopes) = curvature.shape[0], _entries(curvature), _entries(rows)
    every = np.arange(size + len(softness))
    i, j = np.concatenate([ci, ri + size, rj, every]), np.concatenate([cj, rj, ri + size, every])
    values = np.concatenate([bends, slopes, slopes, np.zeros(size), -softness])
    if not np.isfinite(values).all():
        return None
    scale = np.where(every < size, unit, 1 / unit)
    for _ in range(_BALANCING_PASSES):
        largest = np.zeros(len(every))
        np.maximum.at(largest, i, np.abs(values) * scale[i] * scale[j])
        scale /= np.sqrt(np.where(largest > 0, largest, 1.0))
    shift, shape = np.where(every < size, _SHIFT, -_SHIFT), (len(every), len(every))
    if not sparse.issparse(rows):
        matrix = np.zeros(shape)
        np.add.at(matrix, (i, j), values)
        factors, pivots, _ = dgetrf(matrix * scale * scale[:, None] + np.diag(shift))
        return System(matrix, scale, lambda right: dgetrs(factors, pivots, right)[0])
    balanced = values * scale[i] * scale[j]
    balanced[-len(every) :] += shift
    try:
        solver = splu(sparse.csc_array((balanced, (i, j)), shape))
    except RuntimeError:
        return None
    return System(sparse.csr_array((values, (i, j)), shape), scale, solver.solve)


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
        self._key = b""
        self._system: System | None = None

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

    def refined(self, at: Guess, levels: Floats, softness: Floats) -> tuple[Guess, Guess, System] | None:
        """The solution that was last found, refined once and twice, and the system there.

        `solve` makes the residual small as a whole. Refinement makes each equation's small beside its own terms, however
        small those are beside the others', and the two answers differ by more than the error that is left.
        """
        system = self._factorise(self._key, at, levels, softness) if at.touching.any() else self._system
        if system is None:
            return None
        once = _moved(at, unknowns_of(at) - system.solve(self._residual(at, levels, softness)))
        return (
            once,
            _moved(at, unknowns_of(once) - system.solve(self._residual(once, levels, softness))),
            system,
        )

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
        curvature, rows = self._quadratic, self._rows[at.active]
        if at.touching.any():
            bending, normals = self._curved_parts(at, levels)
            curvature, rows = curvature + bending, stacked(rows, normals)
        # Balancing cannot see the objective's units, so it starts from those in which the soft rows are neutral.
        unit = float(np.exp(np.log(softness[softness > 0]).mean() / 2)) if softness.any() else 1.0
        soft = np.append(softness[at.active], np.zeros(np.count_nonzero(at.touching)))
        self._key, self._system = key, factorised(curvature, rows, soft, unit)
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
        return bending + bends.T @ sparse.diags_array((press * curved.sign)[at.touching]) @ bends, -by_cone(
            boundary.gradient
        )
