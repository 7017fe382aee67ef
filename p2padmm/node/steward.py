"""What a site's steward sees and decides. `review`, `audit` and the console all come here."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

from p2padmm.base.errors import BadInput
from p2padmm.node.audit import AuditLog
from p2padmm.node.messages import Answer, Review
from p2padmm.policy.approval import MAX_NOTE, Approvals, Waiting, no_such_id
from p2padmm.results.result import Result


class Docket(Protocol):
    """Things of one kind that wait for a steward: requests, or changes of members."""

    def waiting(self) -> list[Waiting]: ...

    def decide(
        self, id: str, *, approve: bool, note: str, record: Callable[[Waiting], None]
    ) -> Waiting | None:
        """None if it has nothing with this id. `record` is called before the decision takes effect."""


class Steward:
    """All of it is in files, so it works with the node or without. `say` takes a line for the site's own output."""

    def __init__(self, log: AuditLog, members: Docket, say: Callable[[str], None] = lambda _: None) -> None:
        self.log, self._say = log, say
        self.approvals = Approvals(log.path.parent, log.site, self._filed)
        self._dockets: list[Docket] = [members, self.approvals]

    def waiting(self) -> list[Waiting]:
        return [each for docket in self._dockets for each in docket.waiting()]

    def decide(self, id: str, *, approve: bool, note: str = "") -> Waiting:
        """Nothing is decided unless the audit log has it. Raises `Stop`."""
        if len(note) > MAX_NOTE:
            raise BadInput(
                f"The note has {len(note):,} characters, and the limit is {MAX_NOTE:,}. Shorten it."
            )
        id, note = id.strip().lower(), note.encode(errors="replace").decode()
        record = partial(self._record, "approved" if approve else "declined", note=note or None)
        for docket in self._dockets:
            if decided := docket.decide(id, approve=approve, note=note, record=record):
                return decided
        raise no_such_id(id, self.waiting())

    def review(self, review: Review) -> Answer:
        decided = (
            None if review.id is None else self.decide(review.id, approve=review.approve, note=review.note)
        )
        done = Result(status="ok", message="")
        return Answer(done, decided=decided, waiting=self.waiting(), log=str(self.log.path.absolute()))

    def _filed(self, waiting: Waiting) -> None:
        self._record("pending", waiting)
        self._say(f"{waiting.asker}'s request {waiting.id} waits for approval: see `p2padmm review`")

    def _record(self, outcome: str, waiting: Waiting, **more: Any) -> None:
        self.log.write(
            outcome, asker=waiting.asker, id=waiting.id, request=waiting.request, reason=waiting.why, **more
        )
