"""One figure for each study, at a journal's page width, in colours safe for colour-blind readers."""

from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from p2padmm.graphs.drawing import save_figure
from p2padmm.paper.samples import GRIDS, IMBALANCES, THETAS, theta_column
from p2padmm.paper.studies import DEGREES, DIAMETERS, Measurements
from p2padmm.paper.table3 import RATIOS
from p2padmm.paper.tasks import Row, column, where

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#555555")
_MARKERS = "os^Dv<>"
_SPECIAL = {"line": "P", "cycle": "o", "star": "*", "complete": "s", "grid": "D"}
_RATE, _KAPPA_G = r"steady rate $\bar\rho$", r"network condition number $\kappa_G$"


def draw(study: str, measurements: Measurements, folder: Path) -> None:
    """Write STUDY.png and STUDY.pdf."""
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rc("font", family="STIXGeneral", size=9)
        matplotlib.rc("mathtext", fontset="stix")
        matplotlib.rc("axes", grid=True, axisbelow=True, titlesize=9, linewidth=0.6)
        matplotlib.rc("grid", color="0.92", linewidth=0.5)
        matplotlib.rc("lines", linewidth=1.1, markersize=3)
        matplotlib.rc("legend", frameon=False, fontsize=8, columnspacing=1.2)
        figure = Figure(figsize=(7.0, 3.1), layout="constrained")
        _FIGURES[study](figure, measurements)
        for ending in ("png", "pdf"):
            save_figure(figure, folder / f"{study}.{ending}", dpi=300)


def _legend(figure: Figure, axes: Axes, most_columns: int = 9) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), most_columns))


def _convergence(figure: Figure, measurements: Measurements) -> None:
    figure.set_figheight(5)
    panels = figure.subplots(2, 2, sharex="col", sharey="row")
    traces = measurements.details["traces"]
    for (errors, rates), run, title, span in zip(
        panels.T, ("c_t", "c_best"), ("c_t", "c^*"), (800, 200), strict=True
    ):
        for ratio, colour in zip(RATIOS, _COLOURS, strict=False):
            for name, style, label in ((run, "-", f"ADMM, $p$ = {ratio:g}"), ("dgd", ":", None)):
                # DGD's first step has length 1, which on the complete graph lands round 2 on x* by accident.
                trace = where(traces, p=ratio, run=name)[2 if name == "dgd" else 0 :]
                rounds = column(trace, "round")
                errors.semilogy(rounds, column(trace, "relative_error"), style, color=colour, label=label)
                rates.plot(rounds, column(trace, "rate"), style, color=colour)
        errors.plot([], [], ":", color="black", label="DGD")
        errors.set(title=f"$c = {title}$", ylim=(1e-13, 2))
        rates.set(xlabel="round $k$", xlim=(0, span), ylim=(0.4, 1.01))
    panels[0, 0].set_ylabel(r"relative error $\|x^k - x^*\| / \|x^*\|$")
    panels[1, 0].set_ylabel(r"running rate $\bar\rho_k$")
    _legend(figure, panels[0, 0])


def _penalty(figure: Figure, measurements: Measurements) -> None:
    axes = figure.add_subplot(xscale="log", xlabel="penalty $c$", ylabel=_RATE)
    for ratio, colour in zip(RATIOS, _COLOURS, strict=False):
        sweep = where(measurements.details["sweep"], p=ratio)
        axes.plot(column(sweep, "c"), column(sweep, "rate"), color=colour, label=f"$p$ = {ratio:g}")
    for name, marker, label in (
        ("c_t", "s", "$c_t$, best in theory"),
        ("c_best", "o", "$c^*$, best in practice"),
    ):
        points = column(measurements.rows, name), column(measurements.rows, f"rate_at_{name}")
        axes.plot(*points, marker, color="black", markerfacecolor="none", markersize=5, label=label)
    _legend(figure, axes)


def _theta(figure: Figure, measurements: Measurements) -> None:
    groups, each = figure.subplots(1, 2)
    graphs = measurements.details["graphs"]
    speeds = -np.log([column(graphs, theta_column(theta)) for theta in THETAS])
    for theta, speed, colour, marker in zip(THETAS, speeds, _COLOURS, _MARKERS, strict=True):
        rows = where(measurements.rows, theta=theta)
        points = column(rows, "kappa_g"), column(rows, "rate")
        groups.errorbar(
            *points,
            column(rows, "rate_sd"),
            color=colour,
            marker=marker,
            elinewidth=0.5,
            label=rf"$\theta$ = {theta:g}",
        )
        each.plot(
            column(graphs, "kappa_g"),
            speeds.max(axis=0) / speed,
            marker,
            color=colour,
            markersize=1.5,
            markeredgewidth=0,
            rasterized=True,
        )
    groups.plot(points[0], column(rows, "rho_t"), "--", color="black", label=r"bound $\rho_t$")
    groups.set(ylabel=_RATE, title="20 groups: mean and standard deviation")
    each.set(ylabel=r"rounds, relative to the best $\theta$", title="each graph")
    for axes in (groups, each):
        _kappa_g_axis(axes)
    _legend(figure, groups)


