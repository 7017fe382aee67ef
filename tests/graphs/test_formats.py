import json
import random

import networkx as nx
import pytest

from p2padmm.base.errors import BadInput
from p2padmm.graphs.formats import WRITERS, read_graph, write_graph
from p2padmm.graphs.graph import Graph
from p2padmm.graphs.spec import build
from tests.support import public

LINE = Graph.from_edges(["Évora", "São Paulo", "Faro"], [(0, 1), (1, 2)])


def pairs(graph):
    return {frozenset((graph.names[i], graph.names[j])) for i, j in graph.edges()}


def read(tmp_path, content, name="graph.txt"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_graph(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "size"), [("Heanet", 7), ("Abilene", 11), ("Geant2012", 40), ("Cogentco", 197)]
)
def test_published_maps_read_alike_in_both_formats(name, size):
    graph = build(public(f"graphs/{name}.gml"))
    assert graph == build(public(f"graphs/{name}.graphml"))
    assert len(set(graph.names)) == size
    reference = nx.convert_node_labels_to_integers(nx.read_graphml(public(f"graphs/{name}.graphml")))
    assert set(graph.edges()) == {tuple(sorted(edge)) for edge in reference.edges()}


@pytest.mark.parametrize("ending", ["gml", "graphml"])
def test_a_published_map_in_two_pieces_is_refused(ending):
    with pytest.raises(BadInput, match=r"2 pieces.*\[HEAnet and Belfast\]"):
        build(public(f"graphs/JanetExternal.{ending}"))


@pytest.mark.parametrize(
    "content",
    [
        'Évora "São Paulo"\n"São Paulo"   Faro  # by sea\n',
        "# links\r\nÉvora,São Paulo\r\n\r\nsão paulo , Faro\r\nFaro,Faro\r\nFaro,São Paulo\r\n,\r\n",
        "Évora\tSão Paulo\t0.5\nSão Paulo\tFaro\t2\n",
        "Évora;São Paulo;0,5\nSão Paulo;Faro;2\n".encode("cp1252"),
        "sep=;\nOur links;\nFrom;To\nÉvora;São Paulo\nSão Paulo;Faro\n".encode("utf-16"),
        "\ufeffid,Target,Source,kind\n1,São Paulo,Évora,fibre\n2,Faro,São Paulo,radio\n",
        "Évora,São Paulo,fibre\nSão Paulo,Faro,\n",
        "node1|node2\nÉvora|São Paulo\nSão Paulo|Faro",
        'Évora -- "São Paulo"\n"São Paulo" -> Faro\n',
        "Évora \"São Paulo\" {'a': 1, 'b': 2}\n\"São Paulo\" Faro {}\n",
        '{"nodes": [{"name": "Évora"}, {"name": "São Paulo"}, {"name": "Faro"}],'
        ' "links": [{"source": 0, "target": 1}, {"source": 1, "target": 2}]}',
        'Creator "x"\ngraph[ directed 1 node[id 5 label "&Eacute;vora"] node[id 2 label "S&#227;o Paulo"]\n'
        'node[id 9 label "Faro"] edge[source 5 target 2] edge[source 2 target 5] edge[source 9 target 2]\n'
        "edge[source 9 target 9]]",
        '<?xml version="1.0" encoding="ISO-8859-1"?><graphml><graph><node id="Évora"/><node id="São Paulo"/>'
        '<node id="Faro"/><edge source="Évora" target="São Paulo"/><edge source="Faro" target="São Paulo"/>'
        "</graph></graphml>".encode("latin-1"),
    ],
)
def test_one_network_however_it_is_saved(tmp_path, content):
    assert read(tmp_path, content) == LINE


def test_numbered_nodes_are_in_numerical_order(tmp_path):
    assert read(tmp_path, "a b\n10 2\n2 1\n") == Graph.from_edges(["1", "2", "10"], [(0, 1), (1, 2)])


@pytest.mark.parametrize("names", [("start", "end"), ("node1", "node2"), ("a", "b")])
def test_nodes_that_sound_like_a_header_are_kept(tmp_path, names):
    assert read(tmp_path, "{0} {1}\n{1} other\n".format(*names)).names == (*names, "other")


