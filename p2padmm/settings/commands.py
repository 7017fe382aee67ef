"""The options that only a command or a Python call gives. No job or request holds them, so no other site can set them."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

from p2padmm.base.errors import BadInput
from p2padmm.settings.option import AT_A_SITE, LOCAL, Form, Group, Option, require_number, text, whole_texts


class Sharing(Group, frozen=True, kw_only=True):
    TITLE = "sharing out one file"
    COMMANDS = LOCAL

    agents: Annotated[int | None, Option("N", "cut it into N blocks (default: 4; synthetic problem: 12)")] = (
        None
    )
    split_by: Annotated[str | None, Option("COL", "one agent for each value of this column")] = None


class SyntheticOptions(Group, frozen=True, kw_only=True):
    TITLE = "with no data: the paper's synthetic problem"
    COMMANDS = ("run", "simulate")

    dim: Annotated[int | None, Option("N", "the length of x (default: 3)")] = None
    kappa_f: Annotated[
        float | Literal["gaussian"] | None, Option("K|gaussian", "its condition number (default: 1)")
    ] = None


_FACTORY = Form(text, 'text such as "module:factory" (or pass a list of Objective as the data)')
_LISTENING = (*AT_A_SITE, "observe")


class SiteOptions(Group, frozen=True, kw_only=True):
    TITLE = "a site's own"
    COMMANDS = (*LOCAL, *AT_A_SITE)

    objective: Annotated[
        str | None,
        Option(
            "MODULE:FACTORY",
            "fit your own objective, made by factory(name, data)",
            form=_FACTORY,
            commands=(*LOCAL, "agent", "check"),
        ),
    ] = None
    min_rows: Annotated[int, Option("N", "a site with fewer complete rows refuses to run", needs="table")] = 0
    policy: Annotated[
        Path | None,
        Option("FILE", "this site's rules on what may leave it", needs="table", commands=AT_A_SITE),
    ] = None
    state: Annotated[
        Path | None,
        Option(
            "DIR",
            "the private folder that lets an agent rejoin after a crash, within the timeout",
            commands=(*LOCAL, "agent", "check"),
            needs="sockets",
        ),
    ] = None
    key: Annotated[
        Path | None,
        Option(
            "FILE", "the secret key (default: keys/NAME.key beside the job)", commands=(*_LISTENING, "ask")
        ),
    ] = None
    bind: Annotated[
        str | None, Option("HOST:PORT", "where to listen, if not where the job says", commands=_LISTENING)
    ] = None
    proxy: Annotated[
        str | None,
        Option("URL", "dial through http://HOST:PORT or socks5://HOST:PORT", commands=AT_A_SITE),
    ] = None
    proxy_password_file: Annotated[
        Path | None, Option("FILE", "holds the password of the user in --proxy", commands=AT_A_SITE)
    ] = None

    def __post_init__(self) -> None:
        require_number("min_rows", self.min_rows, zero=True)


FIT_WAIT_SECONDS = 30.0
INQUIRY_WAIT_SECONDS = 2.0


class NodeOptions(Group, frozen=True, kw_only=True):
    TITLE = "a node's own"
    COMMANDS = ("node",)

    audit: Annotated[
        Path | None, Option("FILE", "the log of requests (default: audit.jsonl beside the job)")
    ] = None
    max_seconds: Annotated[float, Option("S", "a request that runs for longer is ended")] = 3600.0
    max_memory: Annotated[
        float | None, Option("MB", "a request that needs more is ended (default: half of the machine's)")
    ] = None
    console: Annotated[
        int | None, Option("PORT", "serve the steward's page on this port of 127.0.0.1; 0 takes a free one")
    ] = None

    def __post_init__(self) -> None:
        require_number("max_seconds", self.max_seconds)
        if self.max_memory is not None:
            require_number("max_memory", self.max_memory)


class AskOptions(Group, frozen=True, kw_only=True):
    TITLE = "asking"
    COMMANDS = ("ask",)

    wait: Annotated[
        float | None,
        Option(
            "S",
            f"seconds to wait for approval, and for nodes that are not up (default: {FIT_WAIT_SECONDS:g}; "
            f"with no model, {INQUIRY_WAIT_SECONDS:g})",
        ),
    ] = None
    plan: Annotated[
        Path | None, Option("FILE", "a file of analyses, to approve once and run into one report")
    ] = None
    sites: Annotated[tuple[str, ...], Option("A,B,C", "only these take part (default: all)")] = ()
    unmasked: Annotated[
        bool, Option("", "let sites see their neighbours' sums, if all their policies allow")
    ] = False

    def __post_init__(self) -> None:
        if self.wait is not None:
            require_number("wait", self.wait, zero=True)


_WHEN = "NAME@ROUND[:SECONDS]"
_FAULTS = Form(whole_texts, 'a fault or a list of them, like "porto@3:0.5"')


class Rehearsal(Group, frozen=True, kw_only=True):
    TITLE = "rehearsing faults (with no SECONDS, for good)"
    COMMANDS = ("run",)

    kill: Annotated[
        tuple[str, ...], Option(_WHEN, "kill an agent, and restart it after SECONDS", form=_FAULTS)
    ] = ()
    pause: Annotated[tuple[str, ...], Option(_WHEN, "freeze an agent", form=_FAULTS)] = ()
    cut: Annotated[
        tuple[str, ...], Option(_WHEN, "drop all that an agent sends or is sent", form=_FAULTS)
    ] = ()
    block: Annotated[
        tuple[str, ...],
        Option("A,B[@ROUND[:SECONDS]]", "drop all that passes between two agents", form=_FAULTS),
    ] = ()
    latency: Annotated[float, Option("MS", "delay every message between agents, one way")] = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.latency < math.inf:
            raise BadInput(f"--latency is {self.latency:g}, but it must be 0 or more milliseconds.")


DASHBOARD_PORT = 8050


def _page_address(value: object) -> tuple[str, int] | None:
    if value is False:
        return None
    if isinstance(value, tuple):
        value = ":".join(map(text, value))
    host, _, port = text(DASHBOARD_PORT if value is True else value).rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 2**16):
        raise ValueError
    return "0.0.0.0" if host == "*" else host.strip("[]") or "127.0.0.1", int(port)


class Output(Group, frozen=True, kw_only=True):
    TITLE = "output"
    COMMANDS = ("run", "simulate", "agent", "observe", "ask")

    out: Annotated[Path | None, Option("DIR", "write result.json, report.html and any trace.csv there")] = (
        None
    )
    json: Annotated[bool, Option("", "print the result as one JSON object", python=False)] = False
    quiet: Annotated[bool, Option("", "show no progress", python=False, commands=(*COMMANDS, "node"))] = False
    reference: Annotated[
        Any,
        Option(
            "FILE",
            "a known answer to measure the rounds against",
            commands=("run", "simulate", "init", "observe"),
            form=Form(lambda value: value, "a file, numbers by name, or a vector"),
        ),
    ] = None
    dashboard: Annotated[
        tuple[str, int] | None,
        Option(
            "[HOST:]PORT",
            f"serve a live page (default: 127.0.0.1:{DASHBOARD_PORT}; port 0 picks a free one)",
            commands=("run", "observe"),
            form=Form(_page_address, "PORT or HOST:PORT. Put data files before it"),
            bare=str(DASHBOARD_PORT),
        ),
    ] = None
