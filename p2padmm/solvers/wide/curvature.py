"""The pooled Hessian on a working set, as a matrix or as an operator, and the proximal Newton step under each.

Under an operator the step is a `KrylovSearch`: a quadratic plus an L1 term, minimised by products with its matrix
alone, which is scaled to a unit diagonal. Each product is one sum over the network.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.compact import packed_columns
from p2padmm.base.linalg import SINGULAR_RATIO, norm
from p2padmm.design.coordinates import Coordinates
from p2padmm.models.local import Regulariser
from p2padmm.session.sums import Sums
from p2padmm.solvers.subproblem import newton_step
from p2padmm.solvers.wide.questions import Diagonal, HessianBlock, Plan, Product, ask

# One step, or one probe, takes no more products than this.
_MOST_PRODUCTS = 2_000
# A probe's start has a part of about 1 along every eigenvector, so this is its chance of missing one.
_UNSEEN = 1e-4
# Where there is a flat direction, smaller Ritz values belong to it.
_FLAT = 1e-10
# A column takes part in a flat direction above this part of its largest entry.
_PART = 1e-3
# The bound that L2 puts on the least eigenvalue is used down to here. A lower one asks for too many digits.
_USEFUL_FLOOR = 1e-6


class Problem(NamedTuple):
    """On a working set: the point, the slope of the loss and of L2 there, and the regulariser."""

    x: Floats
    slope: Floats
    regulariser: Regulariser


class Flat(NamedTuple):
    """Columns whose coefficients the Hessian cannot fix, and one direction on the working set that shows it."""

    columns: list[int]
    direction: Floats


class Step(NamedTuple):
    """`move` is on the working set, and `curvature` is that along it, as a part of what its columns have alone.

    The exact step is within `doubt` of it: inside, and in the user's units.
    """

    move: Floats
    doubt: tuple[float, float] = (0.0, 0.0)
    curvature: float = 1.0
    flat: Flat | None = None


def _taking_part(columns: Integers, part: Floats) -> list[int]:
    return sorted(columns[part > _PART * part.max()].tolist())


class GrowingHessian:
    """The Hessian on `columns`, which grows by the rows that it lacks."""

    def __init__(self, fold: int, size: int) -> None:
        self._fold, self._size = fold, size
        self.columns, self._matrix = np.empty(0, np.int64), np.empty((0, 0))

    def question(self, wanted: Integers) -> HessianBlock | None:
        """What it takes to cover the wanted columns. Others are dropped then, since each new row would hold them."""
        if not len(new := np.setdiff1d(wanted, self.columns, assume_unique=True)):
            return None
        kept = np.flatnonzero(np.isin(self.columns, wanted))
        self.columns, self._matrix = np.append(self.columns[kept], new), self._matrix[np.ix_(kept, kept)]
        return HessianBlock(self._fold, packed_columns(self.columns, self._size), len(kept))

    def take(self, total: Sums) -> None:
        known, size = len(self._matrix), len(self.columns)
        lower = np.zeros((size, size))
        lower[:known, :known] = np.tril(self._matrix)
        lower[known:][np.tri(size - known, size, known, dtype=bool)] = total["rows"]
        self._matrix = lower + np.tril(lower, -1).T

    def step(self, problem: Problem) -> Step:
        x, slope, regulariser = problem
        hessian = self._matrix + np.diag(regulariser.l2)
        if not len(x):
            return Step(x)
        move, solved = newton_step(hessian, slope, x, regulariser)
        alone = float(hessian.diagonal() @ (move * move))
        curvature = float(move @ hessian @ move) / alone if alone else 1.0
        return Step(move, (0.0, 0.0) if solved else (math.inf, math.inf), curvature)

    def examined(self, problem: Problem, step: Step) -> Step:
        """The step without its part along flat directions, which is rounding's."""
        used = np.flatnonzero((problem.regulariser.l1 == 0) | (problem.x + step.move != 0))
        hessian = (self._matrix + np.diag(problem.regulariser.l2))[np.ix_(used, used)]
        scale = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(hessian / scale / scale[:, None])
        if not (flat := vectors[:, values <= SINGULAR_RATIO * values.max(initial=0.0)]).size:
            return step
        move, direction = step.move.copy(), np.zeros(len(step.move))
        move[used] -= flat @ (flat.T @ (scale * move[used])) / scale
        direction[used] = flat[:, 0] / scale
        columns = _taking_part(self.columns[used], np.linalg.norm(flat, axis=1))
        return step._replace(move=move, flat=Flat(columns, direction))


