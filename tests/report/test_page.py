"""The page in a real browser, as a report and as a dashboard whose watch the test feeds."""

import asyncio
import math
import time

import numpy as np
import pytest

from p2padmm.graphs.graph import Graph
from p2padmm.observer.news import Pulse
from p2padmm.observer.watch import Watch
from p2padmm.report import server
from p2padmm.report.dashboard import serve
from p2padmm.report.save import save
from p2padmm.results.result import Trace
from p2padmm.settings import Job, ModelOptions
from tests.observer.runs import AWKWARD, averaging, ending, feed, fitted, pulse_all, ring, true_errors

GRAPH = ring(5, AWKWARD)
ITERATES, OPTIMUM = averaging(GRAPH, 30, width=5)
JOB = Job(model=ModelOptions(target=AWKWARD[0], categorical=AWKWARD[1:], baseline={"[red]": "<i>y</i>"}))


@pytest.fixture
def open_report(page, tmp_path):
    def open_report(result, **rest):
        save(tmp_path, result, **rest)
        page.open((tmp_path / "report.html").as_uri())

    return open_report


@pytest.fixture
def until(page, monkeypatch):
    """Waits for the page, while the event loop serves it."""
    monkeypatch.setattr(server, "_INTERVAL", 0.05)
    return lambda condition: asyncio.to_thread(page.until, condition)


def points_in_view(page, plot):
    """The share of the curve's points that lie inside the plot's axes."""
    (x, y), *_ = page.plotted(plot)
    axes = "['xaxis', 'yaxis'].map(axis => document.getElementById(arguments[0]).layout[axis].range)"
    (left, right), (low, high) = page.evaluate(axes, plot)
    y = np.log10(y) if plot == "error-plot" else np.array(y)
    return np.mean((left <= np.array(x)) & (np.array(x) <= right) & (low <= y) & (y <= high))


@pytest.mark.slow
def test_a_report_shows_the_whole_run_and_names_stay_text(page, open_report):
    watch = feed(Watch(GRAPH, JOB), ITERATES, AWKWARD, rate_bound=0.9)
    pulse_all(
        watch, 0, round=30, computing_seconds=1.5, waiting_seconds=75, reconnections=2, bytes_sent=12_345
    )
    result = fitted(GRAPH, OPTIMUM, AWKWARD)
    result.message = f"About {AWKWARD[0]} and {AWKWARD[3]}."
    result.warnings.append(AWKWARD[0])
    result._attach(watch.finish(result))
    open_report(result, job=JOB, graph=GRAPH, snapshot=watch.snapshot(0))

    assert (page.text("#status"), page.text("#headline")) == ("converged", result.message)
    assert page.texts("#warnings li") == [AWKWARD[0]]
    table = page.table("coefficients")
    assert {name: float(row["coefficient"]) for name, row in table.items()} == pytest.approx(
        result.coefficients
    )
    assert table["=1+1"]["95% interval"] == "{:.4g} to {:.4g}".format(*result.intervals["=1+1"])
    assert page.states() == dict.fromkeys(AWKWARD, "done")
    assert "<b>x</b>" in page.texts("#graph text")
    assert page.table("agents")["<b>x</b>"] == {
        "agent": "<b>x</b>",
        "state": "done",
        "round": "30",
        "rows used": "100",
        "rows dropped": "7",
        "computing": "1.5 s",
        "waiting": "1 min 15 s",
        "share computing": "",
        "reconnections": "2",
        "sent": "12.3 kB",
    }
    settings = dict(zip(page.texts("#settings dt"), page.texts("#settings dd"), strict=True))
    assert (settings["target"], settings["baseline"]) == ("<b>x</b>", "[red]=<i>y</i>")
    assert np.__version__ in page.texts("#versions dd")
    assert page.texts("b, i") == []

    np.testing.assert_allclose(page.plotted("error-plot")[0][1], true_errors(ITERATES, OPTIMUM), rtol=1e-9)
    assert page.plotted("rate-plot")[1][1] == [0.9, 0.9]
    assert points_in_view(page, "error-plot") == points_in_view(page, "rate-plot") == 1
    assert "estimate" not in page.text("#summary, #convergence h2")
    assert page.evaluate("performance.getEntriesByType('resource').length") == 0


