"""A plan is a generator that asks questions, and is sent their totals over all sites.

Its choices rest on the last bits of BLAS. So it runs in the session's `choose`, and all agents answer alike.
"""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from functools import partial, reduce
from itertools import count, islice
from typing import Any, Generic, TypeAlias, TypeVar

from msgspec import Struct

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import PeerFault
from p2padmm.models.model import Model
from p2padmm.models.row_loss import Rows
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums, added
from p2padmm.solvers.wide.questions import WHOLE, Question, Standpoint, Visit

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


def steer(
    session: Session,
    model: Model,
    plan: Plan[T],
    kind: type[T],
    *,
    folds: int = 1,
    on_visit: Callable[[Floats], None] = lambda _: None,
) -> Steps[T]:
    """What the plan returns, at every agent."""
    standpoints: dict[tuple[int, int], Standpoint] = {}
    rows = model.row_parts()
    turns: Any = _Turn[kind]  # type: ignore[valid-type]

    def answer(question: Question, place: int, part: Rows) -> Sums:
        if not WHOLE <= question.fold < folds:
            raise PeerFault("a fold that does not exist")
        # A standpoint keeps vectors as long as its part, so parts share one unless memory is sure to suffice.
        if (key := (question.fold, 0 if rows.costly or folds > 1 else place)) not in standpoints:
            standpoints[key] = Standpoint(model, question.fold, folds)
        return question.answer(standpoints[key].view(part))

    def answers(questions: list[Question], place: int, part: Rows) -> Sums:
        numbered = enumerate(answer(question, place, part) for question in questions)
        return {f"{number} {name}": value for number, sums in numbered for name, value in sums.items()}

    def resume(total: Sums | None) -> _Turn[T]:
        apart: dict[str, Sums] = {}
        for key, value in (total or {}).items():
            number, name = key.split(" ", 1)
            apart.setdefault(number, {})[name] = value
        try:
            return _Turn(next(plan) if total is None else plan.send([*apart.values()]), None)
        except StopIteration as end:
            return _Turn([], end.value)

    turn: _Turn[T] = yield from session.announce(lambda: resume(None), turns)
    while turn.questions:
        parts = islice(rows.parts(), None if all(each.BY_PARTS for each in turn.questions) else 1)
        own = reduce(added, map(partial(answers, turn.questions), count(), parts))
        for question in turn.questions:
            if isinstance(question, Visit):
                on_visit(standpoints[question.fold, 0].point)
        turn = yield from session.decide(own, resume, turns)
    if turn.outcome is None:
        raise PeerFault("a turn with no question and no outcome")
    return turn.outcome
