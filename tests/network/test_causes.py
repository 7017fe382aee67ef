"""What keeps a run from starting is named soon, and for what it is."""

import asyncio
import logging

import pytest

import p2padmm
from p2padmm.job.keys import new_keys
from p2padmm.job.read import read_job
from p2padmm.network import member
from p2padmm.settings import NetworkOptions
from tests.deployment.study import free_ports, make_study
from tests.network.test_routes import copy_with
from tests.support import cli, cli_json

PATIENT = NetworkOptions(timeout=1, start_timeout=3600)


@pytest.fixture
def hasty(monkeypatch):
    for name, seconds in {"_FIRST_SECONDS": 0.3, "_EVERY_SECONDS": 0.1, "_GRACE_SECONDS": 0.7}.items():
        monkeypatch.setattr(member, name, seconds)


def lines(report):
    return {line["subject"].split(" at ")[0]: line for line in report["checks"]}


@pytest.mark.slow
async def test_both_ends_name_a_key_that_does_not_match(tmp_path, hasty):
    study = make_study(tmp_path, list("ab"), network=PATIENT)
    stale = copy_with(study, read_job(study.path).agents["b"].key, new_keys().public.decode())
    a, b = await asyncio.gather(p2padmm.run_agent(stale, "a"), p2padmm.run_agent(study.path, "b"))
    assert (a.status, "does not hold the key that this job has for b" in a.message) == ("bad_input", True)
    assert (b.status, "its job has another key for b" in b.message) == ("bad_input", True)


@pytest.mark.slow
async def test_a_proxy_that_is_not_there_is_named(tmp_path, hasty):
    ports = free_ports(2)
    study = make_study(tmp_path, list("ab"), addresses=[f"127.0.0.1:{ports[0]}", None], network=PATIENT)
    result = await p2padmm.run_agent(study.path, "b", proxy=f"http://me:sesame@127.0.0.1:{ports[1]}")
    assert f"the HTTP proxy at 127.0.0.1:{ports[1]} cannot be reached" in result.message


@pytest.mark.slow
async def test_a_loopback_address_among_real_ones_is_not_called_a_wrong_key(tmp_path, hasty, caplog):
    # b listens where a's address leads on this machine. Its own address is dialled by nobody.
    loopback = f"127.0.0.1:{free_ports(1)[0]}"
    study = make_study(
        tmp_path,
        list("ab"),
        addresses=[loopback, "b.invalid:7100"],
        network=NetworkOptions(start_timeout=1.5),
    )
    with caplog.at_level(logging.WARNING):
        result = await p2padmm.run_agent(study.path, "b", bind=loopback)
    assert f"{loopback} is a loopback address" in caplog.text
    assert (result.status, f"{loopback} is a loopback address" in result.message) == ("peer_lost", True)
    report = await asyncio.to_thread(cli_json, "check", study.path, "b", "--bind", loopback)
    assert (report["status"], lines(report)["link to a"]["outcome"]) == ("bad_input", "loopback")


@pytest.mark.slow
async def test_a_second_process_under_one_name_is_named(tmp_path):
    study = make_study(
        tmp_path, list("abc"), addresses=[f"127.0.0.1:{free_ports(1)[0]}", None, None], network=PATIENT
    )
    first = asyncio.ensure_future(p2padmm.run_agent(study.path, "b"))
    while not (tmp_path / ".p2padmm-state" / "b" / "state.json").exists():
        await asyncio.sleep(0.01)
    assert "Another process already runs as this agent" in (await p2padmm.run_agent(study.path, "b")).message
    assert (tmp_path / ".p2padmm-state" / "b" / "state.json").exists()
    elsewhere = asyncio.ensure_future(p2padmm.run_agent(study.path, "b", state=tmp_path / "another machine"))
    neighbour = await p2padmm.run_agent(study.path, "a")
    for result in (neighbour, await first, await elsewhere):
        assert (result.status, "Two processes run as agent b" in result.message) == ("bad_input", True)


def test_check_tests_the_data_before_the_keys_are_in(tmp_path):
    study = make_study(tmp_path, list("ab"), keys=False, addresses=[None, None])
    done = cli("check", study.path, "a")
    assert (done.returncode, "30 complete rows" in done.stdout, "relay = true" in done.stdout) == (
        2,
        True,
        True,
    )
    found = lines(
        cli_json("check", copy_with(study, "[agents.b]\n", '[agents.b]\naddress = "127.0.0.1:1"\n'), "a")
    )
    assert (found["data"]["outcome"], "no public key for a and b" in found["key"]["detail"]) == ("ok", True)


@pytest.mark.slow
def test_check_works_beside_the_waiting_agent_and_gives_each_route(tmp_path, start):
    ports = free_ports(2)
    addresses = [f"127.0.0.1:{ports[0]}", None, None, f"127.0.0.1:{ports[1]}"]
    study = make_study(tmp_path, list("abcd"), addresses=addresses)
    path = copy_with(study, "[agents.a]\n", "[agents.a]\nrelay = true\n")
    waiting = [start("agent", path, name) for name in "ab"]
    waiting[0].says("waiting for d at")
    own = lines(cli_json("check", path, "a"))
    assert "its own agent is listening" in own["port"]["detail"]
    assert [own[f"link to {name}"]["outcome"] for name in "bcd"] == ["ok", "untested", "closed_port"]
    dark = lines(cli_json("check", path, "c"))
    assert (dark["link to b"]["outcome"], dark["link to b"]["detail"][-18:]) == (
        "detour",
        "Route: by way of a",
    )
    study.assert_pooled(
        [agent.result() for agent in [*waiting, *(start("agent", path, name) for name in "cd")]]
    )
