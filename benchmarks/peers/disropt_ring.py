"""DISROPT's ADMM on a ring, with its log off. The only addition is a note of when round 1 ends."""

import json
import sys
import time

import numpy as np
from disropt.agents import Agent
from disropt.algorithms.admm import ADMM
from disropt.functions import QuadraticForm, Variable
from disropt.problems import Problem
from mpi4py import MPI


class Timed(ADMM):
    first = None

    def iterate_run(self, rho: float, **options: object) -> None:
        super().iterate_run(rho, **options)
        self.first = self.first or time.time()


job, world = json.loads(sys.argv[1]), MPI.COMM_WORLD
me = world.rank
hessian, linear = np.array(job["hessians"][me]), np.array(job["linear"][me])[:, None]
neighbours = [(me - 1) % world.size, (me + 1) % world.size]

agent = Agent(in_neighbors=neighbours, out_neighbors=neighbours)
agent.set_problem(Problem(QuadraticForm(Variable(len(linear)), hessian / 2, -linear)))
admm = Timed(agent, {j: np.zeros_like(linear) for j in (me, *neighbours)}, np.zeros_like(linear))
admm.run(iterations=job["rounds"], penalty=job["penalty"])

results = world.gather((admm.first, time.time(), admm.x.ravel().tolist()))
if me == 0:
    print(json.dumps(results))
