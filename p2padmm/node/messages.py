"""What nodes say to one another between fits, and what a node and its own askers say.

Each is a frame of the wire protocol, whose `run` is the eight bytes `standing` and whose kind is its class's name in
small letters. A fit's own frames follow docs/protocol.md, with the turn's id as the `run` of its hellos.
"""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeAlias, get_args

import msgspec
from msgspec import Meta, Struct, structs

from p2padmm import __version__
from p2padmm.base.arrays import Count
from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.text import printable
from p2padmm.observer.snapshot import Progress
from p2padmm.policy.approval import Waiting
from p2padmm.results.result import Result
from p2padmm.session import wire
from p2padmm.settings import ModelOptions, SolverOptions
from p2padmm.settings.request import ModelSection

REQUEST_FORMAT = 1
# Room for the names of the widest model.
MAX_REQUEST_BYTES = 2**17
# Each round adds to a node's log of steps, which lasts until the fit ends.
MAX_ROUNDS = 1_000_000
MAX_PLANNED = 200


class Request(Struct, frozen=True, forbid_unknown_fields=True):
    """A request is data: the options of a fit's model and solver as one JSON object, and nothing else."""

    format: int
    model: ModelSection
    solver: SolverOptions
    # Those that take part, in the job's order, unless all do.
    sites: Annotated[list[str], Meta(min_length=1)] | None = None

    def options(self) -> dict[str, Any]:
        """Those that are not at their defaults."""
        return self.model.changed() | self.solver.changed() | _some(self.sites)


def _some(sites: list[str] | None) -> dict[str, list[str]]:
    return {"sites": sites} if sites else {}


def encode(model: ModelOptions, solver: SolverOptions, sites: list[str] | None = None) -> bytes:
    """Defaults are left out, so that a node of an older release objects only to an option that is used."""
    try:
        text = msgspec.json.encode(
            {"format": REQUEST_FORMAT, "model": model.changed(), "solver": solver.changed(), **_some(sites)}
        )
    except UnicodeEncodeError:
        raise BadInput("An option is not Unicode text. Check the terminal's encoding.") from None
    decode(text)
    return text


def decode(text: bytes) -> Request:
    if len(text) > MAX_REQUEST_BYTES:
        raise BadInput(f"The request is over the limit of {MAX_REQUEST_BYTES >> 10} KiB. Name fewer columns.")
    try:
        typed = msgspec.json.decode(text, type=Request)
    except (ValueError, RecursionError, OverflowError) as error:
        raise BadInput(
            f"The request is not one that this release takes: {printable(str(error))[:200]}. Install the same "
            "release of p2padmm at every site."
        ) from None
    if typed.format != REQUEST_FORMAT:
        raise BadInput(
            f"The request is not of format {REQUEST_FORMAT}. Install the same release at every site."
        )
    if typed.solver.max_rounds > MAX_ROUNDS:
        raise BadInput(f"The request asks for more than {MAX_ROUNDS:,} rounds. Lower --max-rounds.")
    # The types are right by now. This adds the checks that a flag of the same name gets.
    options = typed.options()
    return structs.replace(typed, model=ModelSection.among(options), solver=SolverOptions.among(options))


def decode_all(texts: Mapping[str, bytes]) -> dict[str, Request]:
    """A plan's requests by name, or a single one under ""."""
    if (
        not 0 < len(texts) <= MAX_PLANNED
        or sum(len(name) + len(text) for name, text in texts.items()) > MAX_REQUEST_BYTES
    ):
        raise BadInput(
            f"A plan takes 1 to {MAX_PLANNED} analyses, and a request or a plan {MAX_REQUEST_BYTES >> 10} KiB. Shorten it."
        )
    if "" in texts and len(texts) > 1:
        raise BadInput("An analysis of the plan has no name. Give it one.")
    return {name: decode(text) for name, text in texts.items()}


NONCE_BYTES = wire.RUN_BYTES

Nonce: TypeAlias = Annotated[bytes, Meta(min_length=NONCE_BYTES, max_length=NONCE_BYTES)]
Objection: TypeAlias = tuple[Literal["refused", "pending", "bad_input"], str]


