"""The examples in docs/examples, against central solutions, and over sockets."""

import asyncio
import json
import runpy

import numpy as np
import pytest

import p2padmm
from p2padmm.links import endings
from tests.agents import timeless
from tests.deployment.study import make_study
from tests.support import ROOT, cli, cli_json, public

cp = pytest.importorskip("cvxpy")
EXAMPLES = ROOT / "docs" / "examples"
CHARGING = f"{EXAMPLES / 'charging.py'}:make"


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_power_flow_on_the_made_up_grid():
    flow = example("power_flow")
    results = [
        p2padmm.simulate(sites, topology=links)
        for sites, links in (flow["network"](flow["made_up_grid"](), k) for k in (1, 3))
    ]
    assert [result.status for result in results] == ["converged"] * 2
    whole, areas = (np.concatenate([each["output"] for each in result.local.values()]) for result in results)
    np.testing.assert_allclose(areas, whole, atol=1e-5)
    assert areas.sum() == pytest.approx(sum(flow["made_up_grid"]().loads.values()))


@pytest.mark.slow
@pytest.mark.parametrize(("buses", "areas", "published"), [(30, 3, 7472.814670), (118, 3, 93100.72993)])
def test_power_flow_reaches_the_published_optimum(buses, areas, published):
    flow = example("power_flow")
    sites, links = flow["network"](flow["read_matpower"](public(f"ieee/pglib_opf_case{buses}_ieee.m")), areas)
    result = p2padmm.simulate(sites, topology=links, max_rounds=2000)
    assert (result.status, result.objective) == ("converged", pytest.approx(published, rel=1e-8))
    assert len(result.coefficients) < buses / 2


def test_predictive_control_plans_as_one_controller_would():
    rooms, now = example("rooms"), [12.0, 21.0, 8.0, 16.0]
    sites = {f"room-{room}": rooms["plan"](room, 4, each) for room, each in enumerate(now)}
    result = p2padmm.simulate(sites, topology="line")
    later = rooms["warmed"](now, [result.local[site]["heat"][0] for site in sites])
    plans, heat = cp.Variable((4, rooms["HOURS"] + 1)), cp.Variable((4, rooms["HOURS"]), nonneg=True)
    dynamics = [
        plans[k, 1:]
        == rooms["an_hour_later"](plans[k, :-1], [plans[j, :-1] for j in rooms["beside"](k, 4)], heat[k])
        for k in range(4)
    ]
    cost = cp.sum_squares(plans[:, 1:] - rooms["WANTED"]) + rooms["FUEL"] * cp.sum(heat)
    central = cp.Problem(cp.Minimize(cost), [*dynamics, plans[:, 0] == now, heat <= rooms["HEATER"]])
    assert (result.status, result.objective) == (
        "converged",
        pytest.approx(central.solve(cp.CLARABEL), rel=1e-7),
    )
    np.testing.assert_allclose(later, plans.value[:, 1], atol=1e-5)


def test_charging_has_the_central_prices():
    charging = example("charging")
    problems, powers = zip(*(charging["vehicle"](str(k)) for k in range(6)), strict=True)
    feeder = sum(powers) <= 6 * charging["ALLOWANCE"]
    cp.Problem(sum(problems).objective, [*sum(problems).constraints, feeder]).solve(
        cp.CLARABEL, tol_gap_rel=1e-11
    )
    result = p2padmm.simulate([charging["make"](str(k), None) for k in range(6)])
    assert result.status == "converged"
    assert max(result.prices.values()) > 1
    np.testing.assert_allclose(list(result.prices.values()), feeder.dual_value, atol=1e-6)
    np.testing.assert_allclose(
        [each["power"] for each in result.local.values()], [p.value for p in powers], atol=1e-6
    )
    assert "feeder[7]" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("masked", [[], ["--masked"]])
def test_a_crash_changes_no_bit_and_the_observer_sees_a_rate(tmp_path, masked):
    job = ["--objective", CHARGING, "--agents", 3, *masked]
    result = cli_json("run", *job, "--kill", "1@3:0", "--out", tmp_path)
    assert (result["status"], result["warnings"], list(result["local"])) == ("converged", [], ["0", "1", "2"])
    assert timeless(result) == timeless(cli_json("simulate", *job))
    assert json.loads((tmp_path / "result.json").read_text())["prices"] == result["prices"]
    assert len((tmp_path / "trace.csv").read_text().splitlines()) == result["rounds"] + 1


async def test_an_agent_keeps_what_is_its_own(tmp_path, monkeypatch):
    heard, require_sound = [], endings.require_sound
    monkeypatch.setattr(
        endings, "require_sound", lambda result: heard.append(result) or require_sound(result)
    )
    study, rooms = make_study(tmp_path, list("abc")), example("rooms")
    sites = {name: rooms["plan"](room, 3, 15.0 + room) for room, name in enumerate("abc")}
    results = await asyncio.gather(
        *(p2padmm.run_agent(study.path, name, data=site) for name, site in sites.items())
    )
    assert [(result.status, list(result.local)) for result in results] == [
        ("converged", [name]) for name in "abc"
    ]
    assert [list(result.coefficients) for result in results] == [site.coefficients for site in sites.values()]
    assert results[0].coefficients.items() <= results[1].coefficients.items()
    assert heard
    assert all(not each.local and {name[:6] for name in each.coefficients} == {"room 1"} for each in heard)


@pytest.mark.slow
def test_check_says_that_expressions_can_be_inferred(tmp_path):
    study = make_study(tmp_path, list("ab"))
    said = cli("check", study.path, "a", "--objective", CHARGING).stdout
    assert "8 prices" in said
    assert "can infer" in " ".join(said.split())
