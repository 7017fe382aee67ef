"""A text file as people save or type it gives the values of the clean one, or a message that says why not."""

import bz2
import gzip
import lzma

import pytest

from tests.data.tables import read, refusal

pytestmark = pytest.mark.usefixtures("engine")

CLEAN = "dose,city,y\n1234.5,Zürich,1\n-0.25,Bern,0\n7,Zürich,2\n"
VALUES = {"dose": [1234.5, -0.25, 7], "city": ["Zürich", "Bern", "Zürich"], "y": [1, 0, 2]}
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(pattern, text=CLEAN):
    return "".join(pattern.format(line) + "\n" for line in text.splitlines())


def indexed(name):
    return f"{name},{HEADER}\n" + "".join(f"{i},{line}\n" for i, line in enumerate(BODY.splitlines()))


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "byte-order mark before a quote": '\ufeff"dose"' + CLEAN[4:],
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CRCRLF": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN[:-1],
    "DOS end mark": CLEAN[:-1] + "\x1a",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": each_line("  {} ", CLEAN.replace(",", "   ")),
    "no-break spaces": CLEAN.replace(",", "\xa0 \xa0").replace("1234", "1\xa0234"),
    "aligned with tabs": "dose\tcity\ty\n1234.5\tZürich\t1\n-0.25\t\tBern\t\t0\n7\t\tZürich\t2\n",
    "decimal commas": GERMAN,
    "decimal commas between spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": CLEAN.replace("1234.5", '"1234,5"').replace("-0.25", '"-0,25"'),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "thousands apostrophes": CLEAN.replace("1234", "1’234"),
    "exponent and signs": CLEAN.replace("1234.5", "+1.2345E+03").replace("-0.25", "−.25"),
    "full-width digits": CLEAN.replace("7", "７"),
    "sep line": "sep=;\n" + GERMAN,
    "unusual sep line": '\ufeff"sep=^"\r\n' + CLEAN.replace(",", "^"),
    "trailing separators": each_line("{},,"),
    "trailing separators on rows": HEADER + "\n" + each_line("{},", BODY),
    "trailing separator on the header": HEADER + ",\n" + BODY,
    "trailing separator on one row": CLEAN.replace("Bern,0", "Bern,0,"),
    "an empty column between": CLEAN.replace(",", ",,"),
    "title": "Trial 7, spring; all wards\n\n" + CLEAN,
    "padded title": "Trial of y,,\n,,\n" + CLEAN,
    "title that is a column's name": "y,,\n" + CLEAN,
    "export details": "Exported,2024-05-01\nRows,3\nTarget,y\nBy,me\nVersion,2\n" + CLEAN,
    "group names": "inputs,,outcome\n" + CLEAN,
    "comments": "# y against city and dose\n" + CLEAN.replace("7,", "# checked\n7,"),
    "comments between spaces": "# city and y\n" + CLEAN.replace(",", " "),
    "header as a comment": "# " + CLEAN.replace(",", " "),
    "empty rows": CLEAN.replace("\n", '\n\n  \n,,\n"","",""\n'),
    "stray spaces": each_line(" {} ", CLEAN.replace(",", " , ")),
    "all quoted": each_line('"{}"', CLEAN.replace(",", '","')),
    "spaces round quotes": each_line('"{}" ', CLEAN.replace(",", '" , "')),
    "letter case": CLEAN.replace(HEADER, HEADER.upper()),
    "decomposed accent": CLEAN.replace("7,Zürich", "7,Zu\u0308rich\u200b"),
    "unnamed index": indexed(""),
    "index saved twice by pandas": indexed("Unnamed: 0"),
    "R's row names": '"dose" "city" "y"\n"b" 1234.5 "Zürich" 1\n"a" -0.25 "Bern" 0\n"c c" 7 "Zürich" 2\n',
    "files joined": CLEAN.replace("7,", f"\ufeff{HEADER}\n7,"),
    "count of rows below": CLEAN + "(3 rows)\n",
    "count of rows between spaces": CLEAN.replace(",", " ") + "3 rows affected in all\n",
    "footnotes": CLEAN + "\nSource: ward 7, spring, 2024, draft\n* dose in mg\nExported,2024-05-01\nRows,3\n",
    "count that begins with a number": CLEAN + "3 rows selected.\n2024-05-01\n",
    "caption as wide as the table": CLEAN + "Source: ward, spring, 2024\n",
    "numbered footnote": CLEAN + "1 Dose in mg,,\n",
    "padded footnotes": CLEAN + ",,\nConfidential,,\n,Checked by: AB,\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "Markdown": each_line("| {} |", f"{HEADER}\n---,---,---\n{BODY}".replace(",", " | ")),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_variant_gives_the_clean_values(saved, content):
    table = read(saved(content), categorical=("city",))
    assert (table.values, table.dropped, table.notes) == (VALUES, 0, [])


