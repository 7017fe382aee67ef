"""A neighbour written from docs/protocol.md alone, with none of the package's code, and a proxy that misbehaves."""

import contextlib
import hashlib
import os
import socket
import threading
import time
import tomllib

import msgpack
import zmq

from p2padmm.job.keys import read_keys


class Impostor:
    """Dials `target` with the key of `holder` (None: a stranger's), and claims to be `name`."""

    def __init__(self, job_path, target, holder, name):
        entry = tomllib.loads(job_path.read_text())["agents"][target]
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.DEALER)
        self.socket.routing_id = b"m" + os.urandom(16) + name.encode()
        if "key" in entry:
            own = holder and read_keys(job_path.parent / "keys" / f"{holder}.key")
            self.socket.curve_publickey, self.socket.curve_secretkey = (
                (own.public, own.secret) if own else zmq.curve_keypair()
            )
            self.socket.curve_serverkey = entry["key"].encode()
        self.socket.connect(f"tcp://{entry['address']}")
        self.nonce, self.run, self.step = os.urandom(16), bytes(8), 0

    def close(self):
        self._context.destroy(0)

    def send(self, kind, payload, *, step=0, run=None, version=3):
        self.socket.send(msgpack.packb([version, run or self.run, step, kind, payload]))

    def receive(self, kind, step=0):
        while True:
            assert self.socket.poll(30_000), f"no {kind} came"
            if (data := self.socket.recv()) and (frame := msgpack.unpackb(data))[2:4] == [step, kind]:
                return frame[4]

    def greet(self):
        """Take on the job of whoever answers."""
        theirs = self.receive("hello")
        counts = {"have": 0, "digest": 0, "made": 0, "coming": 0}
        hello = {
            "nonce": self.nonce,
            "heard": theirs["nonce"],
            "terms": theirs["terms"],
            "lost": [],
            "ask": True,
        }
        self.send("hello", hello | counts)
        self.run = hashlib.sha256(b"".join(sorted([self.nonce, theirs["nonce"]]))).digest()[:8]

    def announce(self):
        """The empty frame with which a dialler begins."""
        self.socket.send(b"")

    def exchange(self, kind, payload):
        self.send(kind, payload, step=self.step)
        self.step += 1
        return self.receive(kind, self.step - 1)


class Proxy:
    """Forwards a loopback port. `forget()` makes the present connections swallow everything, as a NAT may."""

    def __init__(self, port):
        self._port, self._server = port, socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._server.getsockname()[1]}"
        self._sockets, self._forgotten = [], set()
        self.blocked = False
        # So many bytes pass slowly.
        self.slow_bytes, self.bytes_per_second = 0, 1
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near = self._server.accept()[0]
                try:
                    if self.blocked:
                        raise ConnectionRefusedError
                    far = socket.create_connection(("127.0.0.1", self._port))
                except OSError:
                    near.close()
                    continue
                for source, sink in ((near, far), (far, near)):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._sockets.append(source)
                    threading.Thread(target=self._pump, args=(source, sink), daemon=True).start()

    def _pump(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if self.slow_bytes > 0:
                    self.slow_bytes -= len(data)
                    time.sleep(len(data) / self.bytes_per_second)
                if source not in self._forgotten:
                    sink.sendall(data)
            if source not in self._forgotten:
                sink.shutdown(socket.SHUT_WR)

    def forget(self):
        self._forgotten.update(self._sockets)

    def cut(self):
        for each in self._sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.cut()
        with contextlib.suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        for each in (*self._sockets, self._server):
            each.close()
