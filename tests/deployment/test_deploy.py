"""What holds for every engine."""

import re
import tomllib

import pytest
from msgspec.structs import replace

from p2padmm.cli.main import main
from p2padmm.deployment.plan import CONTAINER_USER, make_plan
from p2padmm.job.keys import read_keys
from p2padmm.job.read import read_job
from p2padmm.job.write import render_job
from p2padmm.settings import AgentEntry, Job, NetworkOptions
from tests.deployment.study import awkward_study, make_study
from tests.support import ROOT

every_engine = pytest.mark.parametrize("engine", ["compose", "kubernetes", "systemd", "slurm"])


def contents(folder):
    return {each.name: each.read_text(encoding="utf-8") for each in folder.iterdir() if each.is_file()}


def edit(study, **changes):
    study.path.write_text(render_job(replace(read_job(study.path), **changes)))


@every_engine
def test_no_secret_key_or_row_is_written_and_a_second_run_writes_the_same(tmp_path, capsys, engine):
    study = awkward_study(tmp_path)
    first = contents(study.deploy(engine))
    everything = "".join([*first.values(), *capsys.readouterr()])
    for key in (study.path.parent / "keys").iterdir():
        assert read_keys(key).secret.decode() not in everything
    for data in (study.path.parent / "data").iterdir():
        assert data.read_text().splitlines()[1] not in everything
    assert contents(study.deploy(engine)) == first


@every_engine
def test_a_job_without_keys_must_say_insecure(tmp_path, capsys, engine):
    study = make_study(tmp_path, ["a", "b"], keys=False)
    assert main(["deploy", str(study.path), "--to", engine]) == 2
    assert "no public key for a and b" in capsys.readouterr().err
    edit(study, network=NetworkOptions(insecure=True))
    assert not any("--key" in text for text in contents(study.deploy(engine)).values())


@every_engine
def test_the_jobs_own_folder_can_take_the_files(tmp_path, engine):
    study = make_study(tmp_path, ["a", "b"])
    path = study.path.rename(tmp_path / "job.toml")
    before = path.read_text()
    assert main(["deploy", str(path), "--to", engine, "--out", str(tmp_path)]) == 0
    assert path.read_text() == before


def test_an_observer_with_no_key_is_left_out(tmp_path, capsys):
    study = make_study(tmp_path, ["a", "b"], observer=True, keys=False)
    main(["keygen", str(study.path), "a", "b"])
    assert sorted(contents(study.deploy("systemd"))) == ["p2padmm-study-a.service", "p2padmm-study-b.service"]
    assert "The observer has no key" in capsys.readouterr().err


def test_a_file_of_the_users_own_is_never_replaced(tmp_path, capsys):
    study = make_study(tmp_path, ["a", "b"])
    (tmp_path / "supervise.sh").write_text("mine")
    assert main(["deploy", str(study.path), "--to", "compose", "--out", str(tmp_path)]) == 2
    assert "did not write it" in capsys.readouterr().err
    assert (tmp_path / "supervise.sh").read_text() == "mine"
    assert not (tmp_path / "compose.yaml").exists()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--to", "nomad"], "invalid choice"),
        (["--to", "slurm", "--image", "x"], "does not apply to slurm"),
        (["--to", "compose", "--image", "x\nprivileged: true"], "no image's name"),
        (["--to", "systemd", "--program", "p2padmm"], "whole path"),
        (["--to", "slurm", "--out", "study.toml"], "cannot be"),
    ],
)
def test_a_wrong_option_is_explained(tmp_path, capsys, monkeypatch, options, said):
    monkeypatch.chdir(make_study(tmp_path, ["a", "b"]).path.parent)
    assert main(["deploy", "study.toml", *options]) == 2
    assert said in capsys.readouterr().err


@pytest.mark.parametrize(
    ("agent", "topology", "code", "said"),
    [
        (AgentEntry(), "ring", 2, "names no data for a"),
        (AgentEntry(data="data/a.csv"), "grid:2x2", 2, "4 nodes"),
        (AgentEntry(data="later.csv"), "ring", 0, "needed before the start"),
        (AgentEntry(data="data/a.csv", block=(1, 2)), "ring", 0, "The whole file is given to a"),
    ],
)
def test_what_would_go_wrong_later_is_said_now(tmp_path, capsys, agent, topology, code, said):
    study = make_study(tmp_path, ["a"])
    edit(study, agents={"a": agent}, network=NetworkOptions(topology=topology, insecure=True))
    assert main(["deploy", str(study.path), "--to", "compose"]) == code
    assert said in capsys.readouterr().err


def test_any_names_give_distinct_host_names(tmp_path):
    names = ["東京", "大阪", "a b", "a_b", "é", "e", "x" * 150, "x" * 151, "9", "observer!"]
    job = Job(agents=dict.fromkeys(names, AgentEntry(data="a.csv")), network=NetworkOptions(insecure=True))
    plan = make_plan(job, tmp_path / f"{'Long name ' * 9}.toml", tmp_path, image="", program=())
    hosts = {each.service for each in plan.processes}
    assert len(hosts) == len(names)
    assert all(re.fullmatch(r"[a-z][a-z0-9-]{0,55}[a-z0-9]", host) for host in hosts)


def test_the_images_context_has_all_that_the_package_is_built_from_and_no_more():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    needed = {"pyproject.toml", project["project"]["readme"], *wheel["only-include"]}
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    assert {rule[1:] for rule in rules if rule.startswith("!")} == needed
    assert {"*", "**/*.key"} <= set(rules)


def test_the_image_runs_as_the_user_that_the_manifests_name():
    users = re.findall(r"^USER (.*)", (ROOT / "deploy" / "Dockerfile").read_text(), re.MULTILINE)
    assert users == [f"{CONTAINER_USER}:{CONTAINER_USER}"]
