"""The socket by which a node's own askers reach it. It is no network port, and admits the site's own key alone."""

import asyncio
import hashlib
import sys
from collections.abc import Callable

import zmq

from p2padmm.base.errors import BadInput, PeerFault
from p2padmm.job.keys import KeyPair
from p2padmm.network.gate import Gate
from p2padmm.network.sockets import EVENTS, NOBLOCK, POLLIN, Socket
from p2padmm.node.messages import Answer, Ask, Update, pack, unpack
from p2padmm.node.request import MAX_REQUEST_BYTES
from p2padmm.settings import Job

# Below the ports that any system hands out to outgoing connections.
_PORTS = range(20_000, 32_000)
_LINGER_MS = 1000


def require_keys(job: Job) -> None:
    if job.network.insecure:
        raise BadInput(
            "A standing study needs keys, by which a node knows who asks. Leave out `insecure`, and make them with "
            "`p2padmm invite` or `p2padmm keygen`."
        )


def local_endpoint(job: Job, keys: KeyPair) -> str:
    """Linux's abstract sockets need no folder that both ends can see and write, and leave no file behind."""
    digest = hashlib.sha256(keys.public + repr(sorted(job.agents)).encode()).digest()
    if sys.platform == "linux":
        return f"ipc://@p2padmm-{digest[:12].hex()}"
    return f"tcp://127.0.0.1:{_PORTS[int.from_bytes(digest) % len(_PORTS)]}"


class LocalServer:
    """Each connection brings one `Ask`, which goes to `on_ask(connection, ask)`. Make it inside the running loop."""

    def __init__(
        self, endpoint: str, keys: KeyPair, on_ask: Callable[[bytes, Ask], None], warn: Callable[[str], None]
    ) -> None:
        self._on_ask, self._warn, self._loop = on_ask, warn, asyncio.get_running_loop()
        self._context: zmq.Context[Socket] = zmq.Context()
        stranger = "Refused an asker on this machine that does not hold this site's key."
        self._gate = Gate(self._context, lambda key: key == keys.public.decode(), lambda _: warn(stranger))
        self._socket = socket = self._context.socket(zmq.ROUTER)
        socket.set(zmq.MAXMSGSIZE, 2 * MAX_REQUEST_BYTES)
        socket.set(zmq.ROUTER_MANDATORY, 1)
        # An asker that was suspended for a while must still find its answer.
        socket.set(zmq.SNDHWM, 0)
        socket.set(zmq.CURVE_SECRETKEY, keys.secret)
        socket.set(zmq.CURVE_SERVER, 1)
        socket.set(zmq.ZAP_DOMAIN, b"p2padmm")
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
                if not isinstance(ask, Ask):
                    raise PeerFault("a message that is no request")
            except PeerFault as fault:
                self.send(connection, Answer.of(BadInput(f"The node was sent {fault.reason}. Restart it.")))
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
