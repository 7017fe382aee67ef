"""A change of a study's members: what it makes of a job, and the file in which a site keeps those that it knows of.

One member proposes it, and each of the others' stewards approves or declines. `council.py` carries it between them.
A site's job only ever takes a change that its own steward has proposed or approved.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from msgspec import Meta, Struct, structs, to_builtins

from p2padmm.base.arrays import Count
from p2padmm.base.errors import BadInput
from p2padmm.base.files import Stored, Versioned, alone_with
from p2padmm.base.text import listing, now
from p2padmm.job.amend import amended_text, rewrite
from p2padmm.job.names import name_problem
from p2padmm.job.read import job_from_text, read_job
from p2padmm.job.write import render_job
from p2padmm.joining.shared import MAX_SITES, fingerprint
from p2padmm.network.config import require_reachable
from p2padmm.policy.approval import Waiting, digest, short_id
from p2padmm.settings import AgentEntry, Job
from p2padmm.study.assemble import job_graph

CHANGES_FORMAT = 1

Text: TypeAlias = Annotated[str, Meta(max_length=1_000)]


class Seat(Struct, frozen=True):
    """A member as all sites' jobs have it. It has no `key` while its invitation has not been used."""

    key: Text | None = None
    address: Text | None = None
    relay: bool | Literal["only"] = False


Seats: TypeAlias = dict[str, Seat | None]


class Motion(Struct, frozen=True):
    """`seats` are the members that change, with None for one that goes. `base` is a digest of all the others.

    A proposer has one at a time, and each has a higher `serial` than its last.
    """

    proposer: Text
    serial: Count
    base: Text
    seats: Annotated[Seats, Meta(max_length=2 * MAX_SITES)]
    state: Literal["open", "carried", "dropped"] = "open"

    @property
    def id(self) -> str:
        return short_id(self.proposer, self.serial, self.base, to_builtins(self.seats))

    @property
    def name(self) -> tuple[str, int]:
        """Unlike its id, this stays as invited sites join."""
        return self.proposer, self.serial

    def keyless(self) -> list[str]:
        return [site for site, seat in self.seats.items() if seat and not seat.key]

    def covers(self, later: "Motion") -> bool:
        """Whether that is this very change, but that invited sites have since given their keys and addresses."""
        joined = {site: later.seats.get(site) for site in self.keyless()}
        return all(joined.values()) and later.id == structs.replace(self, seats=self.seats | joined).id


def seats_of(job: Job) -> dict[str, Seat]:
    return {name: Seat(entry.key, entry.address, entry.relay) for name, entry in job.sites.items()}


def base_of(job: Job, seats: Seats) -> str:
    """Addresses are left out, since sites may know one another by different ones."""
    return digest([(name, entry.key) for name, entry in job.sites.items() if name not in seats])


def changed_job(job: Job, seats: Seats) -> Job:
    """Raises `BadInput` unless the job that results could run. The seats may come from another site."""
    sites = job.sites
    for name, seat in seats.items():
        if problem := name_problem(name):
            raise BadInput(f"The name {name!r} {problem}. Choose another.")
        if seat:
            sites[name] = structs.replace(sites.get(name, AgentEntry()), **structs.asdict(seat))
        else:
            sites.pop(name, None)
    if not 2 <= sum(entry.relay != "only" for entry in sites.values()) <= len(sites) <= MAX_SITES:
        raise BadInput(
            f"A study has 2 to {MAX_SITES} sites, and this change would leave it with {len(sites)}."
        )
    # Through a file's text, so that every check of a job's members applies.
    read = job_from_text(
        render_job(structs.replace(job, agents=sites, relays={})), job.path or Path("the job")
    )
    changed = structs.replace(job, agents=read.agents, relays=read.relays)
    require_reachable(changed, job_graph(changed))
    return changed


def changes_nothing(job: Job, seats: Seats) -> bool:
    present = seats_of(job)
    return all(present.get(name) == seat for name, seat in seats.items())


def voters(job: Job, motion: Motion) -> list[str]:
    """The members that stay, with the keys that they have."""
    return [
        name
        for name, seat in seats_of(job).items()
        if name != motion.proposer
        and seat.key
        and (after := motion.seats.get(name, seat))
        and after.key == seat.key
    ]


def rekeyed(job: Job, motion: Motion) -> list[str]:
    present = seats_of(job)
    return [
        name
        for name, seat in motion.seats.items()
        if seat and name in present and seat.key != present[name].key
    ]


def changed_text(job: Job, path: Path, seats: Seats) -> str:
    changed_job(job, seats)
    amendments: dict[str, Mapping[str, Any] | None] = {
        name: structs.asdict(seat) if seat else None
        for name, seat in seats.items()
        if seat or name in job.sites
    }
    return amended_text(job, path, amendments)


def described(job: Job, motion: Motion, since: str) -> Waiting:
    """The motion as a steward sees it, beside this site's job."""
    present, seats, renewed = seats_of(job), motion.seats, rekeyed(job, motion)
    added = [name for name, seat in seats.items() if seat and name not in present]
    removed = [name for name, seat in seats.items() if not seat and name in present]
    moved = {
        name: seat.address
        for name, seat in seats.items()
        if seat and seat.address and (name not in present or present[name].address != seat.address)
    }
    relays = [
        name for name, seat in seats.items() if seat and seat.relay and not present.get(name, Seat()).relay
    ]
    deeds = {"add": added, "remove": removed, "give a new key to": renewed, "relay messages through": relays}
    wishes = [f"{deed} {listing(names, len(names))}" for deed, names in deeds.items() if names]
    wishes += [f"reach {name} at {address}" for name, address in moved.items()]
    why = f"{motion.proposer} proposes to {listing(wishes, len(wishes)) or 'change nothing'}."
    mark = None if motion.keyless() else fingerprint(changed_job(job, seats))
    if mark:
        why += f" The new job fingerprint is {mark}. Compare it with the other sites', by telephone, say."
    else:
        why += (
            f" There is no new job fingerprint until {listing(motion.keyless())} has used its invitation. Wait for it, "
            "to check the key first: an approval before then admits whoever uses the invitation."
        )
    reveals = []
    if added or renewed:
        reveals.append(
            "Whoever holds a new key can ask questions and learns every result. Sites that act together can take their "
            "own share out of a masked total, so admit only those that you know to be independent."
        )
    if added or removed:
        reveals.append(
            f"The same request before and after the change shows the sums of {listing([*added, *removed])} alone."
        )
    request = {
        "members": {"add": added, "remove": removed, "renew": renewed, "addresses": moved},
        "fingerprint": mark,
    }
    return Waiting(motion.id, motion.proposer, request, why, " ".join(reveals), [], since)


