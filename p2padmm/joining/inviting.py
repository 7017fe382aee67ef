"""`invite`: an invitation for each site that has not joined."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from p2padmm.base.errors import BadInput
from p2padmm.base.files import alone_with
from p2padmm.job.address import parse_address
from p2padmm.job.amend import amended_text, enrol, rewrite
from p2padmm.job.keys import read_keys
from p2padmm.job.names import OBSERVER, member_name
from p2padmm.job.read import read_job
from p2padmm.joining.book import book_path, new_stub, read_book, write_book
from p2padmm.joining.invitation import Invitation
from p2padmm.joining.shared import require_shareable
from p2padmm.settings import Job
from p2padmm.study.assemble import job_graph

DEFAULT_DAYS, _MOST_DAYS = 14.0, 365
_DAY_SECONDS = 86_400


@dataclass(frozen=True)
class Invited:
    """`dropped` are the sites whose keys were taken out of the job, for them to join anew."""

    job: Job
    inviter: str
    invitations: dict[str, Invitation]
    dropped: list[str]


def _site(job: Job, typed: str) -> str:
    if (name := member_name(job, typed)) == OBSERVER:
        raise BadInput("The observer neither invites nor is invited. Name a site of the job.")
    return name


def _require_host(job: Job, name: str) -> None:
    sites = job.agents | job.relays
    if not sites[name].address:
        host = next((other for other, entry in sites.items() if entry.address), None)
        remedy = f"Let {host} invite, at its own site" if host else 'Give it address = "HOST:PORT" in the job'
        raise BadInput(f"{name} has no address, so nobody could answer its invitation. {remedy}.")


def invite(path: Path, typed: str, renew: Sequence[str] = (), days: float = DEFAULT_DAYS) -> Invited:
    """An invitation that can still serve is given again as it was, unless its site is among `renew`."""
    if not 0 < days <= _MOST_DAYS:
        raise BadInput(f"--days is {days:g}, but it must be above 0 and at most {_MOST_DAYS}.")
    job = read_job(path)
    name, renewed = _site(job, typed), {_site(job, each) for each in renew}
    require_shareable(job)
    job_graph(job)
    _require_host(job, name)
    if name in renewed:
        raise BadInput(f"--renew names {name}, which is the inviter. Name the site that is to join anew.")
    (own,) = enrol(path, [name])
    assert own.path
    keys, now = read_keys(own.path), time.time()
    with alone_with(path):
        job, stubs = read_job(path), read_book(book_path(path))
        sites = job.agents | job.relays
        dropped = [site for site in sites if site in renewed and sites[site].key]
        text = amended_text(job, path, {site: {"key": None} for site in dropped})
        awaited = [site for site in sites if site in renewed or not sites[site].key]
        for site in awaited:
            if site in renewed or site not in stubs or stubs[site].used_by or stubs[site].expires <= now:
                stubs[site] = new_stub(math.ceil(now + days * _DAY_SECONDS))
        if awaited:
            write_book(book_path(path), {site: stubs[site] for site in sites if site in stubs})
        if dropped:
            rewrite(path, text)
    address = parse_address(sites[name].address or "")
    return Invited(job, name, {site: stubs[site].invitation(keys, address) for site in awaited}, dropped)
