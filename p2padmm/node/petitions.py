"""Approval, before a request takes a turn. So one that waits holds up no other, and no site sends a sum for it.

The asker's node shows the request to each site whose policy asks for approval, once a beat, until all have cleared it.
A site rules on the wording and on what it has on file. It rules again at the turn, so no asker can skip this.

Rows can make a request wait too. Under masks that shows in the poll that begins the fit, before any sum leaves. An
unmasked fit has no such poll, so for one of those a site looks at its rows here, once the wording has passed.
"""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from p2padmm.base.errors import BadInput, InternalError, Stop
from p2padmm.base.text import listing
from p2padmm.network.background import Worker
from p2padmm.node.agenda import Attendance, not_begun
from p2padmm.node.audit import Entry
from p2padmm.node.messages import Application, Objection, Request, Ruling, decode_all, objection_to
from p2padmm.node.part import NodeConfig
from p2padmm.policy.approval import Petition
from p2padmm.policy.request import Concern
from p2padmm.results.result import Result
from p2padmm.study.guarding import row_concerns

# An application comes again and again. So many are remembered, so that none is refused, or has its rows read, twice.
_REMEMBERED = 256


@dataclass
class _Open:
    application: Application
    sites: Sequence[str]
    began: float
    wait: float
    then: Callable[[Result | None, float], None]
    # When a site last said that it is reading its rows.
    reading_at: float = -math.inf
    sent_at: dict[str, float] = field(default_factory=dict)
    # None from a site that has cleared it.
    rulings: dict[str, Objection | None] = field(default_factory=dict)

    def pending(self) -> list[str]:
        return [site for site in self.sites if self.rulings.get(site)]


