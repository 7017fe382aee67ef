"""Edge lists: two names to a line, typed by hand or saved by a spreadsheet or a graph library."""

import csv
import io
import re
from typing import TypeAlias

from p2padmm.base.text import fold, spreadsheet_text
from p2padmm.graphs.graph import Graph
from p2padmm.graphs.naming import Malformed, direction_warnings, lookalikes, merged

Row: TypeAlias = tuple[int, list[str]]

_QUOTED = r'"(?:[^"]|"")*"'
# What follows the names and says nothing of the topology: a comment, a code fence, or networkx's {'weight': 2}.
_REMARK = re.compile(rf'({_QUOTED})|^\s*(?:[#%]|//|```|"# ).*|\s#(?:\s.*|$)|\s\{{.*\}}\s*$')
_HEADER = ["source", "target"]
_ARROWS = {"-", "--", "->", "<-", "<->", "–", "—", "→", "←", "↔"}
# A one-way arrow between the names, or after them the cell that Gephi writes for a directed edge.
_DIRECTED = re.compile(r'[\s,;|](->|<-|→|←)[\s,;|]|[,;|\t].*[,;|\t]\s*"?Directed"?\s*([,;|\t]|$)')
# The same for an edge that goes both ways, and for an arrow that points back.
_TWO_WAY = re.compile(r'[\s,;|](--?|<->|[–—↔])[\s,;|]|[,;|\t].*[,;|\t]\s*"?Undirected"?\s*([,;|\t]|$)')
_BACKWARD = re.compile(r"[\s,;|](<-|←)[\s,;|]")
_FIRST = r"source|src|from|start|origin|tail"
_SECOND = r"target|dst|dest|destination|to|end|head"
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
    links = _below_header([cells for _, cells in rows])
    if links is None:
        _refuse_lookalikes(rows, separator)
        links = [cells[:2] for _, cells in rows]
    written = dict(lines)
    senses = {tuple(cells[:2]): written[number] for number, cells in rows}
    return _graph(
        links, [senses.get(tuple(link), "") for link in links], any(map(_DIRECTED.search, written.values()))
    )


def _graph(links: list[list[str]], lines: list[str], directed: bool) -> Graph:
    """A node's first spelling is its name. An edge's arc goes from its first name on, unless its line says otherwise."""
    spellings: dict[str, dict[str, None]] = {}
    keys = [[_key(name, spellings) for name in link if name] for link in links]
    order = sorted(spellings, key=int) if all(map(_is_integer, spellings)) else list(spellings)
    number = {key: i for i, key in enumerate(order)}
    edges = [(number[link[0]], number[link[-1]]) for link in keys if link]
    names = [_whole(next(iter(spellings[key]))) for key in order]
    warnings = merged(spellings.values()) + lookalikes(names)
    arcs = []
    for edge, line in zip(edges, (line for link, line in zip(keys, lines, strict=True) if link), strict=True):
        if _TWO_WAY.search(line):
            arcs += [edge, edge[::-1]]
        else:
            arcs.append(edge[::-1] if _BACKWARD.search(line) else edge)
    if directed:
        warnings += direction_warnings(arcs)
    return Graph.from_edges(names, edges).with_arcs(arcs).warning_of(warnings)


def write(graph: Graph) -> str:
    """Names between spaces. There is a header only where an edge would pass for one."""
    rows = [[graph.names[i] for i in row] for row in _rows(graph)]
    if _below_header(rows) is not None:
        rows.insert(0, _HEADER)

    def quoted(name: str) -> str:
        return name if re.fullmatch(r"\w[\w.-]*", name) else '"' + name.replace('"', '""') + '"'

    return "".join(" ".join(map(quoted, row)) + "\n" for row in rows)


def write_csv(graph: Graph) -> str:
    names = [spreadsheet_text(name) for name in graph.names]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_HEADER, *([names[i] for i in row] for row in _rows(graph))])
    return text.getvalue()


def _rows(graph: Graph) -> list[tuple[int, ...]]:
    """The edges, ordered so that the nodes first appear in their own order wherever that can be."""
    edges: list[tuple[int, ...]] = [*sorted(graph.edges(), key=lambda edge: edge[::-1])]
    return edges or [(0,)]


def _is_integer(cell: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,18}", cell) is not None


def _whole(name: str) -> str:
    """A data frame writes the node 7 as 7.0."""
    return re.sub(r"^([0-9]+)\.0$", r"\1", name)


def _key(name: str, spellings: dict[str, dict[str, None]]) -> str:
    """What identifies a node. The spelling is noted under it."""
    if name.startswith("'") and spreadsheet_text(name[1:]) == name:
        name = name[1:]
    key = fold(_whole(name))
    spellings.setdefault(key, {})[name] = None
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
    if line.count('"') % 2:
        raise Malformed(f"line {number} has a quotation mark with no partner. Keep each name on one line.")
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


def _below_header(table: list[list[str]]) -> list[list[str]] | None:
    """The two ends of each edge, if the list has a header. Titles may stand above it."""
    for place, header in enumerate(table[:6]):
        if columns := _header_columns(header):
            # Words that come again are the names of nodes.
            words = {fold(header[i]) for i in columns}
            others = (fold(cell) for cells in table if cells != header for cell in cells)
            if table[0] == _HEADER or words.isdisjoint(others):
                body = (cells for cells in table[place + 1 :] if cells != header)
                return [[cells[i] for i in columns if i < len(cells)] for cells in body]
    ends = [cells[:2] for cells in table]
    if len(ends) < 2 or len(ends[0]) < 2:
        return None
    above, below = ends[0], [cell for cells in ends[1:] for cell in cells]
    words_above_numbers = not any(map(_is_integer, above)) and all(map(_is_integer, below))
    headings_above_names = all(map(_is_numbered, above)) and not any(map(_is_numbered, below))
    return ends[1:] if words_above_numbers or headings_above_names else None


def _is_numbered(cell: str) -> bool:
    """Like `node1`, `site B` or `u`."""
    return (
        re.fullmatch(r"(node|site|agent|vertex|id|name|v)[ _]?([0-9]+|[a-z])|[uvij]", fold(cell)) is not None
    )


def _refuse_lookalikes(rows: list[Row], separator: str) -> None:
    """With no header, one more cell may describe an edge. Other tables would be misread in silence."""
    remedy = "Write two names to a line, or name the two columns `source` and `target` in a header."
    if len(rows) > 2 and all(len(cells) == len(rows) and set(cells) <= {"0", "1"} for _, cells in rows):
        raise Malformed(f"it looks like an adjacency matrix, not a list of edges. {remedy}")
    ragged = len({len(cells) for _, cells in rows if len(cells) > 1}) > 1
    names = {cell for _, cells in rows for cell in cells[:2]}
    for number, cells in rows:
        weight = len(cells) == 3 and not ragged and re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", cells[2])
        attribute = len(cells) == 3 and separator != " " and cells[2] not in names
        if len(cells) > 2 and not weight and not attribute:
            hint = ' Put a name with spaces in "quotes".' if separator == " " else ""
            raise Malformed(
                f"line {number} has {len(cells)} entries, and an edge has two ends. {remedy}{hint}"
            )
