"""Merged cells, formulas and far cells."""

import openpyxl
import pytest
import xlsxwriter
import xlwt

from tests.data.formats.writers import ods, ods_row
from tests.data.tables import read, refusal
from tests.support import in_fresh_process, with_peak

ROWS = [["g", "x", "y"], ["a", 1, 5], [None, 2, 3], ["b", 4, 4], [None, 3, 9]]
MERGED = {"g": ["a", "a", "b", "b"], "x": [1, 2, 4, 3], "y": [5, 3, 4, 9]}
PLAIN = {"x": [1, 2, 4, 3], "y": [5, 3, 4, 9]}


@pytest.fixture
def xlsx(tmp_path):
    def save(rows, *merges, **cells):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for name, value in cells.items():
            book.active[name] = value
        for merge in merges:
            book.active.merged_cells.add(merge)
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return save


def test_a_merged_cell_holds_for_every_row_beside_it(xlsx, tmp_path):
    assert read(xlsx(ROWS, "A2:A3", "A4:A1048576"), categorical=("g",)).values == MERGED
    assert read(xlsx(ROWS, "A2:A3", "A4:A5", XFD900000=" "), categorical=("g",)).values == MERGED

    book = xlwt.Workbook()
    sheet = book.add_sheet("data", cell_overwrite_ok=True)
    for index, row in enumerate(ROWS):
        for column, value in enumerate(row):
            sheet.write(index + 1, column + 1, value)
    sheet.write_merge(2, 3, 1, 1, "a")
    sheet.write_merge(4, 5, 1, 1, "b")
    book.save(str(tmp_path / "a.xls"))
    assert read(tmp_path / "a.xls", categorical=("g",)).values == MERGED

    tall = '<table:table-cell table:number-rows-spanned="2"><text:p>{}</text:p></table:table-cell>'
    rows = [ods_row(tall.format(g) if g else "<table:covered-table-cell/>", x, y) for g, x, y in ROWS[1:]]
    assert (
        read(ods(tmp_path / "a.ods", ods_row(*ROWS[0]) + "".join(rows)), categorical=("g",)).values == MERGED
    )


def test_merges_across_values_and_in_titles_and_headers(xlsx):
    rows = [["Ward 7"], [], ["a", "b", "y"], [], [1, 2, 3], [4, None, 6]]
    path = xlsx(rows, "A1:C2", "A3:A4", "B3:B4", "C3:C4", "A6:B6")
    assert read(path).values == {"a": [1, 4], "b": [2, 4], "y": [3, 6]}


def test_an_unsaved_formula_is_named_only_if_it_is_used(xlsx, tmp_path):
    path = xlsx(ROWS, B4="=B2+B3")
    assert (
        "row 4, column 'x' is a formula that was saved without its result"
        in refusal(path, exclude=("g",)).message
    )
    assert read(xlsx(ROWS, A3="=A2"), exclude=("g",)).values == PLAIN
    formula = '<table:table-cell table:formula="of:=1+1"/>'
    assert (
        "without its result" in refusal(ods(tmp_path / "a", ods_row("x", "y") + ods_row(1, formula))).message
    )


def test_a_formula_s_saved_result_is_read_but_not_a_writer_s_zero(tmp_path):
    def with_results(*results):
        with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["x", "y"])
            for index, result in enumerate(results, 1):
                sheet.write(index, 0, index)
                sheet.write_formula(index, 1, f"=A{index + 1}-1", None, result)
        return tmp_path / "a.xlsx"

    assert read(with_results(0, 1)).values == {"x": [1, 2], "y": [0, 1]}
    assert "without its result" in refusal(with_results(0, 0)).message


def values_and_peaks(paths, options):
    """The first file pays for the imports."""
    return [with_peak(lambda path=path: read(path, **options).values) for path in paths]


@pytest.mark.slow
def test_a_far_cell_costs_nothing(xlsx, tmp_path):
    cells = ["Z1048576", "XFD1048576", "XFD1", "XFD3", "B1048576"]
    far = [xlsx(ROWS, **{cell: " "}).rename(tmp_path / f"{cell}.xlsx") for cell in cells]
    _, *weighed = in_fresh_process(values_and_peaks, [xlsx(ROWS), *far], {"exclude": ("g",)})
    for cell, (values, peak) in zip(cells, weighed, strict=True):
        assert values == PLAIN, cell
        assert peak < 5e6, cell


@pytest.mark.slow
def test_a_far_cell_in_xls_costs_nothing_and_changes_nothing(tmp_path):
    def save(far):
        book = xlwt.Workbook()
        sheet = book.add_sheet("data")
        rows = [["g", "day", "flag", "y"], [None, 45293, True, 1.5], [None, 45294, False, 2]]
        for index, row in enumerate(rows):
            for column, value in [*enumerate(row)][bool(index) :]:
                sheet.write(
                    index, column, value, xlwt.easyxf(num_format_str="D-MMM-YY" if column == 1 else "0")
                )
        sheet.write_merge(1, 2, 0, 0, "a")
        if far:
            sheet.write(65535, 255, " ")
        path = tmp_path / ("far.xls" if far else "near.xls")
        book.save(str(path))
        return path

    paths = [save(far=False), save(far=True)]
    (near, _), (far, peak) = in_fresh_process(values_and_peaks, paths, {"categorical": ("g", "day")})
    assert near == {"g": ["a", "a"], "day": ["2024-01-02", "2024-01-03"], "flag": [1, 0], "y": [1.5, 2]}
    assert far == near
    assert peak < 4e7


def test_a_far_cell_with_a_value_is_named(xlsx):
    table = read(xlsx(ROWS, XFD1048576="checked"), exclude=("g",))
    assert (table.values, table.dropped) == (PLAIN, 0)
    assert any("XFD1048576" in note for note in table.notes)
    beside = xlsx(ROWS, XFD3="checked", A900000=" ")
    assert "column 16384 has values but no name" in refusal(beside, exclude=("g",)).message
    assert "row 900000, column 'x'" in refusal(xlsx(ROWS, B900000="?!", C900000=1), exclude=("g",)).message


def test_ods_repeats_types_and_hidden_sheets(tmp_path):
    gap = '<table:table-cell table:number-columns-repeated="16000"/>'
    twice = '<table:table-cell table:number-columns-repeated="2" office:value-type="percentage" office:value=".5"/>'
    day = '<table:table-cell office:value-type="date" office:date-value="2024-01-02T00:00:00"/>'
    spaced = "<table:table-cell><text:p>a<text:s/><text:span>b</text:span></text:p></table:table-cell>"
    rows = (
        ods_row("g", "x", "y")
        + ods_row(day, twice).replace("row>", 'row table:number-rows-repeated="2">', 1)
        + ods_row(spaced, 1, 2)
        + ods_row(gap).replace("row>", 'row table:number-rows-repeated="1000000">', 1)
        + ods_row(gap, "checked")
    )
    table = read(ods(tmp_path / "a", rows, ods_row("g", "x", "y") + ods_row("c", 7, 7)), categorical=("g",))
    assert table.values == {"g": ["2024-01-02", "2024-01-02", "a b"], "x": [0.5, 0.5, 1], "y": [0.5, 0.5, 2]}
