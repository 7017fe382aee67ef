"""The report on a phone, on a desktop and on paper: all text can be read, and none is cut or lost."""

import numpy as np
import pandas as pd
import pytest

import p2padmm
from p2padmm.report.save import report
from p2padmm.report.view import plotly_script
from p2padmm.results.plan import PlanResult
from tests.observer.runs import ring
from tests.results.survival import curves

WARD = "the ward in which the patient was first seen"
LEVELS = [f"cardiothoracic surgery, wing {letter}" for letter in "ABCDEFGHI"]
SITES = [f"university hospital {k} of the north region" for k in range(4)]
# Each visible text of these elements, with its box, its size on the screen, and the box that must hold it.
TEXTS = """[...document.querySelectorAll(arguments[0])].filter(e => e.checkVisibility() && e.textContent).map(e => {
  const range = document.createRange();
  range.selectNodeContents(e);
  const frame = e.closest('svg, .card');
  const size = parseFloat(getComputedStyle(e).fontSize) * (e.ownerSVGElement?.getScreenCTM().a ?? 1);
  return [e.textContent, (e.ownerSVGElement ? e : range).getBoundingClientRect(), size, frame.getBoundingClientRect()];
})"""


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    draw = np.random.default_rng(0)
    rows = pd.DataFrame({WARD: draw.choice(LEVELS, 900), "age": draw.normal(60, 10, 900)})
    rows["died"] = draw.integers(2, size=900)
    fit = p2padmm.simulate(rows, target="died", loss="logistic", categorical=[WARD], test_terms=True)
    named = {"fit": fit, "first": p2padmm.simulate(rows, describe=["age"], by=WARD), "curves": curves()}
    path = tmp_path_factory.mktemp("sizes") / "report.html"
    path.write_text(
        report(PlanResult.gathered(named, 3), None, ring(4, SITES), None, plotly_script()), encoding="utf-8"
    )
    return path


@pytest.fixture(params=[(360, "screen"), (1300, "screen"), (680, "print")], ids=["phone", "desktop", "print"])
def medium(request, page, written):
    width, media = request.param
    command = page.driver.execute_cdp_cmd
    size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": True}
    command("Emulation.setDeviceMetricsOverride", size)
    command("Emulation.setEmulatedMedia", {"media": media})
    page.open(written.as_uri())
    yield media
    command("Emulation.clearDeviceMetricsOverride", {})
    command("Emulation.setEmulatedMedia", {"media": ""})


def within(box, frame):
    return frame["left"] - 1 <= box["left"] and box["right"] <= frame["right"] + 1


def overlap(a, b):
    across = min(a["right"], b["right"]) - max(a["left"], b["left"])
    return across > 1 and min(a["bottom"], b["bottom"]) - max(a["top"], b["top"]) > 2


@pytest.mark.slow
def test_all_can_be_read(page, medium):
    assert page.evaluate("document.documentElement.scrollWidth <= document.documentElement.clientWidth")
    texts = page.evaluate(TEXTS, ".figure text")
    assert [text for text, box, size, frame in texts if size < 10 or not within(box, frame)] == []
    assert [(a[0], b[0]) for k, a in enumerate(texts) for b in texts[:k] if overlap(a[1], b[1])] == []
    drawn = page.text("[data-name=fit-forest] text")
    assert all(f"{WARD}={level}" in drawn for level in LEVELS[1:])

    names = "[...document.querySelectorAll('td:first-child')]"
    assert page.evaluate(f"{names}.filter(cell => cell.scrollWidth > cell.clientWidth + 1).length") == 0
    labels = page.texts("#graph text")
    assert len(set(labels)) == len(labels) > 0

    if medium == "print":
        cells = page.evaluate(TEXTS, "th, td")
        assert [text for text, box, _, frame in cells if not within(box, frame)] == []
        assert {"95% interval", *(f"{WARD} = {level}" for level in LEVELS)} <= {text for text, *_ in cells}
