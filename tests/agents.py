"""Commands running in the background, for tests that start, watch and kill them."""

import contextlib
import json
import subprocess
import tempfile
import time

import pytest

from tests.deployment.study import started
from tests.support import COMMAND


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


class Command:
    def __init__(self, stack, words, **options):
        self._out, self._err = (stack.enter_context(tempfile.NamedTemporaryFile()) for _ in range(2))  # noqa: SIM115
        command = [*COMMAND, *map(str, words), "--json"]
        self.process = stack.enter_context(started(command, stdout=self._out, stderr=self._err, **options))

    @property
    def said(self):
        with open(self._err.name, encoding="utf-8", errors="replace") as file:
            return file.read()

    def says(self, text):
        until(lambda: text in self.said or self.process.poll() is not None)
        assert text in self.said

    def kill(self):
        self.process.kill()
        self.process.wait()

    def result(self):
        try:
            self.process.wait(90)
        except subprocess.TimeoutExpired:
            pytest.fail(f"It hangs:\n{self.said}")
        assert "Traceback" not in self.said, self.said
        with open(self._out.name, encoding="utf-8") as file:
            return json.load(file) | {"exit": self.process.returncode}


@contextlib.contextmanager
def commands():
    """Gives `start(*words)`. Whatever it started is gone afterwards."""
    with contextlib.ExitStack() as stack:
        yield lambda *words, **options: Command(stack, words, **options)


def timeless(result):
    """What must be the same to the bit."""
    plain = result if isinstance(result, dict) else result.to_dict()
    return {key: value for key, value in plain.items() if key not in ("seconds", "request", "exit")}