class Petitions:
    """Both ends: this site's applications, which `tick` repeats, and its rulings on those of others."""

    def __init__(
        self,
        config: NodeConfig,
        attendance: Attendance,
        post: Callable[[str, Application | Ruling], None],
        beat: float,
    ) -> None:
        self._config, self._attendance, self._post, self._beat = config, attendance, post, beat
        self._open: dict[bytes, _Open] = {}
        # It reads the rows for what has been filed, beside any fit.
        self.rows = Worker()
        self._known: dict[tuple[str, bytes], Ruling] = {}

    def begin(
        self,
        application: Application,
        sites: Sequence[str],
        wait: float,
        now: float,
        then: Callable[[Result | None, float], None],
    ) -> None:
        """`then(failure, what is left of the wait)`. With no failure, every site is up and has cleared it."""
        self._open[application.id] = each = _Open(application, sites, now, wait, then)
        self._advance(each, now)

    def cancel(self, id: bytes) -> None:
        self._open.pop(id, None)

    def awaited(self, id: bytes, now: float) -> str | None:
        if not (each := self._open.get(id)):
            return None
        if pending := each.pending():
            return f"waiting for approval at {listing(pending)}"
        absent = [site for site in self._attendance.absent(now) if site in each.sites]
        return f"waiting for {listing(absent)} to come up" if absent else "asking whether it needs approval"

    def close(self, failure: Result) -> None:
        self.rows.close()
        for each in list(self._open.values()):
            self._end(each, failure)

    def tick(self, now: float) -> None:
        for each in list(self._open.values()):
            self._advance(each, now)

    def _advance(self, each: _Open, now: float) -> None:
        down = self._attendance.absent(now)
        absent = [site for site in down if site in each.sites]
        asked = [site for site in each.sites if site not in absent and self._approves(site)]
        for site in asked:
            if each.rulings.get(site, True) and now >= each.sent_at.get(site, -math.inf) + self._beat / 2:
                each.sent_at[site] = now
                if site == self._config.name:
                    self._take(each, site, self._ruling(site, each.application), now)
                else:
                    self._post(site, each.application)
        # A site that has started again with no approvals has nothing to rule.
        each.rulings = {site: ruling for site, ruling in each.rulings.items() if site in (*asked, *absent)}
        waited, silent = now - each.began, [site for site in asked if site not in each.rulings]
        if final := [ruling for ruling in each.rulings.values() if ruling and ruling[0] != "pending"]:
            self._end(each, Result(status=final[0][0], message=final[0][1]))
        elif silent:
            if now - max(each.began, each.reading_at) > max(each.wait, self._config.job.network.timeout):
                message = (
                    f"The node of {listing(silent)} does not say whether it needs approval. Ask again later."
                )
                self._end(each, Result(status="peer_lost", message=message, missing_agents=silent))
        elif each.pending():
            if waited >= each.wait:
                self._end(each, pending_at(each.pending(), absent))
        elif not absent:
            self._end(each, None, max(0.0, each.wait - waited))
        elif waited > each.wait:
            self._end(each, not_begun({site: down[site] for site in absent}, each.wait))

    def _approves(self, site: str) -> bool:
        if site == self._config.name:
            return self._config.approves
        return self._attendance.bulletins()[site].approves

    def _end(self, each: _Open, failure: Result | None, left: float = 0.0) -> None:
        if self._open.pop(each.application.id, None):
            each.then(failure, left)

    def hear(self, site: str, message: Application | Ruling, now: float) -> None:
        if isinstance(message, Application):
            self._post(site, self._ruling(site, message))
        elif (each := self._open.get(message.id)) and site in each.sites:
            self._take(each, site, message, now)
            self._advance(each, now)

    @staticmethod
    def _take(each: _Open, site: str, ruling: Ruling, now: float) -> None:
        if ruling.reading:
            each.reading_at = now
            each.rulings.pop(site, None)
        else:
            each.rulings[site] = ruling.objection

    # At the site that rules.

    def _ruling(self, asker: str, application: Application) -> Ruling:
        config, known = self._config, self._known.get((asker, application.id))
        if known and (known.objection or known.reading):
            return known
        entry = Entry(config.steward.log, asker, application.id)
        try:
            requests = decode_all(application.requests)
            entry.request = Petition(
                asker, {name: each.options() for name, each in requests.items()}, []
            ).shown()
            petition = config.petition(asker, requests)
            self._admit(petition, requests)
            if known or all(request.solver.masked for request in requests.values()):
                return Ruling(application.id)
            read = partial(self._read_rows, config.steward.approvals.require, petition, requests)
            self.rows.submit(read, lambda _: self._remember(asker, Ruling(application.id)))
            return self._remember(asker, Ruling(application.id, reading=True))
        except BadInput as fault:
            stop: Stop = fault.amend(site=config.name)
        except Stop as ruled:
            stop = ruled
        except Exception as error:  # The node must outlive it.
            stop = InternalError(f"Site {config.name}", error)
        if stop.status == "pending":
            return Ruling(application.id, objection_to(stop))
        try:
            entry.decline(stop)
            entry.close(Result.of(stop))
        except Stop as unlogged:
            stop = unlogged
        return self._remember(asker, Ruling(application.id, objection_to(stop)))

    def _remember(self, asker: str, ruling: Ruling) -> Ruling:
        self._known[asker, ruling.id] = ruling
        if len(self._known) > _REMEMBERED:
            del self._known[next(iter(self._known))]
        return ruling

    def _admit(self, petition: Petition, requests: Mapping[str, Request]) -> None:
        """What is filed for its wording gets its rows' concerns too, so that the steward approves once.

        The asker's ruling does not wait for those, and so tells nothing of them.
        """
        approvals = self._config.steward.approvals
        is_new = not approvals.is_filed(petition)
        try:
            self._config.admit(petition, requests)
        finally:
            if is_new and approvals.is_filed(petition):
                self.rows.submit(partial(self._read_rows, approvals.add, petition, requests), lambda _: None)

    def _read_rows(
        self,
        file: Callable[[Petition, list[Concern]], None],
        petition: Petition,
        requests: Mapping[str, Request],
    ) -> None:
        config = self._config
        # Whatever fails here comes up again at the turn, and is told there.
        with contextlib.suppress(Exception):
            settings = [config.setting(request) for request in requests.values()]
            assert config.waiting_room
            read = partial(row_concerns, config.guard)
            file(petition, config.waiting_room.call(config.max_seconds, read, settings))


def pending_at(sites: Sequence[str], absent: Sequence[str] = ()) -> Result:
    message = (
        f"The request waits for approval at {listing(sites, len(sites))}, and stays on file there. Once each steward "
        "has approved it, by `p2padmm review`, give the same command again."
    )
    if absent:
        message += f" The node of {listing(absent)} is not up, and has not seen it."
    return Result(status="pending", message=message, missing_agents=list(absent))
