"""The report draws any findings' tables and figures, and several results at once."""

import re
import urllib.parse
from xml.etree import ElementTree

import numpy as np
import pytest

from p2padmm.report.save import report
from p2padmm.report.view import plotly_script
from p2padmm.results.plan import PlanResult
from tests.observer.runs import ending, fitted, ring
from tests.results.survival import LONG, curves


@pytest.fixture
def open_report(page, tmp_path):
    def open_report(result):
        html = report(result, None, None, None, plotly_script())
        (tmp_path / "report.html").write_text(html, encoding="utf-8")
        page.open((tmp_path / "report.html").as_uri())

    return open_report


def corners(page, selector):
    path = page.evaluate("document.querySelector(arguments[0]).getAttribute('d')", selector)
    return np.array(re.findall(r"([\d.]+),([\d.]+)", path), float)


def test_steps_have_their_band_and_their_counts(page, open_report):
    open_report(curves())
    curve, band = corners(page, ".curve"), corners(page, ".band")
    # In the data's units, by the first corner, which is (0, 1), and the last, which is (2000, 0.25).
    origin, scale = curve[0], (2000, -0.75) / (curve[-1] - curve[0])
    expected = [(0, 1), (1000, 1), (1000, 2 / 3), (2000, 2 / 3), (2000, 0.25)]
    np.testing.assert_allclose((curve - origin) * scale + (0, 1), expected, rtol=1e-4, atol=1e-4)
    at_the_end = ((band - origin) * scale + (0, 1))[band[:, 0] == curve[-1, 0], 1]
    np.testing.assert_allclose(at_the_end, [2 / 3 - 0.1, 2 / 3 + 0.1], atol=1e-4)
    assert page.texts(".counts text") == ["90", "45", "0"] * 2
    assert page.table("alive")["1,000"] == {"day": "1,000", "=<b>a</b>": "0.67", "b": "0.50"}
    assert page.texts("b") == []


def test_a_saved_figure_has_whole_names(page, open_report):
    open_report(curves())
    link = page.evaluate("document.querySelector('[data-name=by_ward] a').href")
    words = "".join(ElementTree.fromstring(urllib.parse.unquote(link.partition(",")[2])).itertext())
    assert LONG + "north" in words
    assert LONG + "south\\x00" in words


def test_one_report_holds_several_named_results(page, open_report):
    named = {
        "km": curves(),
        "main": fitted(ring(3), [1, 2, 3]),
        "<b>x</b>": ending("refused", warnings=["Oh."]),
    }
    open_report(PlanResult.gathered(named, 3))
    assert page.texts(".named h1") == [*named]
    assert page.texts(".named .status") == ["ok", "converged", "refused"]
    assert page.texts(".named li") == ["Oh."]
    assert list(page.table("main-coefficients")) == ["intercept", "age", "dose"]
    saved = page.evaluate("[...document.querySelectorAll('.figure a')].map(link => link.download)")
    assert saved == ["km-curves.svg", "km-by_ward.svg", "main-forest.svg"]
