"""Distributed model-predictive control: a row of rooms that leak heat into one another, each with its own heater.

Each hour every room measures its temperature, plans its next hours, and agrees with the rooms beside it on their
temperatures. It then applies the first hour of its plan. docs/control.md goes through it.

python docs/examples/rooms.py                   every room, on this machine
python docs/examples/rooms.py job.toml room-2   one room, as a site of that job
"""

import asyncio
import sys

import cvxpy as cp

import p2padmm

HOURS = 12
OUTSIDE, WANTED = 5.0, 20.0
# The part of a difference in temperature that passes in an hour, and the degrees that a heater can add in one.
THROUGH_WINDOW, THROUGH_WALL, HEATER = 0.1, 0.15, 4.0
# What a degree of heating costs, against a squared degree of discomfort.
FUEL = 0.5
FIRST_TEMPERATURES = [12.0, 21.0, 8.0, 16.0, 10.0, 18.0]


def an_hour_later(own, beside, heat):
    """It takes numbers, or CVXPY's expressions."""
    return own + THROUGH_WINDOW * (OUTSIDE - own) + THROUGH_WALL * sum(other - own for other in beside) + heat


def beside(room: int, rooms: int) -> list[int]:
    return [other for other in (room - 1, room + 1) if 0 <= other < rooms]


def plan(room: int, rooms: int, now: float | cp.Parameter) -> p2padmm.Objective:
    """A room knows its own temperature. It has a copy of each neighbour's plan, which they must agree on."""
    heat, own = cp.Variable(HOURS, name="heat", nonneg=True), cp.Variable(HOURS + 1, name="temperature")
    copies = {f"room {other}": cp.Variable(HOURS) for other in beside(room, rooms)}
    constraints = [own[0] == now, own[1:] == an_hour_later(own[:-1], copies.values(), heat), heat <= HEATER]
    cost = cp.sum_squares(own[1:] - WANTED) + FUEL * cp.sum(heat)
    return p2padmm.from_cvxpy(
        cp.Problem(cp.Minimize(cost), constraints), shared={f"room {room}": own[:-1]} | copies
    )


def warmed(temperatures: list[float], heats: list[float]) -> list[float]:
    """The building itself, an hour later."""
    rooms = len(temperatures)
    return [
        an_hour_later(now, [temperatures[other] for other in beside(room, rooms)], heat)
        for room, (now, heat) in enumerate(zip(temperatures, heats, strict=True))
    ]


def control_all(hours: int) -> list[float]:
    temperatures, rooms = FIRST_TEMPERATURES, len(FIRST_TEMPERATURES)
    sensors = [cp.Parameter(value=now) for now in temperatures]
    sites = {f"room-{room}": plan(room, rooms, sensor) for room, sensor in enumerate(sensors)}
    with p2padmm.Network(sites, topology="line", tolerance=1e-4) as network:
        for hour in range(1, hours + 1):
            for sensor, now in zip(sensors, temperatures, strict=True):
                sensor.value = now
            result = network.solve(shift=1)
            temperatures = warmed(temperatures, [result.local[site]["heat"][0] for site in sites])
            shown = " ".join(f"{each:5.2f}°" for each in temperatures)
            print(f"hour {hour}: {shown}  {result.status} in {result.exchanges} exchanges")
    return temperatures


async def control_one(job: str, name: str, hours: int) -> float:
    """A real room would read its sensor. This one takes its own plan's word for the next hour."""
    room = int(name.removeprefix("room-"))
    sensor = cp.Parameter(value=FIRST_TEMPERATURES[room])
    async with p2padmm.Agent(job, name, data=plan(room, len(FIRST_TEMPERATURES), sensor)) as agent:
        await agent.solve()  # With no deadline, this waits for the other rooms to start.
        for hour in range(1, hours + 1):
            result = await agent.solve(rounds=10, shift=1 if hour > 1 else 0, seconds=2)
            own = result.local[name]
            sensor.value = own["temperature"][1]
            print(f"hour {hour}: heat {own['heat'][0]:.2f}, {sensor.value:5.2f}°", *result.missing_agents)
    return float(sensor.value)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        asyncio.run(control_one(sys.argv[1], sys.argv[2], hours=8))
    else:
        control_all(hours=8)