@pytest.mark.parametrize(
    "content",
    [
        BODY,
        "\ufeff" + BODY,
        "Ward 7\n\n" + BODY,
        CLEAN,
        indexed(""),
        GERMAN.split("\n", 1)[1],
        each_line("{},", BODY),
    ],
)
def test_columns_names_a_file_with_or_without_its_header(saved, content):
    assert read(saved(content), columns=("dose", "city", "y"), categorical=("city",)).values == VALUES


def test_options_settle_the_layout(saved):
    path = saved("1:2:3\n4:5:6\n" + GERMAN.replace(";", ":"))
    assert read(path, separator=":", skip_lines=2, categorical=("city",)).values == VALUES
    renamed = read(saved("a,b\n1,2\n"), columns=("x", "y"), skip_lines=1)
    assert renamed.values == {"x": [1], "y": [2]}


@pytest.mark.parametrize(
    "gap", ["", " ", "NA", "na", "?", "N/A", "NaN", "#N/A", "null", ".", '""', "lost", "-9.0"]
)
def test_missing_values_drop_their_rows(saved, gap):
    path = saved(f"x,g,unused,y\n{gap},a,1,1\n2,{gap},1,2\n3,b,{gap},3\n{gap},c,1,{gap}\n")
    table = read(path, categorical=("g",), exclude=("unused",), missing=("Lost", "-9"))
    assert table.values == {"x": [3], "g": ["b"], "y": [3]}
    assert (table.rows, table.dropped, table.missing) == (1, 3, {"x": 2, "g": 1, "y": 1})
    assert table.levels == {"g": ["b"]}


def test_quoted_cells_keep_their_separators_and_line_breaks(saved):
    path = saved('"the\nnote",y\n"a, ""b""\n\nc",1\n5\'11",2\nNone,3\n')
    assert read(path, categorical=("the note",)).values["the note"] == ['a, "b" c', "5'11\"", "None"]


@pytest.mark.parametrize(
    ("content", "options", "x"),
    [
        ("x,y\n1.234,1\n800,2\n", {}, [1.234, 800]),
        ("x\ty\n1.234\t1\n2.500\t2\n", {}, [1.234, 2.5]),
        ("x;y\n1.234;1\n800;2,5\n", {}, [1234, 800]),
        ("x;y\n1,234;1\n800;0,125\n", {}, [1.234, 800]),
        ("x;y\n1,234;1\n800;2.5\n", {}, [1234, 800]),
        ("x;y\n1.234;1\n1.234.567;2\n", {}, [1234, 1234567]),
        ("x;y\n12,34,567;1\n", {}, [1234567]),
        ("x;z;y\n1,234;0,5;1\n", {"exclude": ("z",)}, [1.234]),
        ("x;code;y\n1,5;250.01;1\n2;250.02;1\n", {"exclude": ("code",)}, [1.5, 2]),
        ("x;y\n1,234;1\n", {"decimal": ","}, [1.234]),
        ("x;y\n1,234;1\n", {"decimal": "."}, [1234]),
        ("x;y\n1.234;1\n", {"decimal": ","}, [1234]),
        ("x;y\n1,5;1\n4,0;1\n", {"categorical": ("x",)}, ["1.5", "4"]),
        ("x,y\nTRUE,1\nfalse,2\n", {}, [1, 0]),
    ],
)
def test_the_decimal_mark_follows_the_evidence(saved, content, options, x):
    assert read(saved(content), **options).values["x"] == x


def test_a_presumed_decimal_point_is_warned_of(saved):
    path = saved("x\ty\n81.982\t1\n")
    assert "--decimal ," in read(path).notes[0] and read(path, decimal=".").notes == []


def test_without_a_header_the_separator_is_the_one_that_leaves_numbers(saved):
    assert read(saved("53,6 73,7 2\n41,6 63,0 1\n"), columns=("a", "b", "y")).values["b"] == [73.7, 63]


