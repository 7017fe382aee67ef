"""Predictive control of the six rooms of docs/examples/rooms.py, over a horizon of 12, in a closed loop.

    steps  exchanges a step, and the loop's cost above that of one controller with all the data
    rate   steps a second over real sockets, against a whole `run` for each step
    flat   memory over many solves

The building is disturbed each hour by a seeded draught, so that no plan comes true.
"""

import gc
import runpy
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import psutil
from harness import HERE, parser_for, table, verdict

import p2padmm

ROOMS = runpy.run_path(str(HERE.parent / "docs" / "examples" / "rooms.py"))
FIRST, HOURS = ROOMS["FIRST_TEMPERATURES"], ROOMS["HOURS"]
SITES = [f"room-{room}" for room in range(len(FIRST))]
STEPS, DRAUGHT = 50, 0.3

Controller = Callable[[list[float]], list[float]]


def closed_loop(controller: Controller, steps: int = STEPS) -> float:
    """What the rooms pay in discomfort and fuel."""
    draw, temperatures, cost = np.random.default_rng(0), FIRST, 0.0
    for _ in range(steps):
        heats = controller(temperatures)
        temperatures = (ROOMS["warmed"](temperatures, heats) + draw.normal(0, DRAUGHT, len(SITES))).tolist()
        cost += np.sum((np.array(temperatures) - ROOMS["WANTED"]) ** 2) + ROOMS["FUEL"] * sum(heats)
    return cost


def pooled() -> Controller:
    rooms, now = len(SITES), cp.Parameter(len(SITES))
    plans, heat = cp.Variable((rooms, HOURS + 1)), cp.Variable((rooms, HOURS), nonneg=True)
    dynamics = [
        plans[k, 1:]
        == ROOMS["an_hour_later"](plans[k, :-1], [plans[j, :-1] for j in ROOMS["beside"](k, rooms)], heat[k])
        for k in range(rooms)
    ]
    cost = cp.sum_squares(plans[:, 1:] - ROOMS["WANTED"]) + ROOMS["FUEL"] * cp.sum(heat)
    problem = cp.Problem(cp.Minimize(cost), [*dynamics, plans[:, 0] == now, heat <= ROOMS["HEATER"]])

    def control(temperatures: list[float]) -> list[float]:
        now.value = np.array(temperatures)
        problem.solve(cp.CLARABEL)
        return list(heat.value[:, 0])

    return control


def heats_of(result: p2padmm.Result) -> list[float]:
    assert result.status in ("converged", "budget") and not result.missing_agents, result.message
    return [result.local[site]["heat"][0] for site in SITES]


class Distributed:
    def __init__(self, *, processes: bool = False, **call: Any) -> None:
        self._sensors, self._call = [cp.Parameter(value=now) for now in FIRST], call
        sites = {
            site: ROOMS["plan"](room, len(SITES), self._sensors[room]) for room, site in enumerate(SITES)
        }
        self.network = p2padmm.Network(sites, topology="line", tolerance=1e-4, processes=processes)
        self.exchanges: list[int] = []

    def __call__(self, temperatures: list[float]) -> list[float]:
        for sensor, now in zip(self._sensors, temperatures, strict=True):
            sensor.value = now
        result = self.network.solve(**self._call)
        if len(self.exchanges) < STEPS:
            self.exchanges.append(result.exchanges)
        return heats_of(result)


def from_cold(temperatures: list[float]) -> list[float]:
    sites = {site: ROOMS["plan"](room, len(SITES), temperatures[room]) for room, site in enumerate(SITES)}
    return heats_of(p2padmm.run(sites, topology="line", tolerance=1e-4))


def steps(_: int) -> None:
    least = closed_loop(pooled())
    rows = [("solve(...)", "first step's exchanges", "later: median", "most", "cost above pooled", "target")]
    for rounds, shift in [(None, 1), (None, 0), (20, 1), (10, 1), (10, 0), (5, 1)]:
        controller = Distributed(rounds=rounds, shift=shift)
        with controller.network:
            excess = closed_loop(controller) / least - 1
        first, *later = controller.exchanges
        met = {(None, 1): max(later) <= 60, (10, 1): max(later) <= 12 and excess <= 1e-3}.get((rounds, shift))
        counts = first, f"{statistics.median(later):g}", max(later)
        rows.append(
            (f"rounds={rounds}, shift={shift}", *counts, f"{excess:.4%}", "" if met is None else verdict(met))
        )
    table(*rows)


def steps_a_second(controller: Controller, count: int) -> float:
    controller(FIRST)
    began = time.perf_counter()
    closed_loop(controller, count)
    return count / (time.perf_counter() - began)


def rate(_: int) -> None:
    cold = steps_a_second(from_cold, 3)
    rows = [("a step is", "steps a second", "against run", "target"), ("p2padmm.run", f"{cold:.2f}", "", "")]
    for rounds in (None, 10):
        controller = Distributed(processes=True, rounds=rounds, shift=1)
        with controller.network:
            warm = steps_a_second(controller, STEPS)
        rows.append(
            (
                f"solve(rounds={rounds}, shift=1)",
                f"{warm:.1f}",
                f"{warm / cold:.0f}",
                verdict(warm >= 10 * cold),
            )
        )
    table(*rows)


def resident() -> float:
    """In MB, of this process and its children."""
    gc.collect()
    own = psutil.Process()
    return sum(each.memory_info().rss for each in (own, *own.children(recursive=True))) / 1e6


def flat(solves: int) -> None:
    rows = [("sites", f"MB after {solves // 10:,} solves", f"after {solves:,}", "target")]
    for processes in (False, True):
        controller = Distributed(processes=processes, rounds=2, shift=1)
        with controller.network:
            loop = partial(closed_loop, controller)
            early, late = (loop(count) and resident() for count in (solves // 10, solves - solves // 10))
        rows.append(
            (
                "processes" if processes else "in this one",
                f"{early:.1f}",
                f"{late:.1f}",
                verdict(late < 1.02 * early),
            )
        )
    table(*rows)


PARTS = {"steps": steps, "rate": rate, "flat": flat}

if __name__ == "__main__":
    parser = parser_for(__doc__, list(PARTS))
    parser.add_argument("--solves", type=int, default=10_000)
    args = parser.parse_args()
    for part in args.only:
        PARTS[part](args.solves)
