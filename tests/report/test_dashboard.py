import asyncio
import json
import socket
import time
from urllib.parse import urlsplit

import aiohttp
import numpy as np
import pytest

from p2padmm.base.errors import BadInput
from p2padmm.observer.watch import Watch
from p2padmm.report import dashboard as starting
from p2padmm.report import server
from p2padmm.report.dashboard import serve
from p2padmm.settings import Job
from tests.observer.runs import AWKWARD, averaging, feed, fitted, pulse_all, ring, samples, true_errors

GRAPH = ring(5, AWKWARD)
ITERATES, OPTIMUM = averaging(GRAPH, 30)


@pytest.fixture
def watch():
    return feed(Watch(GRAPH, Job(), reference=list(OPTIMUM)), ITERATES, rate_bound=0.9)


@pytest.fixture
async def dashboard(watch):
    dashboard = await serve(watch, "127.0.0.1", 0)
    yield dashboard
    await dashboard.close()


@pytest.fixture
async def client(dashboard):
    async with aiohttp.ClientSession(dashboard.url, read_bufsize=2**20) as client:
        yield client


async def next_event(response):
    kind, data = (await response.content.readuntil(b"\n\n")).decode().strip().split("\n")
    return kind.removeprefix("event: "), json.loads(data.removeprefix("data: "))


async def test_a_late_page_gets_the_history_and_at_the_end_the_result(watch, dashboard, client):
    async with client.get("/events") as response:
        assert (await next_event(response))[1]["graph"]["names"] == list(AWKWARD)
        _, state = await next_event(response)
        np.testing.assert_allclose(state["history"]["errors"], true_errors(ITERATES, OPTIMUM))
        watch.finish(fitted(GRAPH, OPTIMUM))
        await dashboard.close()
        while (event := await next_event(response))[0] != "end":
            state = event[1]
    assert state["result"]["status"] == "converged"


async def test_metrics_are_the_same_figures_and_keep_names_as_text(watch, client):
    pulse_all(watch, time.monotonic(), round=30, rows=12, bytes_sent=100, reconnections=2)
    watch.lose(3)
    async with client.get("/metrics") as response:
        figures = samples(await response.text())
    assert figures["p2padmm_relative_error",] == pytest.approx(true_errors(ITERATES, OPTIMUM)[-1])
    assert (figures["p2padmm_round",], figures["p2padmm_rate_bound",], figures["p2padmm_estimated",]) == (
        30,
        0.9,
        0,
    )
    assert figures["p2padmm_bytes_sent_total",] == 500
    assert ("p2padmm_time_left_seconds",) not in figures
    assert (figures["p2padmm_status", "rounds"], figures["p2padmm_agents", "lost"]) == (1, 1)
    for name in AWKWARD:
        assert figures["p2padmm_agent_rows", name] == 12
        assert figures["p2padmm_agent_reconnections_total", name] == 2
        assert figures["p2padmm_agent_state", name, "lost"] == (name == AWKWARD[3])


@pytest.mark.parametrize("path", ["/", "/events", "/metrics"])
async def test_on_loopback_only_a_loopback_name_is_answered(client, path):
    for host, status in [
        ("localhost:9000", 200),
        ("[::1]:9000", 200),
        ("127.0.0.1", 200),
        ("other.example", 403),
        ("localhost.other.example:80", 403),
        ("127.0.0.1.other.example", 403),
    ]:
        async with client.get(path, headers={"Host": host}) as response:
            assert response.status == status, host


async def test_it_is_read_only_and_serves_its_own_files_alone(client):
    for method, path, status in [
        ("GET", "/plotly.js", 200),
        ("GET", "/page.html", 404),
        ("GET", "/..%2Fwatch.py", 404),
        ("POST", "/", 405),
        ("PUT", "/metrics", 405),
        ("DELETE", "/events", 405),
    ]:
        async with client.request(method, path) as response:
            assert response.status == status, path


async def test_a_stalled_page_holds_up_neither_the_others_nor_the_end(monkeypatch):
    monkeypatch.setattr(server, "_INTERVAL", 0.001)
    monkeypatch.setattr(server, "_FAREWELL", 0.1)
    dashboard = await serve(Watch(ring(1000), Job()), "127.0.0.1", 0)
    with socket.create_connection(("127.0.0.1", urlsplit(dashboard.url).port)) as stalled:
        stalled.sendall(b"GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        async with aiohttp.ClientSession() as client, client.get(dashboard.url + "events") as response:
            # More than the system's buffers take for the page that reads nothing.
            await response.content.readexactly(20_000_000)
            assert 0 < max(page.get_write_buffer_size() for page in dashboard._pages) < 1_000_000
        await asyncio.wait_for(dashboard.close(), 30)


async def test_a_port_in_use_is_named(watch, dashboard):
    port = urlsplit(dashboard.url).port
    with pytest.raises(BadInput, match=f"port {port} is in use"):
        await serve(watch, "127.0.0.1", port)


async def test_a_port_out_of_range_is_refused(watch):
    with pytest.raises(BadInput, match="from 0 to 65535"):
        await serve(watch, "127.0.0.1", 70_000)


async def test_no_host_means_loopback(watch):
    dashboard = await serve(watch, "", 0)
    await dashboard.close()
    assert urlsplit(dashboard.url).hostname == "127.0.0.1"


async def test_a_missing_extra_is_named(watch, monkeypatch):
    monkeypatch.setattr(starting, "plotly_script", lambda: None)
    with pytest.raises(BadInput, match=r"\.\[plots\]"):
        await serve(watch, "127.0.0.1", 0)
