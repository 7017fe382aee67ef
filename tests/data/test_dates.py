"""Columns of dates, however they are written or stored."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import p2padmm
from p2padmm.formula.dates import iso_text, readings
from tests.data.tables import read, refusal

DRAW = np.random.default_rng(0)
ENTRY = pd.Timestamp("2019-01-01") + pd.to_timedelta(DRAW.integers(0, 900, 40), "D")
DAYS = DRAW.integers(1, 700, 40)
EXIT = ENTRY + pd.to_timedelta(DAYS, "D")


def written(form):
    return pd.DataFrame({"entry": ENTRY.strftime(form), "exit": EXIT.strftime(form), "y": DAYS % 7})


def spans(data, **options):
    return read(data, target=None, formula="y ~ I(exit - entry)", **options)


def values(table):
    return table.values["i(exit - entry)"]


@pytest.mark.parametrize(
    "form",
    [
        *(
            "%Y-%m-%d",
            "%Y/%m/%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%m-%d-%Y",
            "%m/%d/%y",
            "%d-%b-%y",
            "%d%b%Y",
        ),
        *(
            "%B %d, %Y",
            "%d %B %Y",
            "%a %d %b %Y",
            "%Y年%m月%d日",
            "%Y-%m-%dT08:30:00Z",
            "%d/%m/%Y 8:30",
            "%d%b%Y:08:30:00",
        ),
        "%m/%d/%Y 8:30:00 PM",
    ],
)
def test_a_date_less_a_date_is_days(form, saved, engine):
    table = spans(saved(written(form).to_csv(index=False)))
    assert (values(table), table.notes) == (pytest.approx(DAYS, abs=1e-9), [])


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("3. März 2020", "2020-03-03"),
        ("1er janv. 2020", None),
        ("5 de outubro de 2020", "2020-10-05"),
        ("March 3rd, 2020", "2020-03-03"),
        ("2020-03-01 00:30+01:00", "2020-02-29 23:30:00"),
        ("2020-03-01 12:15 am", "2020-03-01 00:15:00"),
        ("2021-02-29", None),
        ("2020-03-01 25:00", None),
        ("20200301", None),
        ("1.5", None),
    ],
)
def test_the_forms_that_need_no_order(text, moment):
    assert {order: iso_text(day) for order, day in readings(text).items()} == ({"": moment} if moment else {})


@pytest.mark.parametrize(
    ("form", "given"),
    [
        ("%Y%m%d", ""),
        ("%d%m%Y", ""),
        ("%Y%m%d", "%Y%m%d"),
        ("%d.%m.%y", "DD.MM.YY"),
        ("%j of %Y", "%j of %Y"),
    ],
)
def test_dates_that_must_be_named(form, given, saved):
    path = saved(written(form).to_csv(index=False))
    assert values(spans(path, dates={"entry": given, "exit": given})) == DAYS.tolist()


def test_a_count_of_days_is_a_date_only_with_its_origin():
    data = {"entry": [43_831, 43_832], "exit": ["2020-01-11", "2020-01-04"], "y": [1, 2]}
    assert values(spans(data, dates={"entry": "excel"})) == [10, 2]
    formula = {"target": None, "formula": "y ~ I(exit - entry)"}
    assert "--dates entry=excel" in refusal(data, dates={"entry": ""}, **formula).message
    assert "If entry should hold dates too" in refusal(data, **formula).message


def test_the_order_is_told_by_the_whole_column_or_asked_for(saved):
    rows = ["01/02/2020,03/04/2020,1"] * 200
    path = saved("\n".join(["entry,exit,y", *rows, "13/01/2020,01/13/2020,2"]))
    assert set(values(spans(path, block=(1, 2)))) == {32}  # From 1 February to 4 March.
    path = saved("\n".join(["entry,exit,y", *rows]))
    fault = refusal(path, target=None, formula="y ~ I(exit - entry)")
    assert "--dates exit=dmy or --dates exit=mdy" in fault.message and "03/04" not in fault.public
    assert set(values(spans(path, dates={"entry": "dmy", "exit": "day-first"}))) == {62}
    path = saved("entry,exit,y\n13/01/2020,2020-05-01,1\n01/14/2020,2020-05-01,1\n")
    assert "line 3, column 'entry'" in refusal(path, target=None, formula="y ~ I(exit - entry)").message


def test_the_shares_of_a_data_frame_have_its_order():
    table = written("%d/%m/%Y").assign(day=ENTRY.day).sort_values("day")
    found = p2padmm.simulate(table, agents=4, formula="y ~ I(exit - entry)")
    assert found.coefficients["I(exit - entry)"] == pytest.approx(np.polyfit(DAYS, DAYS % 7, 1)[0])


@pytest.mark.parametrize("kind", ["frame", "parquet", "xlsx", "dta", "sav", "xpt"])
def test_dates_in_typed_formats(kind, tmp_path):
    table, path = (
        pd.DataFrame({"entry": ENTRY.date, "exit": EXIT + pd.Timedelta(hours=6), "y": 1.0}),
        tmp_path / "a",
    )
    writers = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}
    if kind in writers:
        writers[kind](table, str(path))
    elif kind != "frame":
        table.to_parquet(path) if kind == "parquet" else table.to_excel(path, index=False, engine="openpyxl")
    assert values(spans(table if kind == "frame" else path)) == pytest.approx(DAYS + 0.25, abs=1e-6)


SAS_DAY, SPSS_SECOND = 21_975, (datetime.date(2020, 3, 1) - datetime.date(1582, 10, 14)).days * 86_400


@pytest.mark.parametrize(
    ("writer", "shown", "count", "day"),
    [
        *(
            ("xport", shown, SAS_DAY, "2020-03-01")
            for shown in ("MONYY7.", "WORDDATE18.", "YYQ6.", "DDMMYYP10.", "YEAR4.")
        ),
        *(
            ("xport", shown, SAS_DAY * 86_400 + 60, "2020-03-01 00:01:00")
            for shown in ("DTMONYY7.", "E8601DT19.")
        ),
        ("xport", "TIME8.", 3_661, "01:01:01"),
        ("xport", "BEST12.", 3_661, "3661"),
        *(("sav", shown, SPSS_SECOND, "2020-03-01") for shown in ("MOYR8", "QYR8", "WKYR10", "DATETIME20")),
        ("sav", "DATETIME20", 0, "1582-10-14"),
        ("dta", "%tm", 722, "2020-03-01"),
        ("dta", "%tq", -1, "1959-10-01"),
        ("dta", "%tw", 3_121, "2020-01-08"),
        ("dta", "%ty", 2_020, "2020"),
    ],
)
def test_every_display_format_of_a_date_makes_one(writer, shown, count, day, tmp_path):
    table = pd.DataFrame({"day": [float(count), np.nan], "y": 1.0})
    getattr(pyreadstat, f"write_{writer}")(table, str(tmp_path / "a"), variable_format={"day": shown})
    assert read(tmp_path / "a", categorical=("day",)).values["day"] == [day]


@pytest.mark.parametrize(
    ("subset", "wanted"),
    [
        ("entry >= '2020-01-01'", ENTRY >= "2020-01-01"),
        ("entry < as.Date('31.12.2019', format = '%d.%m.%Y')", ENTRY < "2019-12-31"),
        (f"entry %in% c('{ENTRY[0].date()}', '1999-01-01')", ENTRY[0] == ENTRY),
        ("year(entry) == 2020 & month(exit) > 6", (ENTRY.year == 2020) & (EXIT.month > 6)),
        (
            "pmin(exit, '2020-06-30') > entry + 365",
            np.minimum(EXIT, pd.Timestamp("2020-06-30")) > ENTRY + pd.Timedelta(days=365),
        ),
        ("as.Date(exit, '%d/%m/%Y') - entry > 100", DAYS > 100),
        ("difftime(exit, entry, units = 'weeks') > 20", DAYS > 140),
    ],
)
def test_dates_in_a_subset(subset, wanted):
    assert values(spans(written("%d/%m/%Y"), subset=subset)) == DAYS[wanted].tolist()


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ entry", "A formula can subtract two dates"),
        ("y ~ log(entry)", "entry is a date, but a number is needed"),
        ("y ~ I(entry + exit)", "can only be taken from a date"),
        ("y ~ I(entry > 2020)", "mixes a date with a number"),
        ("y ~ entry + year(entry)", "entry is a date"),
        ("y ~ I(year(y))", "--dates y"),
    ],
)
def test_what_makes_no_sense_of_a_date_is_refused(formula, words):
    assert words in refusal(written("%Y-%m-%d"), target=None, formula=formula).message


def test_a_site_with_no_date_in_a_column_has_dates_there_all_the_same():
    table = written("%Y-%m-%d").rename(columns={"exit": "last"}).assign(death=np.nan)
    assert values(spans(table, define={"exit": "ifelse(is.na(death), last, death)"})) == DAYS.tolist()


def test_levels_that_are_named_as_dates_are_spelled_one_way():
    table = read({"day": ["31/01/2020", "1/2/2020"], "y": [1, 2]}, categorical=("day",), dates={"day": ""})
    assert table.values["day"] == ["2020-01-31", "2020-02-01"]


@pytest.mark.parametrize("form", ["%Y%m%d", "%d%m%Y", "%m%d%Y"])
def test_whole_numbers_that_are_dates_are_noticed(form, saved):
    path = saved(written(form).to_csv(index=False))
    assert "add --dates exit,entry." in spans(path).notes[0]
    assert "add --dates exit,entry." in read(path, features=("d",), define={"d": "exit - entry"}).notes[0]
    assert read(path, features=(), subset="entry > 0").notes == []


def test_doubtful_dates_are_warned_of():
    table = written("%d/%m/%Y")
    table.loc[3, "exit"] = "31/12/9999"
    note, _ = spans(table).private_notes.values()
    assert note.endswith("add --missing exit=9999-12-31.")
    assert (spans(table, missing=("exit=9999-12-31",)).rows, spans(table, missing=("31/12/9999",)).notes) == (
        39,
        [],
    )
    (note,) = spans({"entry": ["5/14/55"], "exit": ["5/14/20"], "y": [1]}).private_notes.values()
    assert "is read as 2055" in note
    swapped = written("%d/%m/%Y").entry.where(ENTRY.day > 12, ENTRY.strftime("%Y-%d-%m"))
    assert "may have swapped" in spans(written("%d/%m/%Y").assign(entry=swapped)).notes[0]


@pytest.mark.parametrize(
    ("subset", "rows"),
    [
        ("wave == '2020-01-31'", 20),
        ("'2020-01-31' != wave", 60),
        ("wave %in% c('2020-01-31', '2020-06-30')", 40),
    ],
)
def test_a_label_may_be_a_date_among_words(subset, rows):
    table = {"y": [*range(80)], "wave": ["baseline", "month 6", "2020-01-31", "2020-06-30"] * 20}
    result = p2padmm.simulate(table, formula="y ~ 1", subset=subset)
    assert (result.status, result.rows, result.warnings) == ("converged", rows, [])
    assert (
        "mixes a date"
        in p2padmm.simulate(table, formula="y ~ 1", subset=f"{subset} | wave > '2021-01-01'").message
    )
