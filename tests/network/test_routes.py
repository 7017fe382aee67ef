"""Relays, proxies and closed ports, with real processes and sockets."""

import asyncio
import contextlib
import json
import os
import socket
import time

import pytest

import p2padmm
from p2padmm.api.agent import member_from
from p2padmm.base.errors import BadInput
from p2padmm.job.address import Address
from p2padmm.job.amend import enrol
from p2padmm.job.read import job_from_text, read_job
from p2padmm.job.write import render_job
from p2padmm.network.driver import Driver, Hooks
from p2padmm.network.member import Member
from p2padmm.network.proxy import ProxyTrouble, parse_proxy, proxy_from
from p2padmm.results.result import add_inference
from p2padmm.settings import NetworkOptions
from tests.agents import timeless, until
from tests.deployment.held import held_study
from tests.deployment.study import free_ports, make_study
from tests.network.impostor import Proxy
from tests.network.proxies import PASSWORD, proxy
from tests.support import cli, cli_json

RING = [["a", "b"], ["a", "d"], ["b", "c"], ["c", "d"]]


def add_relays(study, addresses):
    with open(study.path, "a") as job:
        job.writelines(
            f'[agents.{name}]\nrelay = "only"\naddress = "{at}"\n' for name, at in addresses.items()
        )
    enrol(study.path, [])


def copy_with(study, old, new):
    path = study.path.with_name(f"copy-{os.urandom(4).hex()}.toml")
    assert old in study.path.read_text()
    path.write_text(study.path.read_text().replace(old, new))
    return path


def listening(port):
    with socket.socket() as knock:
        return knock.connect_ex(("127.0.0.1", port)) == 0


async def test_one_open_port_at_a_site_serves_a_ring(tmp_path):
    study = make_study(tmp_path, list("abcd"), addresses=[f"127.0.0.1:{free_ports(1)[0]}", None, None, None])
    assert "relay = true" in (await p2padmm.run_agent(study.path, "c")).message
    path = copy_with(study, "[agents.a]\n", "[agents.a]\nrelay = true\n")
    results = await asyncio.gather(*(p2padmm.run_agent(path, name) for name in "abcd"))
    expected = timeless(p2padmm.simulate(path)) | {"missing_links": RING[2:]}
    assert [timeless(result) for result in results] == [expected] * 4


@pytest.mark.slow
def test_of_two_hosts_that_only_relay_one_may_die(tmp_path, start):
    study, held = held_study(tmp_path, "abcd", addresses=[None] * 4, network=NetworkOptions(timeout=30))
    add_relays(study, {name: f"127.0.0.1:{port}" for name, port in zip("rs", free_ports(2), strict=True)})
    doomed = start("agent", study.path, "r")
    agents = [start("agent", study.path, name, *held.option, env=held.env) for name in "abcd"]
    held.await_mid_run()
    spare = start("agent", study.path, "s")
    spare.says("relay s: listening")
    doomed.kill()
    held.release()
    expected = held.undisturbed(study) | {"missing_links": RING}
    assert [timeless(agent.result()) for agent in agents] == [expected] * 4
    assert [spare.result()[key] for key in ("status", "exit", "coefficients", "rows")] == ["ok", 0, {}, 0]


async def test_a_relay_that_no_link_needs_and_one_site_cannot_reach_ends_with_the_fit(tmp_path):
    study, ports = make_study(tmp_path, list("ab")), free_ports(6)
    add_relays(study, {"hub": f"127.0.0.1:{ports[4]}"})
    astray = copy_with(study, f":{ports[4]}", f":{ports[5]}")
    unlisted = copy_with(study, f'address = "{read_job(study.path).agents["b"].address}"', "")
    early = [asyncio.ensure_future(p2padmm.run_agent(unlisted, name)) for name in ("hub", "a")]
    await asyncio.sleep(1)
    results = await asyncio.gather(*early, p2padmm.run_agent(astray, "b"))
    assert [result.status for result in results] == ["ok", "converged", "converged"]


