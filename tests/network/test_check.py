"""`p2padmm check` tells the ways in which a link fails apart."""

import socket

import pytest

from p2padmm.job.address import Address
from p2padmm.job.keys import new_keys
from p2padmm.job.read import read_job
from p2padmm.network.probe import Prober
from p2padmm.settings import SolverOptions
from tests.deployment.study import make_study
from tests.support import cli, cli_json


def link(report):
    return next(line["outcome"] for line in report["checks"] if line["subject"].startswith("link"))


@pytest.mark.slow
def test_each_failure_has_its_own_name_and_leaves_the_agent_undisturbed(tmp_path, start):
    study = make_study(tmp_path, list("ab"), solver=SolverOptions(tolerance=1e-9))
    entries = read_job(study.path).agents

    def check(old="", new="", *words):
        (tmp_path / "other.toml").write_text(study.path.read_text().replace(old, new))
        report = cli_json("check", tmp_path / "other.toml", "b", *words)
        return report["status"], link(report)

    assert check() == ("peer_lost", "closed_port")
    agent = start("agent", study.path, "a")
    agent.says("listening")
    assert check() == ("ok", "ok")
    assert check("1e-09", "1e-03") == ("bad_input", "different_job")
    assert check("", "", "--insecure") == ("bad_input", "different_job")
    assert check(entries["a"].key, new_keys().public.decode()) == ("bad_input", "wrong_key")
    stranger = Prober("b", new_keys(), {}, 20)(
        "a", Address("127.0.0.1", int(entries["a"].address[10:])), entries["a"].key.encode()
    )
    assert (stranger.outcome, "another key for b" in stranger.detail) == ("wrong_key", True)
    study.assert_pooled([start("agent", study.path, "b").result(), agent.result()])


def test_silence_and_an_unknown_name(monkeypatch):
    prober = Prober("b", None, {}, 0.3)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        assert prober("a", Address(*mute.getsockname()), None).outcome == "silent"

    def unknown(*_, **__):
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    assert prober("a", Address("porto.invalid", 7100), None).outcome == "unknown_name"


def test_it_says_what_the_site_reveals_and_what_is_wrong_with_its_data(tmp_path):
    study = make_study(tmp_path, ["a"])
    done = cli("check", study.path, "a")
    assert (
        done.returncode,
        "30 complete rows" in done.stdout,
        "the column names a and b" in done.stdout,
    ) == (0, True, True)
    (tmp_path / "data" / "a.csv").write_text("a,b,why\n1,2,3\n")
    done = cli("check", study.path, "a")
    assert (done.returncode, "FAILED  data" in done.stdout) == (2, True)
