import numpy as np
import pytest

import p2padmm
from tests.wide.problems import dense


@pytest.mark.slow
def test_the_report_plots_the_curve_and_marks_the_choice(page, tmp_path):
    result = p2padmm.simulate(dense(60, 600, used=3), l1="cv", folds=3, agents=2, out=tmp_path)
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
