"""A small study on disk, and the means to run its agents and judge them."""

import contextlib
import json
import os
import signal
import socket
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from p2padmm.cli.main import main
from p2padmm.job.amend import enrol
from p2padmm.job.write import render_job
from p2padmm.settings import AgentEntry, Endpoint, Job, ModelOptions, NetworkOptions

# Names that each engine's syntax would take for something else.
AWKWARD = ["São Paulo", "no", "$HOME 100%", "a'b;c"]


def free_ports(count):
    """Consecutive unused ports below the range that the system hands out, apart from other workers'."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    for block in range(os.getpid(), os.getpid() + 25):
        first = 12_000 + worker % 16 * 500 + block % 25 * 20
        with contextlib.ExitStack() as stack, contextlib.suppress(OSError):
            for port in range(first, first + count):
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
            return list(range(first, first + count))
    raise AssertionError("no ports are free")


@dataclass
class Study:
    path: Path
    names: list
    pooled: dict

    def deploy(self, engine, *options):
        assert main(["deploy", str(self.path), "--to", engine, *options]) == 0
        return self.path.with_name(f"{self.path.stem}-{engine}")

    def assert_fitted(self, folders):
        """Each agent's --out folder holds the pooled answer."""
        return self.assert_pooled([json.loads((folder / "result.json").read_text()) for folder in folders])

    def assert_pooled(self, results):
        """There is a result for each agent, and each is the pooled answer, the same to the bit."""
        assert [result["status"] for result in results] == ["converged"] * len(self.names)
        assert all(result["coefficients"] == results[0]["coefficients"] for result in results)
        found = [results[0]["coefficients"][name] for name in self.pooled]
        np.testing.assert_allclose(found, list(self.pooled.values()), rtol=1e-7)
        return results


def make_study(folder, names, *, addresses=None, observer=False, keys=True, **sections):
    """A job with a data file for each name. Its agents are on loopback unless `addresses` says otherwise."""
    (folder / "data").mkdir(parents=True)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(len(names), 30, 2)) + rng.normal(size=(len(names), 1, 2))
    y = 3 + x @ [2, -1] + rng.normal(size=x.shape[:2])
    loopback = [f"127.0.0.1:{port}" for port in free_ports(len(names) + 1)]
    agents = {}
    for name, address, rows in zip(names, addresses or loopback, np.dstack([x, y]), strict=False):
        data = f"data/{name}.csv"
        np.savetxt(folder / data, rows, delimiter=",", header="a,b,y", comments="")
        agents[name] = AgentEntry(data=data, address=address)
    sections.setdefault("network", NetworkOptions(timeout=120, start_timeout=60))
    job = Job(
        model=ModelOptions(target="y"),
        agents=agents,
        observer=Endpoint(address=loopback[-1]) if observer else None,
        **sections,
    )
    path = folder / "study.toml"
    path.write_text(render_job(job), encoding="utf-8")
    if keys:
        enrol(path, [])
    pooled = np.linalg.lstsq(np.c_[np.ones(y.size), x.reshape(-1, 2)], y.ravel())[0]
    return Study(path, names, dict(zip(["intercept", "a", "b"], pooled, strict=True)))


def awkward_study(folder, **options):
    """A study with awkward names in an awkward folder, an observer and a topology file."""
    network = NetworkOptions(topology="graphs/my sites.edges", timeout=120, start_timeout=60)
    study = make_study(folder / "our $study 5%", AWKWARD, observer=True, network=network, **options)
    (study.path.parent / "graphs").mkdir()
    (study.path.parent / "graphs" / "my sites.edges").write_text("0 1\n1 2\n2 3\n1 3\n")
    return study


@contextlib.contextmanager
def started(command, **options):
    """A process that is gone afterwards, with all its children."""
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True, **options)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def run_together(commands, **options):
    """The exit codes of commands that run side by side."""
    with contextlib.ExitStack() as stack:
        processes = [stack.enter_context(started(command, **options)) for command in commands]
        return [process.wait(90) for process in processes]


def stand_in(folder, name, script):
    """An environment in which the command `name` is this shell script."""
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(f"#!/bin/sh\n{script}")
    (folder / name).chmod(0o755)
    return os.environ | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
