"""From what a user calls a topology (a SPEC, a path or a networkx graph) to a connected graph."""

import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from p2padmm.base.errors import BadInput
from p2padmm.base.files import shipped
from p2padmm.base.limits import MAX_SIMULATED_AGENTS
from p2padmm.base.text import counted, fold, listing, suggestion
from p2padmm.graphs import families
from p2padmm.graphs.edges import Edges
from p2padmm.graphs.graph import Graph
from p2padmm.graphs.naming import BOTH_WAYS, misplaced, named_graph

if TYPE_CHECKING:
    import networkx

Spec: TypeAlias = "str | os.PathLike[str] | networkx.Graph"

_PLAIN: dict[str, Callable[[int], Edges]] = {
    "line": families.line,
    "ring": families.ring,
    "cycle": families.ring,
    "star": families.star,
    "complete": families.complete,
    "tree": families.tree,
}
_FORMS = {
    "grid": "grid:SIDExSIDE..., such as grid:5x5x8",
    "random": "random:P, such as random:0.04, where P is the share of all pairs that are linked",
    "bipartite": "bipartite:IMBALANCE:P, such as bipartite:180:0.05",
}
_GRAPH_ENDINGS = (".edges", ".graphml", ".gml", ".json")


def build(spec: Spec, agents: int | None = None, *, seed: int = 0, folder: Path = Path()) -> Graph:
    """The connected graph that `spec` names. A family needs `agents`; any other graph must fit it."""
    if agents is not None:
        _require_size(agents)
    if family := _family(spec):
        return generate(family, agents, seed).graph()
    graph = _load(spec, folder)
    _require_size(len(graph))
    _require_connected(graph, _title(spec))
    _require_fit(_title(spec), len(graph), agents, graph.warnings)
    return graph


def generate(family: str, agents: int | None, seed: int = 0) -> Edges:
    """The edges of a family's member, without the cost of naming its nodes."""
    name, *parameters = family.split(":")
    if name == "grid":
        sides = _sides(family)
        _require_fit(_title(family), math.prod(sides), agents)
        return families.grid(sides)
    if agents is None:
        raise BadInput(f"The topology {family} comes in any size. Give one with --agents N.")
    if name in _PLAIN:
        if parameters:
            raise BadInput(
                f"The topology {name} takes no parameter. Write {name}, and its size as --agents N."
            )
        return _PLAIN[name](agents)
    if seed < 0:
        raise BadInput(f"--seed is {seed}, but it must be 0 or more.")
    try:
        *imbalance, ratio = *map(int, parameters[:-1]), float(parameters[-1].replace(",", "."))
    except (ValueError, IndexError):
        raise _misspelt(family) from None
    if len(imbalance) != (name == "bipartite"):
        raise _misspelt(family)
    if imbalance:
        return families.bipartite(agents, int(imbalance[0]), ratio, seed)
    return families.random(agents, ratio, seed)


def fixed_size(spec: Spec, folder: Path = Path()) -> int | None:
    """The number of nodes, or None for a family that comes in any size."""
    if family := _family(spec):
        return math.prod(_sides(family)) if family.startswith("grid") else None
    return len(build(spec, folder=folder))


def is_random(spec: Spec) -> bool:
    """Whether the seed has a say in it."""
    return (_family(spec) or "").startswith(("random:", "bipartite:"))


def source_file(spec: str, folder: Path = Path()) -> Path | None:
    """The user's file behind a SPEC. None for a family or a ready topology."""
    return None if _family(spec) or _ready(spec, folder) else _path(spec, folder)


def seat(graph: Graph, names: Sequence[str]) -> Graph:
    """The graph renumbered for these agents: each on the node of its name, and the rest in order."""
    _require_fit("The topology", len(graph), len(names))
    free = {fold(name): node for node, name in enumerate(graph.names)}
    nodes = [free.pop(fold(name), None) for name in names]
    # Sites called 1 to 12 match nodes numbered 0 to 11 only by accident.
    if None in nodes and all(name == str(node) for node, name in enumerate(graph.names)):
        return replace(graph, names=tuple(names))
    rest = iter(sorted(set(range(len(graph))).difference(nodes)))
    seats = [next(rest) if node is None else node for node in nodes]
    warnings = misplaced(graph, names, seats) if None in nodes else []
    return replace(graph.keeping(seats), names=tuple(names), warnings=(*graph.warnings, *warnings))


def as_directed(graph: Graph) -> Graph:
    """The graph for a method that keeps to its arcs, along which every agent must be able to reach every other."""
    if graph.arcs is None:
        raise BadInput(
            "--directed needs a directed topology, and this one has no directions. Give a file with lines like "
            "`a -> b`, or a networkx DiGraph."
        )
    for forward in (True, False):
        along = (
            tuple(j for j in around if ((i, j) if forward else (j, i)) in graph.arcs)
            for i, around in enumerate(graph.neighbours)
        )
        if -1 in (hops := Graph(graph.names, tuple(along)).distances(0)):
            first, missed = graph.names[0], graph.names[hops.index(-1)]
            tail, head = (first, missed) if forward else (missed, first)
            raise BadInput(
                f"Under --directed no path of arcs leads from {tail} to {head}, so the agents could never agree. "
                "Add an arc that opens one."
            )
    return replace(graph, warnings=tuple(line for line in graph.warnings if not line.startswith(BOTH_WAYS)))


