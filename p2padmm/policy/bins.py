"""Two questions that the sites answer together by tests for zero, so that they learn the verdicts and nothing else.

Which intervals of time, or bins of risk, must be merged before their counts may open? And do two sites have a group
of the same name?
"""

import hashlib
from collections.abc import Iterable

import numpy as np

from p2padmm.base.arrays import Integers
from p2padmm.base.errors import PeerFault
from p2padmm.policy.request import Limits
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.tally import held_by

# A larger min_cell is tested in so many steps, with each site's count rounded down.
_MOST_STEPS = 16
_TOPIC = "min_cell"


def smallest_cell(session: Session, limits: Limits | None) -> Steps[int]:
    """The strictest min_cell of any site's policy, or 0 if none has one."""
    own = {str(limits.min_cell): None} if limits else {}
    found = (yield from session.union(held_by(session.me, {_TOPIC: own}))).get(_TOPIC, {})
    if not all(each.isdecimal() and len(each) < 19 for each in found):
        raise PeerFault("a limit that no policy has")
    return max(map(int, found), default=0)


def merged_bins(session: Session, limits: Limits | None, least: int, counts: Integers) -> Steps[list[int]]:
    """The first bin of each run of bins, where `counts` has a row of this site's counts for each series.

    In a run, each series has `least` rows over all sites, unless it has none anywhere. A site that counts by itself
    also has its own min_cell there, over all series. A run of no rows fails just as a thin one does, or the verdicts on
    a fine grid would show each single row's place.
    """
    starts = [*range(counts.shape[1])]
    if least <= 1:
        return starts
    empty = yield from session.any_zero([*counts.sum(axis=1, keepdims=True)], [0] * len(counts))
    counts = counts[~np.array(empty)]
    own_least = limits.min_cell if limits and not limits.together and counts.any() else 0
    steps = min(least, _MOST_STEPS)
    while len(starts) > 1 and len(counts):
        runs = np.add.reduceat(counts, starts, axis=1).T
        # A total c is under `steps` if c − j is 0 for some j under that. One site subtracts the j.
        differences = (runs * steps // least)[:, :, None] - np.arange(steps) * (session.me == 0)
        objections = (runs.sum(axis=1, keepdims=True) < own_least).astype(np.int64)
        verdicts = yield from session.any_zero(
            [*differences.reshape(len(runs), -1), *objections], [0] * 2 * len(runs)
        )
        thin = [few or not unopposed for few, unopposed in zip(verdicts, verdicts[len(runs) :], strict=False)]
        if not any(thin):
            break
        starts = _joined(starts, thin)
    return starts


def _joined(starts: list[int], thin: list[bool]) -> list[int]:
    """Thin runs join in pairs, and one that is left over joins a neighbour."""
    kept, k = [], 0
    while k < len(starts):
        with_next = thin[k] and k + 1 < len(starts) and (thin[k + 1] or k == 0)
        if with_next or not thin[k]:
            kept.append(starts[k])
        k += 2 if with_next else 1
    return kept


# Each site puts a digest of each name into one place of each of a few tables, where the least stays. Two sites' tables
# then differ by 0 in some place just if they share a name, unless that has lost its place in every table.

_TABLES, _PLACES_FOR_A_NAME = 4, 4
# Of all the tables together, at each site and in a whole simulation. More names than fit are as good as sampled.
_MOST_PLACES, _MOST_SIMULATED = 300_000, 20_000_000
# Among many sites, each is compared only with the next few, as those are where a file's blocks meet.
_MOST_PAIRS = 1_000
_EMPTY = 2**48


def share_a_name(session: Session, names: Iterable[str], pooled: int) -> Steps[bool]:
    """`pooled` is the count of all sites' names."""
    sites = len(session.graph)
    reach = min(sites // 2, max(_MOST_PAIRS // sites, 1))
    pairs = sorted({tuple(sorted((i, (i + d) % sites))) for i in range(sites) for d in range(1, reach + 1)})
    if not pairs:
        return False
    room = min(_MOST_PLACES, _MOST_SIMULATED // sites) // (_TABLES * len(pairs))
    places = max(min(_PLACES_FOR_A_NAME * pooled, room), 1)
    digests = b"".join(
        hashlib.blake2b(name.encode(errors="surrogatepass"), digest_size=8 * _TABLES).digest()
        for name in names
    )
    tables = np.full((_TABLES, places), _EMPTY)
    for table, bits in zip(tables, np.frombuffer(digests, "<u8").reshape(-1, _TABLES).T, strict=True):
        np.minimum.at(table, (bits % places).astype(np.int64), (bits >> 16).astype(np.int64))
    shares = np.zeros((len(pairs), tables.size), np.int64)
    for share, (first, second) in zip(shares, pairs, strict=True):
        # Two empty places must not cancel.
        if session.me == first:
            share[:] = tables.ravel() + (tables.ravel() == _EMPTY)
        elif session.me == second:
            share[:] = -tables.ravel()
    (shared,) = yield from session.any_zero([shares.ravel()], [0])
    return shared
