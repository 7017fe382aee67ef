"""Node-link JSON, as networkx and D3 write it."""

import json
from typing import Any

from p2padmm.graphs.graph import Graph
from p2padmm.graphs.naming import Malformed, named_graph

_SHAPE = 'Node-link JSON is {"nodes": [{"id": "a"}, ...], "edges": [{"source": "a", "target": "b"}, ...]}.'


def _read_node_link(text: str) -> Graph:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise Malformed(f"it is not valid JSON ({error}). {_SHAPE}") from None
    if not isinstance(document, dict):
        raise Malformed(f"it holds no JSON object. {_SHAPE}")
    entries, edges = document.get("nodes"), document.get("edges", document.get("links"))
    if not isinstance(entries, list) or not isinstance(edges, list):
        raise Malformed(f'it lacks the list "nodes", or the list "edges" (or "links"). {_SHAPE}')
    links = [_ends(edge, place) for place, edge in enumerate(edges, 1)]
    nodes = [_node(entry, place) for place, entry in enumerate(entries)]
    ends, places = {end for link in links for end in link}, [str(i) for i in range(len(nodes))]
    keys = {key for key, _ in nodes}
    if ends.isdisjoint(keys) and ends.issubset(places) and not keys.intersection(places):
        # Older files refer to a node by its place in the list.
        nodes = [(place, label or key) for place, (key, label) in zip(places, nodes, strict=True)]
    return named_graph(nodes, links, directed=bool(document.get("directed")))


def _write_node_link(graph: Graph) -> str:
    document = {
        "directed": False,
        "multigraph": False,
        "graph": {},
        "nodes": [{"id": name} for name in graph.names],
        "edges": [{"source": graph.names[i], "target": graph.names[j]} for i, j in graph.edges()],
    }
    return json.dumps(document, indent=2, ensure_ascii=False) + "\n"


def _as_name(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _node(entry: Any, place: int) -> tuple[str, str | None]:
    if not isinstance(entry, dict):
        return _as_name(entry), None
    key = next((entry[name] for name in ("id", "name", "label") if entry.get(name) is not None), place)
    label = next((_as_name(entry[name]) for name in ("label", "name") if entry.get(name) is not None), None)
    return _as_name(key), label


def _ends(edge: Any, place: int) -> tuple[str, str]:
    if isinstance(edge, list) and len(edge) >= 2:
        return _as_name(edge[0]), _text(edge[1])
    for one, other in (("source", "target"), ("from", "to")):
        if isinstance(edge, dict) and one in edge and other in edge:
            return _as_name(edge[one]), _text(edge[other])
    raise Malformed(f'edge {place} lacks "source" or "target". {_SHAPE}')
