"""An asker's end of the local socket."""

import time
from collections.abc import Callable

import zmq

from p2padmm.base.errors import BadInput, PeerFault, Stop
from p2padmm.job.keys import KeyPair
from p2padmm.network.sockets import Socket
from p2padmm.node.messages import Answer, Ask, Update, pack, unpack

_POLL_MS = 100


class Client:
    """Each call has a connection of its own. Leaving it early, as Ctrl-C does, withdraws the request."""

    def __init__(self, name: str, endpoint: str, keys: KeyPair, timeout: float) -> None:
        self._name, self._endpoint, self._keys, self._timeout = name, endpoint, keys, timeout
        self._context: zmq.Context[Socket] = zmq.Context()

    def call(self, request: bytes | None, wait: float, on_update: Callable[[Update], None]) -> Answer:
        if self._context.closed:
            raise BadInput("This connection is closed. Connect again.")
        with self._context.socket(zmq.DEALER) as socket:
            socket.set(zmq.LINGER, 0)
            # So the socket is writable only while the node is there.
            socket.set(zmq.IMMEDIATE, 1)
            socket.set(zmq.CURVE_PUBLICKEY, self._keys.public)
            socket.set(zmq.CURVE_SECRETKEY, self._keys.secret)
            socket.set(zmq.CURVE_SERVERKEY, self._keys.public)
            socket.connect(self._endpoint)
            left = self._reach(socket, wait, on_update)
            try:
                socket.send(pack(Ask(request, left)), zmq.NOBLOCK)
                return self._listen(socket, on_update)
            except zmq.Again:
                raise self._lost("stopped") from None
            except PeerFault as fault:
                raise BadInput(f"The node of {self._name} sent {fault.reason}. Restart it.") from None

    def _reach(self, socket: Socket, wait: float, on_update: Callable[[Update], None]) -> float:
        """Wait for the node, and give what is left of the time. Even with none, a handshake gets its second."""
        polls = 0
        while not socket.poll(_POLL_MS, zmq.POLLOUT):
            polls += 1
            if polls * _POLL_MS / 1000 > max(wait, 1.0):
                raise Stop(
                    "peer_lost",
                    f"The node of {self._name} is not up on this machine. Start it with `p2padmm node JOB "
                    f"{self._name}`. If it runs in a container, ask from inside that.",
                )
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
                raise self._lost("stopped")
            elif time.monotonic() - heard_at > self._timeout:
                raise self._lost(f"fell silent for {self._timeout:g} s")

    def _lost(self, how: str) -> Stop:
        return Stop(
            "peer_lost",
            f"The node of {self._name} {how} before the request had its answer. Ask again once it is up.",
        )

    def close(self) -> None:
        self._context.destroy(0)
