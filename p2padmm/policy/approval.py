"""What a site's steward has approved or declined, and what still waits. It is kept in one file, and outlasts restarts.

A request has `Concern`s: the things in it that are not usual. It waits until each is approved, and each is usual from
then on. What waits is named by a digest of all that the steward is shown, so an approval cannot pass to anything else.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import Struct

from p2padmm.base.errors import BadInput, Stop, refusal
from p2padmm.base.files import Stored, Versioned
from p2padmm.base.text import listing, now
from p2padmm.policy.request import Concern

APPROVALS_FORMAT = 1
# For each asker: so many may wait, and so many declined ones are remembered.
MOST_WAITING, _MOST_DECLINED = 20, 200
_MOST_CLEARED = 200
MAX_NOTE = 1_000
_ID_DIGITS = 16


class Waiting(Struct, frozen=True):
    """Something for a steward to decide on, as `review` shows it. `request` has the options, as the audit log does."""

    id: str
    asker: str
    request: dict[str, Any]
    why: str
    reveals: str
    columns: list[str]
    since: str


class Petition(NamedTuple):
    """One request, or a plan of several. `requests` has the options of each by name, and a single one's name is ""."""

    asker: str
    requests: dict[str, dict[str, Any]]
    columns: list[str]

    def shown(self) -> dict[str, Any]:
        return self.requests.get("") or {"analyses": self.requests}

    @property
    def subject(self) -> str:
        return digest(self.asker, self.requests)


def digest(*parts: object) -> str:
    """Of anything that JSON can hold, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()


def short_id(*parts: object) -> str:
    return digest(*parts)[:_ID_DIGITS]


def note_words(note: str) -> str:
    return f" Its steward says: {note}" if note else ""


class _Filed(Struct):
    """`note` is None unless it was declined."""

    shown: Waiting
    concerns: list[Concern]
    note: str | None = None

    def keys(self) -> set[str]:
        return {each.key for each in self.concerns}


class _File(Versioned):
    # By subject, which is a digest of the asker and the requests.
    filed: dict[str, _Filed] = {}
    approved: set[str] = set()
    # The latest that another's approval took off the list. A steward may still have their ids in hand.
    cleared: list[Waiting] = []


class Approvals:
    """`on_filed` hears of each new thing that waits, before it is stored, and may raise `Stop` to prevent that."""

    def __init__(self, folder: Path, site: str, on_filed: Callable[[Waiting], None] = lambda _: None) -> None:
        self._site, self._on_filed = site, on_filed
        remedy = "Restore it. Or move it away, and all that was approved must be approved again."
        self._file = Stored(folder / f"approvals-{site}.json", _File(APPROVALS_FORMAT), remedy)

    # For the node.

    def require(self, petition: Petition, concerns: Sequence[Concern]) -> None:
        """Return if it may be answered. Otherwise raise its refusal, or `pending` once it is on file."""
        filed = self._file.read().filed.get(petition.subject)
        if filed and filed.note is not None:
            raise refusal(self._site, f"it has declined this request.{note_words(filed.note)}")
        if self._enter(petition, concerns, anew=True) or filed:
            raise Stop(
                "pending",
                "must approve this request first, by `p2padmm review`. It stays on file there, so give the same "
                "command again after that.",
                kind="refusal",
            ).amend(site=self._site)

    def is_filed(self, petition: Petition) -> bool:
        return petition.subject in self._file.read().filed

    def add(self, petition: Petition, concerns: Sequence[Concern]) -> None:
        """More for the steward to see, if it still waits. It gets a new id."""
        self._enter(petition, concerns, anew=False)

    def _enter(self, petition: Petition, concerns: Sequence[Concern], *, anew: bool) -> bool:
        """Put on file those that are neither approved nor there already, and say whether there were any."""

        def unseen(stored: _File) -> list[Concern]:
            filed = stored.filed.get(petition.subject)
            if (filed and filed.note is not None) or not (filed or anew):
                return []
            known = filed.keys() if filed else set()
            return [each for each in concerns if each.key not in stored.approved and each.key not in known]

        if not unseen(self._file.read()):
            return False
        with self._file.changed() as stored:
            if not (more := unseen(stored)):
                return False
            earlier = stored.filed.pop(petition.subject, None)
            if len(_of_asker(stored, petition.asker, declined=False)) >= MOST_WAITING:
                raise refusal(
                    self._site,
                    f"{MOST_WAITING} requests from {petition.asker} wait there already. Ask its steward to "
                    "review them, or put many in one --plan.",
                )
            every = [*(earlier.concerns if earlier else ()), *more]
            shown = Waiting(
                id=short_id(petition.subject, sorted({each.key for each in every})),
                asker=petition.asker,
                request=petition.shown(),
                why=_sentences(each.why for each in every),
                reveals=_sentences(each.reveals for each in every),
                columns=petition.columns,
                since=earlier.shown.since if earlier else now(),
            )
            self._on_filed(shown)
            stored.filed[petition.subject] = _Filed(shown, every)
        return True

    # For the steward.

    def waiting(self) -> list[Waiting]:
        return [each.shown for each in self._file.read().filed.values() if each.note is None]

    def cleared(self, id: str) -> Waiting | None:
        """What had this id, if the approval of something else gave it all that it waited for."""
        return next((each for each in self._file.read().cleared if each.id == id), None)

    def decide(
        self, id: str, *, approve: bool, note: str, record: Callable[[Waiting], None]
    ) -> Waiting | None:
        """None if nothing has this id. What was declined can still be approved. `record` comes before the effect."""
        if not any(each.shown.id == id for each in self._file.read().filed.values()):
            return None
        with self._file.changed() as stored:
            found = [(subject, each) for subject, each in stored.filed.items() if each.shown.id == id]
            if not found:
                return None
            ((subject, filed),) = found
            record(filed.shown)
            if approve:
                del stored.filed[subject]
                stored.approved.update(filed.keys())
                # Others may have waited for no more than this.
                for other, each in [*stored.filed.items()]:
                    if each.note is None and stored.approved.issuperset(each.keys()):
                        stored.cleared.append(stored.filed.pop(other).shown)
                del stored.cleared[:-_MOST_CLEARED]
            else:
                filed.note = note
                for oldest in _of_asker(stored, filed.shown.asker, declined=True)[:-_MOST_DECLINED]:
                    del stored.filed[oldest]
        return filed.shown


def _of_asker(stored: _File, asker: str, *, declined: bool) -> list[str]:
    return [
        subject
        for subject, each in stored.filed.items()
        if each.shown.asker == asker and (each.note is not None) == declined
    ]


def _sentences(sentences: Iterable[str]) -> str:
    return " ".join(dict.fromkeys(filter(None, sentences)))


def no_such_id(id: str, waiting: Sequence[Waiting]) -> BadInput:
    others = f"Those that wait are {listing([each.id for each in waiting])}." if waiting else "Nothing waits."
    return BadInput(
        f"Nothing here has the id {id!r}. It may have been decided, withdrawn or changed. {others}"
    )
