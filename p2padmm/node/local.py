"""Both ends of the socket by which a node's own askers reach it. It is no network port, and admits the site's key alone."""

import asyncio
import contextlib
import hashlib
import sys
import time
from collections.abc import Callable
from pathlib import Path

import zmq

from p2padmm.base.errors import BadInput, PeerFault, Stop
from p2padmm.base.files import Watched
from p2padmm.job.keys import KeyPair
from p2padmm.job.names import OBSERVER, member_name
from p2padmm.job.read import read_job
from p2padmm.network.config import own_keys
from p2padmm.network.sockets import EVENTS, NOBLOCK, POLLIN, Gate, Socket, present_keys
from p2padmm.node.messages import MAX_REQUEST_BYTES, Answer, Ask, Review, Update, lost, pack, unpack
from p2padmm.settings import Job

# Below the ports that any system hands out to outgoing connections.
_PORTS = range(20_000, 32_000)
# How long the last answers get to leave, and how often an asker looks whether its node is still there.
_LINGER_MS, _POLL_MS = 1000, 100
_UPGRADE = "Install one release for both the node and this command, and restart the node."


def require_keys(job: Job) -> None:
    if job.network.insecure:
        raise BadInput(
            "A standing study needs keys, by which a node knows who asks. Leave out `insecure`, and make them with "
            "`p2padmm invite` or `p2padmm keygen`."
        )


def node_name(job: Job, typed: str) -> str:
    """The job's spelling of a member that can have a node."""
    require_keys(job)
    if (name := member_name(job, typed)) == OBSERVER:
        raise BadInput("The observer has no node. Name a site of the job.")
    return name


def local_endpoint(job: Job, keys: KeyPair) -> str:
    """Linux's abstract sockets need no folder that both ends can see and write, and leave no file behind."""
    digest = hashlib.sha256(keys.public + repr(sorted(job.agents)).encode()).digest()
    if sys.platform == "linux":
        return f"ipc://@p2padmm-{digest[:12].hex()}"
    return f"tcp://127.0.0.1:{_PORTS[int.from_bytes(digest) % len(_PORTS)]}"


class LocalServer:
    """Each connection brings one `Ask` or `Review`, for `on_ask(connection, ask)`. Make it inside the running loop."""

    def __init__(
        self,
        endpoint: str,
        keys: KeyPair,
        on_ask: Callable[[bytes, Ask | Review], None],
        warn: Callable[[str], None],
    ) -> None:
        self._on_ask, self._warn, self._loop = on_ask, warn, asyncio.get_running_loop()
        self._context: zmq.Context[Socket] = zmq.Context()
        self._socket = socket = self._context.socket(zmq.ROUTER)
        stranger = "Refused an asker on this machine that does not hold this site's key."
        self._gate = Gate(socket, keys, lambda key: key == keys.public.decode(), lambda _: warn(stranger))
        socket.set(zmq.MAXMSGSIZE, 2 * MAX_REQUEST_BYTES)
        socket.set(zmq.ROUTER_MANDATORY, 1)
        # An asker that was suspended for a while must still find its answer.
        socket.set(zmq.SNDHWM, 0)
        self._loop.add_reader(socket.fileno(), self._read)
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise BadInput(
                f"This site's node seems to run here already: {endpoint} cannot be opened ({error.strerror}). "
                "Let it run, or stop it first."
            ) from None
        self._loop.call_soon(self._read)

    def _read(self) -> None:
        while not self._socket.closed and self._socket.get(EVENTS) & POLLIN:  # type: ignore[operator]
            connection, *frames = self._socket.recv_multipart()
            try:
                ask = unpack(frames[0])
                if not isinstance(ask, Ask | Review):
                    raise PeerFault("a message that is no request")
            except PeerFault as fault:
                self.send(connection, Answer.of(BadInput(f"The node was sent {fault.reason}. {_UPGRADE}")))
            else:
                self._on_ask(connection, ask)

    def send(self, connection: bytes, message: Update | Answer) -> bool:
        """Says whether the asker is still there."""
        # Sending may swallow the edge of an arrival.
        self._loop.call_soon(self._read)
        try:
            self._socket.send_multipart([connection, pack(message)], NOBLOCK)
        except zmq.ZMQError:
            return False
        return True

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close(_LINGER_MS)
        self._gate.close()
        self._context.term()