def _objective(figure: Figure, measurements: Measurements) -> None:
    measured, bound = figure.subplots(1, 2, sharey=True)
    for ratio, colour, marker in zip(RATIOS, _COLOURS, _MARKERS, strict=False):
        rows = where(measurements.rows, p=ratio)
        kappa_f, label = column(rows, "kappa_f"), f"$p$ = {ratio:g}"
        measured.errorbar(
            kappa_f,
            column(rows, "rate"),
            column(rows, "rate_sd"),
            color=colour,
            marker=marker,
            elinewidth=0.5,
            label=label,
        )
        bound.plot(kappa_f, column(rows, "rho_t"), "--", color=colour, marker=marker)
    for axes, title in ((measured, r"measured $\bar\rho$ at $c_t$"), (bound, r"bound $\rho_t$")):
        axes.set(xscale="log", xlabel=r"objective condition number $\kappa_f$", title=title)
    measured.set_ylabel("rate")
    _legend(figure, measured)


def _kappa_g_axis(axes: Axes) -> None:
    axes.set(xscale="log", xlabel=_KAPPA_G)
    low, high = axes.get_xlim()
    if high < 8 * low:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(8, steps=[1, 2, 5, 10]))
    else:
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_locator(ticker.NullLocator())


def _against_kappa_g(figure: Figure, classes: dict[str, list[Row]], special: list[Row]) -> None:
    """ρ̄ for each graph, and beside it 1 − ρ̄, which keeps the slow graphs apart."""
    every = sorted(
        [*special, *(row for rows in classes.values() for row in rows)], key=lambda row: row["kappa_g"]
    )
    rates, gaps = figure.subplots(1, 2)
    for axes, offset, sign in ((rates, 0, 1), (gaps, 1, -1)):
        for (label, rows), colour, marker in zip(classes.items(), _COLOURS, _MARKERS, strict=False):
            points = column(rows, "kappa_g"), offset + sign * column(rows, "rate")
            axes.plot(
                *points, marker, color=colour, markersize=2.5, markeredgewidth=0, rasterized=True, label=label
            )
        for name, marker in _SPECIAL.items():
            if rows := [row for row in special if row["topology"].startswith(name)]:
                points = column(rows, "kappa_g"), offset + sign * column(rows, "rate")
                axes.plot(
                    *points,
                    marker,
                    color="black",
                    markerfacecolor="none",
                    markeredgewidth=0.7,
                    markersize=6,
                    label=name,
                )
        bound = offset + sign * column(every, "rho_t")
        axes.plot(
            column(every, "kappa_g"), bound, "--", color="black", linewidth=0.8, label=r"bound $\rho_t$"
        )
        _kappa_g_axis(axes)
    rates.set_ylabel(_RATE)
    gaps.set(yscale="log", ylabel=r"$1 - \bar\rho$ (higher is faster)")
    _legend(figure, rates)


def _network(figure: Figure, measurements: Measurements) -> None:
    classes = {f"$L$ = {agents}": where(measurements.details["graphs"], agents=agents) for agents in GRIDS}
    _against_kappa_g(figure, classes, measurements.details["special"])


def _by_class(figure: Figure, measurements: Measurements, names: dict[str, float]) -> None:
    classes = {
        name.replace("d_s", "$d_s$").replace("D", "$D$"): where(
            measurements.details["graphs"], **{"class": name}
        )
        for name in names
    }
    _against_kappa_g(figure, classes, measurements.details["special"])


def _bipartite(figure: Figure, measurements: Measurements) -> None:
    classes = {
        f"$L_d$ = {each}": where(measurements.details["graphs"], imbalance=each) for each in IMBALANCES
    }
    _against_kappa_g(figure, classes, measurements.details["special"])


_FIGURES: dict[str, Callable[[Figure, Measurements], None]] = {
    "convergence": _convergence,
    "penalty": _penalty,
    "theta": _theta,
    "objective": _objective,
    "network": _network,
    "diameter": lambda figure, measurements: _by_class(figure, measurements, DIAMETERS),
    "degree": lambda figure, measurements: _by_class(figure, measurements, DEGREES),
    "bipartite": _bipartite,
}
