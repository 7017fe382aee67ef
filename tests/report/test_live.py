"""The dashboard and the files of real runs, with a process for each agent."""

import csv
import json
import socket

import numpy as np
import pytest

from tests.report.launched import Launched
from tests.support import cli

SITES = ["<b>x</b>", "=1+1", "[red]", "</script>"]
MODEL = ["--split-by", "site", "--target", "<i>y</i>", "--categorical", "[bold]"]
TERMS = {"intercept", "=2+2", "<b>z</b>", "[bold]=<b>x</b>", "[bold]==1+1", "[bold]=[red]"}
ENDLESS = ["--agents", 4, "--penalty", 1e-9, "--max-rounds", 10**9, "--latency", 10]


@pytest.fixture
def awkward(tmp_path):
    """A table in which every site, column and level has a name that some program would act on."""
    random = np.random.default_rng(0)
    with (tmp_path / "table.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["site", "=2+2", "<b>z</b>", "[bold]", "<i>y</i>"])
        for row in range(200):
            a, b, noise = random.normal(size=3)
            writer.writerow([SITES[row % 4], a, b, random.choice(SITES), 1 + 2 * a - b + noise])
    return tmp_path / "table.csv"


def assert_table_is(page, result):
    table = page.table("coefficients")
    assert list(table) == list(result["coefficients"])
    for name, row in table.items():
        assert float(row["coefficient"]) == pytest.approx(result["coefficients"][name], rel=1e-9)
        assert float(row["std. error"]) == pytest.approx(result["standard_errors"][name], rel=1e-7)
        interval = [float(end) for end in row["95% interval"].split(" to ")]
        assert interval == pytest.approx(result["intervals"][name], rel=1e-3)


@pytest.mark.slow
def test_the_plot_advances_and_a_killed_agent_turns_to_lost(page):
    with Launched(*ENDLESS) as run:
        page.open(run.url)
        first = page.until(page.last_round)
        page.until(lambda: page.last_round() > first)
        assert page.plotted("error-plot")[0][0][0] == 1
        assert "lost" not in page.states().values()
        with socket.create_connection(("127.0.0.1", run.port)) as stranger:
            stranger.sendall(b"not http at all\r\n\r\n")
            assert b" 400 " in stranger.recv(100)

        run.an_agent().kill()
        result = run.result()
        page.until(lambda: page.text("#status") == "peer_lost")
        assert [name for name, state in page.states().items() if state == "lost"] == result["missing_agents"]
        assert len(result["missing_agents"]) == 1


@pytest.mark.slow
def test_the_final_table_is_that_of_result_json_and_names_stay_text(page, awkward, tmp_path):
    with Launched(awkward, *MODEL, "--latency", 100, "--out", tmp_path) as run:
        # The run cannot end before the page has seen it.
        held = run.an_agent()
        held.suspend()
        page.open(run.url)
        page.until(lambda: page.text("#status") == "waiting")
        assert any(f"waiting for agent {name}," in page.text("#headline") for name in SITES)
        assert {key[1] for key in run.metrics() if key[0] == "p2padmm_agent_state"} == set(SITES)
        held.resume()
        run.result()
        page.until(lambda: page.text("#status") == "converged")
    result = json.loads((tmp_path / "result.json").read_text())
    assert set(result["coefficients"]) == TERMS
    for address in (None, (tmp_path / "report.html").as_uri()):
        if address:
            page.open(address)
        assert_table_is(page, result)
        assert page.states() == dict.fromkeys(SITES, "done")
        assert page.last_round() == result["rounds"]
        assert page.texts("b, i") == []


@pytest.mark.slow
def test_names_stay_text_in_the_terminal_and_in_every_csv(awkward, tmp_path):
    out = tmp_path / "out"
    printed = cli("run", awkward, *MODEL, "--out", out).stdout
    assert {line.split()[0] for line in printed.splitlines()[1:7]} == TERMS
    tables = [(out / "trace.csv").read_text(), cli("predict", out / "result.json", awkward).stdout]
    for table in tables:
        rows = list(csv.reader(table.splitlines()))
        assert len(rows) > 2
        assert not [cell for row in rows for cell in row if cell.startswith(("=", "@", "+"))]


@pytest.mark.slow
def test_survivors_go_on_and_the_plot_starts_again(page):
    with Launched(*ENDLESS, "--on-loss", "continue") as run:
        page.open(run.url)
        page.until(page.last_round)
        run.an_agent().kill()
        page.until(lambda: "went on without" in page.text("#warnings"))
        page.until(page.last_round)
        assert list(page.states().values()).count("lost") == 1
        assert "estimate" in page.text("#figure-error")
        run.result(interrupt=True)
        page.until(lambda: page.text("#status") == "interrupted")


@pytest.mark.slow
def test_the_agents_finish_while_the_observer_is_frozen():
    with Launched("--agents", 4, "--penalty", 1e-9, "--max-rounds", 3000) as run:
        run.observer().suspend()
        result = run.result()
    assert (result["status"], result["rounds"]) == ("round_limit", 3000)


@pytest.mark.slow
def test_a_blocked_link_shows_as_a_link(page):
    with Launched(*ENDLESS, "--topology", "line", "--block", "1,2@5") as run:
        page.open(run.url)
        page.until(lambda: page.text("#status") == "link blocked")
        assert "1–2" in page.text("#headline")
        assert set(page.states().values()) == {"running"}