class Client:
    """The asker's end. Each call has a connection of its own, and leaving that, as Ctrl-C does, withdraws the request.

    `key` is the file of the site's secret key, if not the usual one. Raises `BadInput` if that will not do.
    """

    def __init__(self, job: Job, name: str, key: Path | None) -> None:
        keys = own_keys(job, name, key, [])
        assert keys and job.path
        self._name, self._keys, self._timeout = name, keys, job.network.timeout
        self._file, self._last = Watched(job.path, read_job), job
        self._context: zmq.Context[Socket] = zmq.Context()

    @property
    def job(self) -> Job:
        """As it is now. The members may change between calls and during one, and the node's endpoint with them."""
        with contextlib.suppress(BadInput):
            self._last = self._file()
        return self._last

    def call(
        self, message: Callable[[float], Ask | Review], wait: float, on_update: Callable[[Update], None]
    ) -> Answer:
        """`message(what is left of the wait)` is sent once the node is there. Raises `peer_lost` if it does not come."""
        if self._context.closed:
            raise BadInput("This connection is closed. Connect again.")
        with self._context.socket(zmq.DEALER) as socket:
            socket.set(zmq.LINGER, 0)
            # So the socket is writable only while the node is there.
            socket.set(zmq.IMMEDIATE, 1)
            present_keys(socket, self._keys, self._keys.public)
            left = self._reach(socket, wait, on_update)
            try:
                socket.send(pack(message(left)), zmq.NOBLOCK)
                return self._listen(socket, on_update)
            except zmq.Again:
                return self._lost("stopped")
            except PeerFault as fault:
                raise BadInput(f"The node of {self._name} sent {fault.reason}. {_UPGRADE}") from None

    def _reach(self, socket: Socket, wait: float, on_update: Callable[[Update], None]) -> float:
        """Wait for the node, and give what is left of the time. Even with none, a handshake gets its second."""
        socket.connect(endpoint := local_endpoint(self.job, self._keys))
        polls = 0
        while not socket.poll(_POLL_MS, zmq.POLLOUT):
            polls += 1
            if polls * _POLL_MS / 1000 > max(wait, 1.0):
                raise Stop(
                    "peer_lost",
                    f"The node of {self._name} is not up on this machine. Start it with `p2padmm node JOB "
                    f"{self._name}`. If it runs in a container, ask from inside that.",
                )
            if (latest := local_endpoint(self.job, self._keys)) != endpoint:
                socket.disconnect(endpoint)
                socket.connect(endpoint := latest)
            on_update(Update(state=f"waiting for the node of {self._name}, on this machine, to come up"))
        return max(0.0, wait - polls * _POLL_MS // 1000)

    def _listen(self, socket: Socket, on_update: Callable[[Update], None]) -> Answer:
        heard_at = time.monotonic()
        while True:
            if socket.poll(_POLL_MS):
                message, heard_at = unpack(socket.recv()), time.monotonic()
                if isinstance(message, Answer):
                    return message
                if isinstance(message, Update):
                    on_update(message)
            elif not socket.poll(0, zmq.POLLOUT | zmq.POLLIN):
                return self._lost("stopped")
            elif time.monotonic() - heard_at > self._timeout:
                return self._lost(f"fell silent for {self._timeout:g} s")

    def _lost(self, how: str) -> Answer:
        return Answer(lost(self._name, how), again=how == "stopped")

    def close(self) -> None:
        self._context.destroy(0)
