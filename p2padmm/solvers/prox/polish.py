"""Newton's method on the active constraints, which finishes what ADMM began and proves the result.

Where every site's problem is known, its prox has a derivative between kinks. Each site keeps a multiplier y, all
share a point z, and they minimise the augmented Lagrangian

    Σ over sites of min over x of f(x) − yᵀ(x − z) + ½·‖x − z‖² in weights far stiffer than ADMM's

in z by semismooth Newton steps, each one pass of the tree. When a step has met no kink, y becomes the site's slope.
That is the method of multipliers, and with weights a million times ADMM's, each such update gains some six digits.

The proof does not depend on how the point was found. Each site's prox gives a point and a true subgradient there. If
the points agree and the subgradients add up to 0, each to rounding, these are the optimality conditions.

The rounds are left as they are until that holds, so a polish that fails costs only its exchanges.
"""

import copy
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from p2padmm.base.arrays import Floats
from p2padmm.models.split import Corner, Piecewise, ProxPiece
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums
from p2padmm.solvers.prox.acceleration import Blocks
from p2padmm.solvers.prox.elimination import MOST_VARIABLES, Equations, Solved, eliminate
from p2padmm.solvers.prox.iteration import Solve
from p2padmm.solvers.prox.trial import Optimum

# A gap or a force under this part of the terms that make it up is rounding.
_ROUNDING = 1e-14
# The weights are ADMM's times a stiffness, and the steps are damped by ADMM's weights over a reach. Their product
# stays under this, or the damping would be lost in the rounding of the stiff entries.
_SPAN = 1e13
# Stiffness and reach for whole steps, and to begin with for searched ones. Either grows by the last figure at an
# update that did not gain four digits on what it governs.
_WHOLE, _SEARCHED, _GROWTH = (1e7, 1e6), (1e2, 1e2), 30.0
# Whole steps end in a few passes or not at all.
_MOST_WHOLE = 10
# A line search adds up the slope at this many lengths, and narrows its bracket at most so often. A site follows
# the step over so many kinks.
_LENGTHS, _NARROWINGS, _MOST_CORNERS = 256, 4, 40
# At a tie, at most so many passes take the flat directions out of the error. Each gains two digits or more.
_MOST_FILTERS = 5


