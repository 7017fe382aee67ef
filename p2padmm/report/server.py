"""The dashboard's web server: the page, its stream of events and /metrics. It only reads the watch.

Every event holds the run's whole state, and each browser is written to by a task of its own. So one that
joins late has the history at once, and one that stalls costs a single event's memory and misses nothing.
"""

import asyncio
import contextlib
import ipaddress
import logging
import socket
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import get_args

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from p2padmm.base.errors import EXIT_CODES
from p2padmm.observer.snapshot import Phase, Snapshot, State
from p2padmm.observer.watch import Watch
from p2padmm.report import view

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# The field of an agent's view, which is also the metric's name after `p2padmm_agent_`.
_PER_AGENT = (
    ("round", GaugeMetricFamily, "The round that the agent has reached."),
    ("rows", GaugeMetricFamily, "The rows that the agent uses."),
    ("computing_seconds", CounterMetricFamily, "Time that the agent has spent computing."),
    ("waiting_seconds", CounterMetricFamily, "Time that the agent has spent waiting for neighbours."),
    ("reconnections", CounterMetricFamily, "Times that one of the agent's links was made again."),
    ("bytes_sent", CounterMetricFamily, "Bytes that the agent has sent."),
)


def exposition(snapshot: Snapshot) -> bytes:
    """What `/metrics` serves, in Prometheus's format. A figure that is not known yet has no sample."""
    return generate_latest(_Figures(snapshot))


class _Figures(Collector):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        yield from _of_run(self._snapshot)
        yield from _of_agents(self._snapshot)


def _of_run(snapshot: Snapshot) -> Iterator[Metric]:
    progress = snapshot.progress
    for name, value, meaning in (
        ("round", progress.round, "The furthest round that an agent has reached."),
        ("relative_error", progress.error, "The distance to the optimum, as a share of that at the start."),
        ("rate", progress.rate, "The average factor by which the error has shrunk in a round."),
        ("estimated", progress.estimated, "1 while the error and the rate are estimates."),
        ("rate_bound", progress.rate_bound, "The theory's bound on the rate."),
        ("progress_ratio", progress.fraction, "From 0 to 1, toward the tolerance or the round limit."),
        ("rounds_per_second", progress.rounds_per_second, "The recent pace."),
        ("time_left_seconds", progress.seconds_left, "The time left at the recent pace."),
    ):
        yield GaugeMetricFamily(f"p2padmm_{name}", meaning, value)
    yield CounterMetricFamily("p2padmm_bytes_sent", "Bytes that all agents have sent.", snapshot.bytes_sent)
    statuses = GaugeMetricFamily("p2padmm_status", "1 for the run's phase or its ending.", labels=["status"])
    current = snapshot.result.status if snapshot.result else snapshot.phase
    for status in (*(phase for phase in get_args(Phase) if phase != "done"), *EXIT_CODES):
        statuses.add_metric([status], status == current)
    yield statuses


def _of_agents(snapshot: Snapshot) -> Iterator[Metric]:
    counts = GaugeMetricFamily("p2padmm_agents", "The agents in each state.", labels=["state"])
    for state in get_args(State):
        counts.add_metric([state], sum(agent.state == state for agent in snapshot.agents))
    states = GaugeMetricFamily("p2padmm_agent_state", "1 for the agent's state.", labels=["agent", "state"])
    awaited = GaugeMetricFamily("p2padmm_agent_awaited", "1 if it holds the others up.", labels=["agent"])
    for agent in snapshot.agents:
        for state in get_args(State):
            states.add_metric([agent.name, state], agent.state == state)
        awaited.add_metric([agent.name], agent.name in snapshot.progress.waiting_for)
    blocked = GaugeMetricFamily(
        "p2padmm_link_blocked", "1 while the link carries nothing.", labels=["a", "b"]
    )
    for link in snapshot.progress.blocked_links:
        blocked.add_metric(link, 1)
    yield from (counts, states, awaited, blocked)
    for field, family, meaning in _PER_AGENT:
        metric = family(f"p2padmm_agent_{field}", meaning, labels=["agent"])
        for agent in snapshot.agents:
            if (value := getattr(agent, field)) is not None:
                metric.add_metric([agent.name], value)
        yield metric


