"""Print a one-time invitation for each site that has not joined, and make the inviter's key if it has none.
Given again, it prints the same ones for as long as they can serve."""

import argparse
import json
import shlex
from pathlib import Path

from p2padmm.base.text import listing
from p2padmm.cli.output import say, warn
from p2padmm.joining.invitation import DEFAULT_DAYS, Invited, invite, spelled_time
from p2padmm.joining.shared import fingerprint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("job", type=Path, metavar="JOB")
    add("name", metavar="NAME", help="this site's name in the job; it must have an address")
    add(
        "--days",
        type=float,
        default=DEFAULT_DAYS,
        metavar="D",
        help=f"how long a new invitation can be used (default: {DEFAULT_DAYS:g})",
    )
    add(
        "--renew",
        action="append",
        default=[],
        metavar="SITE",
        help="withdraw this site's invitation, and its key if it has joined, and invite it anew",
    )
    add("--json", action="store_true", help='print {"invitations": {NAME: TEXT}}')


def _advise(invited: Invited, job_file: Path) -> None:
    first = min(invited.invitations.values(), key=lambda each: each.expires)
    if first.address.is_loopback:
        warn(f"{first.address} is a loopback address, so no other machine can join.")
    if invited.dropped:
        warn(
            f"The key of {listing(invited.dropped)} is out of the job. Restart this site's node now. Every other "
            "site must give its own `p2padmm join` again, and then restart its node."
        )
    say(f"Send each site its own line, privately. Each serves once, until {spelled_time(first.expires)}.")
    data = " --data FILE" if invited.inviter in invited.job.agents else ""
    say(f"They can join while this runs:  p2padmm node {shlex.join([str(job_file), invited.inviter])}{data}")


def execute(args: argparse.Namespace) -> int:
    invited = invite(args.job, args.name, args.renew, args.days)
    lines = {site: invitation.line() for site, invitation in invited.invitations.items()}
    if args.json:
        print(json.dumps({"invitations": lines}))
    else:
        for site, line in lines.items():
            print(f"{site}:  p2padmm join {line}", flush=True)
    if lines:
        _advise(invited, args.job)
    else:
        say(f"Every site has joined. job fingerprint: {fingerprint(invited.job)}")
    return 0
