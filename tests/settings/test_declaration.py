"""One declaration gives an option its flag, its help, its job key and its Python keyword."""

import argparse
import inspect
import subprocess
import sys
from pathlib import Path
from typing import Annotated, Literal

import pytest

import p2padmm
from p2padmm.base.errors import BadInput
from p2padmm.cli.options import add_options, given_options
from p2padmm.job.read import job_from_text, settings_from
from p2padmm.job.write import render_job
from p2padmm.settings import AgentEntry, Job, Reading, catalogue
from p2padmm.settings.option import Form, Group, Option, fields, whole_texts

FLAVOURS = ["plain"]


class Novel(Group, frozen=True, kw_only=True):
    TITLE = "novel"
    COMMANDS = ("probe",)

    flavour: Annotated[str | None, Option("", "100% a flavour", choices=lambda: FLAVOURS)] = None
    strength: Annotated[Literal["cv"] | float, Option("X|cv", "a strength")] = 0.5
    rules: Annotated[tuple[str, ...], Option("A,B", "rules", form=Form(whole_texts, "rules"))] = ()
    names: Annotated[tuple[str, ...] | None, Option("A,B", "names")] = None
    long_switch: Annotated[bool, Option("", "a switch")] = False


@pytest.fixture
def parser(monkeypatch):
    monkeypatch.setattr(catalogue, "OPTIONS", fields(Novel))
    monkeypatch.setattr(sys.modules[Novel.__module__], "FLAVOURS", ["plain", "sour"])
    parser = argparse.ArgumentParser()
    add_options(parser, "probe")
    return parser


@pytest.mark.parametrize(
    ("words", "keywords", "expected"),
    [
        ([], {"flavour": None}, Novel()),
        (["--flavour", "Sour"], {"flavour": "sour"}, Novel(flavour="sour")),
        (["--strength", "cv"], {"strength": "cv"}, Novel(strength="cv")),
        (["--strength", "2"], {"strength": 2}, Novel(strength=2.0)),
        (["--rules", "a,b", "--rules", "c"], {"rules": ["a,b", "c"]}, Novel(rules=("a,b", "c"))),
        (["--rules", "a,b"], {"rules": "a,b"}, Novel(rules=("a,b",))),
        (["--names", "a,b", "--names", "c"], {"names": "a, b, c"}, Novel(names=("a", "b", "c"))),
        (["--names", ""], {"names": []}, Novel(names=())),
        (["--long-switch"], {"long_switch": True}, Novel(long_switch=True)),
    ],
)
def test_a_flag_a_keyword_and_a_key_agree(parser, words, keywords, expected):
    assert Novel.among(given_options(parser.parse_args(words))) == expected
    assert Novel.among(catalogue.given_keywords("probe", keywords)) == expected
    assert settings_from(Novel, keywords, "job.toml") == expected


def test_help_has_the_choices_and_the_default(parser):
    text = " ".join(parser.format_help().split())
    assert "--flavour plain|sour 100% a flavour" in text
    assert "--strength X|cv a strength (default: 0.5)" in text


def test_a_wrong_value_is_named_with_what_was_meant(parser):
    with pytest.raises(BadInput, match=r"--flavour is 'sower'.* Did you mean 'sour'"):
        parser.parse_args(["--flavour", "sower"])


def test_no_name_is_declared_twice():
    assert len(catalogue.OPTIONS) == sum(len(fields(group)) for group in catalogue.GROUPS)


@pytest.mark.parametrize(("function", "command"), [("run", "run"), ("simulate",) * 2, ("run_agent", "agent")])
def test_python_shows_its_keywords(function, command):
    function = getattr(p2padmm, function)
    for name, field in catalogue.keywords_of(command).items():
        assert name in inspect.signature(function).parameters
        assert f"\n{name}: {field.help}" in function.__doc__


@pytest.mark.parametrize("features", [None, (), ("a",)])
def test_a_job_tells_no_features_from_all(features):
    job = Job(
        model=Job().model.updated({"features": features}), agents={"a": AgentEntry()}, path=Path("job.toml")
    )
    assert job_from_text(render_job(job), job.path) == job


@pytest.mark.parametrize("none", [[], "", ()])
def test_no_features_fit_the_mean(none):
    result = p2padmm.simulate({"x": range(8), "y": [1, 2, 3, 4, 5, 6, 7, 12]}, target="y", features=none)
    assert result.coefficients == {"intercept": pytest.approx(5)}


def test_an_option_overrides_a_sites_own_entry_too():
    job = Job(
        reading=Reading(decimal=","), agents={"a": AgentEntry(reading=Reading(separator=";", sheet="2"))}
    )
    assert job.updated({"separator": "|"}).reading_at("a") == Reading(separator="|", decimal=",", sheet="2")


def test_the_fork_server_starts_before_numpy_loads():
    script = (
        "import sys; from p2padmm.cli.main import main; from p2padmm.launcher import fork_server\n"
        "fork_server.ForkServer = lambda: sys.exit('numpy' in sys.modules and 'numpy is loaded' or 7)\n"
        "main(['run', '--loss', 'logistic', '--features', 'a,b', '--dashboard', '--kill', '0@1'])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert done.returncode == 7, done.stderr
