"""Sensors agree on where a beacon is. Each sees only its bearing, and knows the room that the beacon is in.

p2padmm run --objective docs/examples/sensors.py:make --agents 6
"""

from pathlib import Path

import numpy as np
from scipy.optimize import lsq_linear

import p2padmm

ROOM = np.array([0.0, 0.0]), np.array([10.0, 6.0])
# Beyond the north wall, as an echo would make it seem, so that the bounds matter.
SEEMING_POSITION = np.array([7.0, 6.5])


def sighting(name: str) -> tuple[np.ndarray, float]:
    """A made-up, noisy line of sight: the points x with normal·x = distance."""
    draw = np.random.default_rng(list(name.encode()))
    sensor = draw.uniform(*ROOM)
    east, north = SEEMING_POSITION - sensor
    bearing = np.arctan2(north, east) + draw.normal(0, 0.02)
    normal = np.array([-np.sin(bearing), np.cos(bearing)])
    return normal, float(normal @ sensor)


def make(name: str, data: Path | None) -> p2padmm.Objective:
    """f(x) is half the squared distance from x to this sensor's line, inside the room."""
    normal, distance = sighting(name)

    def prox(v: np.ndarray, rho: float) -> np.ndarray:
        rows = np.vstack([normal, np.sqrt(rho) * np.eye(2)])
        return lsq_linear(rows, np.r_[distance, np.sqrt(rho) * v], ROOM, method="bvls", tol=1e-15).x

    return p2padmm.Objective(["east", "north"], prox=prox)
