"""GML, read leniently: published maps have parallel edges and repeated labels, which networkx rejects."""

import html
import re
from typing import TypeAlias

from p2padmm.graphs.graph import Graph
from p2padmm.graphs.naming import Malformed, named_graph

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
