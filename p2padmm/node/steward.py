"""What a site's steward sees and decides. `review`, `audit` and the console all come here."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol

from p2padmm.base.errors import BadInput
from p2padmm.base.text import command_line
from p2padmm.node.audit import AuditLog
from p2padmm.node.messages import Answer, Review
from p2padmm.policy.approval import MAX_NOTE, Approvals, Waiting, no_such_id
from p2padmm.results.result import Result
from p2padmm.settings.catalogue import OPTIONS
from p2padmm.settings.option import flag
from p2padmm.settings.request import declared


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
        if approve and (cleared := self.approvals.cleared(id)):
            record(cleared)
            return cleared
        raise no_such_id(id, self.waiting())

    def review(self, review: Review) -> Answer:
        decided = (
            None if review.id is None else self.decide(review.id, approve=review.approve, note=review.note)
        )
        was_cleared = decided and self.approvals.cleared(decided.id)
        done = Result(
            status="ok", message="An earlier approval had already cleared it." if was_cleared else ""
        )
        return Answer(done, decided=decided, waiting=self.waiting(), log=str(self.log.path.absolute()))

    def _filed(self, waiting: Waiting) -> None:
        self._record("pending", waiting)
        self._say(f"{waiting.asker}'s request {waiting.id} waits for approval: see `p2padmm review`")

    def _record(self, outcome: str, waiting: Waiting, **more: Any) -> None:
        self.log.write(
            outcome, asker=waiting.asker, id=waiting.id, request=waiting.request, reason=waiting.why, **more
        )


# What a request is for, for someone who is no statistician. A log that was altered may hold anything, so none of
# this trusts a value's type.


def _said(value: object, comma: str = ", ") -> str:
    if isinstance(value, dict):
        value = [f"{key}={each}" for key, each in value.items()]
    if isinstance(value, list | tuple):
        return comma.join(map(str, value))
    return "yes" if value is True else str(value)


def _quoted(value: object) -> str:
    """The asker's own words, which must not pass for this site's."""
    return "“" + _said(value).replace("”", '"') + "”"


def _meaning(option: str) -> str:
    return OPTIONS[option].option.help if option in OPTIONS else ""


def _analyses(request: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """A plan's by name, or a single one under ""."""
    plan = request.get("analyses")
    return (
        {name: each for name, each in plan.items() if isinstance(each, dict)}
        if isinstance(plan, dict)
        else {"": request}
    )


def _purpose(options: Mapping[str, Any]) -> str:
    # An analysis that a formula asks for, as a random intercept does, is told as the regression that it is.
    asked = [kind for kind in declared() if kind.called() in options.keys() - {"formula"}]
    sentences = []
    if not any(kind.stands_alone for kind in asked):
        target, features = options.get("target"), options.get("features")
        if "formula" in options:
            target, _, features = (side.strip() for side in str(options["formula"]).partition("~"))
        loss, inputs = options.get("loss", "linear"), _quoted(features) if features else "all other columns"
        sentences.append(f"A {loss} regression: how {_quoted(target)} depends on {inputs}.")
    for kind in asked:
        meaning, value = _meaning(kind.called()).removeprefix("no fit: "), options[kind.called()]
        sentence = meaning if value is True else f"{meaning}: {_quoted(value)}"
        sentences.append(
            f"{sentence[:1].upper()}{sentence[1:]}." if kind.stands_alone else f"Also {sentence}."
        )
    if "by" in options:
        sentences.append(f"For each group of {_quoted(options['by'])}.")
    if "subset" in options:
        sentences.append(f"Only the rows where {_quoted(options['subset'])}.")
    if "sites" in options:
        sentences.append(f"Only {_said(options['sites'])} take part.")
    if not options.get("masked"):
        sentences.append("It is not masked, so other sites would see this site's own sums.")
    return " ".join(sentences)


def _flags(options: Mapping[str, Any]) -> str:
    words = []
    for name, value in options.items():
        words += [flag(name)] if value is True else [flag(name), _said(value, ",")]
    return command_line(*words)


def _lines(request: Mapping[str, Any], worded: Callable[[Mapping[str, Any]], str]) -> list[str]:
    return [f"{name}: {worded(each)}" if name else worded(each) for name, each in _analyses(request).items()]


def in_words(request: Mapping[str, Any]) -> list[str]:
    """A line for each analysis."""
    if "members" in request:
        return ["A change of the study's members."]
    return _lines(request, _purpose)


def as_typed(request: Mapping[str, Any]) -> list[str]:
    """Each analysis as the flags that would ask for it."""
    return _lines(request, _flags)


def option_rows(request: Mapping[str, Any]) -> list[list[str]]:
    """Each option, its value and what it means."""
    return [
        [f"{name}: {option}" if name else option, _said(value), _meaning(option)]
        for name, options in _analyses(request).items()
        for option, value in options.items()
    ]
