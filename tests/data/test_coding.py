"""Sites that code one thing differently are warned, and brought together without editing a file."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import p2padmm
from p2padmm.base.errors import BadInput
from p2padmm.cli.main import main
from p2padmm.data.levels import two_codings
from p2padmm.settings import Reading
from tests.data.tables import read, refusal


def site(seed, levels, rows=40):
    draw = np.random.default_rng(seed)
    codes, age = np.arange(rows) % len(levels), draw.integers(20, 80, rows)
    return pd.DataFrame(
        {"age": age, "g": np.array(levels)[codes], "y": age + 9 * codes + draw.normal(size=rows)}
    )


def fit(sites, **options):
    return p2padmm.simulate(sites, **{"target": "y", "categorical": ["g"]} | options)


def pooled(*frames):
    return smf.ols("y ~ age + g", pd.concat(frames, ignore_index=True)).fit()


@pytest.mark.parametrize(
    ("first", "second"),
    [("AA", "aa"), ("250.1", "250.10"), ("4", "04"), ("Zürich", "Zürich."), ("Zürich", "Ｚüｒｉｃｈ")],
)
def test_spellings_merge_aloud_unless_levels_are_exact(saved, engine, first, second):
    path = saved(f"g,y\n{first},1\n {first} ,2\n{second},3\n")
    merged = read(path, categorical=("g",))
    (note,) = merged.notes
    assert merged.levels == {"g": [first]} and "line 4, column 'g'" in note and "--exact-levels g" in note
    assert second not in note and repr(second) in merged.private_notes[note]
    exact = read(path, categorical=("g",), exact_levels=("G",))
    assert (exact.values["g"], exact.notes) == ([first, first, second], [])
    assert read(path, categorical=("g",), recode={"g": {second: first}}).notes == []


def test_a_level_that_became_a_date_is_warned_of(saved):
    (note,) = read(saved("g,y\n0,1\n02-Jan,2\n13-20,3\n"), categorical=("g",)).notes
    assert "line 3" in note and "is a date" in note


def test_a_code_for_one_column_spares_the_others(saved, engine):
    path = saved("age,k,g,y\n99,1,lost,1\n50,99,a,2\n60,lost,a,3\n70,2,99,-9\n80,3,99,5\n")
    table = read(path, categorical=("g",), missing=("-9", "K=99", "k=lost"))
    assert (table.values["age"], table.values["g"]) == ([99, 80], ["lost", "99"])
    assert any(
        "applies to every column" in note
        for note in read(path, categorical=("g",), missing=("k=lost", "99")).notes
    )


def test_recoding_is_done_once_and_may_give_numbers_or_gaps(saved, engine):
    path = saved("Geschlecht;g;y\nm;1;1,5\nW;2;2\nx;1;3\nw;NA;2,0\n")
    recode = {
        "sex": {"M": "0", "w": "0.5", "x": ""},
        "g": {"1": "2", "2": "1", "NA": "America"},
        "y": {"2": "7"},
    }
    table = read(path, categorical=("g",), rename={"geschlecht": "sex", "absent": "z"}, recode=recode)
    assert table.values == {"sex": [0, 0.5, 0.5], "g": ["2", "1", "America"], "y": [1.5, 7, 7]}


def test_a_frame_is_recoded_and_renamed_and_left_as_it_was():
    frame = pd.DataFrame({"y": [1, 2, 2], "x": [5.0, 6.0, np.nan]})
    table = read(frame, rename={"x": "y", "y": "x"}, recode={"x": {"1": "0"}})
    assert table.values == {"x": [0, 2], "y": [5, 6]} and frame.y.tolist() == [1, 2, 2]


@pytest.mark.parametrize(
    "option", [{"missing": ("agee=9",)}, {"recode": {"agee": {"1": "2"}}}, {"exact_levels": ("agee",)}]
)
def test_a_coding_for_no_column_is_refused(saved, option):
    assert "no column 'agee' for --" in refusal(saved("age,y\n1,2\n"), **option).message


@pytest.mark.parametrize(
    "given",
    [
        "s:M=Male, F=Female,band:<=50=young",
        ["s:M=Male,F=Female", "band:<=50=young"],
        {"s": {"M": "Male", "F": "Female"}, "band": {"<=50": "young"}},
    ],
)
def test_the_forms_of_recode(given):
    assert Reading.among({"recode": given}).recode == {
        "s": {"M": "Male", "F": "Female"},
        "band": {"<=50": "young"},
    }


@pytest.mark.parametrize(
    "option", [{"recode": "M=Male"}, {"recode": "s:M"}, {"recode": "s:M=1,M=2"}, {"rename": "a="}]
)
def test_a_rule_that_says_too_little_or_too_much_is_refused(option):
    with pytest.raises(BadInput, match="OLD=NEW"):
        Reading.among(option)


def held(*sites):
    levels = {level for each in sites for level in each}
    return {
        level: [name for name, each in zip("abc", sites, strict=False) if level in each] for level in levels
    }


@pytest.mark.parametrize(
    ("a", "b", "without_holders"),
    [
        (["M", "F"], ["Male", "Female"], True),
        (["True", "False"], ["1", "0"], True),
        (["Y", "N"], ["yes", "no"], True),
        (["18-25", "old"], ["18–25", "old"], True),
        (["non-smoker", "smoker"], ["Non smoker", "smoker"], True),
        (["Zürich", "Bern"], ["Zurich", "Bern"], True),
        (["1", "2"], ["male", "female"], True),
        (["pos", "unclear"], ["positive", "unclear"], False),
        (["links", "rechts"], ["left", "right"], False),
        (["0", "1"], ["1", "2"], False),
        (["M", "F"], ["M", "w"], False),
        (["smoker", "never"], ["smokers", "never"], False),
    ],
)
def test_two_codings_are_known_by_their_levels(a, b, without_holders):
    holders = held(a, b)
    warning = two_codings("g", holders, holders)
    assert "at site a" in warning and "at site b" in warning and "--recode" in warning
    anonymous = two_codings("g", holders)
    assert bool(anonymous) == without_holders and "at site " not in (anonymous or "")


@pytest.mark.parametrize(
    "sites",
    [
        (["A", "B", "O"], ["A", "AB", "O"]),
        (["A+", "A-"], ["A+", "B-"]),
        (["<5", "5"], ["5", ">5"]),
        (["1-2", "12"], ["1.2", "12"]),
        (["I", "II"], ["II", "III", "IIIa"]),
        (["1", "2", "3"], ["1", "2", "10"]),
        (["0", "1"], ["1", "2"], ["0", "1", "2"]),
        (["no", "none", "some"], ["no", "some"]),
        (["north"], ["south"]),
    ],
)
def test_levels_that_merely_differ_give_no_warning(sites):
    holders = held(*sites)
    assert two_codings("g", holders, holders) is None and two_codings("g", holders) is None


def test_the_recoding_that_is_advised_gives_the_pooled_fit():
    sites = {"porto": site(0, ["Female", "Male"]), "braga": site(1, ["F", "M"])}
    (warning,) = fit(sites).warnings
    assert "site porto" in warning and "site braga" in warning
    result = fit(sites, recode=warning.split("--recode ")[1].removesuffix("."))
    reference = pooled(sites["porto"], site(1, ["Female", "Male"]))
    assert result.warnings == []
    assert result.coefficients["g=Male"] == pytest.approx(reference.params["g[T.Male]"], rel=1e-8)


def test_a_column_of_numbers_counted_from_0_and_from_1_is_warned_of():
    (warning,) = fit({"a": site(0, [0, 1]), "b": site(1, [1, 2])}, categorical=[]).warnings
    assert "0 and 1 at site a, but 1 and 2 at site b" in warning
    assert fit([site(0, [0, 1]), site(1, [0, 1, 2])], categorical=[]).warnings == []


def test_under_masks_two_codings_are_named_and_their_sites_are_not():
    sites = {"porto": site(0, ["Female", "Male"]), "braga": site(1, ["F", "M"]), "faro": site(2, ["F", "M"])}
    (warning,) = fit(sites, masked=True).warnings
    assert "--recode g:F=Female,M=Male" in warning and not any(name in warning for name in sites)


def test_spellings_that_make_one_site_of_two_are_warned_of():
    (warning,) = fit(site(0, ["AA", "aa", "b"]), categorical=[], split_by="g").warnings
    assert "--exact-levels g" in warning


def test_blocks_of_one_sorted_table_are_not_taken_for_codings():
    frame = site(0, ["a", "b", "c", "d"]).sort_values("g")
    assert fit(frame, agents=2).warnings == []


def test_exact_levels_are_fitted_and_predicted_as_written(tmp_path):
    sites = [site(0, ["AA", "Aa", "aa"]), site(1, ["aa", "AA"])]
    assert any(
        "the one level" in warning and "--exact-levels g" in warning for warning in fit(sites).warnings
    )
    result, reference = fit(sites, exact_levels=["g"], baseline={"g": "Aa"}, out=tmp_path), pooled(*sites)
    assert list(result.coefficients) == ["intercept", "age", "g=AA", "g=aa"] and result.warnings == []
    assert p2padmm.predict(tmp_path, sites[0]) == pytest.approx(
        reference.predict(sites[0]).to_numpy(), rel=1e-8
    )
    with pytest.raises(BadInput, match="never saw"):
        p2padmm.predict(result, sites[0].assign(g="aA"))


def test_outcomes_that_are_coded_otherwise_name_their_site():
    def coded(seed, no, yes):
        return site(seed, ["a", "b"]).assign(
            y=np.where(np.random.default_rng(seed + 9).random(40) < 0.4, yes, no)
        )

    def warnings(odd):
        return fit(
            {"a": coded(0, 1, 2), "b": coded(1, 1, 2), "c": odd}, loss="logistic", positive=[2]
        ).warnings

    assert warnings(coded(2, 1, 2)) == []
    assert any("no events at site c" in each for each in warnings(coded(2, 0, 1)))
    assert any("only events at site c" in each for each in warnings(coded(2, 2, 2)))
    (warning,) = warnings(coded(2, 3, 2))
    assert "sites a and b" in warning and "site c" in warning


@pytest.fixture
def job(tmp_path):
    def write(shared, own):
        site(0, ["Female", "Male"]).to_csv(tmp_path / "a.csv", index=False)
        site(1, [2, 1]).rename(columns={"age": "Alter"}).to_csv(tmp_path / "b.csv", index=False)
        path = tmp_path / "job.toml"
        path.write_text(
            f'format = 1\n[model]\ntarget = "y"\ncategorical = ["g"]\n[reading]\n{shared}\n'
            f'[agents.a]\ndata = "a.csv"\n[agents.b]\ndata = "b.csv"\nreading = {{ {own} }}\n'
        )
        return path

    return write


def test_a_site_has_its_own_coding_between_real_processes(job, tmp_path, capsys):
    path = job("", 'rename = ["Alter=age"], recode = ["g:1=Male,2=Female"]')
    assert main(["run", str(path), "--json", "--out", str(tmp_path / "fit")]) == 0
    result, study = json.loads(capsys.readouterr().out), site(1, ["Female", "Male"])
    reference = pooled(site(0, ["Female", "Male"]), study)
    assert result["coefficients"]["g=Male"] == pytest.approx(reference.params["g[T.Male]"], rel=1e-8)
    # Its name for a column is safe to keep. Its numbers might mean otherwise in new rows.
    with pytest.raises(BadInput, match="--recode"):
        p2padmm.predict(tmp_path / "fit", tmp_path / "b.csv")
    predicted = p2padmm.predict(tmp_path / "fit", tmp_path / "b.csv", recode="g:1=Male,2=Female")
    assert predicted == pytest.approx(reference.predict(study).to_numpy(), rel=1e-8)


def test_new_rows_are_read_as_all_sites_read_theirs(job, tmp_path):
    result = p2padmm.simulate(
        job('rename = { Alter = "age" }\nrecode = { g = { 1 = "Male", 2 = "Female" } }', "")
    )
    expected = p2padmm.predict(result, site(1, ["Female", "Male"]))
    assert p2padmm.predict(result, tmp_path / "b.csv").tolist() == expected.tolist()


def test_levels_are_exact_at_all_sites_or_at_none(job):
    result = p2padmm.simulate(job('rename = ["Alter=age"]', 'exact_levels = ["g"]'))
    assert result.status == "bad_input" and "not at site a" in result.message
