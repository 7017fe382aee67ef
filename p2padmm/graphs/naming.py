"""From a file's ids, labels and links to a graph with distinct names, and warnings where it may not be the one meant."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence

from p2padmm.base.text import counted, fold, listing, suggestion
from p2padmm.graphs.graph import Graph

# Warnings for a topology that can be used, but may not be the one that its author meant.
#
# They name no file, since they go into results.

_DASHES = str.maketrans(dict.fromkeys("‐‑‒–—―−", "-"))
_ACCENTS = re.compile("[\u0300-\u036f]")
_LEADING_ZEROS = re.compile(r"(?<![\d.])0+(?=\d)")
# A sign before a number, or a mark between two, has a meaning. Elsewhere these only set words apart.
_MINUS = re.compile(r"(?<!\w)-(?=\d)")
_MARKS = re.compile(r"(?P<between>(?<=\d)[-_.,/\s]+(?=\d))|[-_.,/\s]|['’`´](?=\w)")
_MOST_SHOWN = 4


def skeleton(name: str) -> str:
    """What two codings of a name share: `São Paulo` and `sao-paulo`, or `site 01` and `Site_1`."""
    plain = _ACCENTS.sub("", unicodedata.normalize("NFKD", name)).casefold().translate(_DASHES)
    plain = "".join(char for char in plain if unicodedata.category(char) != "Cf")
    plain = _MINUS.sub("−", _LEADING_ZEROS.sub("", plain))
    return _MARKS.sub(lambda found: "-" if found["between"] else "", plain) or name


def _shown(groups: Sequence[Collection[object]]) -> str:
    shown = [listing(list(map(repr, group)), _MOST_SHOWN) for group in groups[:_MOST_SHOWN]]
    more = [f"{len(groups) - _MOST_SHOWN:,} more cases"] if len(groups) > _MOST_SHOWN else []
    return "; ".join(shown + more)


def merged(spellings: Iterable[Iterable[str]]) -> list[str]:
    """`spellings` has, for each node, the ways in which the file writes it."""
    forms = (dict.fromkeys(unicodedata.normalize("NFC", name) for name in each) for each in spellings)
    if groups := [each for each in forms if len(each) > 1]:
        return [
            f"The topology spells a node in several ways, which were taken as one node: {_shown(groups)}. "
            "If they are different nodes, give them names that differ by more."
        ]
    return []


def lookalikes(names: Iterable[object]) -> list[str]:
    """`names` are those of different nodes. One that is repeated exactly is taken as meant."""
    alike: defaultdict[str, dict[object, None]] = defaultdict(dict)
    for name in names:
        alike[skeleton(str(name))][name] = None
    if groups := [each for each in alike.values() if len(each) > 1]:
        return [
            f"The topology has separate nodes that look like one: {_shown(groups)}. "
            "If they are the same node, write it the same way throughout."
        ]
    return []


def misplaced(graph: Graph, names: Sequence[str], nodes: Sequence[int]) -> list[str]:
    """For agents, seated on `nodes`, that missed by their spelling a node that seems to be theirs."""
    theirs = {skeleton(name): name for name in graph.names}
    missed = [
        f"agent {name!r} sits on node {graph.names[node]!r}, not on {theirs[key]!r}"
        for name, node in zip(names, nodes, strict=True)
        if (key := skeleton(name)) in theirs and key != skeleton(graph.names[node])
    ]
    advice = "Spell the nodes as the agents are spelled."
    return [f"In the topology, {listing(missed, _MOST_SHOWN)}. {advice}"] if missed else []


BOTH_WAYS = "The topology is directed, but links are two-way"


def direction_warnings(arcs: Collection[tuple[int, int]]) -> list[str]:
    pairs = set(arcs)
    one_way = sum((head, tail) not in pairs for tail, head in pairs)
    which = f", including the {counted(one_way, 'link')} given in one direction only" if one_way else ""
    return [
        f"{BOTH_WAYS}: messages will go both ways along each{which}. "
        "Give an undirected graph to confirm that. A method of your own can keep to the arcs, with --directed."
    ]


# Names for the nodes.


class Malformed(Exception):
    """What is wrong with a graph file, as the end of a sentence that begins with the file's name."""


def named_graph(
    nodes: Sequence[tuple[str, object]], links: Iterable[tuple[str, str]], *, directed: bool = False
) -> Graph:
    """`nodes` are (id, label) in the file's order, and `links` join ids."""
    number: dict[str, int] = {}
    for key, _ in nodes:
        if key in number:
            raise Malformed(f"two nodes have the id {key!r}. Give each an id of its own.")
        number[key] = len(number)
    try:
        edges = [(number[one], number[other]) for one, other in links]
    except KeyError as error:
        key = error.args[0]
        remedy = suggestion(key, number) or " Add the node or remove the edge."
        raise Malformed(f"an edge leads to {key!r}, which is the id of no node.{remedy}") from None
    graph = Graph.from_edges(_distinct_names(nodes), edges)
    warnings = lookalikes(key if label in (None, "") else label for key, label in nodes)
    if directed:
        return graph.with_arcs(edges).warning_of(warnings + direction_warnings(edges))
    return graph.warning_of(warnings)


def _distinct_names(nodes: Sequence[tuple[str, object]]) -> list[str]:
    """A node's label, or its id if it has none. A repeated label gets the id added: `Dublin-7`."""
    labels = [(key, "" if label is None else str(label)) for key, label in nodes]
    wanted = [" ".join(label.split()) or key.strip() or "node" for key, label in labels]
    uses = Counter(map(fold, wanted))
    taken = set(uses)
    names = []
    for (key, _), name in zip(nodes, wanted, strict=True):
        if uses[fold(name)] > 1:
            while fold(name) in taken:
                name = f"{name}-{key}"
            taken.add(fold(name))
        names.append(name)
    return names
