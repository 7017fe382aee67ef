"""The job of a study that is joined by invitation: founding it, the part that all sites share, and its fingerprint."""

import base64
import hashlib
import json
from collections.abc import Sequence

from msgspec import structs

from p2padmm.base.errors import BadInput
from p2padmm.base.text import fold
from p2padmm.graphs.spec import source_file
from p2padmm.job.address import parse_address
from p2padmm.job.names import name_problem
from p2padmm.job.read import check_distinct
from p2padmm.settings import SECTIONS, AgentEntry, Job

# So that the job fits in one frame, however long its names are.
MAX_SITES = 200
# 120 bits: an inviter who wanted two jobs with one fingerprint would need 2⁶⁰ tries.
_FINGERPRINT_BYTES = 15
_GROUP = 4
_EXAMPLE = "as in --sites porto=porto.example:7100,braga,faro"


def _common(entries: dict[str, AgentEntry]) -> dict[str, AgentEntry]:
    return {
        name: AgentEntry(address=each.address, key=each.key, relay=each.relay)
        for name, each in entries.items()
    }


def shared_job(job: Job) -> Job:
    """The job without what is one site's own: files, ways of reading them, interfaces, and the observer."""
    return structs.replace(job, agents=_common(job.agents), relays=_common(job.relays), observer=None)


def require_shareable(job: Job) -> None:
    by_hand = "Or hand the job round yourself, with keys from `p2padmm keygen`."
    if job.network.insecure:
        raise BadInput("A study that is joined by invitation needs keys. Leave out `insecure`.")
    if source_file(job.network.topology, job.folder):
        raise BadInput(
            f"The topology {job.network.topology!r} would be a file, and a job that is sent to those who join names none. "
            f"Name one that p2padmm knows, such as ring or complete. {by_hand}"
        )
    if len(job.sites) > MAX_SITES:
        raise BadInput(f"At most {MAX_SITES} sites can join by invitation. Name fewer. {by_hand}")


def fingerprint(job: Job) -> str:
    """It covers the sites in order, their keys and addresses, and every setting that is not at its default."""
    shared = shared_job(job)
    facts = {
        "sites": [[name, entry.changed()] for name, entry in shared.sites.items()],
        **{section: getattr(shared, section).changed() for section in SECTIONS},
    }
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).digest()
    letters = base64.b32encode(digest[:_FINGERPRINT_BYTES]).decode().lower()
    return "-".join(letters[i : i + _GROUP] for i in range(0, len(letters), _GROUP))


def listed(typed: Sequence[str]) -> list[str]:
    """The items of a flag that takes commas, and may be given again."""
    return [item.strip() for each in typed for item in each.split(",") if item.strip()]


def site_entry(item: str, option: str = "--sites") -> tuple[str, AgentEntry]:
    name, has_address, typed = (part.strip() for part in item.partition("="))
    if problem := name_problem(name):
        raise BadInput(f"In {option}, the name {name!r} {problem}. Write NAME or NAME=HOST:PORT, {_EXAMPLE}.")
    if not has_address:
        return name, AgentEntry()
    if (address := parse_address(typed)).is_wildcard:
        raise BadInput(f"Nobody can dial {typed!r}. Give the host by which other sites reach {name}.")
    return name, AgentEntry(address=str(address), relay=True)


def with_sites(job: Job, typed: Sequence[str]) -> Job:
    """The job with the sites that each `--sites` lists. One with an address is a relay."""
    agents: dict[str, AgentEntry] = {}
    for name, entry in map(site_entry, listed(typed)):
        if fold(name) in map(fold, agents):
            raise BadInput(f"--sites names {name!r} twice. Give each site a name of its own.")
        agents[name] = entry
    if len(agents) < 2:
        raise BadInput(f"--sites needs two sites or more, with commas between them, {_EXAMPLE}.")
    if not any(entry.address for entry in agents.values()):
        raise BadInput(f"One site must have an address that the others can dial, {_EXAMPLE}.")
    job = structs.replace(job, agents=agents)
    check_distinct(job)
    require_shareable(job)
    return job
