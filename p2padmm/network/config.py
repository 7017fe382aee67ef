"""From a job to what one member needs for its sockets: addresses, keys, and who dials whom."""

from pathlib import Path

from msgspec import Struct, field
from zmq.utils import z85

from p2padmm.base.errors import BadInput
from p2padmm.base.text import listing
from p2padmm.graphs.graph import Graph
from p2padmm.job.address import Address, parse_address
from p2padmm.job.keys import KeyPair, key_path, read_keys
from p2padmm.job.names import members
from p2padmm.job.terms import Terms, job_terms
from p2padmm.network.proxy import Proxy, parse_proxy
from p2padmm.network.state import StateFolder
from p2padmm.policy.guard import Guard
from p2padmm.routing.mesh import dials_first, mesh_of
from p2padmm.session import wire
from p2padmm.session.masks.secrets import Identity
from p2padmm.settings import Endpoint, Job, NetworkOptions, SiteOptions
from p2padmm.study.program import Setting, SiteInput

# --- All that one member is given: for its connections, and for one fit.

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


# --- From a job file to what one member needs for its sockets: addresses, keys, and who dials whom.


def job_mesh(job: Job, graph: Graph) -> Graph:
    relays = [*job.relays, *(name for name, entry in job.agents.items() if entry.relay)]
    return mesh_of(graph, list(job.relays), relays)


def dialable(job: Job, mesh: Graph) -> Graph:
    """The mesh, less its links that have an address at neither end."""
    entries = members(job)
    addresses = [entries[name].address for name in mesh.names]
    return Graph.from_edges(mesh.names, ((i, j) for i, j in mesh.edges() if addresses[i] or addresses[j]))


def require_reachable(job: Job, graph: Graph) -> None:
    distances = dialable(job, job_mesh(job, graph)).distances(0)
    for i, j in graph.edges():
        if (distances[i] < 0) != (distances[j] < 0):
            raise BadInput(
                f"Agents {graph.names[i]} and {graph.names[j]} are neighbours, but neither has an address, and no "
                'other way joins them. Give one of them address = "host:port". Or give any one agent an address and '
                "relay = true: that one open port then serves all."
            )


def public_key(job: Job, entry: Endpoint) -> bytes | None:
    return entry.key.encode() if entry.key and not job.network.insecure else None


def own_keys(job: Job, name: str, path: Path | None, peers: list[str]) -> KeyPair | None:
    """This member's pair, once it and its peers are seen to have public keys in the job."""
    if job.network.insecure:
        return None
    entries = members(job)
    if lacking := [each for each in (name, *peers) if not entries[each].key]:
        raise BadInput(
            f"The job has no public key for {listing(lacking)}. Each site runs `p2padmm keygen JOB NAME` and returns "
            "its key. On a trusted network, insecure = true under [network] does without."
        )
    path = path or key_path(job, name)
    keys = read_keys(path)
    if keys.public != public_key(job, entries[name]):
        raise BadInput(
            f"The secret key {path} does not belong to the public key that the job has for {name}. Pass the right "
            f'file with --key, or put key = "{keys.public.decode()}" into every site\'s job.'
        )
    return keys


def listening_address(entry: Endpoint, bind: str | None) -> Address | None:
    """Unless told otherwise: the advertised port on every interface, or on loopback if that is what is advertised."""
    if bind := bind or entry.bind:
        return parse_address(bind)
    if not entry.address:
        return None
    address = parse_address(entry.address)
    return address if address.is_loopback else Address("*", address.port)


def transport_config(
    job: Job, graph: Graph, name: str, site: SiteOptions, *, joining: bool = False
) -> TransportConfig:
    """While sites are `joining`, the job may lack their keys."""
    require_reachable(job, graph)
    mesh, entries = job_mesh(job, graph), members(job)
    me, own = mesh.names.index(name), entries[name]
    keys = own_keys(job, name, site.key, [] if joining else [mesh.names[j] for j in mesh.neighbours[me]])

    def peer(called: str, entry: Endpoint, first: bool) -> Peer:
        return Peer(
            called, public_key(job, entry), parse_address(entry.address) if entry.address else None, first
        )

    peers = {
        j: peer(other, entries[other], not own.address or dials_first(mesh, me, j))
        for j, other in enumerate(mesh.names)
        if j != me
    }
    # An observer with no key yet is one that cannot be there, and the run does not need it.
    if name in job.agents and job.observer and job.observer.address and (job.observer.key or keys is None):
        peers[OBSERVER] = peer("the observer", job.observer, first=True)
    return TransportConfig(
        mesh=mesh,
        me=me,
        keys=keys,
        peers=peers,
        address=parse_address(own.address) if own.address else None,
        listen=listening_address(own, site.bind),
        timeout=job.network.timeout,
        terms=job_terms(job, graph),
        proxy=parse_proxy(site.proxy) if site.proxy else None,
    )


# --- The job's keys, as masks use them.


def identity_of(agent: AgentConfig, transport: TransportConfig) -> Identity | None:
    """None where there is nobody to authenticate: in an insecure job, and among one user's own processes."""
    if not (agent.setting.solver.masked and agent.among_strangers and transport.keys):
        return None
    keys = {peer.name: peer.key for number, peer in transport.peers.items() if number >= 0}
    keys[transport.name] = transport.keys.public
    names = agent.setting.graph.names
    if lacking := [name for name in names if not keys.get(name)]:
        raise BadInput(
            f"The job has no public key for {listing(lacking)}. Under --masked each site needs every other's, and "
            "not only its neighbours'. Each runs `p2padmm keygen JOB NAME` and returns its key."
        )
    return Identity(z85.decode(transport.keys.secret), tuple(z85.decode(keys[name] or b"") for name in names))
