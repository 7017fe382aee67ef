"""One neighbour's steps in one epoch: numbered, delivered once and in order, and replayed on request.

The receiver pulls. It drops whatever is early, late or too much, and asks again once it has room, so
loss, reordering, a reconnection and a restart are all the same case, and its memory is bounded.
"""

import math
import zlib
from collections import deque
from itertools import islice

from p2padmm.links.control import Hello
from p2padmm.session import wire

# A replay comes in batches of this size, and the inbox has room for one batch beyond what it asks at.
BATCH_STEPS = 128
BATCH_BYTES = 4 * 2**20
_MOST_STEPS, _MOST_BYTES = 3 * BATCH_STEPS, 3 * BATCH_BYTES


class Stream:
    def __init__(self) -> None:
        self.run: bytes | None = None
        self.head = b""
        self.inbox: deque[wire.Frame] = deque()
        # The sizes of the latest frames, newest first.
        self._sizes: deque[int] = deque(maxlen=_MOST_STEPS)
        self.have = self.digest = 0
        # What the neighbour says that it has of ours, has made of its own, and is sending now.
        self.delivered = 0
        self.available = 0
        self._coming: float = 0
        # How many steps it will ever make, once it has ended.
        self.last: float = math.inf
        self._made = self._made_digest = 0
        self._expected: tuple[int, int] | None = None
        # Whether the neighbour holds steps of ours that differ from those we make now.
        self.contradicted = False

    def open(self, run: bytes | None) -> None:
        self.run, self.head = run, wire.head(run or b"")

    def hear(self, hello: Hello) -> None:
        self.delivered, self.available, self._coming = hello.have, hello.made, hello.coming
        if hello.have == self._made:
            self.contradicted |= hello.digest != self._made_digest
        elif hello.have > self._made and self._expected is None:
            self._expected = hello.have, hello.digest

    def accept(self, frame: wire.Frame, data: bytes) -> bool:
        """Take the frame if it is the next and there is room, and say whether it was taken."""
        if frame.step != self.have or (self.inbox and self._holds(_MOST_STEPS, _MOST_BYTES)):
            self.available = max(self.available, frame.step + 1)
            return False
        self.inbox.append(frame)
        self._sizes.appendleft(len(data))
        self.have += 1
        self.digest = zlib.crc32(data[wire.HEAD_BYTES :], self.digest)
        return True

    def _holds(self, steps: int, size: int) -> bool:
        return len(self.inbox) >= steps or sum(islice(self._sizes, len(self.inbox))) >= size

    @property
    def level(self) -> bool:
        """Whether neither end is known to be ahead of what the other has, so that there is nothing to watch for."""
        return self.available <= self.have and not self._expected

    @property
    def overdue(self) -> int | None:
        """The next step, if the program needs it and the neighbour has made it."""
        return self.have if self.available > self.have and not self.inbox else None

    def behind(self) -> bool:
        """Whether it is time to ask for steps that the neighbour made but that never arrived."""
        return self.available > self.have >= self._coming and not self._holds(BATCH_STEPS, BATCH_BYTES)

    def asked(self) -> None:
        """The next hello ends the wait, so a lost request is made again."""
        self._coming = math.inf

    def make(self, body: bytes) -> bool:
        """Note our next step, and say whether the neighbour still needs it."""
        self._made += 1
        self._made_digest = zlib.crc32(body, self._made_digest)
        return self._made > self.delivered and self.run is not None

    def compare(self) -> None:
        """Call it after each `make` until the stream is `level`. It may find the stream `contradicted`."""
        if self._expected and self._expected[0] == self._made:
            self.contradicted |= self._expected[1] != self._made_digest
            self._expected = None
