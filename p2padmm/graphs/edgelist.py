"""Edge lists: two names to a line, typed by hand or saved by a spreadsheet or a graph library."""

import csv
import io
import re
from typing import TypeAlias

from p2padmm.graphs.graph import Graph
from p2padmm.graphs.naming import Malformed
from p2padmm.text import fold, spreadsheet_text

Row: TypeAlias = tuple[int, list[str]]

_QUOTED = r'"(?:[^"]|"")*"'
# What follows the names and says nothing of the topology: a comment, or networkx's {'weight': 2}.
_REMARK = re.compile(rf'({_QUOTED})|^\s*(?:[#%]|//|"# ).*|\s#(?:\s.*|$)|\s\{{.*\}}\s*$')
_ARROWS = {"-", "--", "->", "<->", "–", "—"}
_FIRST = r"source|src|from|start|origin|tail"
_SECOND = r"target|dst|dest|destination|to|end|head"
_NUMBERED = r"(node|site|agent|vertex|id|name|v)[ _]?[12ab]|[uvij]"
_ENDING = r"([ _]?(node|site|agent))?([ _]?(id|name))?"


def read(text: str) -> Graph:
    lines = [
        (number, kept)
        for number, line in enumerate(text.split("\n"), 1)
        if (kept := _REMARK.sub(lambda found: found[1] or "", line).rstrip()).strip(",;| \t")
    ]
    if lines and re.fullmatch(r'"?sep=.?"?', lines[0][1]):
        del lines[0]
    separator = _separator([line for _, line in lines])
    rows = [(number, cells) for number, line in lines if any(cells := _cells(number, line, separator))]
    links = _below_header(rows)
    if links is None:
        _refuse_lookalikes(rows, separator)
        links = [cells[:2] for _, cells in rows]
    spelling: dict[str, str] = {}
    keys = [[_key(name, spelling) for name in link if name] for link in links]
    order = sorted(spelling, key=int) if all(map(_is_integer, spelling)) else list(spelling)
    number = {key: i for i, key in enumerate(order)}
    edges = ((number[link[0]], number[link[-1]]) for link in keys if link)
    return Graph.from_edges([spelling[key] for key in order], edges)


def write(graph: Graph) -> str:
    """Names between spaces, in quotes where they need them."""
    names = [
        name if re.fullmatch(r"\w[\w.-]*", name) else '"' + name.replace('"', '""') + '"'
        for name in graph.names
    ]
    rows = _rows(graph)
    header = (
        "source target\n"
        if _header_columns([graph.names[i] for i in rows[0]]) or _numbers_below(graph, rows)
        else ""
    )
    return header + "".join(" ".join(names[i] for i in row) + "\n" for row in rows)


def write_csv(graph: Graph) -> str:
    names = [spreadsheet_text(name) for name in graph.names]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([["source", "target"], *([names[i] for i in row] for row in _rows(graph))])
    return text.getvalue()


def _rows(graph: Graph) -> list[tuple[int, ...]]:
    """The edges, ordered so that the nodes first appear in their own order wherever that can be."""
    edges: list[tuple[int, ...]] = [*sorted(graph.edges(), key=lambda edge: edge[::-1])]
    return edges or [(0,)]


def _numbers_below(graph: Graph, rows: list[tuple[int, ...]]) -> bool:
    return _is_header_of_numbers([[graph.names[i] for i in row] for row in rows])


def _is_integer(cell: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,18}", cell) is not None


def _key(name: str, spelling: dict[str, str]) -> str:
    """What identifies a node. Its first spelling is kept as its name."""
    if name.startswith("'") and spreadsheet_text(name[1:]) == name:
        name = name[1:]
    name = re.sub(r"^([0-9]+)\.0$", r"\1", name)
    key = fold(name)
    spelling.setdefault(key, name)
    return key


def _separator(lines: list[str]) -> str:
    """The first mark that most lines have outside quotes, or else a space."""
    bare = [re.sub(_QUOTED, "x", line).strip(" ") for line in lines[:200]]
    for mark in "\t;,|":
        between_names = re.compile(rf"^[^{mark}]*\S\s*[{mark}]")
        having = [line for line in bare if between_names.match(line.strip(mark))]
        decimal_commas = mark == "," and all(
            re.fullmatch(r"[^,\s]+\s+[^,\s]+\s+\d+,\d+", line) for line in having
        )
        if 2 * len(having) >= len(bare) and not decimal_commas:
            return mark
    return " "


def _cells(number: int, line: str, separator: str) -> list[str]:
    if separator == " " or (separator == "\t" and "\t" not in line):
        line, separator = " ".join(line.split()), " "
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise Malformed(f"line {number} is not an edge ({error}). Write two names to a line.") from None
    cells = [" ".join(cell.split()) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    if len(cells) > 2 and cells[1] in _ARROWS:
        del cells[1]
    return cells


def _header_columns(cells: list[str]) -> tuple[int, int] | None:
    def columns(pattern: str) -> list[int]:
        return [i for i, cell in enumerate(cells) if re.fullmatch(f"({pattern}){_ENDING}", fold(cell))]

    first, second = columns(_FIRST), columns(_SECOND)
    return (first[0], second[0]) if first and second else None


def _is_header_of_numbers(rows: list[list[str]]) -> bool:
    """Whether two words stand above rows that hold nothing but numbers."""
    return (
        len(rows) > 1
        and not any(map(_is_integer, rows[0][:2]))
        and all(_is_integer(cell) for cells in rows[1:] for cell in cells[:2])
    )


def _below_header(rows: list[Row]) -> list[list[str]] | None:
    """The two ends of each edge, if the list has a header. Titles may stand above it."""
    table = [cells for _, cells in rows]
    for place, header in enumerate(table[:6]):
        body = table[place + 1 :]
        if (columns := _header_columns(header)) and _unused(header, columns, body):
            return [[cells[i] for i in columns if i < len(cells)] for cells in body if cells != header]
    if len(table) > 1 and len(table[0]) > 1:
        numbered = all(re.fullmatch(_NUMBERED, fold(cell)) for cell in table[0][:2])
        if (numbered and _unused(table[0], (0, 1), table[1:])) or _is_header_of_numbers(table):
            return [cells[:2] for cells in table[1:]]
    return None


def _unused(header: list[str], columns: tuple[int, int], body: list[list[str]]) -> bool:
    """Whether the words are headings, and not the names of nodes that have more links below."""
    words = {fold(header[i]) for i in columns}
    return words == {"source", "target"} or not any(
        fold(cell) in words for cells in body if cells != header for cell in cells
    )


def _refuse_lookalikes(rows: list[Row], separator: str) -> None:
    """With no header, a third cell must be a weight. Other tables would be misread as edges in silence."""
    remedy = "Write two names to a line, or name the two columns `source` and `target` in a header."
    if len(rows) > 2 and all(len(cells) == len(rows) and set(cells) <= {"0", "1"} for _, cells in rows):
        raise Malformed(f"it looks like an adjacency matrix, not a list of edges. {remedy}")
    widths = {len(cells) for _, cells in rows if len(cells) > 1}
    for number, cells in rows:
        weighted = (
            len(cells) == 3 and widths == {3} and re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cells[2])
        )
        if len(cells) > 2 and not weighted:
            hint = ' Put a name with spaces in "quotes".' if separator == " " else ""
            raise Malformed(
                f"line {number} has {len(cells)} entries, and an edge has two ends. {remedy}{hint}"
            )
