"""What `node` and `ask` will not do, and how they say so."""

import json
import signal

import pytest

from p2padmm.cli.main import main
from p2padmm.network.state import NoState
from p2padmm.session import wire
from p2padmm.settings import NetworkOptions
from tests.agents import until
from tests.deployment.study import make_study
from tests.node.nodes import ENDLESS, nodes_in
from tests.support import cli_json


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("ask a --target y", "masked = false. Then ask with --unmasked"),
        ("ask a --target y --masked --unmasked", "contradict"),
        ("ask a --target y --missing 9", "does not take --missing"),
        ("ask a --target y --objective os:system", "does not take --objective"),
        ("ask a --target y --policy mine.toml", "does not take --policy"),
        ("ask a --target y --wait -1", "0 or more"),
        ("ask a --out there", "with no model"),
        ("ask a --key keys/b.key", "does not belong"),
        ("ask c", "no agent 'c'"),
        ("node a --target y", "does not take --target"),
        ("node a --data dta/a.csv", "does not exist"),
        ("node a --insecure", "needs keys"),
    ],
)
def test_before_any_work(tmp_path, monkeypatch, capsys, words, said):
    monkeypatch.chdir(make_study(tmp_path, ["a", "b"]).path.parent)
    command, *rest = words.split()
    assert main([command, "study.toml", *rest]) == 2
    assert said in capsys.readouterr().err


def test_with_no_node_here_ask_says_how_to_start_one(tmp_path, capsys):
    study = make_study(tmp_path, ["a", "b", "c"])
    assert main(["ask", str(study.path), "a", "--target", "y", "--wait", "0", "--json"]) == 4
    said = json.loads(capsys.readouterr().out)
    assert "p2padmm node JOB a" in said["message"] and said["missing_agents"] == ["a"]


def test_no_two_fits_share_a_nonce_or_a_secret():
    first, second = (NoState().recall("job", "data", NetworkOptions()) for _ in range(2))
    assert first.nonce != second.nonce and first.secret != second.secret


@pytest.mark.slow
def test_a_node_of_another_release_is_named_as_such(tmp_path, monkeypatch):
    with nodes_in(tmp_path) as nodes:
        nodes.start("porto")
        nodes.start("braga")
        (tmp_path / "sitecustomize.py").write_text("from p2padmm.session import wire\nwire.VERSION = 2")
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
        nodes.start("faro")
        monkeypatch.undo()
        until(lambda: "protocol version 2" in nodes.said("porto"))
        (faro,) = [site for site in cli_json("ask", nodes.job("porto"), "porto")["sites"] if not site["up"]]
        assert (faro["name"], faro["release"]) == ("faro", wire.RELEASES[2]) and "version 2" in faro["remark"]
        assert "faro runs p2padmm" in nodes.fit("porto", target="y", wait=0).message
        assert nodes.said("porto").count("protocol version 2") == 1


@pytest.mark.slow
def test_a_node_that_is_down_out_of_time_or_silent_is_named(tmp_path):
    with nodes_in(tmp_path, network=NetworkOptions(timeout=3)) as nodes:
        nodes.start("braga")
        nodes.start("faro", "--max-seconds", 2)
        with nodes.connect("braga") as study:
            while "porto is not up. Nothing" not in (result := study.fit(target="y", wait=0)).message:
                assert result.status == "peer_lost"
            assert (result.exit_code, nodes.lines()["faro"]) == (4, 0)
            nodes.start("porto")
            assert study.fit(target="y").status == "converged"

            result = study.fit(**ENDLESS)
            assert (
                result.status == "refused" and "faro" in result.message and "--max-seconds" in result.message
            )

            nodes.processes["porto"].send_signal(signal.SIGSTOP)
            assert study.fit(target="y", wait=0).missing_agents == ["porto"]
            nodes.processes["porto"].send_signal(signal.SIGCONT)
            assert study.fit(target="y").status == "converged"
