"""`invite`: invitations for the sites that have not joined, and proposals to change the members."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec import structs

from p2padmm.base.errors import BadInput
from p2padmm.base.files import alone_with
from p2padmm.base.text import fold
from p2padmm.job.address import parse_address
from p2padmm.job.amend import enrol, rewrite
from p2padmm.job.keys import read_keys
from p2padmm.job.names import OBSERVER, member_name
from p2padmm.job.read import read_job
from p2padmm.joining.changes import (
    Changes,
    Minutes,
    Motion,
    Seat,
    Seats,
    base_of,
    changed_job,
    changed_text,
    refuse_second,
    seats_of,
)
from p2padmm.joining.invitation import DEFAULT_DAYS, Invitation, book_at, book_path, new_stub
from p2padmm.joining.shared import listed, require_shareable, site_entry
from p2padmm.network.config import dialable, job_mesh
from p2padmm.settings import Job
from p2padmm.study.assemble import job_graph

_MOST_DAYS = 365
_DAY_SECONDS = 86_400


@dataclass(frozen=True)
class Change:
    """What a person asks of `invite`, as typed. `add` and `address` have NAME or NAME=HOST:PORT.

    `replace` is for the inviter's own key, and implies `direct`, since no node would admit the new one. `direct` changes
    this site's job at once, and leaves it to a line for each other site to carry the change there.
    """

    add: Sequence[str] = ()
    remove: Sequence[str] = ()
    renew: Sequence[str] = ()
    address: Sequence[str] = ()
    replace: bool = False
    direct: bool = False


@dataclass(frozen=True)
class Invited:
    """`job` is as it will be. `dropped` are the sites whose keys were taken out of the job, for them to join anew.

    `recalled` are members whose lines bring them the job as it is here. `motion` still waits for the `unapproved`.
    """

    job: Job
    inviter: str
    invitations: dict[str, Invitation]
    dropped: list[str]
    recalled: list[str]
    motion: Motion | None
    unapproved: list[str]


def _site(job: Job, typed: str) -> str:
    if (name := member_name(job, typed)) == OBSERVER:
        raise BadInput("The observer neither invites nor is invited. Name a site of the job.")
    return name


def _require_host(job: Job, name: str) -> None:
    sites = job.sites
    if name not in sites:
        raise BadInput(f"{name} is to leave, so it cannot invite. Let a site that stays do that.")
    if not sites[name].address:
        host = next((other for other, entry in sites.items() if entry.address), None)
        remedy = f"Let {host} invite, at its own site" if host else "Give it --address HOST:PORT"
        raise BadInput(f"{name} has no address, so nobody could answer its invitation. {remedy}.")


def _seats(job: Job, name: str, change: Change, earlier: Seats) -> Seats:
    """The `earlier` seats of this site's open motion, with the change on top."""
    present, seats = seats_of(job), dict(earlier)
    known = structs.replace(job, agents=job.agents | changed_job(job, seats).agents) if seats else job
    removed = [_site(known, each) for each in listed(change.remove)]
    seats |= dict.fromkeys(removed)
    for site in (_site(known, each) for each in change.renew):
        if site in removed:
            raise BadInput(f"--remove and --renew both name {site}. Leave one out.")
        if site == name:
            raise BadInput(
                f"--renew names {name}, which is the inviter. Name the site that is to join anew, or give --replace "
                "for a new key of this site's own."
            )
        seats[site] = structs.replace(seats.get(site) or present[site], key=None)
    for site, entry in (site_entry(each, "--add") for each in listed(change.add)):
        if fold(site) in map(fold, present):
            raise BadInput(f"{site} is a member already. To give it a new key, use --renew.")
        if fold(site) not in (fold(each) for each, seat in seats.items() if seat):
            seats[site] = Seat(None, entry.address, entry.relay)
    for typed in change.address:
        site, entry = site_entry(typed if "=" in typed else f"{name}={typed}", "--address")
        if not (seat := seats.get(site := _site(known, site), present.get(site))):
            raise BadInput(
                f"--address names {site}, which is to leave. Write SITE=HOST:PORT for a site that stays."
            )
        seats[site] = structs.replace(seat, address=entry.address, relay=seat.relay or True)
    seats = {site: seat for site, seat in seats.items() if seat or site in present}
    return _with_a_way_round(job, seats) if None in seats.values() else seats


