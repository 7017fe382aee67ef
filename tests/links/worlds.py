"""Small simulated runs, and ways to spoil their frames."""

from functools import partial

import numpy as np

from p2padmm.simulator.chaos import Conditions, World
from p2padmm.simulator.simulate import simulate_study
from p2padmm.study.assemble import study_from
from tests.agents import timeless


def world_of(seed=0, delay=0.01, data=None, kind=World, late=(), **options):
    study = study_from(
        data, {"agents": 3, "topology": "line", "timeout": 10, "start_timeout": 30} | options, 100
    )
    world = kind(study, seed, Conditions(delay, overtaking=delay > 0.1))
    for agent in range(len(study.site_inputs)):
        world.after(dict(late).get(agent, 0), partial(world.start, agent))
    return world


def endings(world):
    assert world.run(1000)
    return [world.results[agent] for agent in sorted(world.results)]


def undisturbed(world):
    result = timeless(simulate_study(world.study, started=0))
    return result | {"statistics": {}, "p_values": {}, "intervals": {}, "covariance": {}}


def mangled(value, draw):
    """The value with one part replaced by something of another type or size."""
    if isinstance(value, dict) and value and draw.random() < 0.9:
        key = draw.choice(list(value))
        return value | {key: mangled(value[key], draw)}
    if isinstance(value, list) and value and draw.random() < 0.8:
        place = draw.randrange(len(value))
        return [*value[:place], mangled(value[place], draw), *value[place + 1 :]]
    if isinstance(value, bytes) and draw.random() < 0.7:
        return draw.choice(
            [value[:-8], value[:-1], value + bytes(8), np.full(len(value) // 8, np.nan).tobytes()]
        )
    return draw.choice([None, -1, 2**63, float("nan"), float("inf"), "", b"", [], {}, [[]], True])
