"""Fitting a model with a random intercept: the two criteria, and Newton's method on either.

The last unknown is the intercepts' standard deviation, or under squared loss its ratio to the residuals'. Both criteria
are even in it, so a variance of 0 is an ordinary minimum, and needs no bound. A site keeps a few numbers for each of
its groups, and passes over its rows.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct, field
from scipy.sparse import csr_array

from p2padmm.base.arrays import Finite, Floats, Integers, nothing
from p2padmm.base.errors import JointStop, PeerFault, Stop
from p2padmm.base.linalg import inverse, norm, symmetric
from p2padmm.base.text import counted
from p2padmm.design.design import Design
from p2padmm.design.encoding import Block
from p2padmm.fit import fit
from p2padmm.formula.model import expand
from p2padmm.models.glm import Regression
from p2padmm.models.model import Solution
from p2padmm.models.row_loss import BlockLoss
from p2padmm.models.summary import Summary
from p2padmm.models.table_model import event_taken
from p2padmm.results.estimates import Estimates
from p2padmm.results.model import GoodnessOfFit
from p2padmm.results.result import Result
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums, gram
from p2padmm.settings import SolverOptions
from p2padmm.solvers.check import Extended
from p2padmm.solvers.endings import out_of_rounds_message
from p2padmm.solvers.loop import Loop, Method
from p2padmm.table import DesignRows, ModelColumns, Table, set_aside

# From fewer groups than this, their variance is hardly known.
_FEW_GROUPS = 5


def mixed_model(
    session: Session, table: Table, wanted: ModelColumns, solver: SolverOptions
) -> Steps[tuple[Result, str, float, int]]:
    """The fit, and the name of its groups, their standard deviation and their count."""
    rows = yield from table.design(session, wanted)
    assert isinstance(rows, DesignRows)
    design, fixed = rows.design, Regression(rows.design, wanted.model, rows)
    name = ":".join(variable.name for variable in expand(wanted.specification()).roles["cluster"])
    blocks = _Again(rows) if fixed.family.quadratic else fixed.row_loss().blocks
    sizes = np.zeros(rows.clusters, np.int64)
    for block in blocks:
        sizes += np.bincount(_groups(block), minlength=len(sizes))
    groups = round((yield from session.total({"groups": np.count_nonzero(sizes)}))["groups"])
    if groups < 2 or (groups == design.rows and fixed.family.quadratic):
        why = (
            "all rows are in one group"
            if groups < 2
            else "every group has one row, whose residual it would be"
        )
        raise JointStop("bad_input", f"(1 | {name}) has no variance to estimate, since {why}. Leave it out.")
    if (yield from table.share_a_cluster(session, groups)):
        raise JointStop(
            "bad_input",
            f"(1 | {name}) has groups that span sites, and each must lie within one. If equal values at two sites are "
            f"different groups, write (1 | site:{name}). To share out one table, use --split-by with a column that "
            "keeps each group whole.",
        )

    criterion: _Criterion
    if fixed.family.quadratic:
        criterion = _Reml(design, blocks, len(sizes))
    else:
        # The fit with no random intercept is the start, and says whether an optimum exists at all.
        start = yield from fit(session, fixed, solver, aside=True)
        if start.status != "converged":
            raise JointStop(start.status, start.message)
        criterion = _Laplace(fixed, len(sizes), start.point)
    loop = Loop(session, min(solver.max_rounds, _MOST_STEPS))
    search = _Search(loop, criterion, solver.tolerance)
    solution = yield from loop.solve(search)

    result = solution.as_result(design.coordinates.names)
    result.part(Estimates).model = fixed.stored()
    result.part(GoodnessOfFit).events = fixed.counted_events
    result.part(GoodnessOfFit).event = event_taken(wanted.model)
    result.warnings += design.warnings
    if solution.status == "converged" and not search.here.sd:
        result.warnings.append(
            f"The variance of (1 | {name}) is estimated as 0: the groups differ no more than chance would make them. "
            "The coefficients are those of the fit without it."
        )
    elif groups < _FEW_GROUPS:
        result.warnings.append(
            f"The variance of (1 | {name}) rests on only {counted(groups, 'group')}, so it is rough."
        )
    return result, name, search.here.sd, groups


class _Again:
    """Least squares holds no blocks, so they are encoded for each pass."""

    def __init__(self, rows: DesignRows) -> None:
        self._read = rows.read

    def __iter__(self) -> Iterator[Block]:
        return self._read()


def _groups(block: Block) -> Integers:
    groups: Integers = block.roles.get("cluster", np.zeros(0, np.int64))
    return groups


def _add_by_group(sums: Floats, groups: Integers, weights: Floats, rows: Floats) -> None:
    present, which = np.unique(groups, return_inverse=True)
    sums[present] += csr_array((weights, (which, np.arange(len(which)))), (len(present), len(which))) @ rows


class _Expansion(NamedTuple):
    """The pooled criterion at a point, which is minus a log-likelihood, and the estimates there.

    The `coefficients`, their derivatives `moves` by the unknowns, and their `covariance` are in inner coordinates.
    `residual` is the residuals' variance, if the loss has one.
    """

    value: float
    gradient: Floats
    hessian: Floats
    coefficients: Floats
    moves: Floats
    covariance: Floats
    residual: float | None = None


class _Criterion(ABC):
    """`unit` is a typical size of the last unknown."""

    design: Design
    start: Floats
    unit = 1.0

    @abstractmethod
    def own_sums(self, x: Floats) -> Sums: ...

    @abstractmethod
    def pooled(self, x: Floats, total: Sums) -> _Expansion: ...


class _Reml(_Criterion):
    """The one unknown is θ = √λ, where λ is the intercepts' variance over the residuals'. The rest is profiled out.

    Let Z be the design with the target as a last column. A group of weight W whose rows have the mean m adds
    W/(1 + Wλ)·m·mᵀ to the scatter of Z within groups. The sum M is Zᵀ·V⁻¹·Z, and so gives the coefficients and the sum
    of squares r. With A the design's part of M, the criterion is half of
    Σ log(1 + Wλ) − Σ log w + log det A + (n − p)·(1 + log(2π·r/(n − p))).
    """

    def __init__(self, design: Design, blocks: Iterable[Block], groups: int) -> None:
        self.design, size = design, design.coordinates.size
        self.unit = math.sqrt(design.rows / design.weight)
        self.start, self._log_weights = np.array([self.unit]), 0.0

        def columns(block: Block) -> Floats:
            """The target less its plain least-squares fit, so that r keeps its digits."""
            return np.column_stack([block.design, block.target - block.offset - block.design @ design.guess])

        sums, self._within = np.zeros((groups, size + 2)), np.zeros((size + 1, size + 1))
        for block in blocks:
            _add_by_group(
                sums,
                _groups(block),
                block.weights,
                np.pad(columns(block), ((0, 0), (0, 1)), constant_values=1),
            )
            self._log_weights += float(np.log(block.weights).sum())
        self._weights = sums[:, -1]
        self._means = sums[:, :-1] / np.where(self._weights > 0, self._weights, 1.0)[:, None]
        for block in blocks:
            gaps = (columns(block) - self._means[_groups(block)]) * np.sqrt(block.weights)[:, None]
            self._within += gaps.T @ gaps

    def own_sums(self, x: Floats) -> Sums:
        """M and the first term, each with two derivatives in λ. That of k = W/(1 + Wλ) is −k²."""
        ratio = x[0] * x[0]
        k = self._weights / (1 + self._weights * ratio)
        first, second, third = (self._means.T * k**power @ self._means for power in (1, 2, 3))
        logs = np.log1p(self._weights * ratio).sum() - self._log_weights
        return {
            "scatter": gram(self._within + first),
            "falling": gram(second),
            "bending": gram(2 * third),
            "logs": np.array([logs, k.sum(), -k @ k]),
        }

    def pooled(self, x: Floats, total: Sums) -> _Expansion:
        coordinates, theta = self.design.coordinates, x[0]
        size, freedom = coordinates.size, self.design.rows - coordinates.size
        m, m1, m2 = (symmetric(total[name], size + 1) for name in ("scatter", "falling", "bending"))
        m1, a_inverse = -m1, inverse(m[:size, :size])
        v = np.append(-a_inverse @ m[:size, size], 1.0)
        pull, turn = (m1 @ v)[:size], a_inverse @ m1[:size, :size]
        r, r1, r2 = v @ m @ v, v @ m1 @ v, v @ m2 @ v - 2 * pull @ a_inverse @ pull
        if not (
            freedom > 0
            and r > 1e-26 * self.design.weight * self.design.unit**2
            and theta < _LARGEST * self.unit
        ):
            raise Stop(
                "no_optimum",
                "No finite optimum exists: within the groups of (1 | group), the fit leaves no residual variation. "
                "Check that the target varies within groups.",
            )
        logs, logs1, logs2 = total["logs"]
        # R's criterion has the determinant in the user's units.
        determinant = np.linalg.slogdet(m[:size, :size])[1] + 2 * np.log(coordinates.scale).sum()
        value = logs + determinant + freedom * (1 + math.log(2 * math.pi * r / freedom))
        slope = logs1 + np.trace(turn) + freedom * r1 / r
        bend = (
            logs2 + np.trace(a_inverse @ m2[:size, :size] - turn @ turn) + freedom * (r2 / r - (r1 / r) ** 2)
        )
        hessian, residual = np.array([[slope + 2 * theta * theta * bend]]), float(r / freedom)
        coefficients, moves = self.design.guess - v[:size], 2 * theta * (a_inverse @ pull)[:, None]
        return _Expansion(
            value / 2, np.array([theta * slope]), hessian, coefficients, moves, residual * a_inverse, residual
        )


class _Laplace(_Criterion):
    """The unknowns are x = (β, σ), and a row's predictor is η = z·β + σ·b, where its group's b is standard normal.

    With ℓ the row's loss, a group adds h + ½·log D, where h = Σ w·ℓ + b²/2 at the b that makes that least, and
    D = 1 + σ²·Σ w·ℓ″. The errors need the exact Hessian, since b moves with x.
    """

    # A group's b is settled once σ·b moves by less than the first, and no step moves that by more than the second.
    _SETTLED, _LONGEST = 1e-12, 2.0

    def __init__(self, fixed: Regression, groups: int, start: Floats) -> None:
        self.design, self.start, self._family = fixed.design, np.append(start, 1.0), fixed.family
        self._blocks, self._modes = fixed.row_loss().blocks, np.zeros(groups)
        self._constant = sum(BlockLoss(self._family, block).constant() for block in self._blocks)

    def _settle_modes(self, x: Floats) -> Floats:
        """By Newton's method in all groups at once. Each keeps a bracket, and halves it where a step would leave it."""
        sigma, b, family = x[-1], self._modes, self._family
        rows = set_aside(
            (e.design @ x[:-1] + e.offset, e.target, e.weights, _groups(e)) for e in self._blocks
        )
        low, high = np.full(len(b), -np.inf), np.full(len(b), np.inf)
        for _ in range(_MOST_STEPS):
            slope, curvature = b.copy(), np.ones(len(b))
            for fixed, y, w, groups in rows:
                eta = fixed + sigma * b[groups]
                slope += sigma * np.bincount(groups, w * family.slope(eta, y), len(b))
                curvature += sigma * sigma * np.bincount(groups, w * family.curvature(eta, y), len(b))
            low, high = np.where(slope < 0, b, low), np.where(slope < 0, high, b)
            step, reach = -np.nan_to_num(slope / curvature, nan=np.inf), self._LONGEST / max(sigma, 1e-300)
            moved = b + step.clip(-reach, reach)
            outside = (moved < low) | (moved > high) | ((np.abs(step) >= reach) & np.isfinite(low + high))
            b, before = np.where(outside, (low + high) / 2, moved), b
            if np.abs(b - before).max(initial=0.0) * max(sigma, 1.0) < self._SETTLED:
                break
        self._modes = np.nan_to_num(b)
        return self._modes

    def _rows(self, x: Floats, b: Floats) -> Iterator[tuple[Integers, Floats, Any]]:
        """Each block's groups, a = ∂η/∂x at a fixed b, and w times ℓ and its first four derivatives."""
        family = self._family
        for block in self._blocks:
            a = np.column_stack([block.design, b[_groups(block)]])
            eta, y = a @ x + block.offset, block.target
            figures = [
                family.value(eta, y),
                family.slope(eta, y),
                family.curvature(eta, y),
                *family.higher(eta),
            ]
            yield _groups(block), a, block.weights * np.array(figures)

    def own_sums(self, x: Floats) -> Sums:
        """For a group, S_k, V_k and T_k are the sums of w·ℓ⁽ᵏ⁾ times 1, a and A = a + σ·b′, which is all of ∂η/∂x.

        The mode solves σ·S₁ + b = 0. Differentiating that once gives b′, and twice the second derivative of η.
        """
        sigma, size, b = x[-1], len(x), self._settle_modes(x)
        s, (v2, v3), e = np.zeros((4, len(b))), np.zeros((2, len(b), size)), np.eye(size)[-1]
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        for groups, a, d in self._rows(x, b):
            s += [np.bincount(groups, each, len(b)) for each in d[:4]]
            _add_by_group(v2, groups, d[2], a)
            _add_by_group(v3, groups, d[3], a)
            gradient += d[1] @ a
            hessian += a.T * d[2] @ a
        s1, s2, s3 = s[1:, :, None]
        big_d = 1 + sigma**2 * s2
        through_eta = sigma**2 * s3 / (2 * big_d**2)
        # The two arrays of a row for each group are worked on in place: V₂ becomes b′, and V₃ becomes T₃.
        with_sigma = -sigma * through_eta[:, 0] @ v2
        moves, t3 = v2, v3
        moves *= -sigma / big_d
        moves[:, -1:] -= s1 / big_d
        t3 += sigma * s3 * moves
        with_sigma += (through_eta * (2 - big_d))[:, 0] @ moves + sigma / big_d[:, 0] @ t3
        # T₃ in turn becomes the gradient of ½·log D.
        half = t3
        half *= sigma**2 / (2 * big_d)
        half[:, -1:] += sigma * s2 / big_d
        hessian += np.outer(e, with_sigma) + np.outer(with_sigma, e) + (s2 / big_d).sum() * np.outer(e, e)
        hessian -= (big_d * moves).T @ moves + 2 * (half.T @ half)
        for groups, a, d in self._rows(x, b):
            a += sigma * moves[groups]
            hessian += a.T * (sigma**2 * (d[4] / (2 * big_d[groups, 0]) - d[3] * through_eta[groups, 0])) @ a
        value = s[0].sum() + b @ b / 2 + np.log(big_d).sum() / 2 - self._constant
        return {"value": value, "gradient": gradient + half.sum(axis=0), "hessian": gram(hessian)}

    def pooled(self, x: Floats, total: Sums) -> _Expansion:
        hessian = symmetric(total["hessian"], len(x))
        if x[-1] > _LARGEST_ON_LOG_SCALE:
            raise Stop(
                "no_optimum",
                "No finite optimum exists: the groups of (1 | group) differ without bound, as when the target hardly "
                "varies within any of them.",
            )
        return _Expansion(
            total["value"],
            total["gradient"],
            hessian,
            x[:-1],
            np.eye(len(x))[:-1],
            inverse(hessian)[:-1, :-1],
        )


