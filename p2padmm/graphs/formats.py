"""Graph files: read in the format that their content shows, and written in the one that their name shows."""

import codecs
import html
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias
from xml.etree import ElementTree

from p2padmm.base.errors import BadInput
from p2padmm.base.files import read_text, unreadable, write_atomically
from p2padmm.base.text import listing
from p2padmm.graphs import edgelist
from p2padmm.graphs.graph import Graph
from p2padmm.graphs.naming import Malformed, named_graph

# GML, read leniently: published maps have parallel edges and repeated labels, which networkx rejects.

Block: TypeAlias = list[tuple[str, "str | Block"]]

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')
_KEY = re.compile(r"[A-Za-z_][\w.:-]*")
_ENTITY = re.compile(r"&#?\w{1,10};")


def _read_gml(text: str) -> Graph:
    graphs = _blocks(_parse(text), "graph")
    if len(graphs) != 1:
        raise Malformed(f"it has {len(graphs)} `graph [ ... ]` blocks, and GML for one network has one.")
    nodes = [
        (_required(node, "id", "a node"), _value(node, "label") or _value(node, "name"))
        for node in _blocks(graphs[0], "node")
    ]
    links = [
        (_required(edge, "source", "an edge"), _required(edge, "target", "an edge"))
        for edge in _blocks(graphs[0], "edge")
    ]
    return named_graph(nodes, links, directed=_value(graphs[0], "directed") == "1")


def _write_gml(graph: Graph) -> str:
    def quoted(name: str) -> str:
        return "".join(
            char if " " <= char <= "~" and char not in '"&' else f"&#{ord(char)};" for char in name
        )

    nodes = (f'  node [\n    id {i}\n    label "{quoted(name)}"\n  ]\n' for i, name in enumerate(graph.names))
    edges = (f"  edge [\n    source {i}\n    target {j}\n  ]\n" for i, j in graph.edges())
    return f"graph [\n{''.join(nodes)}{''.join(edges)}]\n"


def _parse(text: str) -> Block:
    """GML is a list of keys, each followed by a word, a quoted string or a list in brackets."""
    open_blocks: list[Block] = [[]]
    key: str | None = None
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token[0] == "#":
            continue
        if key is None and token == "]" and len(open_blocks) > 1:
            open_blocks.pop()
        elif key is None and _KEY.fullmatch(token):
            key = token.lower()
        elif key is not None and token == "[":
            inner: Block = []
            open_blocks[-1].append((key, inner))
            open_blocks.append(inner)
            key = None
        elif key is not None and token not in ("]", '"'):
            open_blocks[-1].append(
                (key, _ENTITY.sub(lambda found: html.unescape(found[0]), token.strip('"')))
            )
            key = None
        else:
            line = text.count("\n", 0, match.start()) + 1
            raise Malformed(
                f"{token[:40]!r} on line {line} is out of place in GML. Check the quotes and brackets."
            )
    if key is not None or len(open_blocks) > 1:
        raise Malformed("its GML ends before the last `]`. The file may have been cut short.")
    return open_blocks[0]


def _blocks(block: Block, key: str) -> list[Block]:
    return [value for name, value in block if name == key and isinstance(value, list)]


def _value(block: Block, key: str) -> str | None:
    return next((value for name, value in block if name == key and isinstance(value, str)), None)


def _required(block: Block, key: str, owner: str) -> str:
    value = _value(block, key)
    if value is None:
        raise Malformed(f"{owner} has no `{key}`. Add it.")
    return value


# GraphML: the nodes, their labels and the edges. Other attributes are ignored, whatever their type.

_NAMESPACE = "http://graphml.graphdrawing.org/xmlns"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _read_graphml(text: str) -> Graph:
    if "<!ENTITY" in text:
        raise Malformed("it declares XML entities, which GraphML has no use for. Export it without them.")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise Malformed(f"it is not well-formed XML ({error}). Mend it or export it again.") from None
    graphs = root.findall("{*}graph")
    if not root.tag.endswith("graphml") or len(graphs) != 1:
        raise Malformed("it is XML, but not a <graphml> with one <graph>. Export one network as GraphML.")
    if root.find(".//{*}hyperedge") is not None:
        raise Malformed("it has a hyperedge, and a link joins two agents. Write it as plain edges.")
    label_keys = [
        key.get("id")
        for name in ("label", "name")
        for key in root.iterfind("{*}key")
        if key.get("attr.name", "").lower() == name and key.get("for", "all") in ("node", "all")
    ]
    # A node that holds a graph is a box drawn round other nodes.
    nodes = [
        (_attribute(node, "id"), _label(node, label_keys))
        for node in root.iterfind(".//{*}node")
        if node.find("{*}graph") is None
    ]
    edges = root.findall(".//{*}edge")
    links = [(_attribute(edge, "source"), _attribute(edge, "target")) for edge in edges]
    usually = "true" if graphs[0].get("edgedefault") == "directed" else "false"
    one_way = [edge.get("directed", usually) in ("true", "1") for edge in edges]
    links += [link[::-1] for link, directed in zip(links, one_way, strict=True) if not directed]
    return named_graph(nodes, links, directed=any(one_way))


