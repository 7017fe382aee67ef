"""Starting a live page. The web server is imported only when it is asked for."""

import errno
import importlib.util
import socket
from typing import TYPE_CHECKING

from p2padmm.base.errors import BadInput
from p2padmm.observer.watch import Watch
from p2padmm.report.view import INSTALL_PLOTS, plotly_script

if TYPE_CHECKING:
    from p2padmm.report.server import Dashboard


async def serve(watch: Watch, host: str, port: int) -> "Dashboard":
    """Serve the watch's page on the running event loop. Port 0 takes any free port."""
    listener, script = listen("dashboard", host.strip("[]") or "127.0.0.1", port), plotly_script()
    from p2padmm.report.server import Dashboard

    assert script
    dashboard = Dashboard(watch, listener, script)
    await dashboard.start()
    return dashboard


def listen(page: str, host: str, port: int) -> socket.socket:
    """The socket for the `dashboard` or the `console`, once the libraries that serve it are seen to be there."""
    if not (plotly_script() and all(map(importlib.util.find_spec, ("aiohttp", "prometheus_client")))):
        raise BadInput(f"The {page} needs the plots extra. {INSTALL_PLOTS}")
    if not 0 <= port < 2**16:
        raise BadInput(f"The {page}'s port is {port}, but it must be from 0 to 65535.")
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server(("" if host == "*" else host, port), family=family)
    except (OSError, TypeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise BadInput(
                f"The {page}'s port {port} is in use on {host}. "
                f"Choose another with --{page} PORT, or any free one with --{page} 0."
            ) from None
        raise BadInput(
            f"The {page} cannot listen on {host}:{port}: {getattr(error, 'strerror', error)}. "
            f"Give --{page} an address of this machine, and a port above 1023."
        ) from None