# Newton's method.

_MOST_STEPS, _MOST_HALVINGS = 200, 30
# In units: a last unknown under the first is 0, and above the others it is running off.
_ZERO, _LARGEST, _LARGEST_ON_LOG_SCALE = 1e-7, 1e7, 500.0
# The last unknown changes at most fourfold in a step, so that it does not jump a minimum, unless it is under this.
_NEAR_ZERO = 0.01
# A criterion that bends by less than this, for each unit squared, is flat.
_FLAT = 1e-9
# Under this error, values differ by rounding alone. So many steps there mean that the tolerance is out of reach.
_INDISTINCT, _MOST_IDLE = 1e-5, 5


class _Here(Struct):
    """What all agents learn of a point.

    Once the `error` is within the tolerance it has a `summary`, and as its `answer` the coefficients after the step.
    """

    value: Extended
    error: Extended
    step: Floats
    coefficients: Floats
    sd: Finite
    summary: Summary | None = None
    answer: Floats = field(default_factory=nothing)


class _Search(Method):
    """A round is a Newton step, halved until the criterion is no worse. The first round's is the start."""

    here: _Here

    def __init__(self, loop: Loop, criterion: _Criterion, tolerance: float) -> None:
        super().__init__(loop, criterion.design.coordinates.names)
        self._criterion, self._tolerance, self._x, self._idle = criterion, tolerance, criterion.start, 0

    def coefficients(self) -> Floats:
        return self.here.coefficients

    def round(self) -> Steps[None]:
        if self.loop.done == 1:
            self.here = yield from self._at(self._x)
        else:
            yield from self._step()
        self._idle += self.here.error < _INDISTINCT
        if self.here.summary or self._idle >= _MOST_IDLE:
            self.check_at = self.loop.done

    def _step(self) -> Steps[None]:
        for halvings in range(_MOST_HALVINGS):
            x = self._x + self.here.step / 2**halvings
            x[-1] = abs(x[-1]) if abs(x[-1]) > _ZERO * self._criterion.unit else 0.0
            there = yield from self._at(x)
            if there.value <= self.here.value + 1e-13 * abs(self.here.value) or there.error < _INDISTINCT:
                self._x, self.here = x, there
                return
        self._idle = _MOST_IDLE

    def check(self) -> Steps[Solution]:
        yield from ()
        here, error = self.here, self.here.error if math.isfinite(self.here.error) else None
        if here.summary:
            message = (
                f"Every agent holds the pooled optimum, to a relative error of {here.error:.1e} (checked)."
            )
            return Solution(
                status="converged",
                message=message,
                coefficients=here.answer,
                error=error,
                checked=True,
                summary=here.summary,
            )
        remedy = "Newton steps do not lower it: raise --tolerance, or check the columns for extreme values."
        if self.loop.spent and self.loop.limit < _MOST_STEPS:
            remedy = "Raise --max-rounds."
        message = out_of_rounds_message(self.loop.done, here.error, remedy)
        return Solution(status="round_limit", message=message, coefficients=here.coefficients, error=error)

    def _at(self, x: Floats) -> Steps[_Here]:
        own = self._criterion.own_sums(x)
        here = yield from self.loop.session.decide(own, lambda total: self._assess(x, total), _Here)
        if (len(here.step), len(here.coefficients)) != (len(x), len(self.names)):
            raise PeerFault("a step of the wrong shape")
        return here

    def _assess(self, x: Floats, total: Sums) -> _Here:
        coordinates, unit = self._criterion.design.coordinates, self._criterion.unit
        if not all(np.isfinite(each).all() for each in total.values()):
            return _Here(math.inf, math.inf, 0 * x, np.zeros(coordinates.size), 0.0)
        found = self._criterion.pooled(x, total)
        if (
            max(abs(found.gradient[-1]) * unit, abs(found.hessian[-1, -1]) * unit**2) < _FLAT
            and x[-1] == unit
        ):
            raise Stop(
                "singular",
                "The model's other terms tell the groups of (1 | group) apart already. Leave one of them out.",
            )
        # Where the criterion bends downwards, the step takes that curvature as positive, and so still goes downhill.
        sizes, axes = np.linalg.eigh(found.hessian)
        step = -axes @ (
            found.gradient @ axes / np.maximum(np.abs(sizes), 1e-14 * np.abs(sizes).max() + 1e-300)
        )
        error = norm(step) / max(norm(x), _NEAR_ZERO * unit) if sizes[0] > 0 else math.inf
        room = max(3 * x[-1], unit) if step[-1] > 0 else 0.75 * x[-1]
        if abs(step[-1]) > room and (step[-1] > 0 or x[-1] > _NEAR_ZERO * unit):
            step *= room / abs(step[-1])
        sd = float(x[-1] * math.sqrt(found.residual or 1.0))
        here = _Here(float(found.value), error, step, coordinates.to_user(found.coefficients), sd)
        if error <= self._tolerance:
            here.answer = coordinates.to_user(found.coefficients + found.moves @ step)
            unknowns = coordinates.size + 1 + (found.residual is not None)
            here.summary = Summary(
                dispersion=found.residual or 1.0, log_likelihood=-here.value, aic=2 * (here.value + unknowns)
            )
            here.summary.set_covariance(coordinates.user_covariance(found.covariance))
        return here
