"""A regression in the report: its forest plot, its tables for a paper, and the curve of --l1 cv."""

import urllib.parse
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import p2padmm
from p2padmm.report.save import save
from tests.models.wide.problems import dense

NAMES = ["=1+1", "<b>x</b>"]
# Listens after the page's own listener, which is there only while it copies.
OVERHEAR = """
const run = document.execCommand.bind(document);
document.execCommand = (name) => {
  addEventListener("copy", (event) => (window.copied = event.clipboardData.getData("text/plain")));
  return run(name);
};
"""


@pytest.fixture
def reported(page, tmp_path):
    def reported(**options):
        draw = np.random.default_rng(0)
        rows = pd.DataFrame(draw.normal(size=(300, 2)), columns=NAMES)
        rows["y"] = (rows @ [1, -0.2] + draw.logistic(size=300) > 0) * 1
        result = p2padmm.simulate([rows[:100], rows[100:]], target="y", out=tmp_path, **options)
        page.open((tmp_path / "report.html").as_uri())
        return result

    return reported


@pytest.mark.slow
def test_the_forest_plot_draws_ratios_on_a_log_scale(page, reported):
    result = reported(loss="logistic")
    boxes = "[...document.querySelectorAll('.figure :is(.none, .estimate path)')].map(each => each.getBBox())"
    (none, _), *bars = page.evaluate(f"{boxes}.map(box => [box.x, box.x + box.width])")
    logs = np.log([result.ratios[name].interval for name in NAMES])
    pixels = (np.array(bars) - none) / logs  # Places are rounded to a hundredth of a pixel.
    np.testing.assert_allclose(pixels, abs(pixels[0, 0]), atol=0.01 / np.abs(logs).min())
    saved = urllib.parse.unquote(
        page.evaluate("document.querySelector('[download=\"forest.svg\"]').href").partition(",")[2]
    )
    assert {*NAMES, "Odds ratio (95% CI)"} <= set(ElementTree.fromstring(saved).itertext())


@pytest.mark.slow
def test_a_table_is_copied_with_its_cells_and_with_no_formula(page, reported):
    result = reported(test_terms=True)
    page.driver.execute_script(OVERHEAR)
    page.driver.find_element("css selector", ".paper button").click()
    header, _, first, second = (line.split("\t") for line in page.evaluate("window.copied").splitlines())
    assert header == ["Term", "Coefficient (95% CI)", "p"]
    figures = (result.coefficients[NAMES[0]], *result.intervals[NAMES[0]])
    assert first == ["'=1+1", "{:.2f} ({:.2f} to {:.2f})".format(*figures), "<0.001"]
    assert (second[0], second[1][0]) == (NAMES[1], "−")
    assert page.texts(".paper .exhibit h2") == ["EstimatesCopied", "Tests of termsCopy"]
    assert page.texts("b") == []


def test_a_description_is_a_table_to_copy(page, tmp_path):
    rows = pd.DataFrame({"<b>x</b>": np.arange(-60.0, 0)})
    p2padmm.simulate(rows, describe=["<b>x</b>"], out=tmp_path)
    page.open((tmp_path / "report.html").as_uri())
    assert page.texts(".exhibit tbody tr:nth-child(2) td") == ["<b>x</b>, mean (SD)", "−30.5 (17.5)"]
    assert page.evaluate("document.getElementById('summary').dataset.state") == "done"
    assert page.texts(".figure") == []


@pytest.mark.slow
def test_a_fit_with_no_intervals_has_neither(page, reported):
    reported(l1=0.01)
    assert page.texts(".paper") == []


@pytest.mark.slow
def test_the_report_plots_the_curve_and_marks_the_choice(page, tmp_path):
    result = p2padmm.simulate(dense(60, 600, used=3), l1="cv", folds=3, agents=2)
    result._attach(None)  # As an agent's result has no trace.
    save(tmp_path, result)
    page.open((tmp_path / "report.html").as_uri())
    dots = "[...document.querySelectorAll('[data-name=path] .series circle')]"
    *tried, chosen = page.evaluate(f"{dots}.map(dot => [dot.cx.baseVal.value, dot.cy.baseVal.value])")
    across, down = np.array(tried).T
    assert np.corrcoef(across, np.log([point.l1 for point in result.path]))[0, 1] == pytest.approx(1)
    assert np.corrcoef(down, [point.deviance for point in result.path])[0, 1] == pytest.approx(-1)
    assert chosen == tried[[point.l1 for point in result.path].index(result.l1)]
    assert chosen[1] == down.max()
    listed = len(page.table("coefficients"))
    assert listed == sum(map(bool, result.coefficients.values()))
