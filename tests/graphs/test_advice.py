import itertools
import json
import math

import networkx as nx
import numpy as np
import pytest

from p2padmm.cli.main import main
from p2padmm.graphs.advice import advise, diameter_bounds
from p2padmm.graphs.spec import build, generate
from tests.support import cli_json

GRAPHS = [
    ("line", 2),
    ("line", 300),
    ("ring", 9),
    ("ring", 10),
    ("star", 8),
    ("complete", 5),
    ("tree", 400),
    ("grid:7x8x5", None),
    ("random:0.008", 300),
    ("random:0.1", 70),
    ("bipartite:20:0.06", 40),
    ("barbell", None),
]


def named(graph):
    return nx.Graph((graph.names[i], graph.names[j]) for i, j in graph.edges())


def kappa_g(graph, links=()):
    adjacency = nx.to_numpy_array(nx.Graph([*graph.edges, *links]))
    degrees = np.diag(adjacency.sum(1))
    return math.sqrt(np.linalg.eigvalsh(degrees + adjacency)[-1] / np.linalg.eigvalsh(degrees - adjacency)[1])


@pytest.mark.parametrize(("spec", "agents"), GRAPHS)
def test_the_figures_equal_networkx(spec, agents):
    graph = build(spec, agents)
    advice, reference = advise(graph), named(graph)
    degrees = [degree for _, degree in reference.degree]
    assert advice.diameter == advice.diameter_at_most == nx.diameter(reference)
    assert advice.geometric_degree == pytest.approx(math.sqrt(min(degrees) * max(degrees)))
    assert advice.kappa_g == pytest.approx(kappa_g(reference))
    assert set(advice.cut_agents) == set(nx.articulation_points(reference))
    assert set(map(frozenset, advice.cut_links)) == set(map(frozenset, nx.bridges(reference)))
    sides = nx.bipartite.sets(reference) if nx.is_bipartite(reference) else None
    assert advice.imbalance == (sides and abs(len(sides[0]) - len(sides[1])))


def test_a_diameter_too_costly_to_settle_is_given_as_bounds(monkeypatch):
    edges = generate("random:0.003", 3000)
    exact, _ = diameter_bounds(edges)
    monkeypatch.setattr("p2padmm.graphs.advice._SEARCH_BUDGET", 0)
    least, most = diameter_bounds(edges)
    assert least <= exact <= most and least < most


@pytest.mark.parametrize(
    ("spec", "agents", "count"),
    [
        ("europe", None, 1),
        ("barbell", None, 2),
        ("ring", 8, 1),
        ("ring", 8, 2),
        ("star", 6, 1),
        ("line", 3, 1),
        ("line", 7, 3),
        ("tree", 20, 1),
        ("random:0.12", 25, 1),
        ("grid:3x4", None, 1),
    ],
)
def test_suggested_links_are_the_best_there_are(spec, agents, count):
    graph = build(spec, agents)
    found, reference = advise(graph, suggest=count).suggestion, named(graph)
    best = min(kappa_g(reference, links) for links in itertools.combinations(nx.non_edges(reference), count))
    assert found.exhaustive
    assert found.kappa_g == pytest.approx(best) == kappa_g(reference, found.links)
    assert found.gain == pytest.approx(1 - best / kappa_g(reference))


@pytest.mark.parametrize(("spec", "agents"), [("ring", 40), ("tree", 63), ("line", 1200)])
def test_suggestions_for_larger_graphs_are_new_links_that_help(spec, agents):
    graph = build(spec, agents)
    found = advise(graph, suggest=4).suggestion
    assert not found.exhaustive
    assert nx.Graph([*named(graph).edges, *found.links]).size() == named(graph).size() + 4
    assert found.gain > 0.35


def test_the_command_gives_the_papers_complete_graph():
    figures = cli_json("graph", "complete", "--agents", 200)
    assert (figures["agents"], figures["edges"], figures["diameter"], figures["geometric_degree"]) == (
        200,
        19900,
        1,
        199,
    )
    assert [figures["kappa_g"], figures["c_t"], figures["rho_t"] ** 2] == pytest.approx(
        [1.411, 0.006837, 0.7313], rel=3e-4
    )
    assert figures["rho_t"] == pytest.approx((1 + figures["delta_t"]) ** -0.5)


def test_the_command_converts_draws_and_applies(tmp_path, capsys):
    files = [tmp_path / name for name in ("new.gml", "map.png", "map.pdf")]
    assert main(["graph", "barbell", "--suggest", "2", "--apply", *(f"--out={file}" for file in files)]) == 0
    assert "east-5 – west-1" in capsys.readouterr().out
    assert len(list(build(files[0]).edges())) == 21 + 2
    assert files[1].read_bytes().startswith(b"\x89PNG") and files[2].read_bytes().startswith(b"%PDF")


def test_names_stay_text_in_the_terminal_and_the_picture(tmp_path, capsys):
    (tmp_path / "odd.csv").write_text(
        "a,\x1b[31m$\\nonsense{$\n\x1b[31m$\\nonsense{$,東京\n", encoding="utf-8"
    )
    assert main(["graph", str(tmp_path / "odd.csv"), "--draw", str(tmp_path / "odd.svg")]) == 0
    assert "\\x1b[31m$" in capsys.readouterr().out


def test_a_lone_agent(tmp_path, capsys):
    assert main(["graph", "ring", "--agents", "1", "--json", "--draw", str(tmp_path / "one.png")]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures["edges"], figures["diameter"], figures["kappa_g"]) == (0, 0, 1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("complete --suggest 1", "nearest possible value is 0"),
        ("ring --kappa-f 0.5", "nearest possible value is 1"),
        ("ring --penalty 0", "above 0"),
        ("ring --tolerance 2", "between 0 and 1"),
        ("random:0.5 --seed -1", "0 or more"),
        ("ring --out ring.doc", ".graphml"),
        ("ring --apply", "--suggest"),
        ("mine.edges --out mine.edges", "the topology itself"),
    ],
)
def test_bad_options_are_explained(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.edges").write_text("a b\n")
    assert main(["graph", *words.split(), "--json"]) == 2
    assert message in json.loads(capsys.readouterr().out)["message"]


@pytest.mark.slow
def test_a_grid_of_100_000_agents():
    figures = cli_json("graph", "grid:50x50x40")
    assert (figures["agents"], figures["diameter"], figures["cut_agents"]) == (100_000, 137, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "agents", "count"),
    [("grid:4x5", None, 2), ("line", 16, 2), ("ring", 11, 3), ("europe", None, 2)],
)
def test_the_search_for_larger_graphs_comes_close_to_the_best(spec, agents, count, monkeypatch):
    best = advise(build(spec, agents), suggest=count).suggestion
    monkeypatch.setattr("p2padmm.graphs.advice.is_exhaustive", lambda *_: False)
    assert best.exhaustive
    assert advise(build(spec, agents), suggest=count).suggestion.kappa_g < 1.03 * best.kappa_g