# Prometheus's default scrape_interval, assumed until a second scrape shows the real one.
_USUAL_INTERVAL = 60.0
_LONGEST_INTERVAL = 120.0
# For a scrape that comes late, and all that a single look by hand is waited for.
_SLACK = 5.0
_MOST_SCRAPERS = 64


class Scrapers:
    """Who reads /metrics, and how long to stay so that each gets the run's final status.

    Prometheus pulls, and takes a target that has gone for one that is down, whatever its ending was.
    """

    def __init__(self) -> None:
        self._last: dict[Hashable, float] = {}
        self._due: dict[Hashable, float] = {}

    def note(self, scraper: Hashable, now: float, *, scheduled: bool, final: bool) -> None:
        """`scheduled` says that it is known to come again, and `final` that it was given the ending."""
        if final:
            self._due.pop(scraper, None)
        elif scraper in self._last or len(self._last) < _MOST_SCRAPERS:
            interval = now - self._last[scraper] if scraper in self._last else scheduled * _USUAL_INTERVAL
            self._last[scraper] = now
            self._due[scraper] = now + min(interval, _LONGEST_INTERVAL) + _SLACK

    def patience(self, now: float) -> float:
        """The seconds in which one that lacks the ending may still come."""
        return max([now, *self._due.values()]) - now


_INTERVAL = 1.0  # Seconds between events.
_FAREWELL = 1.0  # Seconds that open pages are given to take the final state.
_MOST_PAGES = 64
_SENT_BY_PROMETHEUS = "X-Prometheus-Scrape-Timeout-Seconds"
_HEADERS = {
    "Content-Security-Policy": f"{view.POLICY}; script-src 'self'; connect-src 'self'",
    "Cache-Control": "no-cache",
}

# aiohttp logs a traceback for every malformed request. Those belong to whoever sets up logging, not on the
# terminal of a run.
_LOG = logging.getLogger(__name__)
_LOG.addHandler(logging.NullHandler())


