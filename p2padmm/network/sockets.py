"""How every ZeroMQ socket is set up and addressed, and who may connect to it."""

import errno
import ipaddress
import math
import os
import socket
from collections.abc import Callable
from typing import TypeAlias

import zmq
from zmq.utils import z85

from p2padmm.base.errors import BadInput
from p2padmm.job.address import Address
from p2padmm.job.keys import KeyPair
from p2padmm.network.background import watch
from p2padmm.routing.packets import MAX_FRAME_BYTES

Socket: TypeAlias = zmq.Socket[bytes]

# As plain integers: arithmetic on pyzmq's enums costs more than a send.
EVENTS, POLLIN, NOBLOCK, SNDMORE = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.NOBLOCK), int(zmq.SNDMORE)

MEMBER_MARK, CALLER_MARK = b"m", b"?"
# A routing id has 255 bytes at most.
NAME_BYTES = 200
_SECRET_BYTES = 16
# The frames that a connection queues each way. Outward, that is twice the pieces of the longest message.
_MOST_INWARD, _MOST_OUTWARD = 64, 2048

# TCP probes a connection that has been idle for the timeout, so many times. Linux takes no idle time over nine hours.
_PROBES, _LONGEST_IDLE = 4, 32_000


def routing_id(name: str, mark: bytes = MEMBER_MARK) -> bytes:
    """Its random part travels encrypted, so no neighbour can take over another's connection by guessing it."""
    return mark + os.urandom(_SECRET_BYTES) + name.encode(errors="replace")[:NAME_BYTES]


def claimed_name(identity: bytes) -> bytes:
    return identity[1 + _SECRET_BYTES :]


def open_socket(context: "zmq.Context[Socket]", kind: int, timeout: float) -> Socket:
    sock = context.socket(kind)
    patience = math.ceil(min(timeout, _LONGEST_IDLE))
    sock.set(zmq.LINGER, 0)
    # libzmq cuts the connection beyond this size. It holds during the handshake too, and so for strangers.
    sock.set(zmq.MAXMSGSIZE, MAX_FRAME_BYTES)
    sock.set(zmq.RCVHWM, _MOST_INWARD)
    sock.set(zmq.SNDHWM, _MOST_OUTWARD)
    # The routers' own beats find a dead link. TCP only has to close its connection in the end, which frees the socket.
    # ZeroMQ's heartbeats stay off: with them, libzmq 4.3.5 aborts the process if a peer dies while its queue is full.
    sock.set(zmq.TCP_KEEPALIVE, 1)
    sock.set(zmq.TCP_KEEPALIVE_IDLE, patience)
    sock.set(zmq.TCP_KEEPALIVE_INTVL, math.ceil(patience / _PROBES))
    sock.set(zmq.TCP_KEEPALIVE_CNT, _PROBES)
    return sock


def dealer(
    context: "zmq.Context[Socket]",
    identity: bytes,
    keys: KeyPair | None,
    server_key: bytes | None,
    timeout: float,
) -> Socket:
    sock = open_socket(context, zmq.DEALER, timeout)
    sock.set(zmq.ROUTING_ID, identity)
    # A peer that starts late is met within half a second, and well within the timeout.
    sock.set(zmq.RECONNECT_IVL, 50)
    sock.set(zmq.RECONNECT_IVL_MAX, int(1000 * min(0.5, max(0.05, timeout / 8))))
    if keys and server_key:
        present_keys(sock, keys, server_key)
    return sock


def present_keys(sock: Socket, keys: KeyPair, server_key: bytes) -> None:
    """Make it a CURVE client, which talks only to the holder of `server_key`."""
    sock.set(zmq.CURVE_PUBLICKEY, keys.public)
    sock.set(zmq.CURVE_SECRETKEY, keys.secret)
    sock.set(zmq.CURVE_SERVERKEY, server_key)


def is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def resolve(address: Address) -> list[str]:
    """The host's numeric addresses, IPv4 first. It blocks, and raises `socket.gaierror`."""
    found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    return sorted(dict.fromkeys(str(entry[4][0]) for entry in found), key=lambda host: ":" in host)


def endpoint(sock: Socket, address: Address) -> str:
    """The endpoint for a numeric address, with the socket made ready for its family."""
    sock.set(zmq.IPV6, ":" in address.host)
    return f"tcp://{address}"


def listen(sock: Socket, address: Address, name: str) -> int:
    """Bind, and give the port."""
    try:
        _bind(sock, address)
    except (zmq.ZMQError, OSError) as error:
        remedy = "Pass --bind with an address of this machine."
        if error.errno == errno.EADDRINUSE:
            remedy = f"If {name} already runs here, let it. Else stop the program that holds the port, or use another."
        reason = error.strerror or os.strerror(error.errno or 0)
        raise BadInput(f"{name} cannot listen on {address}: {reason}. {remedy}") from None
    return int(sock.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])


def _bind(sock: Socket, address: Address) -> None:
    """`*` stands for every interface, in both families where the machine has IPv6."""
    if address.host == "*":
        sock.set(zmq.IPV6, socket.has_dualstack_ipv6())
        sock.bind(f"tcp://*:{address.port}")
    else:
        host = address.host if is_numeric(address.host) else resolve(address)[0]
        sock.bind(endpoint(sock, Address(host, address.port)))


class Gate:
    """Makes `server` a CURVE server, and answers its ZAP requests (ZeroMQ RFC 27).

    It admits the keys that `knows` does, and stamps each of their messages with the key, in Z85, as `User-Id`.
    """

    def __init__(
        self, server: Socket, keys: KeyPair, knows: Callable[[str], bool], warn: Callable[[str], None]
    ) -> None:
        server.set(zmq.CURVE_SECRETKEY, keys.secret)
        server.set(zmq.CURVE_SERVER, 1)
        server.set(zmq.ZAP_DOMAIN, b"p2padmm")
        self._knows, self._warn = knows, warn
        self._socket = server.context.socket(zmq.REP)
        self._socket.bind("inproc://zeromq.zap.01")
        self._unwatch = watch(self._socket.fileno(), self._answer)
        self._answer()

    def _answer(self) -> None:
        while self._socket.get(EVENTS) & POLLIN:
            version, request, _, origin, _, mechanism, *credentials = self._socket.recv_multipart()
            key = z85.encode(credentials[0]) if mechanism == b"CURVE" and credentials else b""
            if not (known := self._knows(key.decode())):
                self._warn(
                    f"Refused a connection from {origin.decode(errors='replace')}: its key is no neighbour's. If "
                    "that is a site of this job, compare its key in the two copies of the job."
                )
            status, user = (b"200", key) if known else (b"400", b"")
            self._socket.send_multipart([version, request, status, b"", user, b""])

    def close(self) -> None:
        self._unwatch()
        self._socket.close(0)
