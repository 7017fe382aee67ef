"""Runs the benchmarks named, each in a process of its own. With no name: the hardware, and then all of them."""

import itertools
import os
import platform
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import psutil

NAMES = (
    "speed",
    "latency",
    "logistic",
    "scaling",
    "rows",
    "wide",
    "rounds",
    "prox_cases",
    "programs",
    "constrained",
    "control",
    "engine",
    "own_method",
    "dashboard",
    "alarms",
    "masks",
    "standing",
    "policy",
    "survival",
    "analyses",
)


def processor() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def hardware() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pyzmq", "pyarrow"))
    return (
        f"{processor()}, {cores} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB, "
        f"load {psutil.getloadavg()[0]:.1f}\n{platform.platform()}\nPython {platform.python_version()}, {libraries}"
    )


def main(words: list[str]) -> int:
    names = list(itertools.takewhile(lambda word: not word.startswith("-"), words))
    options = words[len(names) :]
    if not set(names) <= set(NAMES) or (options and not names):
        print(f"usage: benchmarks/run.sh [NAME... [OPTION...]]\nnames: {', '.join(NAMES)}")
        return 0 if words in (["-h"], ["--help"]) else 2
    if not names:
        print(hardware())
    failed = []
    for name in names or NAMES:
        print(f"\n== {name}", flush=True)
        start = time.monotonic()
        if subprocess.call([sys.executable, Path(__file__).with_name(f"{name}.py"), *options]):
            failed.append(name)
        print(f"\n{name} took {time.monotonic() - start:.0f} s")
    if failed:
        print(f"\nFailed: {', '.join(failed)}")
    return 1 if failed else 0


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
