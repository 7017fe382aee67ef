"""What an agent makes of a neighbour's hello."""

from p2padmm.base.errors import BadInput
from p2padmm.links import endings
from p2padmm.links.control import Hello
from p2padmm.links.host import RunConfig
from p2padmm.links.messenger import Messenger
from p2padmm.links.saved import SavedState
from p2padmm.links.terms import differences


class Handshake:
    def __init__(self, config: RunConfig, saved: SavedState, messenger: Messenger) -> None:
        self._terms, self._nonce, self._messenger = config.terms, saved.nonce, messenger
        self._data_changed = saved.data != config.data

    def hear(self, peer: int, hello: Hello) -> bool:
        """Answer it, and say whether it tells of agents newly lost. It raises `Stop` if the run cannot go on."""
        messenger = self._messenger
        neighbour, epoch = messenger.neighbours[peer], messenger.epoch
        if (
            messenger.end
            and neighbour.nonce
            and hello.nonce not in (neighbour.nonce, *neighbour.former_nonces)
        ):
            # It has begun another run, which this one's ending must not stop, here or at those yet to come.
            for each in messenger.neighbours.values():
                each.gone |= each is neighbour or not each.met
            return False
        renewed = neighbour.take_nonce(hello.nonce)
        neighbour.greeted = hello.heard == self._nonce
        neighbour.heard_at, neighbour.met, neighbour.away = messenger.now, True, False
        in_step = neighbour.greeted and set(hello.lost) == epoch.lost and peer in epoch.streams
        if messenger.end:
            if hello.ask or renewed:
                self._serve(peer, hello, replay=hello.ask and in_step and messenger.end.made is not None)
        elif peer not in epoch.streams:
            if neighbour.name not in hello.lost and set(hello.lost) <= epoch.lost:
                messenger.hello(peer, ask=False)
        else:
            self._admit(peer, hello)
            if in_step:
                self._synchronise(peer, hello, renewed=renewed)
            elif neighbour.greeted and set(hello.lost) - epoch.lost:
                return True
            else:
                if renewed:
                    epoch.streams[peer].run = None
                messenger.hello(peer, ask=True)
        return False

    def _admit(self, peer: int, hello: Hello) -> None:
        me, neighbour = self._messenger.name, self._messenger.neighbours[peer]
        if neighbour.doubled:
            raise endings.doubled(me, neighbour.name)
        if hello.terms is not None and (
            objection := differences(me, self._terms, neighbour.name, hello.terms)
        ):
            raise BadInput(objection)

    def _synchronise(self, peer: int, hello: Hello, *, renewed: bool) -> None:
        messenger = self._messenger
        stream = messenger.epoch.streams[peer]
        first = stream.run is None or renewed
        if first:
            stream.open(messenger.link_id(peer, messenger.epoch.lost))
        stream.hear(hello)
        messenger.epoch.level &= stream.level
        if stream.contradicted or (first and hello.have and self._data_changed):
            raise endings.changed(messenger.name)
        messenger.missing.merge(hello.detours)
        messenger.arrivals.hear(peer, hello.arrived)
        if first or hello.ask or stream.behind():
            messenger.hello(peer, ask=first or stream.behind(), resend=hello.ask)

    def _serve(self, peer: int, hello: Hello, *, replay: bool) -> None:
        messenger = self._messenger
        if replay:
            stream = messenger.epoch.streams[peer]
            stream.open(messenger.link_id(peer, messenger.epoch.lost))
            stream.hear(hello)
        messenger.hello(peer, ask=False, resend=replay)
        messenger.tell(peer, in_full=not hello.informed)
