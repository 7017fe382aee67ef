"""`p2padmm run --dashboard` in the background, with its processes at hand."""

import contextlib
import json
import signal
import subprocess
import time
import urllib.request
from urllib.parse import urlsplit

import psutil

from tests.observer.runs import samples
from tests.support import COMMAND


class Launched:
    """Starts the run, and waits until it has printed its dashboard's address."""

    def __init__(self, *words):
        command = [*COMMAND, "run", *map(str, words), "--dashboard", "0", "--json", "--quiet"]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        line = self.process.stderr.readline()
        assert line.startswith("dashboard: "), line
        self.url = line.split()[1]
        self.port = urlsplit(self.url).port

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(psutil.NoSuchProcess):
            if self.process.poll() is None:
                for process in [*self._descendants(), self.process]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        process.kill()
        self.process.__exit__(None, None, None)

    def _descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def _linked(self, *, on_dashboard):
        """A process that listens and has a peer, and so has finished starting."""
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            for process in self._descendants():
                with contextlib.suppress(psutil.NoSuchProcess):
                    sockets = process.net_connections("tcp")
                    ports = {each.laddr.port for each in sockets if each.status == "LISTEN"}
                    if ports and any(each.raddr for each in sockets) and (self.port in ports) == on_dashboard:
                        return process
            time.sleep(0.01)
        raise AssertionError("The run has no such process.")

    def metrics(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(self.url + "metrics", timeout=60) as response:
            return samples(response.read().decode())

    def observer(self):
        return self._linked(on_dashboard=True)

    def an_agent(self):
        return self._linked(on_dashboard=False)

    def result(self, *, interrupt=False):
        if interrupt:
            self.process.send_signal(signal.SIGTERM)
        output, errors = self.process.communicate(timeout=300)
        assert "Traceback" not in errors, errors
        return json.loads(output)
