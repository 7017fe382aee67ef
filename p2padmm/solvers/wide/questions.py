"""What the sites of a wide fit are asked of their rows. Every answer is a sum, so all of them can be masked.

A *plan* is a generator that asks questions, and is sent their totals over all sites. Its choices rest on the last
bits of BLAS. So it runs at the root alone, and in each *turn* all agents answer what it asked.
"""

from collections import deque
from collections.abc import Generator, Sequence
from functools import reduce
from itertools import count, islice
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Count, Finite, Floats, Integers
from p2padmm.base.compact import SparseVector, columns_in
from p2padmm.base.errors import PeerFault
from p2padmm.design.encoding import Block
from p2padmm.models.local import LEAST_SLACK
from p2padmm.models.model import Model
from p2padmm.models.row_loss import BlockLoss, column_squares, cross_products
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Bounded, Sums, added

# The fold that stands for all rows.
WHOLE = -1
# The parts of a step that one line search tries.
PARTS = 0.5 ** np.arange(12)
# Columns are standardised, so a masked sum is bounded by a typical one and this margin, which costs no digit.
_MARGIN = 1e6
# What moves less than this part of the fastest coefficient may be the steps' own error.
_NOISE = 1e-3


class FoldRows:
    """A site's rows in one fold's fit, at the point last visited.

    `rows` and `held` divide the part of the site's rows that is in view.
    """

    def __init__(self, model: Model, fold: int, folds: int) -> None:
        self.model, self.size, self._fold, self._folds = model, model.coordinates.size, fold, folds
        self.point, self._damping = np.zeros(self.size), LEAST_SLACK
        self._all = model.row_loss()
        self._columns: Integers | None = None
        self._part: Block | None = None
        self._curvatures: Floats | None = None
        self._chosen: Any = None

    def view(self, part: Block) -> "FoldRows":
        if part is not self._part:
            family, held = self._all.family, part.folds(self._folds) == self._fold
            self.rows = BlockLoss(family, part, None if self._fold == WHOLE else ~held)
            self.held = BlockLoss(family, part, held)
            self._part, self._curvatures, self._chosen = part, None, None
        return self

    def visit(self, point: Floats, damping: float) -> Floats:
        """Gives the linear predictors."""
        self.point, self._damping, eta = point, damping, self.rows.predictors(point)
        self._curvatures = self.rows.curvatures(eta, damping)
        return eta

    def choose(self, columns: Integers | None) -> None:
        self._columns, self._chosen = columns, None

    @property
    def curvatures(self) -> Floats:
        if self._curvatures is None:
            self._curvatures = self.rows.curvatures(self.rows.predictors(self.point), self._damping)
        return self._curvatures

    @property
    def chosen(self) -> Any:
        """The columns of the working set."""
        if self._chosen is None:
            self._chosen = self.rows.columns(self._columns)
        return self._chosen

    def bounded(self, values: Floats, size: float = 1.0) -> Bounded:
        bound = _MARGIN * self._all.typical * size
        return Bounded(values, lambda _: bound)


class _Question(Struct, tag=True, array_like=True):
    fold: int
    # Whether it is put to each part of the rows, or else once to the model.
    BY_PARTS: ClassVar[bool] = True


class Visit(_Question):
    """The loss and its gradient at a point. Later questions are about the curvature there."""

    point: SparseVector
    damping: Finite

    def answer(self, at: FoldRows) -> Sums:
        eta = at.visit(self.point.whole(at.size), self.damping)
        sums = {"loss": at.rows.loss(eta), "gradient": at.bounded(at.rows.slope(eta), at.model.unit or 1.0)}
        return sums if self.fold == WHOLE else sums | {"held loss": at.held.loss(eta)}


class HessianBlock(_Question):
    """The lower triangle of the Hessian on these columns, without its first rows, which are `known`."""

    columns: bytes | None
    known: Count

    def answer(self, at: FoldRows) -> Sums:
        chosen = at.rows.columns(columns_in(self.columns, at.size))
        if self.known > chosen.shape[1]:
            raise PeerFault("a block of the wrong shape")
        rows = cross_products(chosen, at.curvatures, self.known)
        return {"rows": at.bounded(rows[np.tri(len(rows), rows.shape[1], self.known, dtype=bool)])}


class Diagonal(_Question):
    """The Hessian's diagonal on these columns, and their products with a constant. It fixes the set for `Product`."""

    columns: bytes | None

    def answer(self, at: FoldRows) -> Sums:
        at.choose(columns_in(self.columns, at.size))
        return {
            "diagonal": at.bounded(column_squares(at.chosen, at.curvatures)),
            "constant": at.bounded(at.chosen.T @ at.curvatures),
        }


class Product(_Question):
    """The Hessian on the working set, times a vector."""

    vector: Floats

    def answer(self, at: FoldRows) -> Sums:
        if len(self.vector) != at.chosen.shape[1]:
            raise PeerFault("a vector of the wrong shape")
        product = at.chosen.T @ (at.curvatures * (at.chosen @ self.vector))
        return {
            "product": at.bounded(product, len(self.vector) * float(np.abs(self.vector).max(initial=0.0)))
        }


