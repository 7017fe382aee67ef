"""Join a study by invitation: make this site's key, and write the job once all sites have joined.
If it is interrupted, give it again in the same folder."""

import argparse
import json
import shlex
import sys
from pathlib import Path

from p2padmm.base.errors import BadInput
from p2padmm.base.files import marked_encoding
from p2padmm.cli.output import say
from p2padmm.cli.progress import Ticker
from p2padmm.job.address import parse_address
from p2padmm.job.write import job_file_at
from p2padmm.joining.guest import Caller, Guest
from p2padmm.joining.invitation import MAX_TEXT, read_invitation
from p2padmm.joining.shared import fingerprint
from p2padmm.network.proxy import parse_proxy
from p2padmm.settings.option import require_number

_WAIT_SECONDS = 600.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "invitation",
        nargs="+",
        metavar="INVITATION",
        help="the line from the inviter, or - for standard input",
    )
    add("--address", metavar="HOST:PORT", help="where other sites can dial this one, if they can")
    add("--proxy", metavar="URL", help="dial through http://HOST:PORT or socks5://HOST:PORT")
    add(
        "--wait",
        type=float,
        default=_WAIT_SECONDS,
        metavar="S",
        help=f"seconds that the inviter's node may be out of reach (default: {_WAIT_SECONDS:g})",
    )
    add(
        "--out",
        type=Path,
        default=Path("job.toml"),
        metavar="FILE",
        help="a file or a folder (default: job.toml)",
    )
    add(
        "--json",
        action="store_true",
        help="print the job's path, this site's name and the fingerprint as JSON",
    )
    add("--quiet", action="store_true", help="show no progress")


def _text(words: list[str]) -> str:
    if words != ["-"]:
        return " ".join(words)
    if sys.stdin.isatty():
        say("Paste the invitation, and end with Ctrl-D on a line of its own.")
    raw = sys.stdin.buffer.read(MAX_TEXT)
    return raw.decode(marked_encoding(raw) or "utf-8", errors="ignore")


def _own_address(typed: str) -> str:
    if (address := parse_address(typed)).is_wildcard:
        raise BadInput(
            f"Nobody can dial {typed!r}. Give --address the host by which other sites reach this one."
        )
    return str(address)


def execute(args: argparse.Namespace) -> int:
    shown = Ticker(quiet=args.quiet).note
    require_number("wait", args.wait, zero=True)
    address = None if args.address is None else _own_address(args.address)
    proxy = None if args.proxy is None else parse_proxy(args.proxy)
    invitation, path = read_invitation(_text(args.invitation)), job_file_at(args.out)
    name, job = Guest(invitation, path, address, Caller(invitation, proxy, args.wait, shown), shown).join()
    if args.json:
        facts = {"job": str(path), "name": name, "agents": list(job.agents), "fingerprint": fingerprint(job)}
        print(json.dumps(facts))
    else:
        print(f"job fingerprint: {fingerprint(job)}", flush=True)
    shown(
        f"All sites have joined, and the job is in {path}. Compare its fingerprint with theirs, by telephone, say."
    )
    if listening := (job.agents | job.relays)[name].address:
        shown(f"Other sites will dial this one at {listening}.")
    flags = " --data FILE" if name in job.agents else ""
    if proxy:
        flags += " --proxy URL"
    shown(f"next:  p2padmm node {shlex.join([str(path), name])}{flags}")
    return 0
