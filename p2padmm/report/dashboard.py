"""Starting the live page. The web server is imported only when it is asked for."""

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
    script = plotly_script()
    if script is None or not all(map(importlib.util.find_spec, ("aiohttp", "prometheus_client"))):
        raise BadInput(f"The dashboard needs the plots extra. {INSTALL_PLOTS}")
    from p2padmm.report.server import Dashboard

    dashboard = Dashboard(watch, _listen(host.strip("[]") or "127.0.0.1", port), script)
    await dashboard.start()
    return dashboard


def _listen(host: str, port: int) -> socket.socket:
    if not 0 <= port < 2**16:
        raise BadInput(f"The dashboard's port is {port}, but it must be from 0 to 65535.")
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server(("" if host == "*" else host, port), family=family)
    except (OSError, TypeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise BadInput(
                f"The dashboard's port {port} is in use on {host}. "
                "Choose another with --dashboard PORT, or any free one with --dashboard 0."
            ) from None
        raise BadInput(
            f"The dashboard cannot listen on {host}:{port}: {getattr(error, 'strerror', error)}. "
            "Give --dashboard an address of this machine, and a port above 1023."
        ) from None
