"""Runs an epoch's program as far as its neighbours' steps allow, and sends what it makes."""

from collections.abc import Callable
from functools import partial

from p2padmm.base.errors import PeerFault, Stop
from p2padmm.links import endings
from p2padmm.links.epoch import Epoch
from p2padmm.links.host import Host, Store
from p2padmm.links.messenger import Messenger
from p2padmm.results.result import Result
from p2padmm.session.steps import Exchange


class Runner:
    """It runs the messenger's epoch, until that has a successor or the messenger an ending.

    `done` is given what ends the program. `starved` is called when it waits for a step that will never come.
    """

    def __init__(
        self,
        messenger: Messenger,
        host: Host,
        store: Store,
        done: Callable[[Result | Stop | PeerFault], None],
        starved: Callable[[], None],
    ) -> None:
        self._messenger, self._host, self._store = messenger, host, store
        self._done, self._starved = done, starved

    def proceed(self) -> None:
        messenger = self._messenger
        epoch = messenger.epoch
        while not messenger.end and epoch is messenger.epoch and (frames := epoch.take()) is not None:
            if epoch.slow:
                epoch.busy = True
                self._host.work(partial(epoch.resume, frames), partial(self._worked, epoch))
            else:
                self._stepped(epoch, epoch.resume(frames))
        if messenger.informed and epoch.starved():
            self._starved()

    def mind_gap(self, peer: int) -> None:
        """A frame came that may show this neighbour to be ahead."""
        epoch = self._messenger.epoch
        epoch.level &= epoch.streams[peer].level
        if epoch.streams[peer].behind():
            self._messenger.hello(peer, ask=True)

    def _worked(self, epoch: Epoch, made: Exchange | Result | Stop | PeerFault, now: float) -> None:
        self._messenger.now, epoch.busy = now, False
        if epoch is self._messenger.epoch and not self._messenger.end:
            self._stepped(epoch, made)
            self.proceed()

    def _stepped(self, epoch: Epoch, made: Exchange | Result | Stop | PeerFault) -> None:
        if not isinstance(made, Exchange):
            self._done(made)
            return
        messenger = self._messenger
        if messenger.missing.news:
            messenger.spread_news()
        try:
            if epoch.program.write_ahead and not self._pinned(epoch, made):
                self._done(endings.changed(messenger.name))
                return
            epoch.dispatch(made, self._host.send)
        except Stop as stop:
            self._done(endings.unwritable(messenger.name, stop))
            return
        if not epoch.level:
            self._catch_up(epoch)

    def _catch_up(self, epoch: Epoch) -> None:
        messenger = self._messenger
        for peer, stream in epoch.streams.items():
            stream.compare()
            if stream.contradicted:
                self._done(endings.changed(messenger.name))
            elif stream.behind() and not messenger.end:
                messenger.hello(peer, ask=True)
        epoch.level = all(stream.level for stream in epoch.streams.values())

    def _pinned(self, epoch: Epoch, exchange: Exchange) -> bool:
        """Whether the disk now says that this step is this one, and has never said otherwise."""
        key, digest = epoch.fingerprint(exchange)
        return self._store.pin(key, digest) == digest
