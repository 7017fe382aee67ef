"""On PYTHONPATH, this takes the recovery log and its checksums out of p2padmm, so that their cost can be measured.

What stands in for them is built in, since an empty Python function costs more than a short CRC does. The
observer's journal stays: that is the cost of being observed.
"""

import operator
import os
from pathlib import Path
from types import SimpleNamespace

from p2padmm.links import epoch as stream
from p2padmm.network import state

# Steps made before a link is up reach the neighbour from the log, so the first few are kept.
KEPT_STEPS = 16


class Forgetful(state.FileJournal):
    def append(self, record: object, size: int) -> None:
        super().append(record, size)
        if len(self) == KEPT_STEPS:
            self.append = operator.is_
            Path(os.environ["UNPROTECTED_MARKS"], str(os.getpid())).touch()


# Should the checksums move, this fails before the log is replaced, and the benchmark finds no marks.
assert stream.zlib.crc32
stream.zlib = SimpleNamespace(crc32=operator.length_hint)
state.FileJournal = Forgetful
