"""One order for all sites' requests. Bulletins and time go in, and bulletins and orders to the node come out.

1. A node shows its next request as a `wish`, with a ticket above all that it has seen, once that request's sites are up.
2. Each of those sites, when it is free, says that it is `ready` for the wish with the lowest ticket. It stays so until
   that wish is gone. If a lower ticket comes meanwhile it says `contested`, and the asker frees it by renaming the wish.
   So the lowest ticket always gets all its sites, and no two requests wait for each other.
3. Once all are ready, the asker puts the request to them as its `turn`, and they fit. It does so once, or never.
4. The asker's fit ends, and the turn is `over`. Once each site is `done`, and has logged it, the asker answers.

No site orders the others, so a request needs only those that take part, and requests with no site in common run side
by side. A node keeps nothing that a restart could lose.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from msgspec import structs

from p2padmm.base.text import listing
from p2padmm.node.messages import Bulletin, Objection, Turn, Wish, lost
from p2padmm.results.result import Result
from p2padmm.routing.mesh import DOWN_AFTER
from p2padmm.session import wire

# Of a node's earlier processes, whose bulletins may still be on their way.
_BOOTS_KEPT = 4
_FOR_ASKERS = ("ready", "contested", "fitting", "done", "objection")
# However high another node counts, this one's tickets still fit into a message.
_LAST_TICKET = 2**61


@dataclass
class _Heard:
    bulletin: Bulletin | None = None
    at: float = -math.inf
    # The protocol version of its last frame of another release, and when that came.
    foreign: tuple[int, float] = (0, -math.inf)
    former_boots: deque[bytes] = field(default_factory=lambda: deque(maxlen=_BOOTS_KEPT))


class Attendance:
    """Which nodes are up, and what each last said.

    A node is down after `silence` seconds without a bulletin, and lost to a fit after `timeout`. The silence is a
    beat longer than a link's, so that a detour can take over unnoticed.
    """

    def __init__(self, others: Iterable[str], study: str, beat: float, timeout: float) -> None:
        self.joined: Callable[[str], bool] = lambda name: True
        self._heard = {name: _Heard() for name in others}
        self.study, self._beat, self._timeout = study, beat, timeout
        self.silence = (DOWN_AFTER + 1) * beat
        self._ticked_at = math.inf

    def hear(self, name: str, bulletin: Bulletin, now: float) -> bool:
        """Says whether the bulletin comes from a process that is new to this node."""
        heard = self._heard[name]
        last = heard.bulletin
        if last and last.boot == bulletin.boot and last.serial > bulletin.serial:
            return False
        if last and last.boot != bulletin.boot:
            # Boots have no order. The one that keeps talking is the live one.
            if bulletin.boot in heard.former_boots and now - heard.at < self.silence:
                return False
            heard.former_boots.append(last.boot)
        heard.bulletin, heard.at = bulletin, now
        return not last or last.boot != bulletin.boot

    def hear_foreign(self, name: str, version: int, now: float) -> None:
        self._heard[name].foreign = version, now

    def foreign(self, name: str, now: float) -> int | None:
        """The protocol version of a node that is up, but runs another release."""
        heard = self._heard[name]
        version, at = heard.foreign
        return version if at > heard.at and now - at <= self.silence else None

    def arriving(self, name: str, now: float) -> None:
        """A long message is on its way, and holds up this node's bulletins."""
        self._heard[name].at = now

    def tick(self, now: float) -> None:
        """Time in which this process did not run says nothing of the others."""
        asleep, self._ticked_at = max(0.0, now - self._ticked_at - 2 * self._beat), now
        for heard in self._heard.values():
            heard.at = min(now, heard.at + asleep)

    def bulletins(self) -> dict[str, Bulletin]:
        """The latest of each node that runs this study, however old."""
        latest = ((name, heard.bulletin) for name, heard in self._heard.items())
        return {name: bulletin for name, bulletin in latest if bulletin and bulletin.study == self.study}

    def absent(self, now: float) -> dict[str, str]:
        """The nodes that cannot take a request now, each with what follows its name in a sentence."""
        absent = {}
        for name, heard in self._heard.items():
            if (version := self.foreign(name, now)) is not None:
                absent[name] = other_release(version)
            elif not heard.bulletin or heard.bulletin.leaving or now - heard.at > self.silence:
                absent[name] = "is not up" if self.joined(name) else "has not joined the study yet"
            elif heard.bulletin.study != self.study:
                absent[name] = "runs a job with other sites, keys or topology"
        return absent

    def loss(self, name: str, boot: bytes | None, now: float) -> str | None:
        """What has become of the process that had this boot, if it is gone."""
        heard = self._heard[name]
        if not heard.bulletin or heard.bulletin.boot != boot:
            return "restarted"
        if heard.bulletin.leaving:
            return "was stopped"
        return f"fell silent for {self._timeout:g} s" if now - heard.at > self._timeout else None