def test_repeated_labels_are_told_apart(tmp_path):
    nodes = [{"id": i, "label": label} for i, label in enumerate(["Cork", "cork", "Cork-0", ""])]
    graph = read(tmp_path, json.dumps({"nodes": nodes, "edges": []}))
    assert graph.names == ("Cork-0-0", "cork-1", "Cork-0", "3")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no nodes"),
        ("# nothing\n", "no nodes"),
        ("a b\nNew York Boston\n", 'line 2 has 3 entries.*"quotes"'),
        ('a,"b\nc"\n', "line 1 has a quotation mark"),
        ("a,b,c\nb,c\n", "line 1 has 3 entries"),
        ("0 1 2\n1 2\n", "line 1 has 3 entries"),
        ("0,1,1\n1,0,0\n1,0,0\n", "adjacency matrix"),
        (",a,b,c\na,0,1,1\nb,1,0,0\nc,1,0,0\n", "4 entries"),
        ("graph [ node [ id 1 ]", "cut short"),
        ('graph [\nnode [ id 1 label "a ] ]', "line 2"),
        ("graph [ node [ id 1 ] node [ id 1 ] ]", "two nodes have the id '1'"),
        ("graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", "'2', which is the id of no node"),
        ("graph [ node [ id 1 ] edge [ source 1 ] ]", "no `target`"),
        ("<graphml><graph>", "not well-formed"),
        ("<html></html>", "not a <graphml>"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><graphml/>', "entities"),
        ('{"nodes": []', "not valid JSON"),
        ('{"nodes": [1, 2]}', '"edges"'),
        ('{"nodes": [1, 2], "edges": [{"source": 1}]}', "edge 1"),
        ("graph G {\na -- b\n}", "DOT"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_file_that_is_no_graph_is_refused(tmp_path, content, message):
    with pytest.raises(BadInput, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("ending", WRITERS)
@pytest.mark.parametrize(
    "names",
    [
        ["a"],
        ["from", "to"],
        ["x", "y", "1"],
        ['<a> & "b"', "=1+1", "#3, {c}", "東京;|", "-", "it's"],
        ["[a]", "%"],
    ],
)
def test_what_is_written_reads_back(tmp_path, ending, names):
    graph = Graph.from_edges(names, [(i, i + 1) for i in range(len(names) - 1)])
    write_graph(graph, tmp_path / f"graph{ending}")
    assert read_graph(tmp_path / f"graph{ending}") == graph


def test_networkx_reads_our_files_and_we_read_its(tmp_path):
    ours = build("europe")
    theirs = nx.Graph(map(tuple, pairs(ours)))
    nx.set_edge_attributes(theirs, 1.5, "weight")
    for ending, load, save in [
        ("gml", nx.read_gml, nx.write_gml),
        ("graphml", nx.read_graphml, nx.write_graphml),
        ("edges", nx.read_edgelist, nx.write_edgelist),
        (
            "json",
            lambda path: nx.node_link_graph(json.loads(path.read_text()), edges="edges"),
            lambda graph, path: path.write_text(json.dumps(nx.node_link_data(graph, edges="links"))),
        ),
    ]:
        path = tmp_path / f"graph.{ending}"
        write_graph(ours, path)
        assert set(map(frozenset, load(path).edges)) == pairs(ours)
        save(theirs, path)
        assert pairs(read_graph(path)) == pairs(ours)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [".gml", ".graphml", ".json", ".csv", ".edges"])
def test_a_damaged_file_gives_a_graph_or_a_message(tmp_path, ending):
    path, chance = tmp_path / f"graph{ending}", random.Random(0)
    write_graph(LINE, path)
    whole = path.read_bytes()
    for _ in range(200):
        cut = chance.randrange(len(whole))
        path.write_bytes(
            whole[:cut]
            + bytes(chance.choices(b'"[]{}<>&,; \n\x00\xff1', k=2))
            + whole[cut + chance.randrange(9) :]
        )
        try:
            assert len(read_graph(path)) > 0
        except BadInput as error:
            assert str(path) in error.message