def ready_topologies() -> dict[str, Path]:
    """The graphs that ship with the package, by name."""
    files = sorted(shipped("topologies").glob("*"))
    return {path.stem: path for path in files if path.suffix in _GRAPH_ENDINGS}


def _family(spec: Spec) -> str | None:
    """The SPEC in its plain spelling, if it names a family."""
    if not isinstance(spec, str):
        return None
    plain = "".join(fold(spec).split())
    return plain if plain.split(":")[0] in (*_PLAIN, *_FORMS) else None


def _misspelt(family: str) -> BadInput:
    return BadInput(f"The topology {family} is not understood. Write {_FORMS[family.split(':')[0]]}.")


def _sides(family: str) -> list[int]:
    if not re.fullmatch(r"grid:[0-9]{1,18}([x×*][0-9]{1,18}){0,30}", family):
        raise _misspelt(family)
    sides = [int(side) for side in re.findall("[0-9]+", family)]
    if 0 in sides:
        nearest = "x".join(str(max(side, 1)) for side in sides)
        raise BadInput(
            f"The topology {family} has a side of 0. The nearest possible value is grid:{nearest}."
        )
    _require_size(math.prod(sides))
    return sides


def _path(spec: "str | os.PathLike[str]", folder: Path) -> Path:
    return folder / os.path.expanduser(spec)


def _ready(spec: "str | os.PathLike[str]", folder: Path) -> Path | None:
    """The shipped file that `spec` names, unless the user has a file of that name."""
    if os.path.isfile(_path(spec, folder)):
        return None
    name = fold(os.fspath(spec)).removeprefix("topologies/")
    return next((path for stem, path in ready_topologies().items() if name in (stem, path.name)), None)


def _title(spec: Spec) -> str:
    return f"The topology {os.fspath(spec)}" if isinstance(spec, str | os.PathLike) else "The topology"


def _load(spec: Spec, folder: Path) -> Graph:
    if not isinstance(spec, str | os.PathLike):
        return _from_networkx(spec)
    from p2padmm.graphs.formats import read_graph

    path = _ready(spec, folder) or _path(spec, folder)
    word = os.fspath(spec).split(":")[0]
    if "\0" in str(path) or (re.fullmatch(r"|[\w -]{2,}", word) and not os.path.isfile(path)):
        known = [*_PLAIN, *_FORMS, *ready_topologies()]
        files = {file.stem: file.name for file in folder.glob("*") if file.suffix in _GRAPH_ENDINGS}
        near = suggestion(files.get(word, word), [*known, *files.values()])
        raise BadInput(
            f"There is no topology {os.fspath(spec)!r}.{near} "
            f"The names are {listing(known, len(known))}; or give the path of a graph file."
        )
    return read_graph(path)


def _from_networkx(graph: "networkx.Graph") -> Graph:
    if not all(hasattr(graph, name) for name in ("nodes", "edges", "is_directed")):
        raise BadInput(
            f"A topology is a name such as 'ring', a path or a networkx graph, not a {type(graph).__name__}."
        )
    keys = {node: str(place) for place, node in enumerate(graph.nodes)}
    nodes = [(keys[node], str(data.get("label") or "") or node) for node, data in graph.nodes(data=True)]
    links = ((keys[one], keys[other]) for one, other in graph.edges())
    return named_graph(nodes, links, directed=graph.is_directed())


def _require_size(agents: int) -> None:
    if not 1 <= agents <= MAX_SIMULATED_AGENTS:
        raise BadInput(
            f"A topology cannot have {counted(agents, 'agent')}: it takes 1 to {MAX_SIMULATED_AGENTS:,}. "
            f"The nearest possible value is {min(max(agents, 1), MAX_SIMULATED_AGENTS):,}."
        )


def _require_fit(title: str, nodes: int, agents: int | None, warnings: Sequence[str] = ()) -> None:
    if agents is not None and agents != nodes:
        raise BadInput(
            f"{title} has {counted(nodes, 'node')}, which does not fit {counted(agents, 'agent')}. Give one "
            "agent (or data file) for each node, or a topology that comes in any size, such as ring."
            + _afterwards(warnings)
        )


def _require_connected(graph: Graph, title: str) -> None:
    seen: set[int] = set()
    pieces = []
    for start in range(len(graph)):
        if start not in seen:
            seen.add(start)
            piece = [start]
            for node in piece:
                fresh = [other for other in graph.neighbours[node] if other not in seen]
                seen.update(fresh)
                piece += fresh
            pieces.append([graph.names[node] for node in sorted(piece)])
    if len(pieces) > 1:
        pieces.sort(key=len, reverse=True)
        shown = [f"[{listing(piece, 12)}]" for piece in pieces]
        raise BadInput(
            f"{title} is not connected, so its agents could never agree. It is in {len(pieces):,} pieces: "
            f"{listing(shown)}. Add links between the pieces, or remove all but one."
            + _afterwards(graph.warnings)
        )


def _afterwards(warnings: Sequence[str]) -> str:
    """A node spelled in two ways is the likeliest cause of a wrong count or a loose piece."""
    return "".join(f" {warning}" for warning in warnings)