class HeardMotion(Struct):
    """Another member's motion. `shown` is as it first came. `note` is None unless the steward declined it."""

    motion: Motion
    shown: Motion
    since: str
    approved: Motion | None = None
    note: str | None = None

    @property
    def undecided(self) -> bool:
        return not self.approved and self.note is None


class Minutes(Versioned):
    # This site's last motion, and the members that have approved it.
    own: Motion | None = None
    approvals: list[str] = []
    # By proposer: its latest motion, and the serial of the last that is over.
    heard: dict[str, HeardMotion] = {}
    settled: dict[str, int] = {}
    # The last that took effect. It is passed on to any member that missed it. `applied` says that the job has it.
    carried: Motion | None = None
    applied: bool = True
    former: list[str] = []

    @property
    def open(self) -> Motion | None:
        """This site's own motion, while it is under way."""
        return self.own if self.own and self.own.state == "open" else None

    def unapproved(self, job: Job, own: Motion) -> list[str]:
        return [site for site in voters(job, own) if site not in self.approvals]

    def supported(self) -> Motion | None:
        """A site stands behind one motion at a time. So of two that overlap, only one can have every approval."""
        return self.open or next((each.motion for each in self.heard.values() if each.approved), None)

    def find(self, id: str) -> Motion | None:
        known = [motion for each in self.heard.values() for motion in (each.motion, each.shown)]
        return next((motion for motion in (*known, self.open) if motion and motion.id == id), None)

    def settle(self, motion: Motion) -> None:
        self.settled[motion.proposer] = max(motion.serial, self.settled.get(motion.proposer, 0))
        self.heard.pop(motion.proposer, None)

    def carry(self, motion: Motion) -> None:
        self.settle(motion)
        self.carried, self.applied = structs.replace(motion, state="carried"), False
        self.former += [name for name, seat in motion.seats.items() if not seat and name not in self.former]

    def take(self, motion: Motion) -> HeardMotion:
        """It replaces an earlier motion of its proposer, and with it any approval that does not cover it."""
        known = self.heard.get(motion.proposer)
        if known and (known.approved or known.shown).covers(motion):
            known.motion = motion
        else:
            known = self.heard[motion.proposer] = HeardMotion(motion, motion, now())
        return known


def refuse_second(supported: Motion | None) -> None:
    if supported:
        raise BadInput(
            f"This site stands behind another change of members, from {supported.proposer}, which is still under way. "
            f"Wait for that, or withdraw from it: p2padmm review JOB NAME --decline {supported.id}"
        )


class Changes:
    """One site's file of them, beside its keys. It is also what `review` lists and decides."""

    def __init__(self, job_file: Path, site: str) -> None:
        self.job_file, self.site = job_file, site
        remedy = "Remove it, and propose again any change of members that was under way."
        path = job_file.parent / "keys" / f"{job_file.stem}.{site}.members"
        self.file = Stored(path, Minutes(CHANGES_FORMAT), remedy)

    def apply(self) -> Motion | None:
        """Write a carried motion into the job, unless it is there. A site that it removes keeps its job as it was."""
        if self.file.read().applied:
            return None
        with alone_with(self.job_file), self.file.changed() as record:
            if record.applied or not (motion := record.carried):
                return None
            if motion.seats.get(self.site, True):
                rewrite(self.job_file, changed_text(read_job(self.job_file), self.job_file, motion.seats))
            record.applied = True
        return motion

    def waiting(self) -> list[Waiting]:
        undecided = [each for each in self.file.read().heard.values() if each.undecided]
        if not undecided:
            return []
        job = read_job(self.job_file)
        return [
            described(job, each.motion, each.since)
            for each in undecided
            if each.motion.base == base_of(job, each.motion.seats)
        ]

    def decide(
        self, id: str, *, approve: bool, note: str, record: Callable[[Waiting], None]
    ) -> Waiting | None:
        """A site withdraws its own motion, or an approval that it gave, by declining it."""
        if not self.file.read().find(id):
            return None
        # The job's lock shows, before anything is promised, that the job can be written.
        with alone_with(self.job_file), self.file.changed() as stored:
            if not (motion := stored.find(id)):
                return None
            job, heard = read_job(self.job_file), stored.heard.get(motion.proposer)
            if motion.base != base_of(job, motion.seats) and approve:
                raise BadInput("The members have changed since that was proposed. It must be proposed again.")
            if approve and heard and not heard.approved:
                refuse_second(stored.supported())
            record(shown := described(job, motion, heard.since if heard else now()))
            if not heard:
                stored.own = motion if approve else structs.replace(motion, state="dropped")
            elif not approve:
                heard.approved, heard.note = None, note
            elif heard.motion.state == "carried":
                stored.carry(heard.motion)
            else:
                heard.approved, heard.note = motion, None
        self.apply()
        return shown
