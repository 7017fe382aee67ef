"""Files for the nodes of a standing study, and for a host that only relays."""

import contextlib
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from msgspec.structs import replace

from p2padmm.cli.main import main
from p2padmm.job.amend import enrol
from p2padmm.job.read import read_job
from p2padmm.settings import AgentEntry, ModelOptions
from tests.deployment.containers import on_loopback, within
from tests.deployment.study import AWKWARD, free_ports, make_study, run_together, started
from tests.deployment.test_compose import containers
from tests.deployment.test_deploy import contents, edit
from tests.deployment.test_kubernetes import objects, pods, start
from tests.deployment.test_systemd import as_systemd_reads, command_of, directives, needs_systemd
from tests.support import COMMAND


def with_a_hub(folder, names):
    """Its only open port is at a host with no data."""
    study = make_study(folder / "study", names, addresses=[None] * len(names), keys=False)
    edit(study, relays={"hub": AgentEntry(relay="only", address=f"127.0.0.1:{free_ports(1)[0]}")})
    enrol(study.path, [])
    return study


def one_site(folder, name):
    """As `join` leaves it: a job with no model or data, and one secret key."""
    study = make_study(folder, ["porto", "braga", "faro"], addresses=["porto.example:7443", None, None])
    agents = {
        each: replace(agent, data=None, relay=each == "porto")
        for each, agent in read_job(study.path).agents.items()
    }
    edit(study, model=ModelOptions(), agents=agents)
    for other in set(study.names) - {name}:
        (folder / "keys" / f"{other}.key").unlink()
    (folder / "rules.toml").write_text("format = 1\n")
    return study, ["--data", str(folder / "data" / f"{name}.csv"), "--policy", str(folder / "rules.toml")]


@pytest.mark.parametrize(("name", "ports"), [("porto", ["7443:7100"]), ("braga", [])])
def test_compose_runs_a_sites_own_node_and_publishes_its_port(tmp_path, name, ports):
    study, options = one_site(tmp_path, name)
    folder = study.deploy("compose", *options)
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    subprocess.run([*check, folder / "compose.yaml"], check=True)
    (service,) = yaml.safe_load((folder / "compose.yaml").read_text())["services"].values()
    assert service["command"][:3] == ["node", "/job/job.toml", name]
    assert (service["ports"], "--bind" in service["command"]) == (ports, bool(ports))
    assert service["restart"] == "unless-stopped"
    assert read_job(folder / "job.compose.toml").agents == read_job(study.path).agents


def test_kubernetes_keeps_a_nodes_log_apart_from_its_pod_and_opens_its_port(tmp_path):
    import kubernetes_validate

    study, options = one_site(tmp_path, "porto")
    folder = study.deploy("kubernetes", *options)
    for path in folder.glob("*.yaml"):
        for document in yaml.safe_load_all(path.read_bytes()):
            kubernetes_validate.validate(document, "1.31", strict=True)
    assert [*objects(folder, "Deployment")] == ["p2padmm-study-porto"] and not objects(folder, "Job")
    assert "p2padmm-study-porto-work" in objects(folder, "PersistentVolumeClaim", "storage.yaml")
    (service,), (policy,) = objects(folder, "Service").values(), objects(folder, "NetworkPolicy").values()
    assert (service["spec"]["type"], service["spec"]["ports"]) == (
        "LoadBalancer",
        [{"port": 7443, "targetPort": 7100}],
    )
    assert {"ports": [{"port": 7100}]} in policy["spec"]["ingress"]


@needs_systemd
def test_systemd_starts_a_node_at_boot_and_always_again(tmp_path, capsys):
    study, options = one_site(tmp_path, "braga")
    (unit,) = study.deploy("systemd", *options, "--proxy", "http://proxy.example:3128").iterdir()
    assert {"Restart: always", "DynamicUser: yes"} <= set(as_systemd_reads(unit))
    assert directives(unit, "WantedBy") == ["multi-user.target"]
    assert f'"{tmp_path / "rules.toml"}"' in directives(unit, "BindReadOnlyPaths")
    assert "http://proxy.example:3128" in directives(unit, "ExecStart")[0]
    assert f"enable --now {unit.name}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "code", "said"),
    [
        (["--to", "slurm"], 2, "a Slurm job ends"),
        (["--to", "systemd"], 0, "braga.csv"),
        (["--to", "systemd", "--data", "faro=x.csv"], 2, "no site whose key is here"),
        (["--to", "systemd", "--data", "postgresql://ana:hunter2@db/x"], 2, "no secret"),
        (["--to", "systemd", "--proxy", "http://ana:hunter2@proxy:1"], 2, "no secret"),
    ],
)
def test_what_will_not_do_is_said(tmp_path, capsys, options, code, said):
    assert main(["deploy", str(one_site(tmp_path, "braga")[0].path), *options]) == code
    output = capsys.readouterr().err
    assert said in output and "hunter2" not in output


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["compose", "kubernetes", "systemd"])
def test_the_nodes_answer_the_command_that_is_printed(tmp_path, capfd, engine):
    study = with_a_hub(tmp_path, AWKWARD[:3])
    (tmp_path / "rules.toml").write_text("format = 1\nmin_rows = 20\n")
    options = "--nodes", "--policy", str(tmp_path / "rules.toml")
    folder = study.deploy(engine, *options)
    if engine == "systemd":
        commands, environment = [command_of(unit, tmp_path) for unit in folder.glob("*.service")], None
    else:
        assert engine == "compose" or start(folder, tmp_path / "cluster")[0] == 0
        roots = containers(folder, tmp_path) if engine == "compose" else pods(folder, tmp_path, "Deployment")
        commands, environment = on_loopback(roots)
    printed = shlex.split(capfd.readouterr().err.split("Ask with:")[1].splitlines()[0])
    ask = printed[printed.index("ask") :]
    ask = ask if engine == "systemd" else within(next(iter(roots)), ask)
    with contextlib.ExitStack() as stack:
        nodes = [stack.enter_context(started(command, env=environment, cwd="/")) for command in commands]
        result = json.loads(
            subprocess.check_output([*COMMAND, *ask, "--target", "y", "--json", "--wait", "60"])
        )
        for node in nodes:
            node.terminate()
        assert [node.wait(30) for node in nodes] == [0] * 4
    assert result["masked"] and result["coefficients"] == pytest.approx(study.pooled)
    logs = [Path(words[words.index("--audit") + 1]) for words in commands if "--audit" in words]
    lines = [[*map(json.loads, log.read_text().splitlines())] for log in logs]
    assert [(first["outcome"], last["status"]) for first, last in lines] == [("answered", "converged")] * 3


@pytest.mark.slow
def test_a_host_that_only_relays_gets_a_unit_with_no_data_and_serves_the_agents(tmp_path):
    study = with_a_hub(tmp_path, ["a", "b"])
    commands = [command_of(unit, tmp_path) for unit in sorted(study.deploy("systemd").glob("*.service"))]
    assert ["--data" in words for words in commands] == [True, True, False]
    assert run_together(commands) == [0, 0, 0]
    study.assert_fitted([Path(words[-1]) for words in commands[:2]])


@pytest.mark.parametrize("engine", ["compose", "kubernetes", "slurm"])
def test_where_the_engine_gives_every_agent_an_address_it_is_left_out(tmp_path, capsys, engine):
    files = contents(with_a_hub(tmp_path, ["a", "b"]).deploy(engine))
    assert "hub has nothing to relay" in capsys.readouterr().err
    assert not [name for name, text in files.items() if re.search(r"\bhub\b", text)]
