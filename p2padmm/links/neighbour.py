"""What an agent knows of one neighbour across epochs, and the clocks that go with it."""

from msgspec import Struct, field

from p2padmm.settings import NetworkOptions

# Enough to see two nonces alternate, and a bound on what a neighbour can make this agent keep.
_NONCES_KEPT = 8
# A step that has not crossed on this many new connections, in twice the timeout, never will.
_TRIES = 3


def beat_seconds(network: NetworkOptions, degree: int) -> float:
    """The time between hellos: eight to a timeout, so that a few may be lost, and about ten a second in all at most.

    A link's own beat, in routing, is quicker: a detour must be found long before its neighbour is given up.
    """
    return min(network.timeout / 8, max(2.0, degree / 10))


class Neighbour(Struct):
    name: str
    heard_at: float
    nonce: bytes | None = None
    # It has answered in this run.
    met: bool = False
    # It fell silent while the others still waited for a latecomer, and has not been heard since.
    away: bool = False
    # It knows our nonce, so our hellos need no terms.
    greeted: bool = False
    # It is past telling: lost, or known to be dead.
    gone: bool = False
    connections: int = 0
    called_at: float = float("-inf")
    former_nonces: list[bytes] = field(default_factory=list)
    # What the driver has found out about why it cannot be reached.
    trouble: str = ""
    # The step that it has made and we lack, since when, and its `connections` then.
    _awaited: tuple[int, float, int] | None = None

    def take_nonce(self, nonce: bytes) -> bool:
        """Says whether the nonce differs from the last."""
        if nonce == self.nonce:
            return False
        if self.nonce:
            self.former_nonces = [*self.former_nonces[-_NONCES_KEPT:], self.nonce]
        self.nonce = nonce
        return True

    @property
    def doubled(self) -> bool:
        """Whether its nonces alternate, which no restart or late frame explains: two processes use its name."""
        return self.nonce is not None and self.former_nonces.count(self.nonce) >= 2

    def stuck(self, step: int | None, now: float, timeout: float) -> bool:
        """Whether its link keeps coming back, but fails each time that it is to carry this step."""
        if step is None or not self._awaited or self._awaited[0] != step:
            self._awaited = None if step is None else (step, now, self.connections)
            return False
        _, since, connections = self._awaited
        return now - since > 2 * timeout and self.connections - connections >= _TRIES

    def patience(self, network: NetworkOptions, *, begun: bool) -> float:
        """How long it may be silent. Until every agent has come, one that crashes is a latecomer like any other."""
        if not self.met:
            return network.start_timeout
        return network.timeout if begun and not self.away else max(network.timeout, network.start_timeout)
