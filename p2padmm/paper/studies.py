"""The eight studies, and the conclusions of the paper's Table II that they test."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np
from scipy import stats

from p2padmm.base.text import listing
from p2padmm.paper import table3
from p2padmm.paper.samples import GRIDS, IMBALANCES, THETAS, theta_column
from p2padmm.paper.table3 import AGENTS, RATIOS
from p2padmm.paper.tasks import Row, Tables, averaged, by_kappa_g, column, where

# The seven conclusions of the paper's Table II, each put to a statistical test.

Verdict: TypeAlias = Literal["holds", "holds in part", "does not hold", "undecided"]

SIGNIFICANCE = 0.01
# θ = 0.5 "works well" on a graph if it needs at most this many times the rounds of the best θ tried.
WELL = 1.5
# Two graphs have "the same" κ_G if they differ by at most this factor.
SAME_KAPPA_G = 1.05


@dataclass(frozen=True)
class Conclusion:
    """`value` is the statistic that `test` names, and `p_value` is two-sided."""

    verdict: Verdict
    test: str
    value: float
    p_value: float
    graphs: int
    note: str = ""


def _verdict(agrees: bool, p_value: float) -> Verdict:
    return "undecided" if p_value > SIGNIFICANCE else "holds" if agrees else "does not hold"


def trend(rows: Sequence[Row], factor: str, *, slower: bool) -> Conclusion:
    """Whether ρ̄ rises (`slower`) or falls as the column `factor` grows."""
    value, p_value = 0.0, 1.0
    if np.ptp(column(rows, factor)) > 0:
        value, p_value = map(float, stats.spearmanr(column(rows, factor), column(rows, "rate")))
    return Conclusion(
        _verdict((value > 0) == slower, p_value), "rank correlation with ρ̄", value, p_value, len(rows)
    )


def half_of_c_t(rows: Sequence[Row]) -> Conclusion:
    """Rounds go as 1/−ln ρ̄, so that gives the cost of θ = 0.5 against the best θ on each graph."""
    speeds = {theta: -np.log(column(rows, theta_column(theta))) for theta in THETAS}
    costs = np.max(list(speeds.values()), axis=0) / speeds[0.5]
    well = costs <= WELL
    p_value = float(stats.binomtest(int(well.sum()), len(rows)).pvalue)
    verdict = _verdict(well.mean() > 0.5, p_value)
    best = max(THETAS, key=lambda theta: float(np.median(speeds[theta])))
    note = (
        f"It beats c_t on {np.mean(speeds[0.5] > speeds[1.0]):.1%} of the graphs. "
        f"The θ with the best median ρ̄ is {best:g}."
    )
    if not well.all():
        kappa_g = np.median(column(rows, "kappa_g")[~well])
        note += (
            f" It falls short on {np.sum(~well):,} of them, with a median κ_G of {kappa_g:.3g}, "
            f"where it takes up to {costs.max():.1f} times the rounds."
        )
    if verdict == "holds" and well.mean() < 0.9:
        verdict = "holds in part"
    test = f"share of graphs within {WELL:g} times the best θ's rounds (sign test)"
    return Conclusion(verdict, test, float(well.mean()), p_value, len(rows), note)


def objective(rows: Sequence[Row]) -> Conclusion:
    """Tested for each p apart, on ranks within each graph: the graph can move ρ̄ more than κ_f does."""
    ranked = []
    for seed in dict.fromkeys(row["seed"] for row in rows):
        runs = where(rows, seed=seed)
        ranks = stats.rankdata(column(runs, "rate"))
        ranked += [row | {"rate": rank} for row, rank in zip(runs, ranks, strict=True)]
    trends = {ratio: trend(where(ranked, p=ratio), "kappa_f", slower=True) for ratio in RATIOS}
    holding = [ratio for ratio, each in trends.items() if each.verdict == "holds"]
    shown = min(holding or RATIOS, key=lambda ratio: trends[ratio].p_value)
    parts = [f"p = {ratio:g}: {each.value:+.2f} ({each.verdict})" for ratio, each in trends.items()]
    runs = where(rows, p=shown)
    means = [column(where(runs, kappa_f=each), "rate").mean() for each in set(column(runs, "kappa_f"))]
    return replace(
        trends[shown],
        verdict="holds in part" if 0 < len(holding) < len(RATIOS) else trends[shown].verdict,
        test=f"rank correlation with ρ̄ within graphs, at p = {shown:g}",
        note=f"The correlations are, at {listing(parts)}. "
        f"At p = {shown:g} the mean ρ̄ stays between {min(means):.3f} and {max(means):.3f}.",
    )


def imbalance(rows: Sequence[Row]) -> Conclusion:
    """The paper claims this for the same κ_G, so graphs are paired with their neighbours in κ_G."""
    ordered = sorted(rows, key=lambda row: row["kappa_g"])
    wins = []
    while len(ordered) > 1:
        one, other = ordered.pop(), ordered[-1]
        if one["imbalance"] != other["imbalance"] and one["kappa_g"] <= SAME_KAPPA_G * other["kappa_g"]:
            ordered.pop()
            wins.append((one["imbalance"] > other["imbalance"]) == (one["rate"] < other["rate"]))
    share = float(np.mean(wins)) if wins else 0.5
    p_value = float(stats.binomtest(sum(wins), len(wins)).pvalue) if wins else 1.0
    verdict, overall = _verdict(share > 0.5, p_value), trend(rows, "imbalance", slower=False)
    note = f"Whatever the κ_G, the rank correlation of L_d with ρ̄ is {overall.value:+.2f}."
    if verdict == "holds" and overall.verdict == "does not hold":
        verdict = "holds in part"
        note = f"It holds only at equal κ_G: imbalance raises κ_G, and that costs more. {note}"
    test = "share of pairs of equal κ_G where the larger L_d is faster (sign test)"
    return Conclusion(verdict, test, share, p_value, 2 * len(wins), note)


# The eight studies: the samples that each reads, and what it makes of them.

# The paper's classes, each by its name and its upper end.
DIAMETERS = {"D ≤ 2": 2, "D = 3 or 4": 4, "D ≥ 5": math.inf}
DEGREES = {"d_s ≤ 20": 20, "20 < d_s ≤ 100": 100, "d_s > 100": math.inf}


@dataclass(frozen=True)
class Measurements:
    """`rows` is the study's main table. `details` are the numbers behind it, by name."""

    rows: list[Row]
    details: Tables = field(default_factory=dict)
    conclusion: Conclusion | None = None