def test_a_host_that_only_relays_is_no_agent_and_has_no_data(tmp_path):
    study = make_study(tmp_path, list("ab"))
    add_relays(study, {"hub": "127.0.0.1:1"})
    job = read_job(study.path)
    assert (list(job.agents), list(job.relays), bool(job.relays["hub"].key)) == (["a", "b"], ["hub"], True)
    assert job_from_text(render_job(job), study.path) == job
    with pytest.raises(BadInput, match='relay = "only" has no data'):
        read_job(copy_with(study, 'relay = "only"', 'relay = "only"\ndata = "x.csv"'))
    with pytest.raises(BadInput, match="only relays"):
        member_from(job, "hub", "x.csv", {}, 0, print)


@pytest.mark.parametrize("hidden", "ab")
async def test_a_site_whose_port_is_closed_dials_whatever_its_place(tmp_path, hidden):
    study = make_study(tmp_path, list("ab"))
    elsewhere = {hidden: {"bind": f"127.0.0.1:{free_ports(6)[5]}"}}
    runs = (p2padmm.run_agent(study.path, name, **elsewhere.get(name, {})) for name in "ab")
    study.assert_pooled([result.to_dict() for result in await asyncio.gather(*runs)])


@pytest.mark.parametrize("scheme", ["http", pytest.param("socks5", marks=pytest.mark.slow)])
def test_a_site_dials_through_its_proxy_and_never_prints_the_password(tmp_path, start, scheme):
    ports = free_ports(2)
    study = make_study(tmp_path, list("ab"), addresses=[f"localhost:{ports[0]}", None])
    with proxy(scheme, tmp_path, "127.0.0.1", ports[1]) as url:
        open_site = start("agent", study.path, "a")
        open_site.says("listening")
        until(lambda: listening(ports[1]))
        refused = cli("check", study.path, "b", "--proxy", url.replace(PASSWORD, f"not-{PASSWORD}"))
        assert (refused.returncode, "Check the user and password" in refused.stdout) == (2, True)
        checked = cli("check", study.path, "b", "--proxy", url)
        assert f"Route: direct, through the {scheme.upper()} proxy at 127.0.0.1" in checked.stdout
        (tmp_path / "password").write_text(f"{PASSWORD}\r\n", encoding="utf-8-sig")
        login = ("--proxy", url.replace(f":{PASSWORD}", ""), "--proxy-password-file", tmp_path / "password")
        walled = start("agent", study.path, "b", *login, "--out", tmp_path / "out")
        study.assert_pooled([open_site.result(), walled.result()])
    saved = [file.read_text(errors="replace") for file in (tmp_path / "out").iterdir()]
    said = [refused.stdout, refused.stderr, checked.stdout, checked.stderr, walled.said]
    assert not any(PASSWORD in text for text in said + saved)


@pytest.mark.parametrize(
    ("url", "text", "words"),
    [
        (None, "sesame", "needs a --proxy with a user"),
        ("http://h:1", "sesame", "needs a --proxy with a user"),
        ("http://u:sesame@h:1", "sesame", "no password"),
        ("http://u@h:1", "u\nsesame\n", "on one line"),
        ("http://u@h:1", "", "on one line"),
    ],
)
def test_a_password_file_that_cannot_be_used_is_not_quoted(tmp_path, url, text, words):
    (tmp_path / "password").write_text(text)
    with pytest.raises(BadInput, match=words) as refusal:
        proxy_from(url, tmp_path / "password")
    assert "sesame" not in refusal.value.message


@pytest.mark.parametrize(
    "url",
    [
        "u:sesame@h:1",
        "ftp://u:sesame@h:1",
        "http://u:sesame@h",
        "http://u:ses/ame@h:1",
        "http://u:sesame@[:1",
        "http://:1",
    ],
)
def test_a_bad_proxy_is_refused_without_being_quoted(url):
    with pytest.raises(BadInput, match="--proxy must be") as refusal:
        parse_proxy(url)
    assert "ses" not in refusal.value.message


