"""All that one member is given: for its connections, and for one fit."""

from msgspec import Struct, field

from p2padmm.graphs.graph import Graph
from p2padmm.job.address import Address
from p2padmm.job.keys import KeyPair
from p2padmm.links.terms import Terms
from p2padmm.network.proxy import Proxy
from p2padmm.network.state import StateFolder
from p2padmm.policy.guard import Guard
from p2padmm.session import wire
from p2padmm.settings import NetworkOptions
from p2padmm.study.program import Setting, SiteInput

OBSERVER = -1


class Peer(Struct, frozen=True):
    """`key` is None in an insecure job. Where both ends have dialled, the connection of the `first` stays."""

    name: str
    key: bytes | None
    address: Address | None = None
    first: bool = True


class TransportConfig(Struct, frozen=True):
    """`peers` has every member that this one may address, by its number in `mesh`, and maybe the `OBSERVER`.

    `address` is what the others dial. `terms` are shown to their `check`. `node_terms` are those that a
    standing study's nodes have, where this site's own `check` tries a model that is not in the job.
    """

    mesh: Graph
    me: int
    keys: KeyPair | None
    peers: dict[int, Peer]
    address: Address | None
    listen: Address | None
    timeout: float
    terms: Terms
    proxy: Proxy | None = None
    detours: bool = True
    node_terms: Terms | None = None

    @property
    def name(self) -> str:
        return self.mesh.names[self.me]

    @property
    def linked(self) -> tuple[int, ...]:
        return self.mesh.neighbours[self.me]


class AgentConfig(Struct, frozen=True):
    """One agent's part in one fit. Fits that share a transport have different `tag`s."""

    setting: Setting
    network: NetworkOptions
    terms: Terms
    me: int
    site_input: SiteInput
    state: StateFolder
    started: float
    guard: Guard = field(default_factory=Guard)
    observed: bool = False
    tag: bytes = wire.NO_RUN
    # Whether other organisations are at the far ends of its links, so that it guards what it reveals.
    among_strangers: bool = True

    @property
    def audience(self) -> list[str]:
        """Who is sent its iterates."""
        graph = self.setting.graph
        return [graph.names[j] for j in graph.neighbours[self.me]] + ["the observer"] * self.observed
