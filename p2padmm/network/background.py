"""The event loop: running it, interrupting it, and blocking work beside it on threads that never hold up an exit."""

import asyncio
import contextlib
import os
import queue
import select
import signal
import sys
import threading
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")

# How soon a thread that watches a socket notices that it is no longer wanted.
_WATCH_SECONDS = 0.2


def _deliver(loop: asyncio.AbstractEventLoop, task: Callable[[], T], then: Callable[[T], object]) -> None:
    value = task()
    with contextlib.suppress(RuntimeError):  # The loop has closed, so nobody waits for the value.
        loop.call_soon_threadsafe(then, value)


def in_background(
    loop: asyncio.AbstractEventLoop, task: Callable[[], T], then: Callable[[T], object]
) -> None:
    """Call `then(task())` on the loop. The task must not raise."""
    threading.Thread(target=_deliver, args=(loop, task, then), daemon=True).start()


async def off_loop(task: Callable[[], T]) -> T:
    """`in_background`, awaited. Cancelling it leaves the task to finish unheard."""
    loop = asyncio.get_running_loop()
    future: asyncio.Future[T] = loop.create_future()
    in_background(loop, task, future.set_result)
    return await asyncio.shield(future)


class Worker:
    """`in_background` for many tasks, all on one thread, as a user's objective may need.

    A task cannot be stopped, so it may outlast the fit that gave it. `idle` is set while there is none.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._tasks: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._pending = 0
        self.idle = asyncio.Event()
        self.idle.set()
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        while task := self._tasks.get():
            task()
            del task  # It may hold all of a fit's rows.

    def submit(self, task: Callable[[], T], then: Callable[[T], object]) -> None:
        self._pending += 1
        self.idle.clear()
        self._tasks.put(partial(_deliver, self._loop, task, partial(self._done, then)))

    def _done(self, then: Callable[[T], object], value: T) -> None:
        self._pending -= 1
        try:
            then(value)
        finally:
            if not self._pending:
                self.idle.set()

    def close(self) -> None:
        self._tasks.put(None)

    def exit_if_busy(self, code: int) -> None:
        """For a command that is over: the interpreter cannot shut down safely under a running solve."""
        if self._pending:
            sys.stderr.flush()
            os._exit(code)


class Alarm:
    """A sleep that `wake` cuts short, even if it came first."""

    def __init__(self) -> None:
        self._woken = asyncio.Event()

    def wake(self) -> None:
        self._woken.set()

    async def sleep(self, seconds: float) -> None:
        timer = asyncio.get_running_loop().call_later(seconds, self.wake)
        try:
            await self._woken.wait()
        finally:
            timer.cancel()
        self._woken.clear()


def watch(descriptor: int, readable: Callable[[], object]) -> Callable[[], object]:
    """Have the running loop call `readable` whenever the socket is. It gives what stops that."""
    loop = asyncio.get_running_loop()
    try:
        loop.add_reader(descriptor, readable)
    except NotImplementedError:
        return _watch_from_thread(loop, descriptor, readable)
    return partial(loop.remove_reader, descriptor)


def _watch_from_thread(
    loop: asyncio.AbstractEventLoop, descriptor: int, readable: Callable[[], object]
) -> Callable[[], object]:
    """For Windows' default loop, which has no `add_reader`. A user's own program may run on that one."""
    stopped, served = threading.Event(), threading.Event()

    def serve() -> None:
        try:
            if not stopped.is_set():
                readable()
        finally:
            served.set()

    def wait() -> None:
        with contextlib.suppress(OSError, RuntimeError):  # The socket or the loop has closed.
            served.set()
            while not stopped.is_set():
                if served.wait(_WATCH_SECONDS) and select.select([descriptor], [], [], _WATCH_SECONDS)[0]:
                    served.clear()
                    loop.call_soon_threadsafe(serve)

    threading.Thread(target=wait, daemon=True).start()
    return stopped.set


def run_loop(main: Coroutine[Any, Any, T]) -> T:
    """Run on uvloop, or on Windows on the selector loop, which needs no thread to watch a socket."""
    if sys.platform == "win32":
        factory = asyncio.SelectorEventLoop
    else:
        from uvloop import new_event_loop as factory
    with asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(main)


def on_interrupt(callback: Callable[[], object]) -> None:
    """Turn Ctrl-C and SIGTERM into a call on the running loop."""
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        try:
            loop.add_signal_handler(number, callback)
        except NotImplementedError:  # Windows
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(callback))
