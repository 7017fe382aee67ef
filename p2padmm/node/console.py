"""`node --console`: what `review` and `audit` show, and the study's members, for a steward with a browser.

It can approve requests, so it listens on loopback alone, and answers only a request that has its token and names this
machine as its Host. A decision must also come from its own page. The token is in the address and never in a cookie,
which a browser would send to every other port too. The page has no script, and all text in it is escaped.
"""

import asyncio
import hmac
import html
import secrets
import socket
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from string import Template
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from p2padmm.base.errors import Stop
from p2padmm.base.text import counted, listing, now, printable, to_the_minute
from p2padmm.node.node import Node
from p2padmm.node.steward import Steward, in_words, option_rows
from p2padmm.policy.approval import MAX_NOTE, Waiting
from p2padmm.policy.file import Policy
from p2padmm.report import view
from p2padmm.report.server import PageServer
from p2padmm.settings.option import fields

_LOG_LINES = 100
_REFRESH_SECONDS = 10
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; form-action 'self'; "
        "frame-ancestors 'none'"
    ),
    # Under `no-referrer` a browser would hide the Origin of the page's own form.
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_COLOURS = {
    "answered": "done",
    "members": "done",
    "resumed": "done",
    "approved": "done",
    "pending": "slow",
    "ended": "unseen",
}


class _Markup(str):
    """Any other string is text."""


def _tag(name: str, /, *children: str, **attributes: object) -> _Markup:
    """`data_state` stands for `data-state`, and `class_` for `class`."""
    spelled = (
        f' {key.strip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
    )
    inside = (each if isinstance(each, _Markup) else html.escape(printable(each)) for each in children)
    end = "" if name in ("input", "meta") else f"</{name}>"
    return _Markup(f"<{name}{''.join(spelled)}>{''.join(inside)}{end}")


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> _Markup:
    """A cell is text, or a whole `td`."""
    body = (
        _tag("tr", *(cell if isinstance(cell, _Markup) else _tag("td", cell) for cell in row)) for row in rows
    )
    head = _tag("thead", _tag("tr", *(_tag("th", each, scope="col") for each in header)))
    return _tag("div", _tag("table", head, _tag("tbody", *body), class_="words"), class_="scroll", tabindex=0)


def _card(name: str, title: str, subtitle: str, *parts: str) -> _Markup:
    return _tag("section", _tag("h2", title, _tag("small", subtitle)), *parts, id=name, class_="card")


class Console(PageServer):
    """`node()` is the site's node once it has one. It is replaced whenever the study's members change."""

    def __init__(self, node: Callable[[], Node | None], listener: socket.socket) -> None:
        super().__init__(listener, _HEADERS, self._admit)
        self._current, self._token = node, secrets.token_urlsafe(24)
        self._home = f"/?token={self._token}"
        self.address = self.url.removesuffix("/") + self._home
        # What the last decision came to, and its colour. The next page shows it once.
        self._outcome: tuple[str, str] | None = None
        # What the last check of the log found, and until when that will do.
        self._checked, self._checked_until = _Markup(), 0.0
        self.routes.add_get("/", self._page)
        self.routes.add_post("/decide", self._decide)

    @property
    def _node(self) -> Node:
        if (node := self._current()) is None:
            raise web.HTTPServiceUnavailable(text="The node is starting.\n", headers={"Refresh": "1"})
        return node

    @web.middleware
    async def _admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        given = request.query.get("token", "").encode(errors="replace")
        if not hmac.compare_digest(given, self._token.encode()):
            raise web.HTTPForbidden(text="Open the address that the node printed when it last started.\n")
        if request.headers.get("Origin") not in (None, f"http://{request.host}"):
            raise web.HTTPForbidden(text="The console answers only its own page.\n")
        return await handler(request)

    async def _decide(self, request: web.Request) -> web.Response:
        try:
            form = await request.post()
        except (ValueError, LookupError):
            raise web.HTTPBadRequest(text="That is not the console's form.\n") from None
        id, decision, note = (form.get(name, "") for name in ("id", "decision", "note"))
        if not (isinstance(id, str) and isinstance(note, str) and decision in ("approve", "decline")):
            raise web.HTTPBadRequest(text="A decision is `approve` or `decline`, with an `id`.\n")
        try:
            decided = self._node.config.steward.decide(
                id, approve=decision == "approve", note=" ".join(note.split())
            )
            self._outcome = f"You {decision!s}d {decided.asker}'s request {decided.id}.", "done"
        except Stop as stop:
            self._outcome = f"Nothing was decided. {stop.message}", "lost"
        raise web.HTTPSeeOther(self._home)

    async def _page(self, request: web.Request) -> web.Response:
        config = self._node.config
        # The log may be long, and the node's links must not wait for it.
        log = await asyncio.to_thread(self._log, config.steward)
        try:
            waiting = config.steward.waiting()
            top = (
                f"{counted(len(waiting), 'request')} for you to decide on."
                if waiting
                else "Nothing waits for you."
            )
            status = ("waiting", "slow", top) if waiting else ("clear", "done", top)
        except Stop as stop:
            waiting, status = [], ("fault", "lost", stop.message)
        outcome, self._outcome = self._outcome, None
        cards = [
            _summary(*status, outcome),
            *map(self._request, waiting),
            _tag(
                "div",
                _members(config.name, config.graph.names, self._node.absent()),
                _policy(config.policy),
                class_="pair",
            ),
            log,
        ]
        # A new page would lose a note that is being typed, or move another request under the pointer.
        refresh = "" if waiting else _tag("meta", http_equiv="refresh", content=_REFRESH_SECONDS)
        page = Template((view.PAGE / "console.html").read_text(encoding="utf-8")).substitute(
            site=html.escape(printable(config.name)),
            refresh=refresh,
            style=(view.PAGE / view.STYLE).read_text(encoding="utf-8"),
            home=self._home,
            cards="\n".join(cards),
        )
        return web.Response(text=page, content_type="text/html")

    def _log(self, steward: Steward) -> _Markup:
        """A check reads every signature, so a long log is checked for a twentieth of the time at most."""
        if (began := time.monotonic()) >= self._checked_until:
            self._checked = _checked(steward)
            self._checked_until = began + 20 * (time.monotonic() - began)
        try:
            lines = steward.log.latest(_LOG_LINES)
        except Stop:
            lines = []  # The check has said why.
        table = _table(["when", "asker", "request", "outcome", "reason", "id"], _log_rows(lines))
        return _card(
            "log", "Audit log", f"the end of {steward.log.path}, the newest first", self._checked, table
        )

    def _request(self, waiting: Waiting) -> _Markup:
        is_request = "members" not in waiting.request
        answers = {
            "What for": in_words(waiting.request),
            "Columns": [listing(waiting.columns, len(waiting.columns))] if waiting.columns else [],
            "Why it waits" if is_request else "The change": [waiting.why],
            "What it could reveal": [waiting.reveals] if waiting.reveals else [],
        }
        facts = (
            _tag("div", _tag("dt", question), *(_tag("dd", line) for line in lines))
            for question, lines in answers.items()
            if lines
        )
        form = _tag(
            "form",
            _tag("input", type="hidden", name="id", value=waiting.id),
            # In a one-line field, the Enter key would approve.
            _tag(
                "label",
                "A note for the log, which the asker sees if you decline",
                _tag("textarea", name="note", maxlength=MAX_NOTE, rows=1),
            ),
            _tag("button", "Approve", name="decision", value="approve", data_state="done"),
            _tag("button", "Decline", name="decision", value="decline", data_state="lost"),
            method="post",
            action=f"/decide?token={self._token}",
        )
        exactly = _table(["option", "value", "means"], option_rows(waiting.request))
        return _tag(
            "section",
            _tag(
                "h2",
                f"{waiting.asker} asks",
                _tag("small", f"since {to_the_minute(waiting.since)}, as {waiting.id}"),
            ),
            _tag("dl", *facts, class_="answers"),
            _tag("details", _tag("summary", "The request, exactly"), exactly) if is_request else "",
            form,
            class_="card request",
        )


