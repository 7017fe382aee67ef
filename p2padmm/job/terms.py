"""The terms of a job: all that two agents must agree on before they run it together."""

import hashlib
from collections.abc import Iterable
from functools import cache
from typing import TypeAlias

from msgspec import structs

from p2padmm.base.text import fold, listing
from p2padmm.graphs.graph import Graph
from p2padmm.settings import Job

Terms: TypeAlias = dict[str, str]

# The options of state format 1, whose digest held their defaults too.
_FIRST_DEFAULTS = {
    **dict.fromkeys(("target", "features", "exclude", "categorical", "columns", "positive"), ""),
    **dict.fromkeys(("huber_delta", "weights", "offset", "baseline"), ""),
    "loss": "squared",
    "l1": "0",
    "l2": "0",
    "no_intercept": "false",
    "site_intercepts": "false",
    "penalty": "auto",
    "theta": "1",
    "tolerance": "1e-08",
    "max_rounds": "10000",
    "method": "admm",
}


def _digest(lines: Iterable[str]) -> str:
    return hashlib.sha256("".join(f"{line}\n" for line in lines).encode(errors="replace")).hexdigest()[:16]


def _spelled(value: object) -> str:
    if isinstance(value, dict):
        value = tuple(sorted(f"{key}={each}" for key, each in value.items()))
    if isinstance(value, tuple):
        return ",".join(map(_spelled, value))
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else f"{value:.15g}" if isinstance(value, int | float) else str(value)


def _fit_terms(job: Job) -> Terms:
    terms = {
        key: _spelled(value)
        for settings in (job.model, job.solver)
        for key, value in structs.asdict(settings).items()
    }
    if job.model.features == ():
        terms["features"] = "false"
    return terms


def job_terms(job: Job, graph: Graph) -> Terms:
    """Addresses, keys, files and how they are read are each site's own."""
    terms = _fit_terms(job) | {"timeout": _spelled(job.network.timeout), "on_loss": job.network.on_loss}
    terms["agents"] = _digest(graph.names)
    links = sorted(graph.arcs) if job.solver.directed and graph.arcs else graph.edges()
    terms["topology"] = _digest(f"{i} {j}" for i, j in links)
    if job.solver.drop:
        terms["seed"] = _spelled(job.network.seed)
    return terms


def call_terms(rounds: int | None, shift: int) -> Terms:
    """What the sites' calls of `solve` must agree on. No option's name ends as these do."""
    return {"rounds=": _spelled(rounds), "shift=": _spelled(shift)}


@cache
def _default_terms() -> Terms:
    return _fit_terms(Job())


def terms_digest(terms: Terms) -> str:
    """It is stored with an agent's state, so a new option must not change it unless a job uses that option."""
    defaults = _default_terms()
    used = _FIRST_DEFAULTS | {key: value for key, value in terms.items() if value != defaults.get(key)}
    return _digest(f"{key}={fold(value)}" for key, value in sorted(used.items()))


def differences(me: str, ours: Terms, peer: str, theirs: Terms) -> str | None:
    """What differs between two agents' jobs, as a sentence."""
    found, calls = [], []
    for key in sorted(ours.keys() | theirs.keys()):
        mine, other = ours.get(key, ""), theirs.get(key, "")
        if mine == other or fold(mine) == fold(other):
            continue
        if key in ("rounds=", "shift="):
            calls.append(f"{key}{mine[:80] or None} at {me} but {key}{other[:80] or None} at {peer}")
        elif key in ("agents", "topology"):
            found.append("the list of agents differs" if key == "agents" else "the topology's edges differ")
        else:
            found.append(
                f"{key[:40]} is {mine[:80] or 'unset'} at {me} but {other[:80] or 'unset'} at {peer}"
            )
    if found:
        return (
            f"Agents {me} and {peer} run different jobs: {listing(found)}. Hand every site the same job file."
        )
    if calls:
        return f"The sites' calls of solve() differ: {listing(calls)}. Give every site the same rounds and shift."
    return None
