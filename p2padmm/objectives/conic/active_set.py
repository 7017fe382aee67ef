"""Newton's method on the constraints that hold with equality.

An interior-point solve is exact to 1e-8 or so, which is too rough for ADMM to finish on, and slow. But it shows
which constraints are active, and those seldom change from one round to the next. Then a round costs a few
solves with a kept factorisation, and is exact to rounding.

A row may be *soft*: its residual is then `softness` times its multiplier, as under a quadratic penalty.
"""

from collections.abc import Callable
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

    scale·matrix·scale has entries up to 1. `solve` is for the shifted matrix, so its answers need refining.
    """

    matrix: Any
    scale: Floats
    solve: Callable[[Floats], Floats]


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
        return System(matrix, scale, lambda right: scale * dgetrs(factors, pivots, scale * right)[0])
    balanced = values * scale[i] * scale[j]
    balanced[-len(every) :] += shift
    try:
        solver = splu(sparse.csc_array((balanced, (i, j)), shape))
    except RuntimeError:
        return None
    return System(
        sparse.csr_array((values, (i, j)), shape), scale, lambda right: scale * solver.solve(scale * right)
    )


class Guess(NamedTuple):
    """A point, the rows that are equalities there, and the curved cones on whose boundary it is.

    `pull` holds the multipliers of the first, and `press` those of the second.
    """

    x: Floats
    active: NDArray[np.bool_]
    pull: Floats
    touching: NDArray[np.bool_]
    press: Floats


def _moved(guess: Guess, unknowns: Floats) -> Guess:
    size, pull, press = len(guess.x), guess.pull.copy(), guess.press.copy()
    end = size + np.count_nonzero(guess.active)
    pull[guess.active], press[guess.touching] = unknowns[size:end], unknowns[end:]
    return Guess(unknowns[:size], guess.active, pull, guess.touching, press)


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
            solved = self._newton(guess, levels, softness)
            if solved is None or (changed := self._changed(solved, levels)) is solved:
                return solved
            if changed is None:
                break
            guess = changed
        return None

    def _changed(self, at: Guess, levels: Floats) -> Guess | None:
        """With the broken constraints active, and those that pull the wrong way let go. Itself if there are none."""
        curved, flat = self._curved, self._flat
        slack = levels - self._rows @ at.x
        sizes = self._magnitudes @ (np.abs(at.x) + 0.01 * np.abs(at.x).max(initial=0.0)) + np.abs(levels)
        faint = _ROUNDING * max(np.abs(at.pull).max(initial=0.0), at.press.max(initial=0.0))
        flips = self._inequality & np.where(at.active, at.pull < -faint, slack < -_ROUNDING * sizes)
        cone_flips = np.zeros(0, np.bool_)
        if curved.count:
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

    def _newton(self, guess: Guess, levels: Floats, softness: Floats) -> Guess | None:
        """The unknowns are x and the multipliers, in the system's balanced units."""
        x, active, pull, touching, press = guess
        key, curved = active.tobytes() + touching.tobytes() + softness.tobytes(), bool(touching.any())
        if fresh := key != self._key:
            self._factorise(key, guess, levels, softness)
        system = self._system
        if system is None:
            return None
        right = np.concatenate([-self._program.linear, levels[active]])
        unknowns, last = np.concatenate([x, pull[active], press[touching]]), np.inf
        for _ in range(_MOST_STEPS):
            if curved:
                residual = self._residual(_moved(guess, unknowns), levels, softness)
            else:
                residual = system.matrix @ unknowns - right
            error, size = norm(residual * system.scale), norm(unknowns / system.scale)
            if last < np.inf and error <= (_SOLVED if error > last / 2 else _EXACT) * size:
                return _moved(guess, unknowns)
            # On a curved boundary a kept factorisation serves for as long as it gains a digit at each step.
            if curved and not fresh and last / 10 < error < np.inf:
                system = self._factorise(key, _moved(guess, unknowns), levels, softness)
            elif not error < 0.9 * last:
                return None
            if system is None:
                return None
            unknowns, last = unknowns - system.solve(residual), error
            fresh = False
        return None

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
