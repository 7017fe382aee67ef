"""Options that have nothing to act on in a run. Each gets a warning, and the run goes on.

The same job and the same script serve other runs too, so none of them is an error. An option that asks for what cannot
be had is: see settings/conflicts.py, and `refuse` for those of a single command.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from p2padmm.base.errors import BadInput
from p2padmm.base.text import listing
from p2padmm.data.source import Columns, Source
from p2padmm.graphs.spec import is_random
from p2padmm.settings import Job, Reading
from p2padmm.settings.catalogue import OPTIONS
from p2padmm.settings.conflicts import refuse_conflicts
from p2padmm.settings.option import Need, flag
from p2padmm.study.program import SiteInput

_OWN_CODE = "this fits an objective of your own, whose code is the reader and the model"


def refuse(names: Sequence[str], case: str) -> None:
    if names:
        verb, them = ("does", "it") if len(names) == 1 else ("do", "them")
        raise BadInput(f"{listing(list(map(flag, names)))} {verb} not apply to {case}. Leave {them} out.")


def no_effect(subjects: Iterable[str], reason: str) -> list[str]:
    """The warning, if there are any subjects."""
    if not (listed := list(subjects)):
        return []
    return [f"{listing(listed)} {'has' if len(listed) == 1 else 'have'} no effect: {reason}."]


def _in_force(options: Mapping[str, Any], *needs: Need) -> list[str]:
    """The options that have one of these needs, and are not at their defaults."""
    needy = [OPTIONS[name] for name in options if OPTIONS[name].needs in needs]
    return [field.name for field in needy if field.read(options[field.name]) != field.default]


def _is_file(site_input: SiteInput) -> bool:
    return isinstance(site_input, Source) and not isinstance(site_input.origin, Columns)


def unused_by_sites(job: Job, options: Mapping[str, Any], site_inputs: Mapping[str, SiteInput]) -> list[str]:
    own_code = not any(isinstance(each, Source) for each in site_inputs.values())
    refuse_conflicts({"policy": options.get("policy"), "own_code": own_code, "method": job.solver.method})
    warnings = []
    if own_code:
        given = _in_force(options, "table", "file")
        stored = _in_force(job.model.changed() | job.reading.changed(), "table", "file")
        warnings += no_effect(map(flag, given), _OWN_CODE)
        warnings += no_effect((f"the job's {name}" for name in stored if name not in given), _OWN_CODE)
    elif not any(map(_is_file, site_inputs.values())):
        warnings += no_effect(
            map(flag, _in_force(options, "file")), "the table is in memory, so no file is read"
        )
    shares = [
        f"agent {name}'s {key}"
        for name, site_input in site_inputs.items()
        for key in ("block", "where")
        if getattr(job.agents[name], key) and not _is_file(site_input)
    ]
    return warnings + no_effect(shares, "only a data file is shared out")


def unused_by_network(job: Job, options: Mapping[str, Any]) -> list[str]:
    warnings = []
    if "seed" in options and not (is_random(job.network.topology) or job.solver.drop):
        warnings += no_effect(["--seed"], "the topology is not a random one")
    if "key" in options and job.network.insecure:
        warnings += no_effect(["--key"], "an insecure job uses no keys")
    return warnings


def unused_by_synthetic(options: Mapping[str, Any]) -> list[str]:
    reading = map(flag, Reading.among(options).changed())
    return no_effect(reading, "no data file was given, so this solves the synthetic problem")


def unused_in_simulation(options: Mapping[str, Any]) -> list[str]:
    return no_effect(map(flag, _in_force(options, "sockets")), "`simulate` has no sockets")