class PageServer:
    """A server at `url`, which adds these headers to every response. Add its `routes`, and then `start` it."""

    def __init__(self, listener: socket.socket, headers: Mapping[str, str], *guards: Middleware) -> None:
        host, port = listener.getsockname()[:2]
        address = ipaddress.ip_address(host)
        shown = socket.gethostname() if address.is_unspecified else f"[{host}]" if ":" in host else host
        self.url = f"http://{shown}:{port}/"
        self._listener, self._local = listener, address.is_loopback

        async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
            response.headers.update({**headers, "X-Content-Type-Options": "nosniff"})

        application = web.Application(middlewares=[self._check_host, *guards])
        application.on_response_prepare.append(add_headers)
        self.routes = application.router
        self._runner = web.AppRunner(
            application, access_log=None, logger=_LOG, shutdown_timeout=_FAREWELL / 4
        )

    async def start(self) -> None:
        await self._runner.setup()
        await web.SockSite(self._runner, self._listener).start()

    async def close(self) -> None:
        await self._runner.cleanup()

    @web.middleware
    async def _check_host(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # A foreign page can point its own name at 127.0.0.1, but the browser still sends that name.
        if self._local and not _names_loopback(request.host):
            raise web.HTTPForbidden(text=f"This page answers only as {self.url}\n")
        return await handler(request)


class Dashboard(PageServer):
    """A page that follows a watch."""

    def __init__(self, watch: Watch, listener: socket.socket, plotly: Path) -> None:
        super().__init__(listener, _HEADERS)
        self._watch = watch
        self._files = {"plotly.js": plotly} | {name: view.PAGE / name for name in (view.STYLE, *view.SCRIPTS)}
        self._scene = _event("scene", view.scene(watch.job, watch.graph))
        self._latest = (-_INTERVAL, b"")
        self._closing = asyncio.Event()
        self._pages: set[asyncio.Transport] = set()
        self._scrapers = Scrapers()
        self.routes.add_get("/", self._page)
        self.routes.add_get("/events", self._events, allow_head=False)
        self.routes.add_get("/metrics", self._metrics)
        self.routes.add_get("/{file}", self._file)

    async def await_last_scrape(self, note: Callable[[str], None]) -> None:
        """After the run, stay until those who read /metrics have its ending, or are overdue."""
        if seconds := self._scrapers.patience(time.monotonic()):
            note(f"dashboard: waiting up to {seconds:.0f} s for the last scrape of /metrics")
        while self._scrapers.patience(time.monotonic()):
            await asyncio.sleep(0.05)

    async def close(self) -> None:
        """Give open pages the final state, wait a bounded time for them to take it, and stop."""
        if self._closing.is_set():
            return
        self._latest = (-_INTERVAL, b"")
        self._closing.set()
        deadline = time.monotonic() + _FAREWELL
        while self._pages and time.monotonic() < deadline:
            await asyncio.sleep(0.01)
        for stalled in list(self._pages):
            stalled.abort()
        await super().close()

    async def _page(self, request: web.Request) -> web.Response:
        scripts = "\n".join(f'<script src="{name}"></script>' for name in (*view.SCRIPTS, "plotly.js"))
        html = view.page(head=f'<link rel="stylesheet" href="{view.STYLE}">', scripts=scripts)
        return web.Response(text=html, content_type="text/html")

    async def _file(self, request: web.Request) -> web.FileResponse:
        if (file := self._files.get(request.match_info["file"])) is None:
            raise web.HTTPNotFound
        # Left to guess, aiohttp would ask the system, and some Windows machines call a script text/plain.
        kind = "text/css" if file.suffix == ".css" else "text/javascript"
        return web.FileResponse(file, headers={"Content-Type": f"{kind}; charset=utf-8"})

    async def _metrics(self, request: web.Request) -> web.Response:
        now = time.monotonic()
        snapshot = self._watch.snapshot(now)
        self._scrapers.note(
            (request.remote, request.headers.get("User-Agent")),
            now,
            scheduled=_SENT_BY_PROMETHEUS in request.headers,
            final=snapshot.result is not None,
        )
        return web.Response(body=exposition(snapshot), headers={"Content-Type": CONTENT_TYPE})

    async def _events(self, request: web.Request) -> web.StreamResponse:
        if (transport := request.transport) is None or len(self._pages) >= _MOST_PAGES:
            raise web.HTTPServiceUnavailable(text=f"{_MOST_PAGES} pages are open already. Close one.\n")
        stream = web.StreamResponse(headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"})
        self._pages.add(transport)
        try:
            with contextlib.suppress(ConnectionError):
                await stream.prepare(request)
                await stream.write(self._scene)
                while not self._closing.is_set():
                    await stream.write(self._state())
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(self._closing.wait(), _INTERVAL)
                await stream.write_eof(self._state() + _event("end", None))
        finally:
            self._pages.discard(transport)
        return stream

    def _state(self) -> bytes:
        """The latest event, made once for all the pages that ask at about the same time."""
        now = time.monotonic()
        if now - self._latest[0] > _INTERVAL / 2:
            self._latest = (now, _event("state", view.state(self._watch.snapshot(now))))
        return self._latest[1]


def _event(kind: str, value: object) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (kind.encode(), view.encode(value))


def _names_loopback(host_header: str) -> bool:
    host = host_header[1:].partition("]")[0] if host_header.startswith("[") else host_header.partition(":")[0]
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower().removesuffix(".").rpartition(".")[2] == "localhost"