def test_in_a_notebook_a_result_is_its_table_and_names_stay_text(page, tmp_path):
    (tmp_path / "cell.html").write_text(fitted(GRAPH, OPTIMUM, AWKWARD)._repr_html_(), encoding="utf-8-sig")
    page.open((tmp_path / "cell.html").as_uri())
    assert page.texts("td:first-child") == list(AWKWARD)


def test_a_run_that_failed_before_it_had_a_job_has_a_report(page, open_report):
    open_report(ending("bad_input"))
    assert (page.text("#status"), page.text("#headline")) == ("bad_input", "It ended as bad_input.")
    assert not any(map(page.visible, ["#figures", "#findings", "#views", "#sites"]))
    assert page.visible("#versions")


def test_a_failed_runs_report_shows_who_was_lost(page, open_report):
    open_report(ending("peer_lost", missing_agents=["s2"]), job=Job(), graph=ring(4))
    assert [name for name, state in page.states().items() if state == "lost"] == ["s2"]
    assert next(iter(page.table("agents"))) == "s2"


@pytest.mark.parametrize(
    "errors",
    [[0.0], [0.5, 1e-3, 0.0, 0.0], [1e10, 1e300, math.inf], 0.9999 ** np.arange(1, 100_001)],
    ids=len,
)
@pytest.mark.slow
def test_any_trace_is_drawn(page, open_report, errors):
    result = ending("round_limit", [1, math.inf, math.nan], rounds=len(errors))
    result._attach(Trace(np.array(errors), np.array(errors) ** (1 / np.arange(1, len(errors) + 1)), True))
    open_report(result, job=Job())
    assert page.last_round() == len(errors)
    assert len(page.plotted("error-plot")[0][0]) < 2500
    assert page.evaluate("document.querySelector('#error-plot .scatterlayer .trace').getBBox().height") > 0
    assert all("estimate" in page.text(place) for place in ("#error-note", "#rate-note", "#figure-rate"))


