"""Who may connect: a ZAP handler (ZeroMQ RFC 27) that knows the neighbours' public keys."""

import asyncio
from collections.abc import Callable

import zmq
from zmq.utils import z85

from p2padmm.network.sockets import EVENTS, POLLIN, Socket


class Gate:
    """Admits the given keys alone, and stamps each of their messages with the peer's number as `User-Id`."""

    def __init__(
        self, context: "zmq.Context[Socket]", keys: dict[bytes, int], warn: Callable[[str], None]
    ) -> None:
        self._numbers = {z85.decode(key): number for key, number in keys.items()}
        self._warn = warn
        self._loop = asyncio.get_running_loop()
        self._socket = context.socket(zmq.REP)
        self._socket.bind("inproc://zeromq.zap.01")
        self._loop.add_reader(self._socket.fileno(), self._answer)
        self._answer()

    def _answer(self) -> None:
        while self._socket.get(EVENTS) & POLLIN:  # type: ignore[operator]
            version, request, _, origin, _, mechanism, *credentials = self._socket.recv_multipart()
            number = self._numbers.get(credentials[0]) if mechanism == b"CURVE" and credentials else None
            if number is None:
                self._warn(
                    f"Refused a connection from {origin.decode(errors='replace')}: its key is no neighbour's."
                )
            status, user = (b"400", b"") if number is None else (b"200", b"%d" % number)
            self._socket.send_multipart([version, request, status, b"", user, b""])

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close(0)