def _write_graphml(graph: Graph) -> str:
    root = ElementTree.Element("graphml", xmlns=_NAMESPACE)
    ElementTree.SubElement(
        root, "key", {"id": "label", "for": "node", "attr.name": "label", "attr.type": "string"}
    )
    body = ElementTree.SubElement(root, "graph", edgedefault="undirected")
    names = [_NOT_IN_XML.sub("\ufffd", name) for name in graph.names]
    for name in names:
        ElementTree.SubElement(ElementTree.SubElement(body, "node", id=name), "data", key="label").text = name
    for i, j in graph.edges():
        ElementTree.SubElement(body, "edge", source=names[i], target=names[j])
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _label(node: ElementTree.Element, keys: list[str | None]) -> str | None:
    values = {data.get("key"): data.text for data in node.iterfind("{*}data")}
    drawn = node.findtext(".//{*}NodeLabel")  # where the yEd editor keeps it
    return next((values[key] for key in keys if values.get(key)), drawn)


def _attribute(element: ElementTree.Element, attribute: str) -> str:
    value = element.get(attribute)
    if value is None:
        raise Malformed(f"one <{element.tag.rpartition('}')[2]}> has no `{attribute}`. Add it.")
    return value


# Node-link JSON, as networkx and D3 write it.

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
        return _as_name(edge[0]), _as_name(edge[1])
    for one, other in (("source", "target"), ("from", "to")):
        if isinstance(edge, dict) and one in edge and other in edge:
            return _as_name(edge[one]), _as_name(edge[other])
    raise Malformed(f'edge {place} lacks "source" or "target". {_SHAPE}')


# Any of these, or an edge list.

WRITERS: dict[str, Callable[[Graph], str]] = {
    ".graphml": _write_graphml,
    ".gml": _write_gml,
    ".json": _write_node_link,
    ".csv": edgelist.write_csv,
    ".edges": edgelist.write,
    ".edgelist": edgelist.write,
    ".txt": edgelist.write,
}
_READERS = {".graphml": _read_graphml, ".gml": _read_gml, ".json": _read_node_link}
_KNOWN = "Save it as an edge list, GraphML, GML or node-link JSON."


def read_graph(path: Path) -> Graph:
    """The file's nodes in its own order. Weights are ignored, and direction is warned of."""
    try:
        text = _text(path)
        graph = _reader(text, path)(text) if text.strip() else None
        if not graph:
            raise Malformed("it has no nodes. An edge list has two names on each line.")
    except Malformed as fault:
        raise BadInput(f"The topology file {path} cannot be used: {fault}") from None
    return graph


def write_graph(graph: Graph, path: Path) -> None:
    writer = WRITERS.get(path.suffix.lower())
    if writer is None:
        raise BadInput(f"The name {path} shows no graph format. The endings are {listing(list(WRITERS))}.")
    write_atomically(path, writer(graph))


def _text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise unreadable(path, error, "topology file") from None
    if raw.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
        raise Malformed(f"it is an archive or a workbook. {_KNOWN}")
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)["']""", raw)
    try:
        # A declaration that can be read as ASCII cannot be right about UTF-16.
        if declared and not codecs.lookup(encoding := declared[1].decode()).name.startswith("utf"):
            return raw.decode(encoding)
    except (LookupError, ValueError):
        raise Malformed("it is not in the encoding that it declares. Save it as UTF-8.") from None
    text = read_text(path, "topology file")
    if "\0" in text:
        raise Malformed(f"it is not text. {_KNOWN}")
    return text


def _reader(text: str, path: Path) -> Callable[[str], Graph]:
    start = text.lstrip()
    if start[0] == "<":
        return _read_graphml
    if start[0] in "{[":
        return _read_node_link
    if re.match(r"(strict +)?(di)?graph\b[^\n\[]*\s?\{\s|\*vertices", start, re.IGNORECASE):
        raise Malformed(f"DOT and Pajek files are not read. {_KNOWN}")
    if re.search(r"^[ \t]*graph\s*\[", start[:4096], re.MULTILINE | re.IGNORECASE):
        return _read_gml
    return _READERS.get(path.suffix.lower(), edgelist.read)
