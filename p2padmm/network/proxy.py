"""Dialling through a site's HTTP or SOCKS5 proxy, which also looks the names up."""

import base64
import contextlib
import socket
import threading
import time
from pathlib import Path
from urllib.parse import unquote, urlsplit

from p2padmm.base.errors import BadInput
from p2padmm.base.files import read_text
from p2padmm.base.notices import Confidential
from p2padmm.job.address import Address, parse_address

_SCHEMES = {"http": "HTTP", "socks5": "SOCKS5", "socks5h": "SOCKS5"}
# The answers by which a proxy says that it will not, where others say that it could not.
_HTTP_FORBIDDEN, _SOCKS_FORBIDDEN = (400, 401, 403, 405, 407), (None, 2, 7)
_LONGEST_HEADER = 2**14
_CONNECT_SECONDS = 10.0
# ZeroMQ dials again as soon as a tunnel closes, so this is the time between a proxy's refusals.
_RETRY_SECONDS = 0.5


class ProxyTrouble(OSError):
    """The proxy itself cannot be reached, or refuses. The text names the remedy, and holds no password."""


class Proxy(Confidential, frozen=True):
    kind: str
    address: Address
    user: str | None = None
    password: str | None = None

    def __str__(self) -> str:
        return f"the {self.kind} proxy at {self.address}"

    def connect(self, target: Address, seconds: float) -> socket.socket:
        """It blocks, and raises `OSError` as a direct connection would, or `ProxyTrouble`."""
        try:
            return self._http(target, seconds) if self.kind == "HTTP" else self._socks(target, seconds)
        except PermissionError:
            raise ProxyTrouble(
                f"{self} refuses to connect to {target}. Check the user and password, and that the "
                "proxy allows that host and port."
            ) from None
        except ValueError:
            raise ProxyTrouble(f"{self} gives no {self.kind} answer. Check --proxy.") from None

    def _unreachable(self) -> ProxyTrouble:
        return ProxyTrouble(f"{self} cannot be reached. Check --proxy.")

    def _socks(self, target: Address, seconds: float) -> socket.socket:
        import python_socks
        from python_socks.sync import Proxy as Client

        client = Client(python_socks.ProxyType.SOCKS5, *self.address, self.user, self.password, rdns=True)
        try:
            return client.connect(*target, timeout=seconds)
        except python_socks.ProxyConnectionError:
            raise self._unreachable() from None
        except python_socks.ProxyTimeoutError:
            raise TimeoutError from None
        except python_socks.ProxyError as error:
            raise (
                PermissionError if error.error_code in _SOCKS_FORBIDDEN else ConnectionRefusedError
            ) from None

    def _http(self, target: Address, seconds: float) -> socket.socket:
        """python-socks reads past the proxy's answer, and would swallow the greeting that ZeroMQ sends unasked."""
        lines = [f"CONNECT {target} HTTP/1.1", f"Host: {target}"]
        if self.user:
            login = base64.b64encode(f"{self.user}:{self.password or ''}".encode()).decode()
            lines.append(f"Proxy-Authorization: Basic {login}")
        try:
            connection = socket.create_connection(self.address, seconds)
        except OSError:
            raise self._unreachable() from None
        with contextlib.ExitStack() as on_failure:
            on_failure.enter_context(connection).sendall("\r\n".join([*lines, "", ""]).encode())
            if (status := _http_status(connection)) // 100 != 2:
                raise PermissionError if status in _HTTP_FORBIDDEN else ConnectionRefusedError
            on_failure.pop_all()
        return connection


def _http_status(connection: socket.socket) -> int:
    """Read an answer's header, and no byte more. What is not HTTP raises `ValueError`."""
    header = bytearray()
    while not header.endswith((b"\n\r\n", b"\n\n")):
        header += (byte := connection.recv(1))
        if not byte or len(header) > _LONGEST_HEADER or not b"HTTP/".startswith(header[:5]):
            raise ValueError
    _, status, *_ = header.split()
    return int(status)


def parse_proxy(url: str) -> Proxy:
    """No message quotes the URL, which may hold a password."""
    with contextlib.suppress(ValueError, BadInput):
        parts = urlsplit(url.strip())
        address = parse_address(parts.netloc.rpartition("@")[2])
        plain = parts.path in ("", "/") and not (parts.query or parts.fragment or address.is_wildcard)
        if parts.scheme in _SCHEMES and plain:
            user, password = (text and unquote(text) for text in (parts.username, parts.password))
            return Proxy(_SCHEMES[parts.scheme], address, user, password)
    raise BadInput(
        "--proxy must be http://HOST:PORT or socks5://HOST:PORT, with USER:PASSWORD@ before the host if the proxy "
        "asks for them. In a password, write / as %2F, # as %23, ? as %3F and % as %25."
    )


def proxy_from(url: str | None, password_file: Path | None) -> Proxy | None:
    """A password in a file stays out of the process list, where every user of the machine can read a command line."""
    proxy = parse_proxy(url) if url else None
    if password_file is None:
        return proxy
    if not (proxy and proxy.user) or proxy.password:
        raise BadInput(
            "--proxy-password-file needs a --proxy with a user and no password, as in http://USER@HOST:PORT."
        )
    lines = read_text(password_file, "file of the proxy's password").strip("\n").split("\n")
    if len(lines) != 1 or not lines[0]:
        raise BadInput(f"{password_file} must hold the proxy's password on one line, and nothing else.")
    return Proxy(proxy.kind, proxy.address, proxy.user, lines[0])


def _pump(source: socket.socket, sink: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(2**16):
            sink.sendall(data)
    for end in (source, sink):
        with contextlib.suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)


class Tunnel:
    """A loopback port, `entrance`, that leads through the proxy to one target.

    libzmq speaks no HTTP, and its SOCKS5 has no password in released builds. What passes is already encrypted.
    """

    def __init__(self, proxy: Proxy, target: Address) -> None:
        self._proxy, self._target = proxy, target
        self._server = socket.create_server(("127.0.0.1", 0))
        self.entrance = Address(*self._server.getsockname())
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with contextlib.suppress(OSError), self._server:
            while True:
                threading.Thread(target=self._carry, args=(self._server.accept()[0],), daemon=True).start()

    def _carry(self, near: socket.socket) -> None:
        with near:
            try:
                far = self._proxy.connect(self._target, _CONNECT_SECONDS)
            except OSError:
                time.sleep(_RETRY_SECONDS)
                return
            with far:
                far.settimeout(None)
                for end in (near, far):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                back = threading.Thread(target=_pump, args=(far, near), daemon=True)
                back.start()
                _pump(near, far)
                back.join()

    def close(self) -> None:
        """Connections that are open run on until ZeroMQ closes them."""
        with contextlib.suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
