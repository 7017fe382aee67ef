"""The event loop: running it, interrupting it, and blocking work beside it on threads that never hold up an exit."""

import asyncio
import contextlib
import queue
import signal
import sys
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

# --- Blocking work beside an event loop, on threads that never hold up the process's exit.

T = TypeVar("T")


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
    """`in_background` for many tasks, all on one thread, as a user's objective may need."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._tasks: queue.SimpleQueue[tuple[Callable[[], Any], Callable[[Any], object]] | None] = (
            queue.SimpleQueue()
        )
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        while item := self._tasks.get():
            _deliver(self._loop, *item)

    def submit(self, task: Callable[[], T], then: Callable[[T], object]) -> None:
        self._tasks.put((task, then))

    def close(self) -> None:
        self._tasks.put(None)


def run_loop(main: Coroutine[Any, Any, T]) -> T:
    """Run on uvloop, or on Windows on the selector loop, since the default one there has no `add_reader`."""
    if sys.platform == "win32":
        factory = asyncio.SelectorEventLoop
    else:
        from uvloop import new_event_loop as factory
    with asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(main)


# --- Ctrl-C and SIGTERM as a call on the running event loop.


def on_interrupt(callback: Callable[[], object]) -> None:
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        try:
            loop.add_signal_handler(number, callback)
        except NotImplementedError:  # Windows
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(callback))
