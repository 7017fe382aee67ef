"""The bare loop on blocking ZeroMQ sockets: a process for each agent, TCP on loopback, msgpack."""

import json
import multiprocessing
import sys
from typing import Any

import msgpack
import numpy as np
import zmq
from bare import iterate


def agent(job: dict[str, Any], me: int, ports: Any, barrier: Any, results: Any) -> None:
    context = zmq.Context()
    left, right = context.socket(zmq.DEALER), context.socket(zmq.DEALER)
    if "ports" in job:  # For each agent, the port to bind and that of a proxy which leads there.
        left.bind(f"tcp://127.0.0.1:{job['ports'][me][0]}")
        ports[me] = job["ports"][me][1]
    else:
        ports[me] = left.bind_to_random_port("tcp://127.0.0.1")
    barrier.wait()
    right.connect(f"tcp://127.0.0.1:{ports[(me + 1) % len(ports)]}")
    pack, unpack = msgpack.Packer().pack, msgpack.unpackb

    def exchange(step: int, x: np.ndarray) -> np.ndarray:
        message = pack((step, x.tobytes()))
        left.send(message)
        right.send(message)
        return np.frombuffer(unpack(left.recv())[1]) + np.frombuffer(unpack(right.recv())[1])

    results.put(iterate(job, me, exchange))
    barrier.wait()


def main(job: dict[str, Any]) -> None:
    forking, agents = multiprocessing.get_context("fork"), len(job["linear"])
    ports, barrier, results = forking.Array("i", agents), forking.Barrier(agents), forking.SimpleQueue()
    for me in range(agents):
        forking.Process(target=agent, args=(job, me, ports, barrier, results), daemon=True).start()
    print(json.dumps([results.get() for _ in range(agents)]))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
