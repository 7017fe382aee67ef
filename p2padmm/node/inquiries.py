"""`ask` with no model: which nodes are up, and the columns that each allows. No row has a part in it."""

import asyncio
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from p2padmm.base.errors import Stop
from p2padmm.base.text import counted, listing
from p2padmm.network.background import in_background
from p2padmm.node.agenda import Attendance
from p2padmm.node.messages import Answer, Inquiry, Profile, SiteState
from p2padmm.node.part import NodeConfig
from p2padmm.results.result import Result
from p2padmm.session import wire

# However short the wait, a node that is up gets this long to look at its file.
_READING_SECONDS = 10.0


@dataclass
class _Inquiry:
    began: float
    wait: float
    then: Callable[[Answer], None]
    profiles: dict[str, Profile] = field(default_factory=dict)


class Inquiries:
    """Both ends: this site's inquiries, which `tick` repeats, and its replies to those of others."""

    def __init__(
        self, config: NodeConfig, attendance: Attendance, post: Callable[[str, Inquiry | Profile], None]
    ) -> None:
        self._config, self._attendance, self._post = config, attendance, post
        self._open: dict[bytes, _Inquiry] = {}
        # The inquirers for whom the file is being opened, so that none has more than one thread.
        self._serving: set[str] = set()

    def begin(self, inquiry: bytes, wait: float, then: Callable[[Answer], None]) -> None:
        self._open[inquiry] = _Inquiry(time.monotonic(), wait, then)
        self.tick(time.monotonic())

    def cancel(self, inquiry: bytes) -> None:
        self._open.pop(inquiry, None)

    def tick(self, now: float) -> None:
        absent = self._attendance.absent(now)
        for nonce, inquiry in list(self._open.items()):
            awaited = [site for site in self._config.graph.names if site not in {*inquiry.profiles, *absent}]
            patience = max(inquiry.wait, _READING_SECONDS) if awaited else inquiry.wait
            if now >= inquiry.began + patience:
                self._end(nonce, absent)
                continue
            for site in awaited:
                self._send(site, Inquiry(nonce))

    def _send(self, site: str, message: Inquiry | Profile) -> None:
        (self.hear if site == self._config.name else self._post)(site, message)

    def hear(self, site: str, message: Inquiry | Profile) -> None:
        if isinstance(message, Inquiry):
            if site not in self._serving:
                self._serving.add(site)
                profile = partial(self._profile, site, message.id)
                in_background(asyncio.get_running_loop(), profile, partial(self._served, site))
        elif inquiry := self._open.get(message.id):
            inquiry.profiles[site] = message
            if len(inquiry.profiles) == len(self._config.graph):
                self._end(message.id, {})

    def _profile(self, inquirer: str, inquiry: bytes) -> Profile:
        try:
            return Profile(inquiry, self._config.columns_for(inquirer))
        except Stop as stop:
            own = inquirer == self._config.name
            return Profile(
                inquiry, None, stop.message if own else stop.amend(path=self._config.source.path).public
            )
        except Exception as error:  # The inquirer must get some reply.
            return Profile(inquiry, None, f"It cannot open its data: {type(error).__name__}.")

    def _served(self, site: str, profile: Profile) -> None:
        self._serving.remove(site)
        self._send(site, profile)

    def _state(self, site: str, profile: Profile | None, absence: str | None) -> SiteState:
        if profile:
            return SiteState(site, True, profile.columns, profile.remark, profile.release)
        if not absence:
            return SiteState(site, True, None, "It is still reading its data.")
        version = self._attendance.foreign(site, time.monotonic())
        return SiteState(site, False, None, f"It {absence}.", wire.RELEASES.get(version or 0))

    def _end(self, nonce: bytes, absent: Mapping[str, str]) -> None:
        inquiry = self._open.pop(nonce)
        states = [
            self._state(site, inquiry.profiles.get(site), absent.get(site))
            for site in self._config.graph.names
        ]
        down = [state.name for state in states if not state.up]
        message = f"{len(states) - len(down):,} of {counted(len(states), 'site')} up."
        if down:
            advice = self._config.standings.advice(
                self._config.graph.names, down, masked=self._config.policy.masked
            )
            message += f" A fit of all sites must wait for {listing(down)}. {advice}"
        result = Result(status="ok", message=message, agents=len(states), missing_agents=down)
        inquiry.then(Answer(result, sites=states))
