"""One direct link: whether it carries both ways, and when to dial it again."""

import math

from msgspec import Struct

# In beats: a link that is silent for this long is down.
DOWN_AFTER = 3
# The end that does not dial first joins in after this long, and a detour is sought a beat later.
_SECOND_DIAL, FIRST_DETOUR = 0.5, 1.5
# However short the timeout, a connection gets this long in the end, or it might never be made.
_HANDSHAKE_SECONDS = 1.0
# Sooner than this, new sockets would be opened faster than the old ones close.
_LEAST_REDIAL_SECONDS = 0.05


def beat_seconds(timeout: float, links: int, members: int) -> float:
    """The time between a link's heartbeats. It is longer for a member with many links, and in a large job."""
    return min(timeout / 8, max(1.0, links / 10, members / 40))


class Link(Struct):
    """`up` says that it was last found to carry both ways, and `left` that the other end said goodbye.

    It was then `done`, or may be back.
    """

    beat: float
    timeout: float
    opened_at: float = math.inf
    heard_at: float = -math.inf
    up: bool = False
    left: bool = False
    done: bool = False
    _dialled_at: float = -math.inf
    _steady_since: float = -math.inf
    _redials: int = 0

    @property
    def met(self) -> bool:
        return self.heard_at > -math.inf

    def audible(self, now: float) -> bool:
        return now - self.heard_at < DOWN_AFTER * self.beat and not self.left

    def dial_due(self, now: float, *, first: bool) -> bool:
        """A connection can die with no sign, so silence earns a new one.

        The wait doubles until the link has been steady for a while. It grows furthest for a connection that was
        made and then fell silent, which may be busy with one slow piece.
        """
        if not self.audible(now):
            self._steady_since = now
        elif now - self._steady_since > self.timeout / 2:
            self._redials = 0
        longest = (
            self.timeout / 2 if self.heard_at > self._dialled_at else min(self.timeout / 4, 10 * self.beat)
        )
        longest = max(longest, _HANDSHAKE_SECONDS)
        wait = max(DOWN_AFTER * self.beat, min(2**self._redials * self.beat, longest), _LEAST_REDIAL_SECONDS)
        too_soon = not first and now < self.opened_at + _SECOND_DIAL * self.beat
        if too_soon or now - max(self.heard_at, self._dialled_at) < wait:
            return False
        self._dialled_at, self._redials = now, min(self._redials + 1, 16)
        return True