@dataclass(frozen=True)
class Experiment:
    """`claim` is the conclusion of Table II that it tests."""

    title: str
    claim: str | None
    samples: tuple[str, ...]
    analyse: Callable[[Tables], Measurements]


def _convergence(tables: Tables) -> Measurements:
    rows = []
    for ratio in RATIOS:
        graphs = where(tables["ratios"], p=ratio)
        kappa_g = column(graphs, "kappa_g")
        rows.append(
            {
                "p": ratio,
                **averaged(graphs),
                "kappa_g_min": float(kappa_g.min()),
                "kappa_g_max": float(kappa_g.max()),
            }
        )
    details = {"traces": tables["traces"], "graphs": tables["ratios"]}
    return Measurements(rows, details, trend(tables["ratios"], "p", slower=False))


def _penalty(tables: Tables) -> Measurements:
    pairs = zip(tables["table"], tables["auto"], strict=True)
    return Measurements(
        [row | auto | table3.published(row["p"]) for row, auto in pairs], {"sweep": tables["sweep"]}
    )


def _theta(tables: Tables) -> Measurements:
    graphs = tables["random-200"]
    rows = [
        {"group": number, "theta": theta, **averaged(group, theta_column(theta))}
        for number, group in enumerate(by_kappa_g(graphs), 1)
        for theta in THETAS
    ]
    return Measurements(rows, {"graphs": graphs}, half_of_c_t(graphs))


def _objective(tables: Tables) -> Measurements:
    graphs = tables["objectives"]
    rows = [
        {"p": ratio, "kappa_f": kappa_f, **averaged(where(graphs, p=ratio, kappa_f=kappa_f))}
        for ratio in RATIOS
        for kappa_f in sorted({row["kappa_f"] for row in graphs})
    ]
    return Measurements(rows, {"graphs": graphs}, objective(graphs))


def _network(tables: Tables) -> Measurements:
    graphs = [row for agents in GRIDS for row in tables[f"random-{agents}"]]
    rows = [
        {"topology": "random", "agents": agents, **averaged(group)}
        for agents in GRIDS
        for group in by_kappa_g(tables[f"random-{agents}"])
    ]
    rows += [
        {"topology": row["topology"], "agents": row["agents"], **averaged([row])} for row in tables["special"]
    ]
    details = {"graphs": graphs, "special": tables["special"]}
    return Measurements(rows, details, trend(graphs, "kappa_g", slower=True))


def _classes(tables: Tables, factor: str, classes: dict[str, float], *, slower: bool) -> Measurements:
    graphs = [
        row | {"class": next(name for name, most in classes.items() if row[factor] <= most)}
        for row in tables["random-200"]
    ]
    groups = {name: where(graphs, **{"class": name}) for name in classes}
    return Measurements(
        [{"class": name, **averaged(group)} for name, group in groups.items() if group],
        {"graphs": graphs, "special": where(tables["special"], agents=AGENTS)},
        trend(graphs, factor, slower=slower),
    )


def _bipartite(tables: Tables) -> Measurements:
    graphs = [row | {"imbalance": int(row["topology"].split(":")[1])} for row in tables["bipartite"]]
    star = where(tables["special"], agents=AGENTS, topology="star")
    rows = [{"imbalance": AGENTS - 2, **averaged(star)}]
    rows += [{"imbalance": each, **averaged(where(graphs, imbalance=each))} for each in IMBALANCES]
    return Measurements(rows, {"graphs": graphs, "special": star}, imbalance(graphs))


STUDIES = {
    "convergence": Experiment(
        "Linear convergence, beside DGD", "A larger p is faster", ("table", "ratios"), _convergence
    ),
    "penalty": Experiment("The rate against c, and Table III", None, ("table", "auto"), _penalty),
    "theta": Experiment("The penalty as a share θ of c_t", "c ≈ 0.5·c_t works well", ("random-200",), _theta),
    "objective": Experiment(
        "The objective's condition number", "A larger κ_f is slower", ("objectives",), _objective
    ),
    "network": Experiment(
        "The network's condition number",
        "A larger κ_G is slower",
        ("special", "random-50", "random-200", "random-500"),
        _network,
    ),
    "diameter": Experiment(
        "The diameter",
        "A larger diameter is slower",
        ("special", "random-200"),
        lambda tables: _classes(tables, "diameter", DIAMETERS, slower=True),
    ),
    "degree": Experiment(
        "The geometric mean degree",
        "A larger d_s is faster",
        ("special", "random-200"),
        lambda tables: _classes(tables, "geometric_degree", DEGREES, slower=False),
    ),
    "bipartite": Experiment(
        "The imbalance of bipartite networks", "A larger L_d is faster", ("special", "bipartite"), _bipartite
    ),
}