class LineValues(_Question):
    """The loss at each of the `PARTS` of a step."""

    point: SparseVector
    step: SparseVector

    def answer(self, at: FoldRows) -> Sums:
        eta, change = (
            at.rows.predictors(self.point.whole(at.size)),
            at.rows.design @ self.step.whole(at.size),
        )
        # Apart, so that one overflow leaves the others whole.
        return {str(k): at.rows.loss(eta + part * change) for k, part in enumerate(PARTS)}


def denoised(direction: Floats) -> Floats:
    return np.where(np.abs(direction) < _NOISE * np.abs(direction).max(), 0.0, direction)


class Escape(_Question):
    """What the rows gain for ever along a direction and what they lose, and how much curvature it has left."""

    direction: SparseVector

    def answer(self, at: FoldRows) -> Sums:
        direction = self.direction.whole(at.size)
        squares = np.square(at.rows.design @ direction)
        return {
            "as it is": at.rows.escape(direction),
            "denoised": at.rows.escape(denoised(direction)),
            "curvature": at.curvatures @ squares,
            "length": at.rows.weights @ squares,
        }


class Presence(_Question):
    """In how many rows each of these columns is not 0."""

    columns: bytes | None

    def answer(self, at: FoldRows) -> Sums:
        present = at.rows.columns(columns_in(self.columns, at.size)) != 0
        return {"rows": at.bounded(np.asarray(present.sum(axis=0), np.float64), 1e9)}


class Weights(_Question):
    """The weight of the rows that are fitted, and of those that are held out."""

    def answer(self, at: FoldRows) -> Sums:
        return {"fitted": at.rows.weights.sum(), "held": at.held.weights.sum()}


class SummaryFigures(_Question):
    """What the model's summary needs."""

    BY_PARTS: ClassVar[bool] = False

    def answer(self, at: FoldRows) -> Sums:
        return at.model.figures(at.point) | {"start value": at.model.smooth.value(np.zeros(at.size))}


Question: TypeAlias = (
    Visit | HessianBlock | Diagonal | Product | LineValues | Escape | Presence | Weights | SummaryFigures
)


T = TypeVar("T")

Plan: TypeAlias = Generator[list[Question], list[Sums], T]


class _Turn(Struct, Generic[T], array_like=True):
    questions: list[Question]
    outcome: T | None


def ask(question: Question) -> Plan[Sums]:
    return (yield [question])[0]


def together(plans: Sequence[Plan[None]], at_once: int) -> Plan[None]:
    """The plans side by side, so that `at_once` of them share each sum."""
    waiting = deque((plan, questions) for plan in plans if (questions := next(plan, None)))
    while waiting:
        turn = [waiting.popleft() for _ in range(min(at_once, len(waiting)))]
        totals = iter((yield [question for _, questions in turn for question in questions]))
        for plan, questions in turn:
            try:
                waiting.append((plan, plan.send([next(totals) for _ in questions])))
            except StopIteration:
                continue


class Turns(Generic[T]):
    """A plan's turns at one agent. `questions` are those that wait for an answer, and there are none once it has ended."""

    def __init__(self, session: Session, model: Model, plan: Plan[T], kind: type[T], folds: int = 1) -> None:
        self._session, self._model, self._plan, self._folds = session, model, plan, folds
        self._kind: Any = _Turn[kind]  # type: ignore[valid-type]
        self._rows = model.row_loss()
        self._kept: dict[tuple[int, int], FoldRows] = {}
        self._turn: _Turn[T] = _Turn([], None)

    @property
    def questions(self) -> list[Question]:
        return self._turn.questions

    @property
    def outcome(self) -> T:
        """What the plan returned."""
        if self._turn.outcome is None:
            raise PeerFault("a plan that ended with no outcome")
        return self._turn.outcome

    def begin(self) -> Steps[None]:
        self._turn = yield from self._session.broadcast(lambda: self._resume(None), self._kind)

    def answer(self) -> Steps[None]:
        """One sum answers all the questions, and brings the next."""
        parts = islice(self._rows.blocks, None if all(each.BY_PARTS for each in self.questions) else 1)
        own = reduce(added, map(self._answers, count(), parts))
        self._turn = yield from self._session.decide(own, self._resume, self._kind)

    def _answers(self, place: int, part: Block) -> Sums:
        """Each sum is named by its question's number, a space and its own name."""
        sums: Sums = {}
        for number, question in enumerate(self.questions):
            if not WHOLE <= question.fold < self._folds:
                raise PeerFault("a fold that does not exist")
            # `FoldRows` keeps vectors as long as its part, so parts share one unless memory is sure to suffice.
            key = question.fold, 0 if self._rows.costly or self._folds > 1 else place
            if key not in self._kept:
                self._kept[key] = FoldRows(self._model, question.fold, self._folds)
            for name, value in question.answer(self._kept[key].view(part)).items():
                sums[f"{number} {name}"] = value
        return sums

    def _resume(self, total: Sums | None) -> _Turn[T]:
        apart: dict[str, Sums] = {}
        for key, value in (total or {}).items():
            number, name = key.split(" ", 1)
            apart.setdefault(number, {})[name] = value
        try:
            return _Turn(next(self._plan) if total is None else self._plan.send([*apart.values()]), None)
        except StopIteration as end:
            return _Turn([], end.value)