class AgendaHost(Protocol):
    """What a node does for its agenda. None of these calls back before it returns."""

    def send(self, site: str, bulletin: Bulletin) -> None:
        """The bulletin may be lost."""

    def begin(self, asker: str, turn: Turn) -> None:
        """Take part. Call `ended` once that is over and logged, and `freed` once nothing of it still runs."""

    def abandon(self) -> None:
        """End the part soon. This may be said more than once."""

    def answer(self, request: bytes, failure: Result | None) -> None:
        """The request of this id is over. Without a `failure`, the fit's own result says how."""


@dataclass
class _Request:
    """`since` is when it was last seen to be held up by no fault: by its turn, or by another's fit."""

    text: bytes
    sites: list[str]
    wait: float
    since: float
    hindered: bool = False


class Agenda:
    """`sites` are in the job's order. Call `tick` twice in each `beat`."""

    def __init__(
        self,
        sites: Sequence[str],
        me: str,
        study: str,
        boot: bytes,
        beat: float,
        timeout: float,
        host: AgendaHost,
    ) -> None:
        self._sites, self._me, self._beat, self._timeout, self._host = sites, me, beat, timeout, host
        self._others = [site for site in sites if site != me]
        self.attendance = Attendance(self._others, study, beat, timeout)
        self._bulletin, self._serials = Bulletin(boot=boot, serial=0, study=study), itertools.count()
        self._sent = dict.fromkeys(self._others, self._bulletin)
        self._queue: dict[bytes, _Request] = {}
        # The turn that this node has a part in, with its asker, and the last that it took from each.
        self._part: tuple[str, Turn] | None = None
        self._taken: dict[str, bytes] = {}
        self._busy = False
        self._failure: Result | None = None
        # The request behind this node's wish, and the highest ticket that it has seen.
        self._wished: bytes | None = None
        self._ticket = 0
        self._beaten_at = self._fitted_at = -math.inf

    def submit(self, request: bytes, text: bytes, wait: float, now: float, sites: Sequence[str] = ()) -> None:
        """`request` is a fresh id. It fails after `wait` seconds in which a node of its `sites` is down."""
        self._queue[request] = _Request(text, list(sites or self._sites), wait, now)
        self._settle(now)

    def show(self, **facts: object) -> None:
        """Fields of the bulletin that are no business of the agenda's, or the `study` once a site has joined."""
        self._say(**facts)
        self.attendance.study = self._bulletin.study

    def cancel(self, request: bytes, now: float) -> None:
        self._fail(request, Result(status="interrupted", message="The request was withdrawn."))
        self._settle(now)

    def hear(self, site: str, bulletin: Bulletin, now: float) -> None:
        if bulletin.wish:
            self._ticket = max(self._ticket, min(bulletin.wish.ticket, _LAST_TICKET))
        if self.attendance.hear(site, bulletin, now):
            self.greet(site)
        self._settle(now)

    def greet(self, site: str) -> None:
        self._sent[site] = self._bulletin
        self._host.send(site, structs.replace(self._bulletin, serial=next(self._serials)))

    def tick(self, now: float) -> None:
        self.attendance.tick(now)
        self._settle(now)

    def ended(self, objection: Objection | None, now: float) -> None:
        assert self._part
        (asker, turn), self._part, self._fitted_at = self._part, None, now
        self._say(done=turn.id, objection=objection, fitting=False)
        if asker == self._me:
            self._say(turn=structs.replace(turn, over=True))
        self._settle(now)

    def freed(self, now: float) -> None:
        self._busy = False
        self._settle(now)

    def leave(self, now: float) -> None:
        self._say(leaving=True)
        for request in list(self._queue):
            self._fail(request, lost(self._me, "was stopped"))
        self._settle(now)

    def awaited(self, now: float) -> str:
        """What a request that has not begun is waiting for."""
        if self._part:
            return f"waiting for a request from {self._part[0]} to end"
        absent = self.attendance.absent(now)
        wanted = [site for site in absent if any(site in each.sites for each in self._queue.values())]
        return f"waiting for {listing(wanted)} to come up" if wanted else "waiting for its turn"

    def _say(self, **changes: object) -> None:
        self._bulletin = structs.replace(self._bulletin, **changes)

    def _settle(self, now: float) -> None:
        others, absent = self.attendance.bulletins(), self.attendance.absent(now)
        self._watch(others, now)
        self._conclude(others, now)
        self._expire(others, absent, now)
        self._wish(absent)
        if not (self._busy or self._bulletin.leaving):
            self._join(others)
        if not (self._busy or self._bulletin.leaving):
            self._grant(others, absent)
            self._put(others)
        if self._give_way(others) and not self._busy:
            self._grant(others, absent)
        self._publish(others, now)

    def _publish(self, others: dict[str, Bulletin], now: float) -> None:
        """Between heartbeats, only a site with a wish needs to know who is ready or done."""
        if beating := now - self._beaten_at >= 0.9 * self._beat:
            self._beaten_at = now
        for site, sent in self._sent.items():
            if site not in others or not others[site].wish:
                sent = structs.replace(sent, **{name: getattr(self._bulletin, name) for name in _FOR_ASKERS})
            if beating or sent != self._bulletin:
                self.greet(site)

    def _wish(self, absent: dict[str, str]) -> None:
        """A request that waits for a site to come up holds up no other."""
        if self._bulletin.turn:
            return
        able = (request for request, each in self._queue.items() if absent.keys().isdisjoint(each.sites))
        if (request := next(able, None)) == self._wished:
            return
        self._wished, wish = request, None
        if request:
            self._ticket += 1
            sites = self._queue[request].sites
            wish = Wish(self._wish_id(), self._ticket, sites if len(sites) < len(self._sites) else None)
        self._say(wish=wish)

    def _wish_id(self) -> bytes:
        """Never the same twice, so that no site's word for an earlier wish is taken for this one."""
        return ((int.from_bytes(self._bulletin.boot) + next(self._serials)) % 2**64).to_bytes(8)

    def _grant(self, others: dict[str, Bulletin], absent: dict[str, str]) -> None:
        everyone = others | {self._me: self._bulletin}
        wishes = [everyone[site].wish for site in self._sites if site in everyone and site not in absent]
        # Of equal tickets, that of the earlier site in the job goes first.
        wanted = sorted(
            (wish for wish in wishes if wish and self._me in (wish.sites or self._sites)),
            key=lambda wish: wish.ticket,
        )
        ids, ready = [wish.id for wish in wanted], self._bulletin.ready
        if ready not in ids:
            ready = ids[0] if ids else None
        self._say(ready=ready, contested=bool(ids) and ready != ids[0])

    def _ready(self, others: dict[str, Bulletin]) -> dict[str, Bulletin]:
        """The sites that are ready for this node's wish."""
        everyone, wish = others | {self._me: self._bulletin}, self._bulletin.wish
        return {site: each for site, each in everyone.items() if wish and each.ready == wish.id}

    def _put(self, others: dict[str, Bulletin]) -> None:
        if self._wished and not self._bulletin.turn:
            request = self._queue[self._wished]
            if self._ready(others).keys() >= set(request.sites):
                boots = {site: others[site].boot for site in request.sites if site != self._me}
                self._say(turn=(turn := Turn(self._wished, request.text, boots)))
                self._begin(self._me, turn)

    def _give_way(self, others: dict[str, Bulletin]) -> bool:
        wish = self._bulletin.wish
        if (
            not wish
            or self._bulletin.turn
            or not any(each.contested for each in self._ready(others).values())
        ):
            return False
        self._say(wish=structs.replace(wish, id=self._wish_id()))
        return True

    def _join(self, others: dict[str, Bulletin]) -> None:
        for asker, bulletin in others.items():
            turn = bulletin.turn
            if turn and turn.boots.get(self._me) == self._bulletin.boot and turn.id != self._taken.get(asker):
                self._begin(asker, structs.replace(turn, boots={asker: bulletin.boot}))
                if turn.over:
                    self._host.abandon()
                return

    def _begin(self, asker: str, turn: Turn) -> None:
        self._part, self._taken[asker], self._busy = (asker, turn), turn.id, True
        self._say(fitting=True)
        self._host.begin(asker, turn)

    def _watch(self, others: dict[str, Bulletin], now: float) -> None:
        """The asker minds every node, and the others mind the asker."""
        if not self._part:
            return
        (asker, turn), self._fitted_at = self._part, now
        if asker != self._me:
            current = others[asker].turn if asker in others else None
            live = current and current.id == turn.id and not current.over
            if not live or self._bulletin.leaving or self.attendance.loss(asker, turn.boots[asker], now):
                self._host.abandon()
        elif failure := self._hindrance(turn, others, now):
            self._fail(turn.id, failure)

    def _hindrance(self, turn: Turn, others: dict[str, Bulletin], now: float) -> Result | None:
        for bulletin in (others[site] for site in turn.boots if site in others):
            if bulletin.done == turn.id and bulletin.objection:
                return Result(status=bulletin.objection[0], message=bulletin.objection[1])
        losses = ((site, self.attendance.loss(site, turn.boots[site], now)) for site in turn.boots)
        return next((lost(site, loss) for site, loss in losses if loss), None)

    def _fail(self, request: bytes, failure: Result) -> None:
        if self._bulletin.turn and self._bulletin.turn.id == request:
            self._failure = self._failure or failure
            if not self._bulletin.turn.over:
                self._host.abandon()
        elif self._queue.pop(request, None):
            self._host.answer(request, failure)

    def _conclude(self, others: dict[str, Bulletin], now: float) -> None:
        if not (turn := self._bulletin.turn) or not turn.over:
            return
        gone = {site for site in turn.boots if self.attendance.loss(site, turn.boots[site], now)}
        logged = all(site in gone or others[site].done == turn.id for site in turn.boots if site in others)
        if logged or self._bulletin.leaving or now > self._fitted_at + self.attendance.silence:
            failure, self._failure = self._failure or self._hindrance(turn, others, now), None
            self._say(turn=None)
            del self._queue[turn.id]
            self._host.answer(turn.id, failure)

    def _expire(self, others: dict[str, Bulletin], absent: dict[str, str], now: float) -> None:
        """Time spent on others' fits does not count: each of those ends, and the sites take turns."""
        turn = self._bulletin.turn
        fitting = (
            self._part or turn or any(each.fitting for site, each in others.items() if site not in absent)
        )
        for request, each in list(self._queue.items()):
            down = {site: why for site, why in absent.items() if site in each.sites}
            if (turn and turn.id == request) or (fitting and not down) or each.hindered != bool(down):
                each.since, each.hindered = now, bool(down)
                continue
            patience = each.wait if down else max(each.wait, self._timeout)
            if now > each.since + patience:
                unready = [site for site in each.sites if site not in self._ready(others)]
                self._fail(request, not_begun(down or dict.fromkeys(unready, "is still busy"), patience))


def other_release(version: int) -> str:
    return f"runs {wire.release(version)}, but this site runs {wire.release()}"


def not_begun(causes: dict[str, str], waited: float) -> Result:
    cause = "; ".join(f"the node of {site} {why}" for site, why in causes.items())
    message = f"After {waited:g} s, {cause or 'it had no turn'}. Nothing was sent. Ask again later, or with a longer --wait."
    return Result(status="peer_lost", message=message, missing_agents=list(causes))