def _summary(word: str, colour: str, sentence: str, outcome: tuple[str, str] | None) -> _Markup:
    verdict = _tag("div", _tag("span", word, class_="status"), _tag("h1", sentence), class_="verdict")
    told = [_tag("p", outcome[0], id="outcome", role="status", data_state=outcome[1])] if outcome else []
    return _tag("section", verdict, *told, id="summary", class_="card", data_state=colour)


def _members(me: str, names: Sequence[str], absent: Mapping[str, str]) -> _Markup:
    def state(name: str) -> _Markup:
        if name in absent:
            return _tag("td", f"down: it {absent[name]}", data_state="lost")
        return _tag("td", "this site" if name == me else "up", data_state="done")

    up = f"{len(names) - len(absent):,} of {len(names):,} are up"
    return _card("members", "Sites", up, _table(["site", "state"], ([name, state(name)] for name in names)))


def _policy(policy: Policy) -> _Markup:
    def said(value: Any) -> str:
        if isinstance(value, tuple):
            return listing(value, len(value)) or "none"
        return "any" if value is None else str(value).lower()

    rules = ([name, said(getattr(policy, name)), each.option.help] for name, each in fields(Policy).items())
    subtitle = "to change it, edit its file and start the node again"
    return _card("policy", "Policy", subtitle, _table(["rule", "here", "means"], rules))


def _checked(steward: Steward) -> _Markup:
    try:
        summary = steward.log.check()
    except Stop as stop:
        return _tag("ul", _tag("li", stop.message), class_="warnings")
    state = f"Checked at {to_the_minute(now())}: it holds {counted(summary.requests, 'request')}, and no line was altered."
    return _tag("p", " ".join([state, *summary.warnings]), class_="note")


def _log_rows(lines: Sequence[dict[str, Any]]) -> Iterator[list[str]]:
    """A request's second line, which says how it ended, shares a row with its first."""
    endings: dict[str, dict[str, Any]] = {}
    for line in reversed(lines):
        if "status" in line and not line.get("request"):
            endings[str(line.get("id"))] = line
            continue
        last = endings.pop(str(line.get("id")), line)
        outcome = "answered" if last.get("outcome") == "finished" else str(last.get("outcome"))
        request, status = line.get("request"), last.get("status")
        yield [
            to_the_minute(line.get("time")),
            str(line.get("asker") or ""),
            " ".join(in_words(request)) if isinstance(request, dict) else "",
            _tag(
                "td",
                outcome if status in (None, outcome) else f"{outcome} ({status})",
                data_state=_COLOURS.get(outcome, "lost"),
            ),
            str(last.get("note") or last.get("reason") or line.get("reason") or ""),
            str(line.get("id") or ""),
        ]
