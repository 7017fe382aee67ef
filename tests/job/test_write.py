import random
import re
import tomllib
from pathlib import Path

import pytest
from msgspec.structs import replace

from p2padmm.base.errors import BadInput
from p2padmm.job.names import name_problem, usable_name
from p2padmm.job.read import job_from_text, read_job
from p2padmm.job.write import render_job
from p2padmm.settings import AgentEntry, Endpoint, Job, Reading
from p2padmm.settings.request import ModelSection

PATH = Path("job.toml")
AWKWARD = "a Zé漢😀\"'\\/#=,.-[]{}$%\n\r\t\0\x1b\x7f\x85\u00a0\u2028\ufeff"


def test_every_setting_survives():
    job = read_job(Path(__file__).parent / "samples" / "job-format-1.toml")
    assert job_from_text(render_job(job), job.path) == job


def test_any_text_survives():
    rng = random.Random(1)

    def text():
        return "".join(rng.choices(AWKWARD, k=rng.randint(1, 8)))

    for _ in range(200):
        job = Job(
            model=ModelSection(target=text(), features=(text(), text()), baseline={text(): text()}),
            reading=Reading(separator=text(), missing=(text(),)),
            agents={usable_name(text()): AgentEntry(where=(text(), text()), reading=Reading(sheet=text()))},
            observer=rng.choice([None, Endpoint()]),
            path=PATH,
        )
        written = render_job(job)
        assert job_from_text(written, PATH) == job
        assert written.replace("\n", "").isprintable()


def test_every_setting_is_shown_and_can_be_switched_on():
    written = render_job(Job(agents={"a": AgentEntry()}))
    document = tomllib.loads(re.sub(r"^# (?=\w+ = |\[)", "", written, flags=re.MULTILINE))
    for section, kind in Job().sections().items():
        assert tuple(document[section]) == kind.__struct_fields__
    assert set(document["agents"]["a"]) == set(AgentEntry.__struct_fields__)
    assert "address" in document["observer"]


def test_a_path_that_is_not_unicode_is_refused():
    with pytest.raises(BadInput, match="not Unicode"):
        render_job(replace(Job(), agents={"a": AgentEntry(data="caf\udce9.csv")}))


@pytest.mark.parametrize("text", ["", " ", "-1", "observer", "a/b", "..", "NUL", "é" * 300, "a\n"])
def test_any_text_gives_a_usable_name(text):
    assert name_problem(text)
    assert name_problem(usable_name(text)) is None


@pytest.mark.parametrize("name", ["porto", "São Paulo", "processed.va", "4.0", "東京"])
def test_a_good_name_is_kept(name):
    assert usable_name(name) == name
