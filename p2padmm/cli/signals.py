"""Ctrl-C and SIGTERM as a call on the running event loop."""

import asyncio
import signal
from collections.abc import Callable


def on_interrupt(callback: Callable[[], object]) -> None:
    loop = asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        try:
            loop.add_signal_handler(number, callback)
        except NotImplementedError:  # Windows
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(callback))
