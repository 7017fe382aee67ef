"""Every option through every command: it is used, or refused by name, or said to have no effect."""

import argparse
import asyncio
import json
import re
import socket
import sys
from pathlib import Path

import numpy as np
import pytest

import p2padmm
from p2padmm.cli.main import COMMANDS, main
from p2padmm.settings import Job, Reading
from p2padmm.settings.catalogue import OPTIONS, taken_by
from p2padmm.settings.option import flag

TAKING = sorted({command for field in OPTIONS.values() for command in field.commands} & COMMANDS.keys())
OWN_FLAGS = {
    "init": {"sites", "out", "json", "quiet"},
    "check": {"json", "wait"},
    "predict": {"out", "json", "columns"},
}
TABLE = {"x": np.arange(12.0), "y": np.arange(12.0) ** 2}
# What an option cannot be given without.
COX = {"loss": "cox", "time": "days"}
COMPANIONS = {
    **dict.fromkeys(("time", "entry", "strata", "common_baseline"), COX),
    "huber_delta": {"loss": "huber"},
    "quantile": {"loss": "quantile"},
    "trials": {"loss": "logistic"},
    "folds": {"l1": "cv"},
    "times": {"curves": "Surv(x, y) ~ 1"},
    "test_hazards": COX,
    "by": {"describe": "x"},
}
BOWL = p2padmm.Objective(1, lambda x: x @ x - x[0], lambda x: 2 * x - 1)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("x,y\n" + "".join(f"{i},{i * i}\n" for i in range(12)))
    Path("policy.toml").write_text("format = 1\n")
    Path("job.toml").write_text(
        '[model]\ntarget = "y"\n[network]\ninsecure = true\n[agents.a]\ndata = "a.csv"\n'
    )


def ended(capsys, line):
    code = main([*line.split(), "--json"])
    output, said = capsys.readouterr()
    return code, json.loads(output), said


def some_value(field):
    """One that is not the default."""
    if field.option.example is not None:
        return field.option.example
    others = [choice for choice in field.choices if choice != field.default]
    return field.is_switch or (others[0] if others else 7)


@pytest.mark.parametrize("command", TAKING)
def test_another_commands_option_is_refused_by_name(command, capsys):
    operands = {"predict": "result.json a.csv", "init": "a.csv"}.get(command, "job.toml")
    operands += " a" * (command in ("agent", "check", "ask", "node"))
    for name in OPTIONS.keys() - taken_by(command).keys() - OWN_FLAGS.get(command, set()):
        code, result, _ = ended(capsys, f"{command} {operands} {flag(name)}=7")
        assert (code, f"does not take {flag(name)}." in result["message"]) == (2, True), result["message"]


@pytest.mark.parametrize("command", ["run", "simulate", "agent"])
def test_another_functions_keyword_is_refused_by_name(command):
    def call(**options):
        if command == "agent":
            return asyncio.run(p2padmm.run_agent("job.toml", "a", **options))
        return getattr(p2padmm, command)("job.toml", **options)

    for name, field in OPTIONS.items():
        if command not in field.commands or not field.option.python:
            result = call(**{name: some_value(field)})
            assert (result.status, flag(name) in result.message) == ("bad_input", True), name
    assert "Did you mean 'tolerance'" in call(tolerence=1).message


@pytest.fixture
def consulted(monkeypatch):
    """Gathers the options that are looked at, other than by the code that carries them."""
    names = set()

    def note(name):
        caller = Path(sys._getframe(2).f_code.co_filename)
        if "p2padmm" in caller.parts and caller.parent.name != "settings" and caller.name != "options.py":
            names.add(name)

    def watched(name, slot):
        return property(lambda group: note(name) or slot.__get__(group))

    for name, field in OPTIONS.items():
        monkeypatch.setattr(field.group, name, watched(name, getattr(field.group, name)))
    monkeypatch.setattr(
        argparse.Namespace,
        "__getattribute__",
        lambda args, name: note(name) or object.__getattribute__(args, name),
    )
    return names