class Operator:
    """The Hessian on `columns`, known by its products.

    Searches run where it has a unit diagonal, and where the intercepts follow the other columns' weighted
    means. That centres the columns, and leaves them sparse. `least` is the least eigenvalue there, as far as known.
    """

    def __init__(self, fold: int, coordinates: Coordinates, columns: Integers, l2: Floats) -> None:
        self._fold, self._coordinates, self.columns, self._l2 = fold, coordinates, columns, l2[columns]
        self._intercepts = np.flatnonzero(columns < coordinates.intercepts)
        self.products, self.least = 0, 0.01

    def question(self) -> Diagonal:
        return Diagonal(self._fold, packed_columns(self.columns, self._coordinates.size))

    def take(self, total: Sums) -> None:
        diagonal, constant, intercepts = total["diagonal"], total["constant"], self._intercepts
        weight = float(constant[intercepts].sum())
        self._means = constant / weight if weight > 0 else np.zeros(len(constant))
        self._means[intercepts] = 0.0
        diagonal = np.maximum(diagonal - self._means * constant, SINGULAR_RATIO * diagonal) + self._l2
        self._root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        floor = float(np.delete(self._l2 / self._root**2, intercepts[:1]).min(initial=1.0))
        self._bounded = floor >= _USEFUL_FLOOR
        if self._bounded:
            self.least = floor
        # How far a move of length 1 here can reach, inside and in the user's units.
        scale, centre = self._coordinates.scale[self.columns], self._coordinates.centre[self.columns]
        self._reach = [
            float((own / self._root).max()) + math.sqrt(len(intercepts)) * norm(shared / self._root)
            for own, shared in ((1.0, self._means), (1 / scale, self._means + centre / scale))
        ]

    def _to_inner(self, vector: Floats) -> Floats:
        move = vector / self._root
        move[self._intercepts] -= self._means @ move
        return move

    def _from_inner(self, slope: Floats) -> Floats:
        return (slope - self._means * float(slope[self._intercepts].sum())) / self._root

    def _times(self, vector: Floats) -> Plan[Floats]:
        self.products += 1
        move = self._to_inner(vector)
        return self._from_inner((yield from ask(Product(self._fold, move)))["product"] + self._l2 * move)

    def _doubt(self, residual: float) -> tuple[float, float]:
        inside, outside = (reach * residual / self.least if self.least else math.inf for reach in self._reach)
        return inside, outside

    def step(self, problem: Problem, forcing: float, allowed: tuple[float, float]) -> Plan[Step]:
        """The residual is cut to the part `forcing`, or less far if the doubt is `allowed` by then."""
        l1 = problem.regulariser.l1 / self._root
        start = np.where(l1 > 0, problem.x * self._root, 0.0)
        search = KrylovSearch(self._times, start, self._from_inner(problem.slope), l1)
        enough = self.least * min(each / reach for each, reach in zip(allowed, self._reach, strict=True))
        yield from search.run(max(forcing * search.residual, enough))
        move, self._residual = self._to_inner(search.x - start), search.residual
        zeros = (l1 > 0) & (search.x == 0)
        move[zeros] = -problem.x[zeros]
        return Step(move, self._doubt(self._residual))

    def examined(self, problem: Problem, step: Step) -> Plan[Step]:
        """The last step, with a doubt that rests on the least eigenvalue: L2's bound on it, or else a probe."""
        if self._bounded:
            return step
        face = (problem.regulariser.l1 == 0) | (problem.x + step.move != 0)
        self.least, direction = yield from _probe(self._times, face)
        flat = None
        if direction is not None:
            direction = self._to_inner(direction)
            flat = Flat(_taking_part(self.columns, np.abs(direction * self._root)), direction)
        return step._replace(doubt=self._doubt(self._residual), flat=flat)


def violation(x: Floats, slope: Floats, l1: Floats) -> Floats:
    """The shortest subgradient of the objective, which is 0 at the optimum alone."""
    return np.where(x == 0, slope - slope.clip(-l1, l1), slope + l1 * np.sign(x))


