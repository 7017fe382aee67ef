"""Distributed model-predictive control: a row of rooms that leak heat into one another, each with its own heater.

At every step each room plans its next hours, and agrees with the rooms beside it on their temperatures. It then
applies the first hour of its plan.

python docs/examples/rooms.py
"""

import cvxpy as cp

import p2padmm

HOURS = 6
OUTSIDE, WANTED = 5.0, 20.0
# The part of a difference in temperature that passes in an hour, and the degrees that a heater can add in one.
THROUGH_WINDOW, THROUGH_WALL, HEATER = 0.1, 0.15, 4.0
# What a degree of heating costs, against a squared degree of discomfort.
FUEL = 0.5


def an_hour_later(own, beside, heat):
    """It takes numbers, or CVXPY's expressions."""
    return own + THROUGH_WINDOW * (OUTSIDE - own) + THROUGH_WALL * sum(other - own for other in beside) + heat


def beside(room: int, rooms: int) -> list[int]:
    return [other for other in (room - 1, room + 1) if 0 <= other < rooms]


def plan(room: int, rooms: int, now: float) -> p2padmm.Objective:
    """A room knows its own temperature. It has a copy of each neighbour's plan, which they must agree on."""
    heat, own = cp.Variable(HOURS, name="heat", nonneg=True), cp.Variable(HOURS + 1, name="temperature")
    copies = {f"room {other}": cp.Variable(HOURS) for other in beside(room, rooms)}
    constraints = [own[0] == now, own[1:] == an_hour_later(own[:-1], copies.values(), heat), heat <= HEATER]
    cost = cp.sum_squares(own[1:] - WANTED) + FUEL * cp.sum(heat)
    return p2padmm.from_cvxpy(
        cp.Problem(cp.Minimize(cost), constraints), shared={f"room {room}": own[:-1]} | copies
    )


def step(temperatures: list[float]) -> tuple[list[float], p2padmm.Result]:
    """The temperatures an hour later, and the plans that led to them."""
    rooms = len(temperatures)
    sites = {f"room-{room}": plan(room, rooms, now) for room, now in enumerate(temperatures)}
    result = p2padmm.simulate(sites, topology="line")
    heats = [result.local[site]["heat"][0] for site in sites]
    return [
        an_hour_later(now, [temperatures[other] for other in beside(room, rooms)], heat)
        for room, (now, heat) in enumerate(zip(temperatures, heats, strict=True))
    ], result


if __name__ == "__main__":
    temperatures = [12.0, 21.0, 8.0, 16.0]
    for hour in range(1, 7):
        temperatures, result = step(temperatures)
        print(
            f"hour {hour}:",
            *(f"{each:5.2f}°" for each in temperatures),
            f"{result.status} in {result.rounds} rounds",
        )