def test_a_level_may_be_spelled_as_its_column(saved):
    assert read(saved("n,2019,y\nn,1,2\nm,3,4\n"), categorical=("n",)).rows == 2


def test_a_file_of_one_column_keeps_its_decimal_commas(saved):
    assert read(saved("y\n1,5\n2,25\n")).values == {"y": [1.5, 2.25]}


def test_numbers_may_name_columns(saved):
    assert read(saved("2019,2020,y\n1,2,3\n")).features == ("2019", "2020")
    assert read(saved(",0,1\n0,5,6\n"), target="1").values == {"0": [5], "1": [6]}


REFUSED = {
    "1,234 alone": ("x;y\n7;1\n1,234;1\n", {}, "line 3, column 'x'", "--decimal"),
    "1.234 between semicolons": ("x;y\n1.234;1\n", {}, "line 2, column 'x'", "--decimal"),
    "1.234 beside 800": ("x\ty\n800\t1.500\n1.234\t1\n", {}, "thousands separator", "--decimal"),
    "1,234 beside a code": ("x;c;y\n1,234;250.01;1\n", {"exclude": ("c",)}, "line 2", "--decimal"),
    "commas that may be decimal": ("a 1,5\nb 2,5\n", {"columns": ("g", "y")}, "commas", "--separator"),
    "both marks": ("x;y\n1,5;1\n2,5;1\n3.5;1\n", {}, "line 4, column 'x'", "decimal mark ','"),
    "wrong mark given": ("x;y\n1.5;1\n", {"decimal": ","}, "line 2, column 'x'", "decimal mark"),
    "bare decimal comma": ("x,y\n1,2\n2,5,3\n", {}, "line 3 has 3 cells", "quotes"),
    "bare decimal commas throughout": ("x,y\n1,2,5\n2,3,5\n", {}, "line 2 has 3 cells", "'y'"),
    "slip hidden by a gap": ("x,y,z\n1,2,\n3,4,5\n6,7,5,\n", {}, "line 4 has 4 cells", "'z'"),
    "slip into a trailing separator": ("x,y,\n1,2,5,\n3,4,\n", {"features": ("x",)}, "line 2", "'y'"),
    "slip that pushes out NA": ("x,y,\n1,2,\n3,5,NA\n3,4\n", {}, "line 3", "'y'"),
    "short row": ("x,z,y\n1,2,3\n\n4,5\n", {}, "line 4 has 2 cells", "column 'y'"),
    "short first row": ("1,2\n1,2,3\n4,5,6\n", {"columns": ("x", "z", "y")}, "line 1 has 2 cells", "'y'"),
    "stray word": (
        't\n\nn,x,y\n"a\nb",1,2\nc,2,3\nd,high,4\n',
        {"exclude": ("n",)},
        "line 7, column 'x'",
        "--missing",
    ),
    "text": ("x,y\nred,1\n", {}, "line 2, column 'x'", "--categorical"),
    "date": ("x,y\n01.02.2024,1\n", {}, "is a date", "--exclude"),
    "infinity": ("x,y\n1,1\n-Inf,1\n", {}, "line 3, column 'x'", "infinite"),
    "overflow": ("x,y\n1e999,1\n", {}, "line 2, column 'x'", "infinite"),
    "too large to square": ("x,y\n1e200,1\n", {}, "line 2, column 'x'", "too large"),
    "underscore": ("x,y\n1_000,1\n", {}, "line 2, column 'x'", "not a number"),
    "superscript": ("x,y\n10²,1\n", {}, "line 2, column 'x'", "not a number"),
    "two numbers": ("x,y\n12 5,1\n", {}, "line 2, column 'x'", "not a number"),
    "per cent beside a share": ("x,y\n12%,1\n0.12,1\n", {}, "line 3, column 'x'", "one unit"),
    "a share beside per cent": ("x,y\n0.12,1\n12%,1\n", {}, "line 3, column 'x'", "one unit"),
    "two currencies": ("x,y\n$5,1\n5 €,1\n", {}, "line 3, column 'x'", "one unit"),
    "a unit": ("x,y\n12 kg,1\n13 kg,2\n", {}, "line 2, column 'x'", "Keep the number alone"),
    "a limit": ("x,y\n<5,1\n6,2\n", {}, "line 2, column 'x'", "is a limit"),
    "brackets": ("x,y\n(5.5),1\n6,2\n", {}, "line 2, column 'x'", "minus sign"),
    "a slip in the last row": ("x,y\n1,2\n3,4\n5,not done\n", {}, "line 4, column 'y'", "--missing"),
    "a slip beside a name": ("n,y\na,2\nb,4\nc,high\n", {"exclude": ("n",)}, "line 4", "--missing"),
    "last row cut short": ("n,x,y\na,1,2\nb,3,4\nc,5\n", {"exclude": ("n",)}, "line 4 has 2 cells", "'y'"),
    "a remark between rows": ("x,y\n1,2\n(1 row)\n3,4\n", {}, "line 3 has 1 cell", "delete it"),
    "open quote": ('n,y\na,1\n"b,2\nc,3\n', {"exclude": ("n",)}, "line 3", "quotation mark"),
    "two open quotes": ('n,y\n"a,1\n"b",2\n"c,3\n', {"exclude": ("n",)}, "line 2", "quotation mark"),
    "ditto marks": ('n,y\na,1\n",2\n",3\n', {"exclude": ("n",)}, "line 3", "quotation mark"),
    "totals": ("n,y\na,1\nb,2\nTotal:,3\nfrom the ward,\n", {"exclude": ("n",)}, "line 4", "totals"),
    "no header": ("1,2\n3,4\n", {}, "no header", "--columns"),
    "no header, and a value like the target": (
        "1,y\n2,n\n3,y\n",
        {"positive": ("y",)},
        "no header",
        "--columns",
    ),
    "data above the header": ("a,1,2\nb,3,4\nn,x,y\nc,5,6\n", {}, "above its header", "--skip-lines"),
    "too few names": ("1,2,3\n", {"columns": ("x", "y")}, "has 3 columns", "--columns names 2"),
    "header in another order": ("y,x\n1,2\n", {"columns": ("x", "y")}, "has a header", "--skip-lines"),
    "values with no name": ("x,,y\n1,2,3\n", {}, "column 2 has values but no name", "--features"),
    "last values with no name": ("x,y,\n1,2,\n1,2,3\n", {}, "column 3 has values but no name", "--features"),
    "empty": ("", {}, "site.csv", "is empty"),
    "skipped too far": ("x,y\n", {"skip_lines": 10**12}, "nothing below", "--skip-lines"),
    "binary": (bytes(range(256)), {}, "is not text", "CSV"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-9], {}, "site.csv", "cut short"),
    "unknown encoding": (CLEAN, {"encoding": "hex"}, "--encoding", "not known"),
    "wrong encoding": (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "not valid utf-8", "--encoding"),
    "bad separator": (CLEAN, {"separator": "::"}, "--separator", "one sign"),
}


