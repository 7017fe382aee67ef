"""Rooms of docs/examples/rooms.py with sensors, and the one controller that has all their data."""

import runpy

import cvxpy as cp
import numpy as np

from p2padmm.job.amend import enrol
from tests.deployment.study import free_ports
from tests.support import ROOT

EXAMPLE = runpy.run_path(str(ROOT / "docs" / "examples" / "rooms.py"))


class Building:
    def __init__(self, temperatures=(12.0, 21.0, 8.0)):
        count, hours = len(temperatures), EXAMPLE["HOURS"]
        self.sensors = [cp.Parameter(value=now) for now in temperatures]
        self.sites = {f"room-{k}": EXAMPLE["plan"](k, count, each) for k, each in enumerate(self.sensors)}
        plans, self._heat = cp.Variable((count, hours + 1)), cp.Variable((count, hours), nonneg=True)
        constraints = [self._heat <= EXAMPLE["HEATER"]]
        for k, sensor in enumerate(self.sensors):
            beside = [plans[j, :-1] for j in EXAMPLE["beside"](k, count)]
            later = EXAMPLE["an_hour_later"](plans[k, :-1], beside, self._heat[k])
            constraints += [plans[k, 0] == sensor, plans[k, 1:] == later]
        cost = cp.sum_squares(plans[:, 1:] - EXAMPLE["WANTED"]) + EXAMPLE["FUEL"] * cp.sum(self._heat)
        self._pooled = cp.Problem(cp.Minimize(cost), constraints)

    def measure(self, temperatures):
        for sensor, now in zip(self.sensors, temperatures, strict=True):
            sensor.value = now

    def pooled(self):
        """Each room's plan of heating."""
        self._pooled.solve(cp.CLARABEL, tol_gap_rel=1e-12, tol_gap_abs=1e-12)
        return self._heat.value

    def heats(self, *results):
        local = {name: own for result in results for name, own in result.local.items()}
        return np.array([local[site]["heat"] for site in self.sites])

    def assert_pooled(self, *results):
        assert [result.status for result in results] == ["converged"] * len(results), results[0].message
        np.testing.assert_allclose(self.heats(*results), self.pooled(), atol=1e-4)


def job_of(folder, names, **network):
    """A line of sites on loopback."""
    settings = {"topology": '"line"', "timeout": 60, "start_timeout": 60} | network
    lines = ["[network]", *(f"{key} = {value}" for key, value in settings.items()), "[agents]"]
    lines += [
        f'{name}.address = "127.0.0.1:{port}"'
        for name, port in zip(names, free_ports(len(names)), strict=True)
    ]
    (path := folder / "job.toml").write_text("\n".join(lines) + "\n")
    enrol(path, [])
    return path
