"""The endings that the links give a run, in words."""

from collections.abc import Sequence

from msgspec import structs

from p2padmm.base.errors import BadInput, PeerFault, Stop
from p2padmm.base.notices import ADVICE
from p2padmm.base.text import listing
from p2padmm.links.control import End
from p2padmm.links.host import RunConfig
from p2padmm.results.result import Result, is_sound
from p2padmm.session import wire


def is_verdict(result: Result) -> bool:
    """Whether the result says something of the problem itself, and so is worth keeping through a crash."""
    return result.status not in ("bad_input", "peer_lost", "interrupted")


def without(result: Result, lost: Sequence[str]) -> Result:
    """The result of an epoch that went on without some agents."""
    if not lost:
        return result
    result = structs.replace(result, missing_agents=list(lost))
    if result.status == "ok":
        result.status = "partial"
        result.message = f"The run lost {listing(lost)}, whose rows are not counted. {result.message}"
    elif result.status == "converged":
        result.status = "partial"
        result.message = (
            f"The run lost {listing(lost)}. This is the optimum of the other {result.agents:,} agents' data alone, "
            "and each of them holds it."
        )
    else:
        result.message = (
            f"The run lost {listing(lost)}, and went on with the other sites' data alone. {result.message}"
        )
    return result


def peer_lost(cause: str, lost: Sequence[str], config: RunConfig, *, majority: bool) -> Result:
    """`majority` says that most agents are still connected."""
    remedy = ADVICE["restart"][config.runner]
    if config.network.on_loss == "continue":
        remedy = f"The agents still connected are no majority, so they cannot go on. {remedy}"
    elif majority and not config.masked and config.runner in ("agent", "run"):  # The rest need every site.
        option = "--on-loss continue" if config.runner == "run" else 'on_loss = "continue"'
        remedy += f" With {option}, a majority goes on without the rest."
    return Result(status="peer_lost", message=f"{cause} {remedy}", missing_agents=list(lost))


def is_failure(result: Result) -> bool:
    """Whether a neighbour may end the run with it, and no steps to show for it."""
    return result.status not in ("converged", "ok", "partial", "budget") and not result.findings


def unfounded(me: str, peer: str) -> str:
    return f"Agent {peer} announced a result that the steps which {me} has made do not bear out."


def adopted(end: End) -> Result:
    """A neighbour's result, for an agent that cannot compute its own."""
    assert end.result
    warning = (
        "This site could not finish its own part, and took a neighbour's result. If the fit has figures "
        "that only this site knows, they are missing: run it again to get them."
    )
    return structs.replace(end.result, warnings=[*end.result.warnings, warning])


def overdue(me: str, names: Sequence[str], seconds: float, *, met: bool) -> str:
    who = "Agent" if len(names) == 1 else "Agents"
    what = "fell silent for" if met else "did not come within"
    return f"{who} {listing(names)} {what} {seconds:g} s, as seen from {me}."


def too_large(me: str, peer: str) -> str:
    return (
        f"A message between {peer} and {me} is too large for their link, which connects but fails on it each time. If the "
        "link is very slow, raise timeout. If not, have its MTU checked, or add a relay."
    )


def left_behind(me: str, lost: list[str]) -> Result:
    message = f"The others took {me} for lost and went on without it, and a latecomer cannot rejoin."
    return Result(status="peer_lost", message=message, missing_agents=lost)


def changed(me: str) -> Stop:
    return BadInput(
        f"Site {me} restarted, and its data changed meanwhile (or its software did, or a second process runs under "
        "its name): it no longer sends what it sent before.",
        advice="restart",
    )


def forgetful(me: str, peer: str) -> Stop:
    return BadInput(
        f"Site {peer} restarted without its state folder, as seen from {me}. Its masks were drawn from a secret in "
        "there, so it cannot rejoin this run.",
        advice="restart",
    )


def doubled(me: str, peer: str) -> Stop:
    return BadInput(
        f"Two processes run as agent {peer}, as seen from {me}. Stop one of them.", advice="retry"
    )


def other_version(me: str, peer: str, version: int) -> Stop:
    return BadInput(
        f"Agent {peer} runs {wire.release(version)}, but {me} runs {wire.release()}. Install the same "
        "release at every site."
    )


def misfit(me: str, reason: str) -> Stop:
    return BadInput(f"Site {me} was sent {reason}. Check that all sites run one version.")


def require_sound(result: Result) -> None:
    """A neighbour's result is printed as this agent's own, so it must hang together."""
    if not is_sound(result):
        raise PeerFault("a malformed result")
