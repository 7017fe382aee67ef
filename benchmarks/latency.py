"""The time of Algorithm 1's rounds over links with latency, against a bare pyzmq loop's over the same links.

A ring of 8, as in `speed`. Every connection of either passes through one proxy, which holds its bytes back for the
latency, one way. p2padmm's agents are started as by hand, with encryption and recovery on.
"""

import contextlib
import functools
import json
import queue
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from harness import (
    HERE,
    ONE_THREAD,
    checked,
    command,
    for_rounds,
    in_turns,
    paper_optimum,
    parser_for,
    product,
    slow_penalty,
    spread,
    table,
    verdict,
)
from speed import AGENTS

from p2padmm.models.synthetic import synthetic_problem

# Milliseconds one way: the rounds to run, and the most that the ratio of times may be.
CASES = {1: (2000, 1.15), 20: (200, 1.02)}
HOST = "127.0.0.1"


def carry(source: socket.socket, sink: socket.socket, seconds: float) -> None:
    held: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

    def release() -> None:
        with contextlib.suppress(OSError):
            while (item := held.get())[1]:
                time.sleep(max(0.0, item[0] - time.perf_counter()))
                sink.sendall(item[1])
            sink.shutdown(socket.SHUT_WR)

    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    threading.Thread(target=release, daemon=True).start()
    with contextlib.suppress(OSError):
        while data := source.recv(2**16):
            held.put((time.perf_counter() + seconds, data))
    held.put((0.0, b""))


def serve(server: socket.socket, port: int, seconds: float) -> None:
    with contextlib.suppress(OSError):
        while near := server.accept()[0]:
            try:
                far = socket.create_connection((HOST, port))
            except OSError:  # That agent has yet to start.
                near.close()
                continue
            for ends in ((near, far), (far, near)):
                threading.Thread(target=carry, args=(*ends, seconds), daemon=True).start()


@contextlib.contextmanager
def delayed(milliseconds: float) -> Iterator[list[tuple[int, int]]]:
    """For each agent, a port to bind, and the port that leads there."""
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(2 * AGENTS)]
        ports = [server.getsockname()[1] for server in servers]
        for server, free, port in zip(servers[AGENTS:], servers, ports, strict=False):
            free.close()
            threading.Thread(target=serve, args=(server, port, milliseconds / 1000), daemon=True).start()
        yield list(zip(ports[:AGENTS], ports[AGENTS:], strict=True))


def ours(milliseconds: float, rounds: int) -> float:
    problem, lines = synthetic_problem(AGENTS), ["[model]", 'target = "y"', "no_intercept = true"]
    with (
        tempfile.TemporaryDirectory() as folder,
        delayed(milliseconds) as ports,
        ThreadPoolExecutor(AGENTS) as pool,
    ):
        for k, (own, dialled) in enumerate(ports):
            rows = np.c_[problem.matrices[k], problem.targets[k]]
            np.savetxt(Path(folder, f"{k}.csv"), rows, delimiter=",", header="a,b,c,y", comments="")
            lines += [
                f"[agents.s{k}]",
                f'data = "{k}.csv"',
                f'address = "{HOST}:{dialled}"',
                f'bind = "{HOST}:{own}"',
            ]
        (job := Path(folder, "job.toml")).write_text("\n".join(lines))
        command(sys.executable, "-P", "-m", "p2padmm", "keygen", job)
        runs = list(
            pool.map(lambda k: product(job, f"s{k}", *for_rounds(rounds), name="agent"), range(AGENTS))
        )
    checked("p2padmm", runs[0].answer, paper_optimum(AGENTS))
    return max(run.result["seconds"]["rounds"] for run in runs)


def bare(milliseconds: float, rounds: int) -> float:
    problem = synthetic_problem(AGENTS)
    job = {"hessians": problem.hessians.tolist(), "linear": problem.linear.tolist(), "rounds": rounds}
    with delayed(milliseconds) as ports:
        job |= {"penalty": slow_penalty(rounds), "ports": ports}
        done = command(sys.executable, HERE / "peers" / "pyzmq_ring.py", json.dumps(job), env=ONE_THREAD)
    firsts, lasts, answers = zip(*json.loads(done.output.splitlines()[-1]), strict=True)
    checked("pyzmq", answers, paper_optimum(AGENTS))
    return float(np.subtract(lasts, firsts).max())


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--repeats", type=int, default=5, metavar="N", help="(default: 5)")
    repeats = parser.parse_args().repeats
    rows = [("latency, ms", "pyzmq: ms a round", "p2padmm", "ratio", "range", "at most")]
    for milliseconds, (rounds, most) in CASES.items():
        times = in_turns(
            {each.__name__: functools.partial(each, milliseconds, rounds) for each in (bare, ours)}, repeats
        )
        ratios = np.divide(times["ours"], times["bare"])
        each_round = (f"{1000 * np.median(each) / (rounds - 1):.2f}" for each in times.values())
        rows.append(
            (
                str(milliseconds),
                *each_round,
                *spread(ratios, ".3f"),
                f"{most}: {verdict(np.median(ratios) <= most)}",
            )
        )
    table(*rows)


if __name__ == "__main__":
    main()