@pytest.mark.parametrize(("content", "options", "where", "what"), REFUSED.values(), ids=REFUSED)
def test_a_doubt_or_a_fault_is_named(saved, content, options, where, what):
    message = refusal(saved(content), **options).message
    assert where in message and what in message, message


def test_a_missing_file_and_a_folder_are_named(saved, tmp_path):
    saved(CLEAN)
    assert "Did you mean 'site.csv'" in refusal(tmp_path / "sites.csv").message
    assert "is a folder" in refusal(tmp_path).message


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Patient,,y\nage,dose,", ("age", "dose")),
        ("Patient,Patient,y\nage,dose,y", ("age", "dose")),
        ("Patient,Patient,y\nage,dose,Unnamed: 2_level_1", ("age", "dose")),
        ("age,dose,y\nyears,mg,EUR", ("age", "dose")),
        ("age,dose,y\n,(mg),", ("age", "dose")),
        ("age,Trial,\n,dose,y", ("age", "dose")),
        ("left,right,outcome\neye,eye,y", ("left eye", "right eye")),
        ("Ward 7\n\nPatient,,y\nage,dose,", ("age", "dose")),
    ],
)
def test_a_header_of_two_rows_gives_one_name_to_each_column(saved, header, names):
    table = read(saved(f"{header}\n50,1.5,7\n60,2.5,9\n"))
    assert table.values == {names[0]: [50, 60], names[1]: [1.5, 2.5], "y": [7, 9]}
    assert len(table.notes) == 1 and "header" in table.notes[0]


