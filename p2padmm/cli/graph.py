"""Measure a topology, give the theory's advice on it, and draw or convert it."""

import argparse
import dataclasses
import json
import math
from pathlib import Path

from p2padmm.base.errors import BadInput
from p2padmm.base.text import counted, listing, printable
from p2padmm.cli.output import say
from p2padmm.graphs import drawing, formats, spec
from p2padmm.graphs.advice import Advice, Suggestion, advise
from p2padmm.graphs.graph import Graph

DEFAULT_AGENTS = 12


def add_graph(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "spec",
        metavar="SPEC",
        help="line, ring, star, complete, tree, grid:5x5x8, random:P, bipartite:IMBALANCE:P, "
        f"{', '.join(spec.ready_topologies())}, or a file: edge list, GraphML, GML or node-link JSON",
    )
    add("--agents", type=int, metavar="N", help=f"the size of a family's graph (default {DEFAULT_AGENTS})")
    add("--seed", type=int, default=0, help="draws a random topology (default 0)")
    add("--kappa-f", type=float, default=1.0, metavar="K", help="the objectives' M_f/m_f (default 1)")
    add("--penalty", type=float, metavar="C", help="also give the bound at this c")
    add("--tolerance", type=float, default=1e-8, metavar="T", help="for the rounds promised (default 1e-8)")
    add("--suggest", type=int, default=0, metavar="K", help="find the K new links that lower kappa_G most")
    add(
        "--out",
        "--convert",
        "--draw",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help=f"write the graph ({' '.join(formats.WRITERS)}) or a picture ({' '.join(drawing.PICTURES)}); "
        "may be repeated",
    )
    add("--apply", action="store_true", help="put the suggested links into the graph files written")
    add("--json", action="store_true", help="print the figures as one JSON object")


def execute_graph(args: argparse.Namespace) -> int:
    _check_outputs(args)
    agents = DEFAULT_AGENTS if args.agents is None and spec.fixed_size(args.spec) is None else args.agents
    graph = spec.build(args.spec, agents, seed=args.seed)
    if args.seed and not spec.is_random(args.spec):
        say("warning: --seed has no effect: the topology is not a random one.")
    for warning in graph.warnings:
        say(f"warning: {warning}")
    advice = advise(
        graph, kappa_f=args.kappa_f, penalty=args.penalty, tolerance=args.tolerance, suggest=args.suggest
    )
    for path in args.out:
        if path.suffix.lower() in drawing.PICTURES:
            drawing.draw(graph, advice, path)
        else:
            formats.write_graph(_with_links(graph, advice.suggestion if args.apply else None), path)
        say(f"wrote {path}")
    if args.json:
        print(json.dumps({"format": 1, **dataclasses.asdict(advice), "warnings": graph.warnings}, indent=2))
    else:
        print("\n".join(printable(f"{label:<26}{text}".rstrip()) for label, text in _lines(advice)))
    return 0


def _check_outputs(args: argparse.Namespace) -> None:
    if args.apply and not (args.suggest and args.out):
        raise BadInput("--apply writes the suggested links into a file. Add --suggest K and --out FILE.")
    endings = [*formats.WRITERS, *drawing.PICTURES]
    source = spec.source_file(args.spec)
    for path in args.out:
        if path.suffix.lower() not in endings:
            raise BadInput(
                f"The name {path} shows no format. The endings are {listing(endings, len(endings))}."
            )
        if source and source.exists() and path.exists() and path.samefile(source):
            raise BadInput(
                f"{path} is the topology itself, which would lose its other attributes. Choose another name."
            )


def _with_links(graph: Graph, suggestion: Suggestion | None) -> Graph:
    if suggestion is None:
        return graph
    links = [(graph.names.index(one), graph.names.index(other)) for one, other in suggestion.links]
    return Graph.from_edges(graph.names, [*graph.edges(), *links])


def _rate(rho: float) -> str:
    """With enough digits to tell it from 1."""
    nines = int(-math.log10(1 - rho)) if rho < 1 else 0
    return f"{rho:.{min(nines + 4, 16)}f}"


def _rounds(rounds: int | None) -> str:
    return "no promise" if rounds is None else f"{rounds:,}" if rounds < 1e15 else f"{rounds:.3g}"


def _lines(advice: Advice) -> list[tuple[str, str]]:
    unsettled = f" to {advice.diameter_at_most:,}" if advice.diameter_at_most > advice.diameter else ""
    promise = f"rounds to {advice.tolerance:g}"
    lines = [
        ("agents", f"{advice.agents:,}"),
        ("links", f"{advice.edges:,} (p = {advice.connectivity_ratio:.4g})"),
        ("diameter", f"{advice.diameter:,}{unsettled}"),
        (
            "geometric mean degree",
            f"{advice.geometric_degree:.4g} ({advice.min_degree} to {advice.max_degree})",
        ),
        ("bipartite imbalance", "not bipartite" if advice.imbalance is None else f"{advice.imbalance:,}"),
        ("condition number κ_G", f"{advice.kappa_g:.6g}"),
        ("", ""),
        (f"The bound for κ_f = {advice.kappa_f:g} and M_f = 1:", ""),
        ("μ", f"{advice.mu:.6g}"),
        ("best penalty c_t", f"{advice.c_t:.4g}"),
        ("contraction δ_t", f"{advice.delta_t:.4g}"),
        ("rate ρ_t", _rate(advice.rho_t)),
        (promise, _rounds(advice.rounds)),
    ]
    if advice.penalty != advice.c_t:
        figures = f"δ = {advice.delta:.4g}, rate {_rate(advice.rho)}"
        lines.append(
            (f"at c = {advice.penalty:g}", f"{figures}, {promise}: {_rounds(advice.rounds_at_penalty)}")
        )
    lines += [
        ("", ""),
        ("Losing one of these would split the network:", ""),
        ("agents", listing(advice.cut_agents, 20) or "none"),
        ("links", listing([" – ".join(link) for link in advice.cut_links], 20) or "none"),
    ]
    if found := advice.suggestion:
        which = "The best" if found.exhaustive else "The best found, of"
        change = f"{found.gain:.1%} lower" if found.gain > 1e-9 else "no gain: try more links"
        lines += [
            ("", ""),
            (f"{which} {counted(len(found.links), 'new link')}:", ""),
            *(("add", " – ".join(link)) for link in found.links),
            ("κ_G", f"{advice.kappa_g:.4g} → {found.kappa_g:.4g} ({change})"),
            (promise, f"{_rounds(advice.rounds)} → {_rounds(found.rounds)}"),
        ]
    return lines
