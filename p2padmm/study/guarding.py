"""From a site's own options to the guard of its policy."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec import structs

from p2padmm.base.errors import BadInput
from p2padmm.base.text import fold, suggestion
from p2padmm.policy.file import Policy, read_policy
from p2padmm.policy.guard import Guard
from p2padmm.policy.request import require_plain_renames
from p2padmm.policy.subsets import record_path
from p2padmm.settings import Job, SiteOptions


def policy_guard(
    job: Job, name: str, options: Mapping[str, Any], folder: Path, former: Sequence[str] = ()
) -> Guard:
    """With no --policy, that of the defaults. `folder` is for the record of subsets. --min-rows can only tighten it.

    The policy may still name `former` members.
    """
    site = SiteOptions.among(options)
    policy = read_policy(site.policy) if site.policy else Policy()
    for asker in policy.askers or ():
        if fold(asker) not in map(fold, (*job.agents, *former)):
            raise BadInput(
                f"{site.policy}: askers has {asker!r}, which is no site of this job."
                f"{suggestion(asker, job.agents) or ' Take it out.'}"
            )
    if not options.get("rename"):
        require_plain_renames(policy, job.reading_at(name).rename)
    policy = structs.replace(policy, min_rows=max(policy.min_rows, site.min_rows))
    return Guard(policy=policy, site=name, record=record_path(folder, name))