@pytest.mark.parametrize(
    ("answer", "outcome"),
    [
        (b"HTTP/1.1 200 OK\r\nVia: x\r\n\r\n\xffgreeting", b"\xffgreeting"),
        (b"HTTP/1.0 503 Unavailable\r\n\r\n", ConnectionRefusedError),
        (b"HTTP/1.1 403 Forbidden\n\n", ProxyTrouble),
        (b"HTTP/1.1\r\n\r\n", ProxyTrouble),
        (b"SSH-2.0\r\n", ProxyTrouble),
    ],
)
async def test_an_http_proxys_answer_is_read_to_its_end_and_no_further(answer, outcome):
    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(answer)
        writer.close()

    def through(port):
        try:
            with parse_proxy(f"http://127.0.0.1:{port}").connect(
                Address("porto.invalid", 7100), 30
            ) as tunnel:
                return tunnel.recv(100)
        except OSError as error:
            return type(error)

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        assert await asyncio.to_thread(through, server.sockets[0].getsockname()[1]) == outcome


def test_a_password_may_be_escaped_and_stays_out_of_every_text():
    parsed = parse_proxy("socks5h://me%40lab:p%2Fw@x@[::1]:1080/")
    assert (parsed.user, parsed.password, str(parsed)) == (
        "me@lab",
        "p/w@x",
        "the SOCKS5 proxy at [::1]:1080",
    )
    assert "p/w" not in repr(parsed)


@pytest.mark.slow
def test_a_message_that_takes_longer_than_the_timeout_still_crosses(tmp_path, start):
    study = make_study(
        tmp_path,
        list("ab"),
        addresses=[f"127.0.0.1:{free_ports(1)[0]}", None],
        network=NetworkOptions(timeout=3),
    )
    (tmp_path / "wide.py").write_text(
        "import numpy as np, p2padmm\n"
        "def make(name, data):\n"
        "    return p2padmm.Objective(550, value=lambda x: (x - 1) @ (x - 1), gradient=lambda x: 2 * (x - 1),\n"
        "                             hessian=lambda x: 2 * np.eye(550))\n"
    )
    option, address = (
        ("--objective", f"{tmp_path / 'wide.py'}:make"),
        read_job(study.path).agents["a"].address,
    )
    with contextlib.closing(Proxy(int(address.split(":")[1]))) as narrow:
        # The first Hessian, of 1.2 MB, takes 4 s.
        narrow.slow_bytes, narrow.bytes_per_second = 1_200_000, 300_000
        agents = [
            start("agent", study.path, "a", *option),
            start("agent", copy_with(study, address, narrow.address), "b", *option),
        ]
        assert [agent.result()["status"] for agent in agents] == ["converged"] * 2
        assert narrow.slow_bytes <= 0


async def test_one_member_serves_one_fit_after_another(tmp_path):
    study = make_study(tmp_path, list("abc"), addresses=[f"127.0.0.1:{free_ports(1)[0]}", None, None])
    job = read_job(study.path)

    async def serve(name):
        site, found = member_from(job, name, None, {}, time.time(), print), []
        async with Member(site.config(), print) as member:
            member.listen()
            for number in range(3):
                found.append(await Driver(member, site.assignment, Hooks(), b"fit%5d" % number).run())
                add_inference(found[-1])
        return list(map(timeless, found))

    expected = timeless(p2padmm.simulate(study.path)) | {"missing_links": [["b", "c"]]}
    assert await asyncio.gather(*map(serve, "abc")) == [[expected] * 3] * 3


@pytest.mark.slow
def test_run_rehearses_a_blocked_link_and_starts_the_jobs_relays(tmp_path):
    study = make_study(tmp_path, list("abc"), network=NetworkOptions(topology="line", timeout=20))
    add_relays(study, {"hub": "127.0.0.1:1"})
    result = cli_json("run", study.path, "--block", "b, A", "--out", tmp_path / "out")
    assert timeless(result) == timeless(p2padmm.simulate(study.path)) | {"missing_links": [["a", "b"]]}
    assert json.loads((tmp_path / "out" / "result.json").read_text())["missing_links"] == [["a", "b"]]


@pytest.mark.parametrize(
    ("block", "words"),
    [("0", "must be A,B"), ("0,9", "'9', which is no agent"), ("0,2@1", "0 and 2, which have no link")],
)
def test_a_block_that_names_no_link_is_refused(block, words):
    assert words in p2padmm.run(agents=4, block=block).message
