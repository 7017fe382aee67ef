"""A DC optimal power flow over areas. Each knows only its own buses and its tie lines, and shares only their angles.

python docs/examples/power_flow.py                 # a made-up grid of 24 buses, in 3 areas
python docs/examples/power_flow.py case118.m 4     # a MATPOWER case file, in 4 areas
"""

import re
import sys
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import networkx as nx
import numpy as np

import p2padmm


class Grid(NamedTuple):
    """In MW, dollars an hour and radians."""

    loads: dict[int, float]
    slack: int | None  # The bus whose angle is 0.
    generators: np.ndarray  # Rows of bus, least and most output, and the cost's terms in p², p and 1.
    lines: np.ndarray  # Rows of the two buses, the susceptance, and the rating.


def made_up_grid(buses: int = 24) -> Grid:
    draw = np.random.default_rng(0)
    ends = [(bus, (bus + step) % buses) for bus in range(buses) for step in (1, 3) if step == 1 or bus % 2]
    lines = [(*pair, draw.uniform(500, 2000), 70) for pair in ends]
    generators = [
        (bus, 0, 200, draw.uniform(0.01, 0.05), draw.uniform(10, 40), 0) for bus in range(0, buses, 3)
    ]
    return Grid(dict(enumerate(draw.uniform(10, 50, buses))), 0, np.array(generators), np.array(lines))


def read_matpower(path: Path) -> Grid:
    """With polynomial costs. Taps, phase shifts and limits on angles are left out."""
    text = re.sub("%.*", "", path.read_text())

    def table(name: str) -> list[np.ndarray]:
        body = re.search(rf"mpc\.{name}\s*=\s*\[?(.*?)(\]|;(?=\s*mpc))", text, re.DOTALL)[1]
        return [
            np.array(row.replace(",", " ").split(), float) for row in re.split("[;\n]", body) if row.strip()
        ]

    base, buses = table("baseMVA")[0][0], table("bus")
    generators = [
        (row[0], row[9], row[8], *np.pad(cost[4 : 4 + int(cost[3])], (3 - int(cost[3]), 0)))
        for row, cost in zip(table("gen"), table("gencost"), strict=False)
        if row[7]
    ]
    lines = [
        (row[0], row[1], base * row[3] / (row[2] ** 2 + row[3] ** 2), row[5] or np.inf)
        for row in table("branch")
        if row[10]
    ]
    slack = next(int(row[0]) for row in buses if row[1] == 3)
    return Grid({int(row[0]): row[2] + row[4] for row in buses}, slack, np.array(generators), np.array(lines))


def part_of(grid: Grid, buses: np.ndarray) -> Grid:
    """All that one area knows."""
    return Grid(
        {bus: grid.loads[bus] for bus in buses},
        grid.slack if grid.slack in buses else None,
        grid.generators[np.isin(grid.generators[:, 0], buses)],
        grid.lines[np.isin(grid.lines[:, :2], buses).any(axis=1)],
    )


def objective(area: Grid) -> p2padmm.Objective:
    own, (starts, ends) = np.array(list(area.loads)), area.lines[:, :2].T.astype(int)
    buses = sorted({*own, *starts, *ends})
    angle, output = cp.Variable(len(buses), name="angle"), cp.Variable(len(area.generators), name="output")
    flow = cp.multiply(
        area.lines[:, 2], angle[np.searchsorted(buses, starts)] - angle[np.searchsorted(buses, ends)]
    )
    at, least, most, squared, linear, fixed = area.generators.T
    leaving = (own[:, None] == starts) * 1.0 - (own[:, None] == ends)
    # With the load on the left, a bus's multiplier is the cost of one more MW there: its nodal price.
    balance = np.array(list(area.loads.values())) + leaving @ flow - (own[:, None] == at) @ output == 0
    constraints = [
        balance,
        output >= least,
        output <= most,
        flow >= -area.lines[:, 3],
        flow <= area.lines[:, 3],
    ]
    if area.slack is not None:
        constraints.append(angle[buses.index(area.slack)] == 0)
    cost = squared @ output**2 + linear @ output + fixed.sum()

    tie = np.isin(starts, own) != np.isin(ends, own)
    shared = {f"angle {bus}": angle[buses.index(bus)] for bus in sorted({*starts[tie], *ends[tie]})}
    return p2padmm.from_cvxpy(
        cp.Problem(cp.Minimize(cost), constraints), shared=shared, duals={"price": balance}
    )


def network(grid: Grid, count: int) -> tuple[dict[str, p2padmm.Objective], nx.Graph]:
    """Areas of buses with neighbouring numbers. Two talk if a line joins them."""
    areas = {f"area-{k + 1}": buses for k, buses in enumerate(np.array_split(sorted(grid.loads), count))}
    area_of = {bus: name for name, buses in areas.items() for bus in buses}
    links = nx.empty_graph(areas)
    links.add_edges_from((area_of[a], area_of[b]) for a, b in grid.lines[:, :2] if area_of[a] != area_of[b])
    return {name: objective(part_of(grid, buses)) for name, buses in areas.items()}, links


if __name__ == "__main__":
    case = read_matpower(Path(sys.argv[1])) if len(sys.argv) > 1 else made_up_grid()
    sites, topology = network(case, int(sys.argv[2]) if len(sys.argv) > 2 else 3)
    print(p2padmm.run(sites, topology=topology))