@pytest.mark.parametrize(
    ("cells", "sign"),
    [
        ("$1,234.50;-$2;$-3;($4.00);5", "$"),
        ("1.234,50 €;-2 €;-3,0€;−4\xa0€;5 €", "€"),
        ("CHF 1'234.5;CHF -2;CHF -3;CHF -4;CHF 5", "CHF"),
        ("1234.5%;-2%;-3 %;-4.0％;+5%", "%"),
    ],
)
def test_a_currency_or_per_cent_sign_is_ignored_aloud(saved, cells, sign):
    table = read(saved("x;y\n" + "".join(f"{cell};1\n" for cell in [*cells.split(";"), "NA"])))
    assert table.values["x"] == [1234.5, -2, -3, -4, 5]
    assert len(table.notes) == 1 and f"the sign {sign} in column 'x'" in table.notes[0]


@pytest.mark.parametrize("date", ["07-May", "7. Mai", "May-13", "5/7/2024", "2024-05-07 00:00", "13:06:00"])
def test_one_date_among_numbers_is_not_sent_to_categorical(saved, date):
    message = refusal(saved(f"x,y\n1.5,1\n{date},2\n2.5,3\n")).message
    assert "line 3" in message and "put the number back" in message and "--categorical" not in message


@pytest.mark.parametrize(
    ("content", "warns"),
    [
        ("x;code;y\n850;250.1;1\n1.200;401.9;2\n", True),
        ("x;code;y\n1,250;0,5;1\n1,200;7;2\n", True),
        ("x,code,y\n850,a,1\n1.200,b,2\n", True),
        ("x,code,y\n850,a,1.5\n1.200,b,2\n", True),
        ("x,code,y\n2,250.1,1\n1.234,401.9,2\n", False),
        ("x,code,y\n850,a,1\n1.234,b,2\n12.5,b,2\n", False),
        ("x,code,y\n850.000,a,1\n1.200,b,2\n", False),
    ],
)
def test_a_mark_that_may_set_off_thousands_is_warned_of(saved, use_engine, content, warns):
    use_engine("python")
    notes = read(saved(content), exclude=("code",)).notes
    assert ["column 'x'" in note and "--decimal" in note for note in notes] == [True] * warns


def test_total_may_be_a_level(saved):
    assert read(saved("kind,y\ntotal,1\npartial,2\ntotal,3\n"), categorical=("kind",)).rows == 3


@pytest.mark.parametrize("rows", [5, 300])
def test_sums_with_no_label_are_warned_of(saved, rows):
    body = "id,x,y\n" + "".join(f"p{i},{i * 7 % 11},2\n" for i in range(rows))
    assert read(saved(body), exclude=("id",)).notes == []
    (note,) = read(
        saved(f"{body},{sum(i * 7 % 11 for i in range(rows))},{2 * rows}\n"), exclude=("id",)
    ).notes
    assert f"line {rows + 2}: this looks like the sum" in note


def test_an_index_that_the_header_leaves_out_is_warned_of(saved):
    table = read(saved("   x  y\n0  5  6\n1  7  8\n"))
    assert table.values == {"x": [5, 7], "y": [6, 8]} and "taken for an index" in table.notes[0]


@pytest.mark.parametrize(
    ("codec", "name", "level"),
    [
        ("cp1252", "city", "Zürich"),
        ("cp1250", "město", "Plzeň"),
        ("cp1251", "город", "Москва"),
        ("cp1251", "city", "Нижний Новгород и область"),
        ("cp932", "都市", "表参道"),
        ("gbk", "城市", "北京"),
    ],
)
def test_a_code_page_is_guessed_aloud_or_given(saved, codec, name, level):
    path = saved(f"{name},y\n{level},1\n".encode(codec))
    guessed, given = read(path, categorical=(name,)), read(path, categorical=(name,), encoding=codec)
    assert guessed.levels == given.levels == {name: [level]}
    assert "--encoding" in guessed.notes[0] and given.notes == []


def test_a_code_page_matters_only_where_its_letters_are_used(saved):
    assert read(saved(CLEAN.encode("cp1252")), exclude=("city",)).notes == []


def test_utf8_and_windows_text_in_one_file_are_one_level(saved):
    path = saved("g,y\nZürich,1\n".encode() + b"a" * 70_000 + ",2\nZürich,3\n".encode("cp1252"))
    assert read(path, categorical=("g",)).values["g"][::2] == ["Zürich", "Zürich"]
