import os
import re
import shlex
import shutil
import string
import subprocess
from pathlib import Path

import pytest
from msgspec.structs import replace

from p2padmm.cli.main import main
from p2padmm.deployment import systemd
from p2padmm.deployment.plan import RESTARTS, make_plan
from p2padmm.job.keys import key_path
from p2padmm.job.read import read_job
from p2padmm.job.write import render_job
from tests.deployment.study import awkward_study, make_study, run_together

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")


def directives(unit, name):
    lines = unit.read_text(encoding="utf-8").splitlines()
    return [line.split("=", 1)[1].replace("%%", "%") for line in lines if line.startswith(f"{name}=")]


def as_systemd_reads(unit):
    """The lines of systemd's own account of a unit."""
    environment = os.environ | {"SYSTEMD_LOG_LEVEL": "debug"}
    done = subprocess.run(
        ["systemd-analyze", "verify", unit], env=environment, capture_output=True, check=True
    )
    return [line.strip() for line in done.stdout.decode().splitlines()]


@needs_systemd
def test_systemd_has_no_remark_on_the_units(tmp_path):
    units = sorted(awkward_study(tmp_path).deploy("systemd").glob("*.service"))
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (len(units), done.returncode) == (5, 0)
    assert "p2padmm" not in done.stdout + done.stderr


@needs_systemd
def test_a_unit_sees_its_own_data_and_not_the_files_beside_it(tmp_path):
    study = awkward_study(tmp_path)
    job = read_job(study.path)
    agents = {
        name: replace(agent, data=f"/srv/Ana's 5% sample/{number}.csv")
        for number, (name, agent) in enumerate(job.agents.items())
    }
    plan = make_plan(replace(job, agents=agents), study.path, tmp_path, image="", program=("/bin/true",))
    name, text = next(iter(systemd.bundle(plan).files.items()))
    (tmp_path / name).write_text(text, encoding="utf-8")
    account = as_systemd_reads(tmp_path / name)
    assert "TemporaryFileSystem: /srv/Ana's 5% sample:ro" in account
    bound = [line.split(":")[1].strip() for line in account if line.startswith("BindReadOnlyPaths")]
    assert bound == [str(plan.job_file), str(plan.topology), "/srv/Ana's 5% sample/0.csv"]
    assert {"DynamicUser: yes", "Restart: on-failure", "RestartKillSignal: SIGKILL"} <= set(account)
    assert directives(tmp_path / name, "StartLimitBurst") == [str(1 + RESTARTS)]
    assert directives(tmp_path / name, "RestartPreventExitStatus") == ["2 3 4 5 6 7 130"]


def test_a_program_in_a_home_folder_does_not_open_that_folder(tmp_path):
    folder = make_study(tmp_path, ["a"]).deploy("systemd", "--program", "/home/ana/bin/p2padmm")
    bound = directives(folder / "p2padmm-study-a.service", "BindReadOnlyPaths")
    assert [each for each in bound if "/home/ana" in each] == ['"/home/ana/bin/p2padmm"']


@pytest.mark.parametrize(("here", "units"), [("b", ["b"]), ("bc", ["b", "c"]), ("", ["NAME"])])
def test_the_command_printed_is_that_of_the_site_whose_key_is_here(tmp_path, capsys, here, units):
    study = make_study(tmp_path, ["a", "b", "c"])
    for name in set(study.names) - set(here):
        key_path(read_job(study.path), name).unlink()
    study.deploy("systemd")
    command = capsys.readouterr().err.split("Start with:")[1]
    assert re.findall(r"p2padmm-study-(\w+)\.service", command) == units * 2


def test_a_link_needs_an_address_at_one_end_or_a_way_round(tmp_path, capsys):
    study = make_study(tmp_path, ["a", "b", "c", "d"], addresses=["a.example:7100", None, None, None])
    assert main(["deploy", str(study.path), "--to", "systemd"]) == 2
    assert "b and c are neighbours, but neither has an address" in capsys.readouterr().err


def test_a_path_cannot_add_a_directive(tmp_path, capsys):
    study = make_study(tmp_path / "x\nUser=root", ["a", "b"])
    assert main(["deploy", str(study.path), "--to", "systemd"]) == 2
    assert "cannot safely name" in capsys.readouterr().err


def test_data_that_the_units_user_cannot_read_is_pointed_out(tmp_path, capsys):
    study = make_study(tmp_path, ["a", "b"])
    (tmp_path / "data" / "b.csv").chmod(0o600)
    study.deploy("systemd")
    assert "b.csv. Keep such a file in a private folder" in capsys.readouterr().err


def test_a_topology_named_from_the_home_folder_is_refused(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "x.edges").write_text("a b\n")
    study = make_study(tmp_path, ["a", "b"])
    job = read_job(study.path)
    study.path.write_text(render_job(replace(job, network=replace(job.network, topology="~/x.edges"))))
    assert main(["deploy", str(study.path), "--to", "systemd"]) == 2
    assert "another home" in capsys.readouterr().err


def command_of(unit, tmp_path):
    """Its ExecStart, with its state folder and its credential in place."""
    state, credentials = tmp_path / directives(unit, "StateDirectory")[0], tmp_path / unit.name
    for folder in (state, credentials):
        folder.mkdir(mode=0o700)
    name, source = directives(unit, "LoadCredential")[0].split(":")
    Path(shutil.copy(source, credentials / name)).chmod(0o400)
    variables = {"STATE_DIRECTORY": state, "CREDENTIALS_DIRECTORY": credentials}
    return [
        string.Template(word).substitute(variables) for word in shlex.split(directives(unit, "ExecStart")[0])
    ]


@pytest.mark.slow
def test_its_commands_fit_the_model(tmp_path):
    study = awkward_study(tmp_path)
    commands = [command_of(unit, tmp_path) for unit in study.deploy("systemd").glob("*.service")]
    assert run_together(commands, cwd="/") == [0] * 5
    study.assert_fitted([Path(words[-1]) for words in commands if "agent" in words])