def objection_to(stop: Stop) -> Objection:
    status: Any = stop.status if stop.status in ("refused", "pending") else "bad_input"
    return status, stop.amend(runner="node").public


class Wish(Struct, frozen=True):
    """A node's next request, for these `sites`, or else for all. The lowest `ticket` goes first."""

    id: Nonce
    ticket: Count
    sites: list[str] | None = None


class Turn(Struct, frozen=True):
    """A request that its asker has put to the nodes with these `boots`. A node that has restarted has no part in it."""

    id: Nonce
    request: bytes
    boots: dict[str, Nonce]
    over: bool = False


class Bulletin(Struct, frozen=True, kw_only=True):
    """All that the other nodes must know of one. Each replaces the last, so any may be lost.

    `boot` is drawn when the node starts, and `study` is a digest of its job. `wish` is the next request of its own
    askers, and `turn` that request once it has been put. `ready` is the wish that this node keeps itself free for, and
    `contested` says that one with a lower ticket waits for it. `done` is the last turn that it has ended and logged,
    with its `objection` if it would not take part. `approves` and `site_figures` are from its policy, and `answered`
    says that it ever has.
    """

    boot: Nonce
    serial: Count
    study: str
    approves: bool = False
    site_figures: bool = False
    answered: bool = False
    wish: Wish | None = None
    ready: Nonce | None = None
    contested: bool = False
    fitting: bool = False
    turn: Turn | None = None
    done: Nonce | None = None
    objection: Objection | None = None
    leaving: bool = False


class Inquiry(Struct, frozen=True):
    """Asks a node for its `Profile`."""

    id: Nonce


class Profile(Struct, frozen=True):
    """The columns that a site allows the inquirer, or else why it names none."""

    id: Nonce
    columns: list[str] | None
    remark: str | None = None
    release: Annotated[str, Meta(max_length=40)] = __version__


class Application(Struct, frozen=True):
    """Asks a node for its `Ruling` on a plan's requests, by name, or on a single one under ""."""

    id: Nonce
    requests: dict[str, bytes]


class Ruling(Struct, frozen=True):
    """With no `objection` the request may take its turn, unless the site is still `reading` its rows for it."""

    id: Nonce
    objection: Objection | None = None
    reading: bool = False


class Ask(Struct, frozen=True):
    """An asker's one message to its node: a `request` to answer, or a `plan` to have approved. With neither, who is up."""

    request: bytes | None
    wait: Annotated[float, Meta(ge=0)]
    plan: dict[str, bytes] | None = None


class Review(Struct, frozen=True):
    """A steward's one message to its node. With no `id` it decides nothing."""

    id: str | None = None
    approve: bool = False
    note: str = ""


class Update(Struct, frozen=True):
    """A node's heartbeat to an asker. `notes` are lines that stay, and `state` says what is awaited."""

    notes: list[str] = []
    state: str = ""
    progress: Progress | None = None


class SiteState(Struct, frozen=True):
    name: str
    up: bool
    columns: list[str] | None = None
    remark: str | None = None
    release: str | None = None


class Answer(Struct, frozen=True):
    """A node's last message to an asker. `trace` has the errors, the rates, and whether they are estimates.

    A request that had its turn has the `id`, the `time` and the result's `digest` of the audit log. `again` says that it
    was cut short, and may be put once more. A `Review` gets what was `decided`, what is `waiting`, and the `log`'s path.
    """

    result: Result
    trace: tuple[bytes, bytes, bool] | None = None
    sites: list[SiteState] = []
    id: str | None = None
    time: str | None = None
    digest: str | None = None
    again: bool = False
    decided: Waiting | None = None
    waiting: list[Waiting] = []
    log: str | None = None

    @classmethod
    def of(cls, stop: Stop) -> "Answer":
        return cls(Result.of(stop))


def lost(site: str, loss: str) -> Result:
    message = f"The node of {site} {loss} before the request had its answer. Ask again once it is up."
    return Result(status="peer_lost", message=message, missing_agents=[site])


Message: TypeAlias = Bulletin | Inquiry | Profile | Application | Ruling | Ask | Review | Update | Answer
_FRAMES = wire.Vocabulary[Message](b"standing", get_args(Message))
HEAD, pack, unpack = _FRAMES.head, _FRAMES.pack, _FRAMES.unpack