class Polish:
    """When to try. Whole steps are quickest where the active sets are nearly right, but can cycle. Searched steps cannot,
    but may find only one constraint each, so they go on from one try to the next.

    Tries come each time the rounds have doubled, with a step for every four rounds. So neither method starves the other.
    """

    def __init__(self, run: Blocks) -> None:
        self._run, self._due = run, 0
        self._searching: _Newton | None = None
        # The rounds' residual when each kind of step last began.
        self._whole_from = self._searched_from = math.inf

    @property
    def under_way(self) -> bool:
        return self._searching is not None and self._searching.gaining

    def check(self) -> Steps[Optimum | None]:
        run = self._run
        done, residual = run.loop.done, run.residuals.relative_norm
        if done < self._due and not (run.loop.spent and self._due <= 1.5 * done):
            return None
        self._due = 2 * done
        if not self._searching or residual < self._whole_from / 10:
            z, self._whole_from = (yield from run.iteration.consensus.agree(run.iteration.last.x)), residual
            if optimum := (yield from _Newton(run, z, searched=False).solve(_MOST_WHOLE)):
                return optimum
            # Only a far better start is worth giving up the searched steps' progress.
            if not self._searching or residual < self._searched_from / 300:
                self._searching, self._searched_from = _Newton(run, z, searched=True), residual
        optimum = yield from self._searching.solve(_MOST_WHOLE + done // 4)
        if self._searching.failed:
            self._searching = None
        return optimum


class _Sizes(NamedTuple):
    """Over the network, at the last pass: each kind's root mean square, a copy's mean part Σ terms·|x| of the objective,
    and for each kind the factor that would make ADMM's weights fit that part."""

    typical: Floats
    worth: float
    natural: Floats


def _extent(piece: ProxPiece, weights: Floats) -> Floats:
    """Each variable's size, or that of the terms of the constraints that fix it."""
    return np.abs(piece.x) + piece.pinned / weights


class _Newton:
    """All arrays but the pairs for the two kinds are on the variables that the site names. It relays the others."""

    def __init__(self, run: Blocks, z: Floats, *, searched: bool) -> None:
        iteration = run.iteration
        self._run, self._session, self._searched, self._z = run, run.session, searched, z
        term, self._named = iteration.split.terms[0], iteration.split.named
        assert isinstance(term, Piecewise)
        self._term, self._kinds = term, iteration.split.priced.astype(np.intp)
        self._kind, (x, centre, self._admm) = self._kinds[self._named], iteration.last
        self._scale = run.penalties.scale
        self._y = (self._admm * (centre - x))[self._named]
        self._stiffness, self._reach = (np.full(2, each) for each in (_SEARCHED if searched else _WHOLE))
        self._sizes = _Sizes(np.zeros(2), 0.0, np.ones(2))
        # The weights, while they are softened for the proof.
        self._soft: Floats | None = None
        self._near: Corner | None = None
        self._residuals = np.full((2, 2), np.inf)
        self._conditioning: Sums = {"error": np.zeros(2), "flat": 1.0, "far": 0.0}
        self.failed, self.gaining = False, False

    def solve(self, most: int) -> Steps[Optimum | None]:
        # The rounds go on learning the variables' units. The common scale is left to the stiffness and the reach.
        since = self._scale / self._run.penalties.scale
        self._admm = self._run.iteration.last.weights * np.where(self._kinds, 1 / since, since)
        for _ in range(most):
            weights = (
                self._stiffness[self._kind] * self._admm[self._named] if self._soft is None else self._soft
            )
            centre, piece = self._z[self._named] + self._y / weights, None
            if len(self._z) <= MOST_VARIABLES:
                piece = self._term.piece(centre, weights, self._near)
            damping = self._admm / self._reach[self._kinds]
            solved = yield from self._pass(piece, weights, damping)
            if not (piece and solved):
                break
            total = solved.total
            if not solved.unmet and not self._apart(total):
                if optimum := (yield from self._proved(piece, Solve(piece.x, centre, weights), total)):
                    return optimum
                break
            self._sizes = _Sizes(
                np.sqrt(total["size"] / np.maximum(total["count"], 1.0)),
                total["worth"] / max(total["count"].sum(), 1.0),
                np.where(total["energy"] > 0, total["worth"] / total["energy"], 1.0),
            )
            if not (yield from self._step(piece, weights, damping, solved)):
                break
        else:
            return None
        self.failed = True
        return None

    def _by_kind(self, values: ArrayLike) -> Floats:
        return np.bincount(self._kind, values, 2).astype(np.float64, copy=False)

    def _pass(
        self, piece: ProxPiece | None, weights: Floats, damping: Floats, right: Floats | None = None
    ) -> Steps[Solved | None]:
        """Test the optimality conditions, and solve for the next step, or for other `right` sides."""
        z = self._z[self._named]
        x = piece.x if piece else z
        sums = {
            "count": self._by_kind(np.ones(len(z))),
            "size": self._by_kind(x**2),
            "energy": self._by_kind(self._admm[self._named] * x**2),
            "apart": self._by_kind(
                1.0 * (np.abs(x - z) > self._allowed_gaps(piece, weights)) if piece else z * 0
            ),
            "worth": float(piece.terms @ np.abs(x)) if piece else 0.0,
            "soft": float(self._soft is not None),
        }
        equations = self._equations(piece, weights, damping) if piece else None
        if equations and right is not None:
            equations = equations._replace(right=right)
        alike = None if self._run.iteration.split.routes else len(self._z)
        if alike and alike > MOST_VARIABLES:
            return None
        return (yield from eliminate(self._session, equations, sums | self._conditioning, 3, alike=alike))

    def _allowed_gaps(self, piece: ProxPiece, weights: Floats) -> Floats:
        """Rounding in each copy, by its own size and by that of what fixes it."""
        size, typical = np.abs(self._z[self._named]), self._sizes.typical[self._kind]
        own = _ROUNDING * (size + np.minimum((piece.pinned + piece.terms) / weights, 1e2 * typical))
        # A solve spreads the rounding of large variables over small ones. That is excused in a variable that is itself
        # 0 to such rounding, and in any other up to a hundredth of the tolerance.
        spread = 10 * _ROUNDING * typical
        allowed: Floats = own + np.where(
            size <= spread, spread, np.minimum(spread, self._run.tolerance / 100 * size)
        )
        return allowed

    def _equations(self, piece: ProxPiece, weights: Floats, damping: Floats) -> Equations:
        """With three right sides: for the Newton step, for the error that forces the size of rounding would cause, and
        for a probe that comes back whole only along flat directions."""
        iteration, named = self._run.iteration, self._named
        # Stiff weights turn rounding in x into forces that could hide a true one. So only so much of that is excused
        # as does work of 1e-12 of the objective's terms.
        most = 1e2 * self._sizes.worth / np.maximum(_extent(piece, weights), 1e-300)
        # A variable whose optimum is 0 only ever shrinks, so it is let off at a thousandth of the others' rounding.
        # At a bound the curvature is the weight's and not the function's, and so excuses next to nothing.
        curvature = np.abs(piece.curvature.diagonal())
        least = np.where(curvature < weights / 3, 1e-3, 1e-24) * self._sizes.typical[self._kind] * curvature
        force, allowed, matrix = np.zeros(len(damping)), np.zeros(len(damping)), np.diag(damping)
        force[named], allowed[named] = (
            piece.slope,
            _ROUNDING * (piece.terms + np.minimum(piece.pinned, most) + least),
        )
        matrix[np.ix_(named, named)] += piece.curvature
        right = np.column_stack([-force, allowed * iteration.pattern, damping * iteration.pattern])
        return Equations(
            iteration.split.keys + self._kinds, iteration.consensus.holders, matrix, right, allowed
        )

    def _apart(self, total: Sums) -> bool:
        """Copies of a kind that are all exactly 0, as the prices of slack limits are, agree wherever z is."""
        return bool((total["apart"] * total["size"] > 0).any())

    def _conditioned(self, solved: Solved) -> Sums:
        """A direction counts as flat if its curvature is under some 30 times the damping."""
        _, error, probe = solved.answers[self._named].T
        flat = np.abs(probe) > 0.03 * np.abs(self._run.iteration.pattern[self._named])
        return {"error": self._by_kind(error**2), "flat": float(flat.sum())}

    def _step(self, piece: ProxPiece, weights: Floats, damping: Floats, solved: Solved) -> Steps[bool]:
        """Move z, and update the multipliers if the step met no kink. False if these steps lead nowhere."""
        whole, typical = solved.answers[:, 0], self._sizes.typical[self._kind]
        step, length, total = whole[self._named], 1.0, solved.total
        slope = piece.slope + piece.curvature @ step
        gaps = np.abs(slope - self._y) / weights
        moved = float(np.max(np.abs(step) / np.where(typical > 0, typical, np.inf), initial=0.0))
        # Where constraints are degenerate, rounding alone changes which are active, so a kink that near is none.
        holds = moved <= 1e-11 or piece.holds(step)
        # The conditioning is that of this piece alone, and a whole step of 100 times the point has run off along an edge.
        self._near, self._conditioning = None, self._conditioned(solved) | {"far": float(moved > 1e2)}
        self._conditioning["flat"] += not holds
        if self._searched:
            left: Sums = {
                "gap": self._by_kind(gaps**2),
                "force": self._by_kind((damping[self._named] * step) ** 2),
                "terms": self._by_kind(piece.terms**2),
                "kinked": float(not holds),
            }
            length, left = yield from self._search(piece, step, solved.decrement, left)
            holds = not left["kinked"]
            if holds and not total["soft"]:
                self._stiffen(np.sqrt([left["gap"] / total["size"], left["force"] / left["terms"]]))
        elif total["far"]:
            return False
        else:
            # Each site goes by its own kinks, which saves a pass. Large gaps show that the sites' active constraints
            # cannot all hold, and then the slopes are of no use as multipliers.
            holds = holds and bool((gaps <= 1e-5 * typical).all())
        self._z, self._soft = self._z + length * whole, None
        if holds:
            # After a step this short the next error is rounding. Soft passes gain little, so none follows another.
            ready = moved <= 1e-6 and not total["soft"] and self._sizes.worth > 0
            self._y, self._soft = slope, self._softened(piece, weights) if ready else None
        return length > 0

    def _softened(self, piece: ProxPiece, weights: Floats) -> Floats:
        """Weights under which the slopes keep their digits: 30 times those at which w·x² is a copy's worth."""
        fitting = self._sizes.natural[self._kind] * self._admm[self._named]
        soft: Floats = np.minimum(
            weights, 30 * np.minimum(fitting, self._sizes.worth / _extent(piece, weights) ** 2)
        )
        return soft

    def _stiffen(self, residuals: Floats) -> None:
        """From the relative gaps and forces that an update leaves, for each kind."""
        residuals = np.nan_to_num(residuals, nan=0.0, posinf=0.0)
        self.gaining = bool(residuals.max() < self._residuals.max() / 2)
        slow = (residuals > 1e-4 * self._residuals) & (residuals > _ROUNDING * np.array([[10], [0.1]]))
        stiffness, reach = np.where(slow, _GROWTH, 1.0) * [self._stiffness, self._reach]
        # Where they cannot both grow, the one with the larger residual does, at the other's cost.
        excess, gaps_lead = np.maximum(stiffness * reach / _SPAN, 1.0), residuals[0] > residuals[1]
        self._stiffness = np.where(gaps_lead, stiffness, stiffness / excess)
        self._reach, self._residuals = np.where(gaps_lead, reach / excess, reach), residuals

    def _search(
        self, piece: ProxPiece, step: Floats, decrement: float, riding: Sums
    ) -> Steps[tuple[float, Sums]]:
        """The length at which the slope along the step is 0, which is piecewise linear and rising.

        A stiff kink is so narrow that a rough search would pass to and fro over it. So the sites add up their slopes on a
        grid, first geometric and then ever finer, until no kink lies in the bracket.
        """
        corners: list[Corner] = []
        for corner in itertools.islice(piece.corners(step), _MOST_CORNERS):
            corners.append(corner)
            # The total starts at −decrement, and no site's part falls. So the minimum has been passed.
            if (corner.slope - piece.slope) @ step > 1.5 * decrement:
                break
        at, slopes = np.array([(corner.length, corner.slope @ step) for corner in corners]).T
        # Powers of 2 and their roots, since these have the same bits on every machine.
        roots = np.cumprod([1.0, *[math.sqrt(math.sqrt(math.sqrt(2.0)))] * 7])
        lengths = np.concatenate(
            [[0.0], np.ldexp(roots, np.arange(-_LENGTHS // 8, 0)[:, None]).ravel(), [1.0]]
        )
        first = None
        for _ in range(_NARROWINGS):
            kinks = np.searchsorted(at[1:][at[1:] < 1], lengths, "right").astype(np.float64)
            own = {
                "slope": np.interp(lengths, at, slopes),
                "kinks": kinks,
                "unknown": 1.0 * (lengths > at[-1]),
            }
            total = yield from self._session.total(own | riding)
            first, slope, past = first or total, total["slope"], (total["slope"] > 0) | (total["unknown"] > 0)
            if not first["kinked"] or not past.any() or past[0]:
                length = lengths[-1]
                break
            high = int(past.argmax())
            low, length = high - 1, lengths[high - 1]
            # A site that stopped short gives its last slope, so the total is no more than the true one.
            if slope[high] > 0:
                length += (lengths[high] - length) * slope[low] / (slope[low] - slope[high])
            if total["kinks"][low] == total["kinks"][high]:
                break
            lengths = lengths[low] + (lengths[high] - lengths[low]) * np.arange(_LENGTHS + 1) / _LENGTHS
        assert first
        self._near = corners[int(np.searchsorted(at, length, "right")) - 1]
        return float(length), first

    def _proved(self, piece: ProxPiece, solve: Solve, total: Sums) -> Steps[Optimum | None]:
        """The optimality conditions hold to rounding. It remains to see how far rounding can have moved the point.

        The last step's pass has bounded that, unless it met a kink or a direction flatter than its damping. If it did, or
        the bound is too high, another pass is made, with a damping of 1e-12 of the problem's own curvature. What is
        flatter still counts as a tie.

        Along a tie any distance is harmless, but the curved directions must keep their bound. With curvature H and damping
        D, a pass e ← (H + D)⁻¹·H·e keeps the part h/(h + d) of the error in each direction: all if curved, none if flat.
        """
        sizes, tied = total["size"], False

        def relative(squares: Floats) -> float:
            return float(np.sqrt(squares[sizes > 0] / sizes[sizes > 0]).max(initial=1e-16))

        if total["flat"] or relative(total["error"]) > self._run.tolerance / 10:
            damping = self._admm / self._reach[self._kinds]
            if self._sizes.worth:
                damping = np.minimum(damping, 1e-12 * self._sizes.natural[self._kinds] * self._admm)
            damping[self._named] = np.maximum(
                damping[self._named], _ROUNDING * np.abs(piece.curvature.diagonal())
            )
            right = None
            for _ in range(1 + _MOST_FILTERS):
                if not (solved := (yield from self._pass(piece, solve.weights, damping, right))):
                    return None
                # The forces that are left give their own step, and true rounding is some 30 times under what is allowed.
                own = self._conditioned(solved)
                own["error"] = own["error"] / 30**2 + self._by_kind(solved.answers[self._named, 0] ** 2)
                total = yield from self._session.total(own)
                tied = tied or bool(total["flat"])
                if not tied or relative(total["error"]) <= self._run.tolerance / 10:
                    break
                right = np.zeros_like(solved.answers)
                right[self._named] = piece.curvature @ solved.answers[self._named]
        error = max(relative(total["error"]), _ROUNDING if tied else 0.0)
        if not error <= self._run.tolerance:
            return None
        iteration = copy.copy(self._run.iteration)
        x, centre, weights = self._z.copy(), self._z.copy(), self._admm.copy()
        x[self._named], centre[self._named], weights[self._named] = solve
        forces = np.zeros(len(x))
        forces[self._named] = -piece.slope
        iteration.last = Solve(x, centre, weights)
        iteration.state = np.array([self._z[iteration.copy], (yield from iteration.consensus.spread(forces))])
        return Optimum(iteration, error, "conditions", tied=tied)
