"""From a site's own options to the guard of its policy."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec import structs

from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.text import fold, suggestion
from p2padmm.data.source import Source
from p2padmm.policy.file import Policy, read_policy
from p2padmm.policy.guard import Guard
from p2padmm.policy.request import Concern, require_plain_reading
from p2padmm.settings import Job, SiteOptions
from p2padmm.study.program import Setting, prepared


def policy_guard(
    job: Job, name: str, options: Mapping[str, Any], folder: Path, former: Sequence[str] = ()
) -> Guard:
    """With no --policy, that of the defaults. `folder` is for its records. --min-rows can only tighten it.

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
    require_plain_reading(
        policy, job.reading_at(name), [option for option, value in options.items() if value]
    )
    if policy.count == "study":  # --min-rows is about this site's own rows.
        return Guard(site.min_rows, policy=policy, site=name, folder=folder)
    policy = structs.replace(policy, min_rows=max(policy.min_rows, site.min_rows))
    return Guard(policy=policy, site=name, folder=folder)


def row_concerns(guard: Guard, source: Source, settings: Iterable[Setting]) -> list[Concern]:
    """What a steward should know of the rows of a request, or of a plan's requests in turn. Nothing is recorded.

    A request that the site would refuse has none. That shows when it is asked, and waiting must not tell of it.
    """
    found: list[Concern] = []
    trial = structs.replace(guard, warn=None, passed=None, approve=found.extend, planned=[])
    for setting in settings:
        with contextlib.suppress(Stop):
            analysis, table = prepared(setting, guard.site, source, trial)
            analysis.preview(table)
    return [*dict.fromkeys(found)]
