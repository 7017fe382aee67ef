"""A process that has the agents' imports loaded, and forks them on request.

`multiprocessing`'s own fork server would import the user's script again in every child, which fails
unless the script guards its `__main__`. On Windows and macOS, each child is a fresh interpreter.
However the launcher ends, its connection closes, and the fork server then ends every child.

This module imports little, so that the fork server can start while the launcher is still loading.
"""

import contextlib
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from multiprocessing.connection import Client, Connection, Listener
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from p2padmm.base.files import forgiving
from p2padmm.base.limits import ONE_BLAS_THREAD
from p2padmm.launcher.line import ProcessLine

FORK_SERVER = "fork_server"

_SECRET = "P2PADMM_LAUNCHER_SECRET"
# A Unix socket's whole path has about 100 bytes at most.
_LONGEST_SOCKET_FOLDER = 70
# The most open files that macOS lets a process ask for.
_WANTED_FILES = 10_240
# macOS has fork, but its system libraries, numpy's BLAS among them, may crash in a child that was forked after they loaded.
_FORKS = sys.platform not in ("win32", "darwin")


def _start(function: str, *words: str, secret: str) -> "subprocess.Popen[bytes]":
    """A Python that finds this very package. What it prints goes to standard error, never into the result."""
    code = f"import sys; sys.path.append(sys.argv.pop()); from {__name__} import {function} as f; f(*sys.argv[1:])"
    return subprocess.Popen(
        [sys.executable, "-P", "-c", code, *words, str(Path(__file__).parents[2])],
        env={**os.environ, **ONE_BLAS_THREAD, _SECRET: secret},
        stdin=subprocess.DEVNULL,
        stdout=2,
        # Ctrl-C reaches the launcher alone, which then ends the rest in order.
        start_new_session=os.name == "posix",
    )


class ForkServer:
    """The launcher's end. `events` gets what happens on every process's `ProcessLine`."""

    def __init__(self) -> None:
        self.most_files = _allow_many_files()
        short = len(tempfile.gettempdir()) <= _LONGEST_SOCKET_FOLDER or os.name != "posix"
        self.folder = Path(tempfile.mkdtemp(prefix="p2padmm-", dir=None if short else "/tmp"))
        self._secret = os.urandom(16).hex()
        address = str(self.folder / "launcher") if os.name == "posix" else None
        self._listener = Listener(address, backlog=1024, authkey=self._secret.encode())
        self.process = _start("serve", str(self._listener.address), str(self.folder), secret=self._secret)
        self.events: SimpleQueue[tuple[ProcessLine, bytes | str]] = SimpleQueue()
        self._accepted: list[ProcessLine] = []
        self._closing = False
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        while not self._closing:
            # A child that dies while it connects is reported by the fork server.
            with contextlib.suppress(Exception):
                connection: Any = self._listener.accept()
                self._accepted.append(ProcessLine(connection.recv(), connection, self.events))

    def close(self) -> None:
        """End every process, and remove the folder."""
        if self._closing:
            return
        self._closing = True
        if self._accepted:
            self._accepted[0].send(None)
        else:
            self.process.kill()  # The first to connect is the fork server, so it has no children yet.
        with contextlib.suppress(OSError):
            Client(self._listener.address).close()
        try:
            self.process.wait(10)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        for line in self._accepted:
            line.close()
        # The fork server has removed the folder with the listener's socket.
        with contextlib.suppress(OSError):
            self._listener.close()
        shutil.rmtree(self.folder, ignore_errors=True)


def _allow_many_files() -> float:
    """How many a process may now have open."""
    if sys.platform == "win32":
        return math.inf
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return math.inf
    wanted = _WANTED_FILES if hard == resource.RLIM_INFINITY else min(hard, _WANTED_FILES)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def _connect(address: str, key: object) -> Connection:
    connection: Any = Client(address, authkey=os.environ[_SECRET].encode())
    connection.send(key)
    return connection  # type: ignore[no-any-return]


def child(address: str, key: str) -> None:
    from p2padmm.launcher.child import run_task

    # An objective may print, after the terminal has closed.
    sys.stdout, sys.stderr = forgiving(sys.stdout), forgiving(sys.stderr)
    with contextlib.suppress(OSError, EOFError):
        run_task(_connect(address, int(key)))


class _Forked:
    """As much of `subprocess.Popen` as the fork server needs."""

    def __init__(self, main: Callable[[], None]) -> None:
        self._code: int | None = None
        self._pid = os.fork()
        if self._pid == 0:
            try:
                main()
            except Exception:
                sys.excepthook(*sys.exc_info())
            finally:
                os._exit(0)

    def poll(self, flags: int | None = None) -> int | None:
        if self._code is None:
            pid, status = os.waitpid(self._pid, os.WNOHANG if flags is None else flags)
            self._code = status if pid else None
        return self._code

    def wait(self) -> None:
        self.poll(0)

    def kill(self) -> None:
        if self._code is None:
            os.kill(self._pid, signal.SIGKILL)


def serve(address: str, folder: str) -> None:
    """The fork server's own main. It is sent (modules to load, keys to start), and reports each key that exits."""
    import gc
    import importlib

    children: dict[int, _Forked | subprocess.Popen[bytes]] = {}
    stopping: list[int] = []

    def forked(key: int) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        launcher.close()
        child(address, str(key))

    with contextlib.suppress(OSError, EOFError):
        gc.disable()
        importlib.import_module("p2padmm.launcher.child").warm_up()
        launcher = _connect(address, FORK_SERVER)
        signal.signal(signal.SIGTERM, lambda number, _: stopping.append(number))
        while not stopping:
            if launcher.poll(0.1):
                if (order := launcher.recv()) is None:
                    break
                for module in order[0]:
                    with contextlib.suppress(ImportError):
                        importlib.import_module(module)
                # The collector would write to every object's page, and so unshare it.
                gc.freeze()
                for key in order[1]:
                    if _FORKS:
                        children[key] = _Forked(lambda: forked(key))  # noqa: B023
                    else:
                        children[key] = _start("child", address, str(key), secret=os.environ[_SECRET])
            for key in [key for key, process in children.items() if process.poll() is not None]:
                del children[key]
                launcher.send(key)
    for process in children.values():
        process.kill()
    for process in children.values():
        process.wait()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)
