"""Who may read what of a notice, and whether its advice can be followed in the run at hand."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from msgspec import structs

import p2padmm
from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.notices import HIDDEN_WARNINGS, Location, Notice
from p2padmm.links.endings import peer_lost
from p2padmm.links.host import RunConfig
from p2padmm.settings import NetworkOptions
from tests.links.worlds import endings, world_of

AT = Location("/srv/ward/a.csv", "line", 7, "column 'age'")


def bad_cell():
    return BadInput("'Ada' is no number.", "the value is no number.", at=AT)


def table(seed, **cells):
    frame = pd.DataFrame(np.random.default_rng(seed).normal(size=(30, 2)).round(3), columns=["x", "y"])
    return frame.astype(object).assign(**cells)


def test_each_layer_narrows_what_others_read_and_the_site_keeps_it_all():
    stop = bad_cell().amend(site="braga", path=AT.table, runner="agent")
    told = "Site braga: a.csv, {}column 'age': the value is no number. Then start every agent again."
    assert stop.public == told.format("line 7, ")
    assert stop.amend(hides_row=True).public == told.format("")
    assert not any(word in stop.amend(masked=True).public for word in ("braga", "a.csv", "'age'", "7"))
    assert str(stop) == stop.message == f"Site braga: {AT.table}, line 7, column 'age': 'Ada' is no number."


@pytest.mark.parametrize("unit", ["line", "row", "record"])
def test_a_row_is_hidden_whatever_it_is_called_and_a_name_that_looks_like_one_is_kept(unit):
    stop = BadInput("is short.", at=Location("plan, row 2.csv", unit, 61).as_subject()).amend(hides_row=True)
    assert (stop.public, stop.message) == (
        "plan, row 2.csv is short.",
        f"plan, row 2.csv, {unit} 61 is short.",
    )


@pytest.mark.parametrize(
    ("kind", "own", "told"),
    [
        ("breach", "This site refuses it: 2 rows.", "A site refuses it."),
        ("refusal", "Site faro refuses it: 2 rows.", "Site faro refuses it."),
        ("warning", "Site faro: refuses it: 2 rows.", HIDDEN_WARNINGS),
    ],
)
def test_the_kind_decides_what_passes_the_masks(kind, own, told):
    notice = Notice("refuses it.", "refuses it: 2 rows.", kind, site="faro", masked=True)
    assert (notice.own_words(), notice.public_words()) == (own, told)
    assert structs.replace(notice, masked=False).public_words().startswith("Site faro")


def test_neither_part_shows_a_password():
    stop = Stop("bad_input", "postgres://ann:hush@db/x?", "postgres://ann:hush@db/x!")
    assert "hush" not in f"{stop.message}{stop.public}{stop}{stop!r}"


def test_bad_input_crosses_to_another_process_whole():
    again = pickle.loads(pickle.dumps(bad_cell()))
    assert (again.message, again.public) == (bad_cell().message, bad_cell().public)


@pytest.mark.parametrize(
    ("runner", "masked", "majority", "advice"),
    [
        ("agent", False, True, 'Start every agent again. With on_loss = "continue", a majority'),
        ("agent", False, False, "Start every agent again."),
        ("agent", True, True, "Start every agent again."),
        ("run", False, True, "Run it again. With --on-loss continue, a majority"),
        ("run", True, True, "Run it again."),
        ("node", False, True, "Ask again."),
        ("node", True, True, "Ask again."),
    ],
)
def test_the_advice_for_a_lost_agent_fits_the_run(runner, masked, majority, advice):
    config = RunConfig(None, NetworkOptions(), {}, 0, "", runner=runner, masked=masked)
    message = peer_lost("It died.", ["c"], config, majority=majority).message
    assert message.removesuffix(" goes on without the rest.") == f"It died. {advice}"


@pytest.mark.parametrize(("agents", "masked"), [(3, False), (3, True), (2, False)])
def test_going_on_is_advised_exactly_where_it_works(agents, masked):
    def lose_one(**options):
        world = world_of(agents=agents, masked=masked, **options)
        world.triggers[agents - 1, 10] = partial(world.crash, agents - 1, None)
        return endings(world)[0]

    lost = lose_one()
    try:
        works = lose_one(on_loss="continue").status == "partial"
    except BadInput:
        works = False
    assert lost.status == "peer_lost" and ("on_loss" in lost.message) == works == (agents == 3 and not masked)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("fit", [p2padmm.simulate, pytest.param(p2padmm.run, marks=pytest.mark.slow)])
def test_whoever_runs_all_the_sites_reads_each_ones_own_words(fit, masked, tmp_path):
    files = {name: tmp_path / f"{name}.csv" for name in "abc"}
    for seed, file in enumerate(files.values()):
        table(seed).to_csv(file, index=False)
    table(1, x=["Ada", *range(29)]).to_csv(files["b"], index=False)
    failed = fit(files, target="y", masked=masked)
    assert failed.message.startswith(f"Site b: {files['b']}, line 2, column 'x': 'Ada' is not a number.")
    assert "every agent" not in failed.message

    table(1).to_csv(files["b"], index=False)
    files["c"].write_text("x,y\n" + "1,\n" * 40 + table(2).to_csv(index=False, header=False))
    (warning,) = fit(files, target="y", masked=masked).warnings
    assert warning.startswith("Site c: c.csv keeps 30 of its 70 rows.")
