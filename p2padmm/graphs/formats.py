"""Graph files: read in the format that their content shows, and written in the one that their name shows."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path

from p2padmm.base.errors import BadInput
from p2padmm.base.files import read_text, unreadable, write_atomically
from p2padmm.base.text import listing
from p2padmm.graphs import edgelist, gml, graphml, nodelink
from p2padmm.graphs.graph import Graph
from p2padmm.graphs.naming import Malformed

WRITERS: dict[str, Callable[[Graph], str]] = {
    ".graphml": graphml._write_graphml,
    ".gml": gml._write_gml,
    ".json": nodelink._write_node_link,
    ".csv": edgelist.write_csv,
    ".edges": edgelist.write,
    ".edgelist": edgelist.write,
    ".txt": edgelist.write,
}
_READERS = {".graphml": graphml._read_graphml, ".gml": gml._read_gml, ".json": nodelink._read_node_link}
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
        return graphml._read_graphml
    if start[0] in "{[":
        return nodelink._read_node_link
    if re.match(r"(strict +)?(di)?graph\b[^\n\[]*\s?\{\s|\*vertices", start, re.IGNORECASE):
        raise Malformed(f"DOT and Pajek files are not read. {_KNOWN}")
    if re.search(r"^[ \t]*graph\s*\[", start[:4096], re.MULTILINE | re.IGNORECASE):
        return gml._read_gml
    return _READERS.get(path.suffix.lower(), edgelist.read)