def _with_a_way_round(job: Job, seats: Seats) -> Seats:
    """Where those who go were the way between the rest, each site that has an address becomes a relay."""
    staying = {site: seat for site, seat in (seats_of(job) | seats).items() if seat}
    if len(staying) < 2 or any(seat.relay and seat.address for seat in staying.values()):
        return seats
    if not any(seat.address for seat in staying.values()):
        raise BadInput(
            "No site that stays has an address, so they could not reach one another. One must open a port: add "
            "--address SITE=HOST:PORT."
        )
    agents = {site: entry for site, entry in job.agents.items() if site in staying}
    rest = structs.replace(job, agents=agents, relays={})
    if -1 not in dialable(rest, job_mesh(rest, job_graph(rest))).distances(0):
        return seats
    return seats | {site: structs.replace(seat, relay=True) for site, seat in staying.items() if seat.address}


def _is_founded(job: Job, record: Minutes) -> bool:
    """Until all have joined, no other site has the job, so none has a say in it."""
    return bool(record.own or record.carried) or all(entry.key for entry in job.sites.values())


def _open_seats(record: Minutes) -> Seats:
    return record.open.seats if record.open else {}


def invite(path: Path, typed: str, change: Change = Change(), days: float = DEFAULT_DAYS) -> Invited:
    """An invitation that can still serve is given again as it was, unless its site is to be renewed."""
    if not 0 < days <= _MOST_DAYS:
        raise BadInput(f"--days is {days:g}, but it must be above 0 and at most {_MOST_DAYS}.")
    job = read_job(path)
    name, direct = _site(job, typed), change.direct or change.replace
    changes = Changes(path, name)
    require_shareable(job)
    # Whatever will not do is refused before a key is made.
    after = changed_job(job, _seats(job, name, change, _open_seats(changes.file.read())))
    if direct or not (change.remove or change.address) or not all(each.key for each in after.sites.values()):
        _require_host(after, name)
    (own,) = enrol(path, [name], replace_public=change.replace)
    assert own.path
    keys, expires = read_keys(own.path), math.ceil(time.time() + days * _DAY_SECONDS)
    with alone_with(path), changes.file.changed() as record:
        job, book = read_job(path), book_at(book_path(path))
        stubs = dict(book.read().invitations)
        seats, founded = _seats(job, name, change, _open_seats(record)), _is_founded(job, record)
        after, present = changed_job(job, seats), seats_of(job)
        renewed = {_site(after, each) for each in change.renew}
        # A key that is to be replaced may be in the wrong hands, so it goes at once.
        at_once = seats if direct or not founded else {site: seats[site] for site in renewed & present.keys()}
        text = changed_text(job, path, at_once) if at_once else None
        _propose(record, name, job, {} if direct or not founded else seats)
        if direct or not founded:
            record.former += [site for site, seat in seats.items() if not seat]
        sites = after.sites
        awaited = [site for site, entry in sites.items() if not entry.key]
        recalled = [site for site, entry in sites.items() if direct and entry.key and site != name]
        for site in awaited:
            stub = stubs.get(site)
            if site in renewed or not stub or stub.used_by or stub.expires <= time.time():
                stubs[site] = new_stub(expires)
        for site in recalled:
            stubs[site] = structs.replace(stubs.get(site) or new_stub(expires), used_by=sites[site].key)
        if awaited or recalled:
            with book.changed() as stored:
                stored.invitations = {
                    site: stub for site, stub in stubs.items() if site in sites | job.agents
                }
        if text:
            rewrite(path, text)
    return Invited(
        job=after,
        inviter=name,
        invitations={
            site: stubs[site].invitation(keys, parse_address(sites[name].address or ""))
            for site in (*awaited, *recalled)
        },
        dropped=[site for site in sites if site in renewed and site in present and present[site].key],
        recalled=recalled,
        motion=record.open,
        unapproved=record.unapproved(job, record.open) if record.open else [],
    )


def _propose(record: Minutes, name: str, job: Job, seats: Seats) -> None:
    """Make these seats this site's motion. Any change to one starts its approvals anew."""
    if seats == _open_seats(record):
        return
    if not seats:
        assert record.own
        record.own = structs.replace(record.own, state="dropped")
        return
    if not record.open:
        refuse_second(record.supported())
    # The time, so that a site which has lost this file still counts on from its last.
    serial = max(
        time.time_ns() // 1000, record.own.serial + 1 if record.own else 0, record.settled.get(name, 0) + 1
    )
    record.own, record.approvals = Motion(name, serial, base_of(job, seats), seats), []
