"""The memory of a run's agents, sampled from outside. Peaks and proportional sizes are as Linux reports them."""

import contextlib
import re
import time
from collections.abc import Callable
from pathlib import Path

import psutil
from harness import Run


def resident(process: psutil.Process) -> int:
    return process.memory_info().rss


def proportional(process: psutil.Process) -> int:
    return process.memory_full_info().pss


def peak(process: psutil.Process) -> int:
    """The kernel's high-water mark, which also holds what came and went between two samples."""
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_text())
    if not found:
        raise psutil.ZombieProcess(process.pid)
    return 1024 * int(found[1])


class Sampler:
    """A `watch` for a run. `samples` has the wall-clock time and every agent's bytes, while all are alive."""

    def __init__(self, agents: int, measure: Callable[[psutil.Process], int], every: float) -> None:
        self._count, self._measure, self._every = agents, measure, every
        self._agents = []
        self.samples = []

    def __call__(self, launcher: int) -> None:
        with contextlib.suppress(psutil.Error, OSError):
            self._agents = self._agents or self._find(launcher)
            if self._agents:
                self.samples.append((time.time(), [self._measure(agent) for agent in self._agents]))
        time.sleep(self._every)

    def _find(self, launcher: int) -> list[psutil.Process]:
        """The agents are the last to be started: after the process that forks them, and the observer."""
        family = psutil.Process(launcher).children(recursive=True)
        family.sort(key=lambda process: (process.create_time(), process.pid))
        return family[2:] if len(family) == self._count + 2 else []

    def during_rounds(self, run: Run) -> list[list[int]]:
        first = run.launched + run.startup
        return [sizes for when, sizes in self.samples if first <= when <= first + run.iterating]
