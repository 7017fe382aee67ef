"""GraphML: the nodes, their labels and the edges. Other attributes are ignored, whatever their type."""

import re
from xml.etree import ElementTree

from p2padmm.graphs.graph import Graph
from p2padmm.graphs.naming import Malformed, named_graph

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
    links = [(_attribute(edge, "source"), _required(edge, "target")) for edge in edges]
    usually = "true" if graphs[0].get("edgedefault") == "directed" else "false"
    directed = any(edge.get("directed", usually) in ("true", "1") for edge in edges)
    return named_graph(nodes, links, directed=directed)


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