class KrylovSearch:
    """`x` moves toward the minimum, and `slope` is the quadratic's gradient there."""

    def __init__(self, times: Callable[[Floats], Plan[Floats]], x: Floats, slope: Floats, l1: Floats) -> None:
        self._times, self.x, self.slope, self._l1 = times, x, slope, l1
        self._products_left, self._lipschitz = _MOST_PRODUCTS, 1.5

    @property
    def residual(self) -> float:
        return norm(violation(self.x, self.slope, self._l1))

    def _product(self, vector: Floats) -> Plan[Floats]:
        self._products_left -= 1
        return self._times(vector)

    def run(self, goal: float) -> Plan[None]:
        """Proximal steps find the signs, and conjugate gradients the values. Each false start doubles the patience."""
        patience = 2
        while self.residual > goal and self._products_left > 0:
            before = self._products_left
            if self._l1.any():
                yield from self._accelerate(goal, patience)
            yield from self._conjugate(goal)
            if self._products_left == before:
                return
            patience = min(2 * patience, 64)

    def _accelerate(self, goal: float, patience: int) -> Plan[None]:
        """Beck and Teboulle's FISTA, until the signs have held for `patience` steps.

        The step is 1/L, where L stays a fifth above the curvature just met, and sinks by a twentieth at most. The
        momentum starts anew when it points uphill, which is O'Donoghue and Candès's restart.
        """
        ahead, its_slope, age, steady = self.x, self.slope, 0, 0
        while steady < patience and self.residual > goal and self._products_left > 0:
            free, reach = ahead - its_slope / self._lipschitz, self._l1 / self._lipschitz
            x = free - free.clip(-reach, reach)
            if not (move := x - ahead).any():
                return
            product = yield from self._product(move)
            if (curvature := float(move @ product / (move @ move))) > self._lipschitz:
                self._lipschitz = 1.2 * curvature
                continue
            self._lipschitz = max(0.95 * self._lipschitz, 1.2 * curvature)
            steady = steady + 1 if np.array_equal(np.sign(x) * self._l1, np.sign(self.x) * self._l1) else 0
            age = 0 if move @ (x - self.x) < 0 else age + 1
            slope, momentum = its_slope + product, age / (age + 3)
            ahead, its_slope = x + momentum * (x - self.x), slope + momentum * (slope - self.slope)
            self.x, self.slope = x, slope

    def _conjugate(self, goal: float) -> Plan[None]:
        """Conjugate gradients with the signs fixed, until one would change or a zero's slope matters more."""
        sparse, kinks = self._l1.any(), self._l1 * np.sign(self.x)
        face = (self._l1 == 0) | (self.x != 0)
        residual = (self.slope + kinks) * face
        direction, square = -residual, float(residual @ residual)
        while square > goal * goal / 2 and self._products_left > 0:
            product = yield from self._product(direction)
            if not (curvature := float(direction @ product)) > 0:
                self._products_left = 0
                return
            length = square / curvature
            crossing = np.flatnonzero(kinks * (self.x + length * direction) < 0) if sparse else ()
            if len(crossing):
                reach = -self.x[crossing] / direction[crossing]
                self.x, self.slope = self.x + reach.min() * direction, self.slope + reach.min() * product
                self.x[crossing[reach == reach.min()]] = 0.0
                return
            self.x, self.slope = self.x + length * direction, self.slope + length * product
            residual = (self.slope + kinks) * face if sparse else self.slope
            before, square = square, float(residual @ residual)
            if sparse and self.residual**2 > 5 * square:
                return
            direction = square / before * direction - residual


class _LeastCurvature(NamedTuple):
    """The least eigenvalue above 0, or 0 if it was not found. `flat` is a direction of no curvature, if there is one."""

    least: float
    flat: Floats | None = None


def _probe(times: Callable[[Floats], Plan[Floats]], face: Any) -> Plan[_LeastCurvature]:
    """Conjugate gradients toward 0 from a random point. They get there unless the matrix is singular on the face.

    Since they must shrink the point along every eigenvector, their coefficients then hold the least eigenvalue.
    """
    x = np.random.default_rng(0).standard_normal(len(face)) * face
    slope = (yield from times(x)) * face
    direction, square, lengths, ratios = -slope, float(slope @ slope), list[float](), list[float]()
    for _ in range(_MOST_PRODUCTS):
        if norm(x) < _UNSEEN:
            return _LeastCurvature(_least_ritz_value(lengths, ratios, -math.inf))
        if norm(slope) <= math.sqrt(SINGULAR_RATIO) * norm(x) and x @ slope <= SINGULAR_RATIO * (x @ x):
            return _LeastCurvature(_least_ritz_value(lengths, ratios, _FLAT), x)
        product = (yield from times(direction)) * face
        lengths.append(square / max(float(direction @ product), 1e-300))
        x, slope = x + lengths[-1] * direction, slope + lengths[-1] * product
        ratios.append(float(slope @ slope) / square)
        direction, square = ratios[-1] * direction - slope, float(slope @ slope)
    return _LeastCurvature(0.0)


def _least_ritz_value(lengths: list[float], ratios: list[float], above: float) -> float:
    """That of Lanczos's tridiagonal matrix."""
    if not lengths:
        return 1.0
    inverse, ratio = 1 / np.array(lengths), np.array(ratios[:-1])
    diagonal = inverse + np.append(0.0, ratio * inverse[:-1])
    values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(np.sqrt(ratio) * inverse[:-1], -1))
    return max(float(values[values > above].min(initial=1.0)), 0.0)
