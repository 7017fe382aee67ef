"""The bare loop on MPI, with persistent requests on raw buffers."""

import json
import sys

import numpy as np
from bare import iterate
from mpi4py import MPI

job, world = json.loads(sys.argv[1]), MPI.COMM_WORLD
me = world.rank
own, from_left, from_right = np.zeros((3, len(job["linear"][me])))
left, right = (me - 1) % world.size, (me + 1) % world.size
requests = [
    world.Recv_init(from_left, left),
    world.Recv_init(from_right, right),
    world.Send_init(own, left),
    world.Send_init(own, right),
]


def exchange(step: int, x: np.ndarray) -> np.ndarray:
    own[:] = x
    MPI.Prequest.Startall(requests)
    MPI.Request.Waitall(requests)
    return from_left + from_right


results = world.gather(iterate(job, me, exchange))
if me == 0:
    print(json.dumps(results))
