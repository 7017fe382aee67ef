"""The manual leads where it says, and names all that the product has."""

import inspect
import re
from urllib.parse import unquote

import pytest

import p2padmm
from p2padmm.base.errors import EXIT_CODES
from p2padmm.cli.main import COMMANDS, parser_for
from p2padmm.families import FAMILIES
from tests.support import ROOT

README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"^```.*?^```", "", text(page), flags=re.DOTALL | re.MULTILINE)


def links(page):
    return re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"(?<!\[)`[^`\n]*`(?!\])", "", prose(page)))


def anchors(page):
    """As GitHub derives them from the headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(page, link):
    path, _, anchor = unquote(link).partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def first_column(page):
    """The names in code that the page's tables have a row for."""
    cells = re.findall(r"^\| ([^|]*) \|", text(page), re.MULTILINE)
    return set(re.findall(r"`(\w+)", " ".join(cells)))


def flags_of(command):
    return {flag for flag in parser_for(command)._option_string_actions if flag.startswith("--")} - {"--help"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_and_anchor_resolves(page):
    assert [link for link in links(page) if not resolves(page, link)] == []


def test_the_readme_lists_every_page():
    table = text(README).split("## Docs")[1]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in table] == []


def test_every_result_key_status_and_loss_has_a_row():
    keys = p2padmm.Result(status="ok", message="").to_dict()
    assert {*keys, *EXIT_CODES} - first_column(DOCS / "results.md") == set()
    assert set(FAMILIES) - first_column(DOCS / "models.md") == set()


def test_the_manual_shows_every_option_and_none_that_does_not_exist():
    offered = set().union(*map(flags_of, COMMANDS))
    manual = "\n".join(map(text, PAGES))
    assert offered - set(re.findall(r"--[\w-]+", manual)) == set()
    for command, rest in re.findall(
        rf"p2padmm ({'|'.join(COMMANDS)}) ([^`#\n]*)", manual.replace("\\\n", "")
    ):
        assert set(re.findall(r"--[\w-]+", rest)) <= flags_of(command), f"p2padmm {command} {rest}"


@pytest.mark.parametrize("name", p2padmm.__all__)
def test_the_python_reference_has_every_public_name_with_its_arguments(name):
    reference = text(DOCS / "python.md")
    assert any(f"`{name}`" in heading for heading in re.findall(r"^## .*", reference, re.MULTILINE))
    if shown := re.search(rf"`(?:await )?{name}\(([^`]*)\)", reference):
        named = re.findall(r"(?:^|, )(\w+)", shown[1])
        assert set(named) <= set(inspect.signature(getattr(p2padmm, name)).parameters)


def test_the_python_reference_opens_with_a_fit_that_runs():
    names = {}
    exec(text(DOCS / "python.md").split("```python\n")[1].split("```")[0], names)
    assert names["result"].coefficients == pytest.approx({"intercept": 0, "x1": 2, "x2": -1}, abs=0.2)
