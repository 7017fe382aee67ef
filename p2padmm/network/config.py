"""From a job to what one member needs for its sockets: addresses, keys, and who dials whom."""

from collections.abc import Sequence
from pathlib import Path

from msgspec import Struct, structs
from zmq.utils import z85

from p2padmm.base.errors import BadInput
from p2padmm.base.notices import Runner
from p2padmm.base.text import listing
from p2padmm.graphs.graph import Graph
from p2padmm.job.address import Address, parse_address
from p2padmm.job.keys import KeyPair, key_path, read_keys
from p2padmm.job.names import members
from p2padmm.job.terms import Terms, job_terms
from p2padmm.network.proxy import Proxy, proxy_from
from p2padmm.network.state import DEFAULT_FOLDER, StateFolder
from p2padmm.routing.mesh import dials_first, mesh_of
from p2padmm.session.masks.secrets import Identity
from p2padmm.settings import Endpoint, Job, NetworkOptions, SiteOptions

OBSERVER = -1


class Peer(Struct, frozen=True):
    """`key` is None in an insecure job. Where both ends have dialled, the connection of the `first` stays."""

    name: str
    key: bytes | None
    address: Address | None = None
    first: bool = True


class MemberConfig(Struct, frozen=True):
    """One member's place in a job. The first `sites` members of `mesh` have data, and the rest only relay.

    `peers` has every member that this one may address, by its number in `mesh`, and maybe the `OBSERVER`.
    `address` is what the others dial. `terms` are shown to their `check`. With no `state`, a fit ends with its process.
    """

    mesh: Graph
    sites: int
    me: int
    keys: KeyPair | None
    peers: dict[int, Peer]
    address: Address | None
    listen: Address | None
    network: NetworkOptions
    terms: Terms
    state: StateFolder | None = None
    proxy: Proxy | None = None
    detours: bool = True
    runner: Runner = "agent"
    # Among one launcher's processes there is nobody to authenticate or to guard against, and no firewall to diagnose.
    launched: bool = False
    # Those of a standing study's nodes, where this site's own `check` tries a model that is not in the job.
    node_terms: Terms | None = None

    @property
    def name(self) -> str:
        return self.mesh.names[self.me]

    @property
    def linked(self) -> tuple[int, ...]:
        return self.mesh.neighbours[self.me]

    def described(self) -> str:
        """The line with which a command starts."""
        facts = [f"listening on {self.listen}" if self.listen else "dialling out"]
        if self.proxy:
            facts.append(f"through {self.proxy}")
        if not self.keys:
            facts.append("NOT encrypted")
        return f"{self.runner if self.me < self.sites else 'relay'} {self.name}: {', '.join(facts)}"

    def identity(self, sites: Sequence[int]) -> Identity | None:
        """These sites' keys, as masks use them. None where there is nobody to authenticate."""
        if self.launched or not self.keys:
            return None
        names = [self.mesh.names[i] for i in sites]
        keys = [self.keys.public if i == self.me else self.peers[i].key for i in sites]
        if lacking := [name for name, key in zip(names, keys, strict=True) if not key]:
            raise BadInput(
                f"The job has no public key for {listing(lacking)}. Under --masked each site needs every other's, and "
                "not only its neighbours'. Each runs `p2padmm keygen JOB NAME` and returns its key."
            )
        return Identity(z85.decode(self.keys.secret), tuple(z85.decode(key or b"") for key in keys))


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


def member_config(
    job: Job, graph: Graph, name: str, site: SiteOptions, *, standing: bool = False
) -> MemberConfig:
    """A member that is `standing` is a node. Its job may lack the keys of sites that have yet to join."""
    require_reachable(job, graph)
    mesh, entries = job_mesh(job, graph), members(job)
    me, own = mesh.names.index(name), entries[name]
    keys = own_keys(job, name, site.key, [] if standing else [mesh.names[j] for j in mesh.neighbours[me]])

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
    observer = job.observer if name in job.agents and not standing else None
    if observer and observer.address and (observer.key or keys is None):
        peers[OBSERVER] = peer("the observer", observer, first=True)
    network = job.network
    if standing:
        # Totals with and without a site would show its share, so no fit goes on without one. Nor does one begin
        # before all are up.
        network = structs.replace(network, on_loss="stop", start_timeout=network.timeout)
    return MemberConfig(
        mesh=mesh,
        sites=len(graph),
        me=me,
        keys=keys,
        peers=peers,
        address=parse_address(own.address) if own.address else None,
        listen=listening_address(own, site.bind),
        network=network,
        terms=job_terms(job, graph),
        runner="node" if standing else "agent",
        state=None if standing else StateFolder(site.state or job.folder / DEFAULT_FOLDER / name),
        proxy=proxy_from(site.proxy, site.proxy_password_file),
    )
