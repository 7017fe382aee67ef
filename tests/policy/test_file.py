"""The policy file."""

import random
import re
from pathlib import Path

import pytest

from p2padmm.base.errors import BadInput
from p2padmm.policy.file import Policy, begin_policy, read_policy
from tests.support import ROOT

SAMPLE = Path(__file__).parent / "samples" / "policy-format-1.toml"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "policy.toml").write_bytes(text.encode(encoding))
        return read_policy(tmp_path / "policy.toml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_first_format_still_opens(read, encoding):
    assert read(SAMPLE.read_text("utf-8").replace("\n", "\r\n"), encoding) == Policy(
        columns=("age", "sex", "São Brás"),
        askers=("porto",),
        masked=False,
        min_rows=20,
        min_cell=5,
        max_terms_per_row=0.1,
        event_times=True,
    )


def test_the_second_format_opens_and_is_what_a_new_site_begins_with(tmp_path):
    second = read_policy(SAMPLE.with_name("policy-format-2.toml"))
    assert second == Policy(format=2, min_cell=5, approval="all", count="site", site_figures=True)
    begun = begin_policy(tmp_path)
    assert (
        read_policy(begun) == Policy.of({"format": 2}) == Policy(format=2, approval="unusual", count="study")
    )
    begun.write_text("min_rows = 1")
    assert read_policy(begin_policy(tmp_path)) == Policy(min_rows=1)


def test_the_defaults_are_those_in_the_manual(read):
    manual = (ROOT / "docs" / "policy.md").read_text("utf-8")
    shown = dict(re.findall(r"^\| `(\w+)` \| `([^`]+)` \|", manual, re.MULTILINE))
    assert shown.keys() == {*Policy.__struct_fields__} - {"format", "columns", "askers"}
    assert read("\n".join(["format = 2", *(f"{key} = {value}" for key, value in shown.items())])) == read(
        "format = 2"
    )
    assert read("") == read("format = 1") == Policy(approval="none", count="site", site_figures=False)
    assert read(manual.split("```toml")[1].split("```")[0]).min_cell == 5


def test_an_empty_list_allows_nothing(read):
    policy = read("columns = []\naskers = []")
    assert not (policy.allows_column("age") or policy.allows_asker("porto"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("min_cells = 5", "Did you mean 'min_cell'"),
        ("min-rows = 5", "Did you mean 'min_rows'"),
        ("[policy]\nmin_rows = 5", "in no section"),
        ("format = 3\nnew = 1", "Upgrade"),
        ('approval = "all"', "format = 2"),
        ('format = 2\ncount = "all"', "study"),
        ("format = true", "format = 1"),
        ("min_rows = -1", "0 or more"),
        ("min_cell = 2.5", "whole number"),
        ("min_cell = true", "whole number"),
        ("max_terms_per_row = nan", "max_terms_per_row"),
        ("max_terms_per_row = 0,2", "like 0.5"),
        ("masked = False", "small letters"),
        ('masked = "maybe"', "true or false"),
        ("columns = { age = true }", "columns"),
        ("min_rows = 5\nmin_rows = 50", "twice"),
    ],
)
def test_a_slip_is_named(read, text, cause):
    with pytest.raises(BadInput, match=f"policy.toml.*{cause}"):
        read(text)


def test_no_damage_gives_a_traceback(read):
    draw, refused = random.Random(0), 0
    for _ in range(300):
        text = list(SAMPLE.read_text("utf-8"))
        at = draw.randrange(len(text))
        text[at : at + draw.randint(0, 4)] = draw.choices([*"[]=\"',.-0e\n#", "9" * 400, "inf", "true"], k=2)
        try:
            read("".join(text)).summary()
        except BadInput:
            refused += 1
    assert 150 < refused < 300
