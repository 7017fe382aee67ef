"""The launcher's end of a pipe, which never holds the launcher up.

A process may freeze halfway through a message, either way. So one thread reads the pipe, and one other writes it.
"""

import contextlib
import pickle
import socket
import sys
import threading
import time
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any

# A message that only shows that its sender runs. It is not queued, since nobody reads between a `Network`'s solves.
HEARTBEAT = b""


class ProcessLine:
    """`events` gets (line, "opened"), then (line, pickle) for each message, and at last (line, "closed")."""

    def __init__(
        self, key: Any, connection: Connection, events: "SimpleQueue[tuple[ProcessLine, bytes | str]]"
    ) -> None:
        self.key, self.heard = key, time.monotonic()
        self._connection, self._events = connection, events
        self._outbox: SimpleQueue[bytes | None] = SimpleQueue()
        self._threads = [threading.Thread(target=each, daemon=True) for each in (self._write, self._read)]
        try:
            for thread in self._threads:
                thread.start()
        except RuntimeError:  # The machine has no more threads. The process then exits, and is reported.
            self.close()
            raise

    def send(self, message: object) -> None:
        self._outbox.put(pickle.dumps(message))

    def silent_for(self, seconds: float) -> bool:
        """What waits unread counts as heard, since the launcher itself may have been suspended."""
        with contextlib.suppress(OSError, EOFError):
            overdue = time.monotonic() - seconds
            # `heard` is set before a message is taken, so the second look sees one that `poll` just missed.
            return self.heard < overdue and not self._connection.poll() and self.heard < overdue
        return False

    def _write(self) -> None:
        while (pickled := self._outbox.get()) is not None:
            with contextlib.suppress(OSError, ValueError):
                self._connection.send_bytes(pickled)

    def _read(self) -> None:
        self._events.put((self, "opened"))
        with contextlib.suppress(
            OSError, EOFError, TypeError
        ):  # The last if Windows' handle has been closed.
            while True:
                self._connection.poll(None)
                self.heard = time.monotonic()
                if (pickled := self._connection.recv_bytes()) != HEARTBEAT:
                    self._events.put((self, pickled))
        self._events.put((self, "closed"))

    def close(self) -> None:
        self._outbox.put(None)
        if sys.platform != "win32" and not self._connection.closed:
            # Closing a socket would neither wake the threads that wait on it, nor tell the other end while they do.
            end = socket.socket(fileno=self._connection.fileno())
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.detach()
            for thread in self._threads:
                if thread.is_alive() and thread is not threading.current_thread():
                    thread.join(1)
        self._connection.close()