@pytest.mark.parametrize(
    "lines",
    [
        ["simulate a.csv --target y", "simulate"],
        ["run a.csv --target y --agents 1", "run --agents 1"],
        ["agent job.toml a"],
        ["check job.toml a"],
        ["observe watched.toml --dashboard {busy}"],
    ],
    ids=lambda lines: lines[0].split()[0],
)
def test_a_command_looks_at_every_option_that_it_takes(lines, consulted, capsys):
    """Those of a job travel in it whole, and the terminal's own are tested where they print."""
    with socket.create_server(("127.0.0.1", 0)) as busy, socket.create_server(("127.0.0.1", 0)) as free:
        observer = f'[observer]\naddress = "127.0.0.1:{free.getsockname()[1]}"\n'
        Path("watched.toml").write_text(Path("job.toml").read_text() + observer)
        free.close()
        for line in lines:
            ended(capsys, line.format(busy=busy.getsockname()[1]))
    command = lines[0].split()[0]
    taken = [each for each in taken_by(command).values() if (command, each.needs) != ("simulate", "sockets")]
    assert {
        each.name
        for each in taken
        if each.group not in map(type, Job().sections().values()) and each.option.python
    } <= consulted


@pytest.mark.parametrize(
    "name", [name for name, field in taken_by("simulate").items() if field.needs in ("table", "file")]
)
def test_an_option_for_tables_warns_where_there_is_none(name, caplog):
    field = OPTIONS[name]
    alone = {name: some_value(field)}
    try:
        field.group.among(alone)
    except p2padmm.BadInput:
        alone = COMPANIONS[name] | alone
    cases = [[BOWL, BOWL], *[None] * (field.group is Reading), *[TABLE] * (field.needs == "file")]
    for data in cases:
        caplog.clear()
        result = p2padmm.simulate(data, **{"target": "y" if data is TABLE else None, "agents": 2} | alone)
        assert result.status == "converged", result.message
        assert re.search(f"{flag(name)} .*no effect", caplog.text), caplog.text


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (
            "agent job.toml a --objective bowl:make --policy policy.toml",
            "--policy does not apply to an objective",
        ),
        ("check job.toml a --state a.csv/state", "see state"),
        ("simulate job.toml --split-by x", "--split-by does not go with a job"),
        ("simulate --weights w", "no data file was given"),
    ],
)
def test_refusals(line, words, capsys):
    code, result, _ = ended(capsys, line)
    assert (code, words in result["message"]) == (2, True), result["message"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("simulate job.toml --timeout 5 --on-loss continue", "--timeout and --on-loss have no effect"),
        ("simulate job.toml --state states", "--state has no effect"),
        ("simulate job.toml --seed 3", "--seed has no effect"),
        ("graph ring --seed 3", "--seed has no effect"),
        ("agent job.toml a --key a.key", "--key has no effect"),
        ("init a.csv --target y --out new.toml --min-rows 3", "a job does not hold --min-rows"),
    ],
)
def test_warnings(line, words, capsys):
    code, _, said = ended(capsys, line)
    assert (code, f"warning: {words}" in said) == (0, True), said


@pytest.mark.parametrize(
    "line", ["simulate job.toml", "simulate --seed 3", "simulate job.toml --seed 3 --topology random:1"]
)
def test_no_warning_without_cause(line, capsys):
    assert ended(capsys, line)[::2] == (0, "")


async def test_a_jobs_model_and_share_are_said_to_be_idle_under_an_objective(caplog):
    Path("job.toml").write_text(Path("job.toml").read_text() + "block = [1, 2]\n")
    assert (await p2padmm.run_agent("job.toml", "a", data=BOWL)).status == "converged"
    assert "the job's target has no effect" in caplog.text
    assert "agent a's block has no effect" in caplog.text


def test_a_check_of_the_job_alone_says_which_options_it_passed_over(capsys):
    code, result, _ = ended(capsys, "check job.toml --min-rows 5 --data a.csv")
    assert (code, "--min-rows and --data have no effect" in str(result["checks"])) == (0, True)


def test_a_site_reads_its_file_its_own_way(capsys):
    Path("own.csv").write_text(Path("a.csv").read_text() + "-9,5\n")
    assert ended(capsys, "agent job.toml a --data own.csv --missing=-9")[1]["rows"] == 12
    assert asyncio.run(p2padmm.run_agent("job.toml", "a", data="own.csv", missing=[-9], out="fit")).rows == 12
    assert json.loads(Path("fit/result.json").read_text())["rows_dropped"] == 1


def test_pythons_run_rehearses_as_the_command_does(capsys, caplog):
    caplog.set_level("INFO", "p2padmm")
    result = p2padmm.run(agents=3, kill="1@2:0", latency=1, state="states", dashboard=0)
    assert (result.status, result.warnings) == ("converged", [])
    assert result.coefficients == p2padmm.simulate(agents=3).coefficients
    assert "kill" in caplog.text
    assert capsys.readouterr().err.startswith("dashboard: http://127.0.0.1:")
    assert list(Path("states").iterdir()) == []
