"""Partial variables: along which links each one travels.

Sites know one another's variables only by digests of their names. The root works the routes out once, and each
site is told only its own.
"""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Literal, TypeAlias

import numpy as np
from msgspec import Struct

from p2padmm.base.arrays import Count, Floats, Integers
from p2padmm.base.errors import BadInput, PeerFault
from p2padmm.base.text import fold
from p2padmm.graphs.graph import Graph
from p2padmm.models.split import Routes
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps

# A price is that of a sum that must balance, or of one that has a limit.
Kind: TypeAlias = Literal["coefficient", "balance", "limit"]
KEY_BYTES = 12
_OWN_BYTES, _ORDINAL_BYTES = 6, 5
_ORDINALS = 1 << 8 * _ORDINAL_BYTES
_ENTRY = re.compile(r"(.*\[(?:[0-9]+,)*|x(?=[0-9]+$))([0-9]{1,9})\]?")


def entry_of(name: str) -> tuple[str, int]:
    """The vector of which this is an entry, and its place there: `u[3]`, a matrix's row in `u[0,3]`, or a counted `x3`."""
    found = _ENTRY.fullmatch(fold(name))
    return (found[1], int(found[2])) if found else (fold(name), 0)


def key_of(name: str, kind: Kind = "coefficient") -> bytes:
    """The kind's initial, a digest of the name, and then a digest of its vector's name plus its place there.

    So a site that only relays a vector can still tell the order of its entries.
    """
    vector, place = entry_of(name)
    own, common = (_digest(each) for each in (fold(name), vector))
    ordinal = (int.from_bytes(common[_OWN_BYTES:]) + place) % _ORDINALS
    return kind[0].encode() + own[:_OWN_BYTES] + ordinal.to_bytes(_ORDINAL_BYTES)


def _digest(text: str) -> bytes:
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=KEY_BYTES - 1).digest()


def successors(keys: Sequence[bytes]) -> Integers:
    """For each key, the place of the next entry of its vector, or its own if that is not among them."""
    ordinals = [(key[0], int.from_bytes(key[-_ORDINAL_BYTES:])) for key in keys]
    place = {each: j for j, each in enumerate(ordinals)}
    return np.array(
        [place.get((kind, (at + 1) % _ORDINALS), j) for j, (kind, at) in enumerate(ordinals)], np.int64
    )


def is_price(key: bytes) -> bool:
    return key[:1] != b"c"


def fractions(keys: Sequence[bytes]) -> Floats:
    """A number in [0, 1) for each key."""
    return np.array([int.from_bytes(key[1:7]) / 2**48 for key in keys])


def unpacked(keys: bytes) -> list[bytes]:
    return [keys[at : at + KEY_BYTES] for at in range(0, len(keys), KEY_BYTES)]


class Route(Struct, array_like=True):
    """At one site, for the variables that the same sites name: the neighbours that hold them too.

    `source` is the one from which their last value comes, and `common` says that every site names them.
    `holders` counts the sites that name or relay them.
    """

    keys: bytes
    neighbours: list[Count]
    source: Count | None
    common: bool
    holders: Count


def _reach(graph: Graph, start: Iterable[int], within: set[int] | None = None) -> dict[int, int | None]:
    """Each site that can be reached, nearest first, with the site before it."""
    before: dict[int, int | None] = dict.fromkeys(start)
    queue = list(before)
    for site in queue:
        for other in graph.neighbours[site]:
            if other not in before and (within is None or other in within):
                before[other] = site
                queue.append(other)
    return before


def _carriers(graph: Graph, naming: Sequence[int]) -> set[int]:
    """The sites that name a variable, and as few others as shortest paths need to join them."""
    carriers = set(naming)
    while len(joined := _reach(graph, naming[:1], carriers)) < len(carriers):
        before = _reach(graph, joined)
        site: int | None = next(site for site in before if site in carriers and site not in joined)
        while site is not None:
            carriers.add(site)
            site = before[site]
    return carriers


def plan_routes(graph: Graph, named: Sequence[Sequence[bytes]]) -> tuple[dict[int, list[Route]], int]:
    """Each site's routes, from the keys that each names, and the most hops from a variable's first site."""
    holders: dict[bytes, list[int]] = defaultdict(list)
    for site, keys in enumerate(named):
        for key in keys:
            holders[key].append(site)
    groups: dict[tuple[int, ...], list[bytes]] = defaultdict(list)
    for key, sites in holders.items():
        if key[:1] == b"b" and (others := holders.get(b"l" + key[1:])):
            raise mixed_coupling(f"site {graph.names[sites[0]]}", f"site {graph.names[others[0]]}")
        if len(sites) > 1 or len(graph) == 1:
            groups[tuple(sites)].append(key)
    routes: dict[int, list[Route]] = defaultdict(list)
    hops = 0
    for naming, keys in groups.items():
        carriers, far = _carriers(graph, naming), {naming[0]: 0}
        for site, source in _reach(graph, naming[:1], carriers).items():
            far[site] = 0 if source is None else far[source] + 1
            around = [other for other in graph.neighbours[site] if other in carriers]
            routes[site].append(
                Route(b"".join(keys), around, source, len(naming) == len(graph), len(carriers))
            )
        hops = max(hops, *far.values())
    return dict(routes), hops


def mixed_coupling(first: str, second: str) -> BadInput:
    return BadInput(
        f"A name is under balance at {first}, but under limit at {second}. Use the same one at both."
    )


def deal(session: Session, routes: dict[int, list[Route]]) -> Steps[list[Route]]:
    """This site's share of the root's routes. Each passes on to a child only those of the child's subtree."""
    parent, me = session.tree.parent, session.me

    def toward(site: int | None) -> int | None:
        while site is not None and parent[site] != me:
            site = parent[site]
        return site

    pending = list(routes.items())
    own: list[Route] = []
    for _ in range(session.tree.depth + 1):
        parts: dict[int | None, list[tuple[int, list[Route]]]] = defaultdict(list)
        for site, its in pending:
            if not 0 <= site < len(parent):
                raise PeerFault("a route for an unknown site")
            own = its if site == me else own
            parts[toward(site)].append((site, its))
        heard = yield from session.exchange_each(
            [parts[j] for j in session.neighbours], list[tuple[int, list[Route]]]
        )
        pending = [
            each
            for j, part in zip(session.neighbours, heard, strict=True)
            if j == parent[me]
            for each in part
        ]
    return own


def lay_out(
    own: Sequence[bytes], routes: Sequence[Route], neighbours: Sequence[int], hops: int
) -> tuple[list[bytes], Routes]:
    """The keys of the site's variables, its own first and then those that it relays, and their `Routes`."""
    place = {key: j for j, key in enumerate(own)}
    links: dict[int, list[bytes]] = {j: [] for j in neighbours}
    sources: dict[bytes, int] = {}
    holders: dict[bytes, int] = {}
    for route in routes:
        if len(route.keys) % KEY_BYTES or not {*route.neighbours, route.source} <= {*neighbours, None}:
            raise PeerFault("a route over links that do not exist")
        for key in unpacked(route.keys):
            place.setdefault(key, len(place))
            sources[key] = -1 if route.source is None else neighbours.index(route.source)
            holders[key] = route.holders
            for j in route.neighbours:
                links[j].append(key)
    return list(place), Routes(
        [np.array([place[key] for key in sorted(links[j])], np.int64) for j in neighbours],
        np.array([sources.get(key, -1) for key in place], np.int64),
        hops,
        np.array([holders.get(key, 1) for key in place], np.float64),
    )