@pytest.mark.parametrize(
    ("size", "edges"),
    [
        (1, []),
        (2, [(0, 1)]),
        (9, [(0, i) for i in range(9)]),
        (7, [(0, 1), (0, 2), (0, 3), (4, 5)]),
        (200, [(i, i // 3) for i in range(200)] + [(i, 7 * i % 200) for i in range(200)]),
    ],
    ids=["one", "two", "star", "pieces", "many"],
)
def test_every_agent_has_a_place_of_its_own_in_the_picture(page, open_report, size, edges):
    open_report(ending("interrupted"), graph=Graph.from_edges([f"site {i}" for i in range(size)], edges))
    boxes = page.evaluate(
        "[...document.querySelectorAll('#graph, #graph .dot')].map(e => e.getBoundingClientRect())"
    )
    frame, *dots = boxes
    assert len({(round(dot["x"]), round(dot["y"])) for dot in dots}) == size
    assert all(
        frame["left"] < dot["x"] < frame["right"] and frame["top"] < dot["y"] < frame["bottom"]
        for dot in dots
    )


@pytest.mark.slow
async def test_a_dashboard_follows_a_run_from_before_its_start_to_its_end(page, until):
    watch = Watch(GRAPH, JOB)
    dashboard = await serve(watch, "127.0.0.1", 0)
    await asyncio.to_thread(page.open, dashboard.url)
    await until(lambda: page.text("#headline") == "No agent has reported yet.")
    assert page.states() == dict.fromkeys(AWKWARD, "unseen")

    # Pulses from the future keep the agents alive, however slow this machine is.
    later = time.monotonic() + 1000
    pulse_all(watch, later, round=10, step=10)
    feed(watch, ITERATES[:10], AWKWARD)
    await until(lambda: page.last_round() == 10)
    assert "estimate" in page.text("#figure-error")
    feed(watch, ITERATES, AWKWARD)
    await until(lambda: page.last_round() == 30)
    assert page.text("#status") == "converging"

    watch.lose(0)
    watch.pulse(1, Pulse(phase="rounds", round=30, step=10, waiting_for=AWKWARD[:1]), later + 1)
    await until(lambda: page.states()["<b>x</b>"] == "lost")
    assert page.text("#headline") == "The others are waiting for agent <b>x</b>, which is lost."

    watch.finish(fitted(GRAPH, OPTIMUM, AWKWARD))
    await dashboard.close()
    await until(lambda: page.text("#status") == "converged")
    assert list(page.table("coefficients")) == list(AWKWARD)
    assert "estimate" not in page.text("#summary, #convergence h2")
    assert page.texts("b, i") == []


@pytest.mark.slow
async def test_a_dashboard_shows_the_links_that_go_by_a_detour(page, until):
    watch = Watch(GRAPH, JOB)
    dashboard = await serve(watch, "127.0.0.1", 0)
    await asyncio.to_thread(page.open, dashboard.url)
    drawn = "document.querySelector('#graph .detoured').getAttribute('d').split('M').length - 1"
    watch.pulse(1, Pulse(phase="rounds", detoured=AWKWARD[:1]), time.monotonic() + 1000)
    await until(lambda: AWKWARD[0] in page.text("#detours") and page.evaluate(drawn) == 1)
    result = fitted(GRAPH, OPTIMUM, AWKWARD)
    result.missing_links = [AWKWARD[1:3], AWKWARD[3:5]]
    watch.finish(result)
    await dashboard.close()
    await until(lambda: page.evaluate(drawn) == 2)
    assert (AWKWARD[0] in page.text("#detours"), page.texts("b, i")) == (False, [])


@pytest.mark.slow
async def test_a_dashboard_says_when_its_observer_has_gone(page, until):
    dashboard = await serve(Watch(GRAPH, JOB), "127.0.0.1", 0)
    await asyncio.to_thread(page.open, dashboard.url)
    await until(lambda: page.text("#source") == "live")
    await dashboard.close()
    await until(lambda: page.text("#status") == "no contact")


@pytest.mark.slow
async def test_a_dashboard_tells_a_blocked_link_and_a_check_from_trouble(page, until):
    watch = feed(Watch(GRAPH, JOB), np.concatenate([ITERATES, ITERATES[:9]]), AWKWARD)
    dashboard = await serve(watch, "127.0.0.1", 0)
    await asyncio.to_thread(page.open, dashboard.url)
    later = time.monotonic() + 1000
    pulse_all(watch, later, round=39, step=39, checking=True, bytes_sent=1000)
    await until(lambda: page.text("#status") == "checking")
    for now in (later + 1, later + 5):
        for agent in (0, 1):
            other = AWKWARD[1 - agent]
            watch.pulse(agent, Pulse(phase="rounds", step=39, waiting_for=(other,), bytes_sent=1000), now)
    await until(lambda: page.text("#status") == "link blocked")
    assert "<b>x</b>–[red]" in page.text("#headline")
    assert set(page.states().values()) == {"running"}
    assert page.evaluate("document.querySelector('#graph .blocked').getTotalLength()") > 0
    assert page.text("#figure-sent .value") == "5 kB"
    result = fitted(GRAPH, OPTIMUM, AWKWARD)
    result.bytes_sent = 2000
    watch.finish(result)
    await dashboard.close()
    await until(lambda: page.text("#status") == "converged")
    assert page.texts("#figure-sent dd") == ["5 kB", "2 kB of it in the exchanges"]
