"""Plain Python reads small files and Arrow large ones. They must agree to the bit."""

import random
import subprocess
import sys

import numpy as np
import pytest

from p2padmm.base.errors import BadInput
from p2padmm.data import arrow
from p2padmm.data.source import Source, modules_for
from p2padmm.data.table import SiteTable
from p2padmm.settings import ModelOptions
from tests.data.tables import choose_engine, read
from tests.support import in_fresh_process, with_peak

# Halfway between two floats, and just beside it; the smallest normal and subnormal; a negative zero.
HARD = ["9007199254740993", "9007199254740993.0000000001", "2.2250738585072011e-308", "4.9e-324", "-0.0"]
NUMBERS = ["1", "-2", "+3", "4.5", ".5", "6.", "1e3", " 7 ", '"8"', ' "9"', "NA", "", "?", "nan", "0.125"]
ODD_NUMBERS = ["4,5", "1,234", "1.234", "1 234", "inf", "x", "1e", "0x1", "1_0", "--1", "true", "\t2", "None"]
TEXTS = ["a", "A ", "b c", '"d,;e"', ' "f"', '"g""h"', "5'1\"", '"i\nj"', "", "NA", "é", "4.0", '"k" ']


@pytest.mark.parametrize("separator, decimal", [(",", "."), (";", ","), ("  ", ".")])
def test_both_round_correctly(saved, use_engine, monkeypatch, separator, decimal):
    draw = np.random.default_rng(1)
    values = draw.normal(size=2000) * 10.0 ** draw.integers(-300, 140, 2000)
    cells = HARD + [f"{value:.{draw.integers(1, 26)}g}" for value in values]
    path = saved(f"x{separator}y\n" + "".join(f"{c.replace('.', decimal)}{separator}1\n" for c in cells))
    answers, fast_path = [], arrow.read_records
    monkeypatch.setattr(arrow, "read_records", lambda *a: answers.append(fast_path(*a)) or answers[-1])
    for name in ("python", "arrow"):
        use_engine(name)
        assert np.array(read(path).values["x"]).tobytes() == np.array([*map(float, cells)]).tobytes()
    assert answers and None not in answers


@pytest.mark.slow
def test_both_give_the_same_values_or_the_same_error(saved, use_engine):
    draw, readable = random.Random(2), 0
    for _ in range(400):
        separator, end = draw.choice([",", ";", "\t", "|", " "]), draw.choice(["", "", "", "+"])
        numbers = NUMBERS + draw.sample(ODD_NUMBERS, draw.choice([0, 0, 1]))
        rows = [
            [draw.choice(numbers), draw.choice(TEXTS), draw.choice(numbers)]
            for _ in range(draw.randint(1, 4))
        ]
        lines = (separator.join(row) + end.replace("+", separator) for row in [["x", "g", "y"], *rows])
        path, outcomes = saved("\n".join(lines)), []
        for name in ("python", "arrow"):
            use_engine(name)
            try:
                table = read(path, categorical=("g",))
                outcomes.append((table.values, table.missing))
                readable += 1
            except BadInput as error:
                outcomes.append(error.message)
        assert outcomes[0] == outcomes[1], path.read_text()
    assert readable > 400


@pytest.mark.slow
def test_damage_ends_in_a_message_or_a_table(saved, engine):
    draw, clean = random.Random(3), b'title\n"x";g;y\n1,5;"a b";1\n2;c;0\n-3e2;\xc3\xa9;1\n'
    for _ in range(150):
        content = bytearray(clean)
        for _ in range(draw.randint(1, 5)):
            at = draw.randrange(len(content))
            content[at : at + draw.randint(0, 3)] = draw.choices(
                b'";,.\n\r\t #\0\xff-1', k=draw.randint(0, 2)
            )
        try:
            table = read(saved(bytes(content)), categorical=("g",))
        except BadInput as error:
            assert "site.csv" in error.message
        else:
            assert table.rows == len(table.values["y"]) <= 4


def peaks_of_a_pass(paths):
    def weigh(path):
        table = SiteTable(Source(path), ModelOptions(target="y").specification())
        return with_peak(lambda: sum(len(batch.target) for batch in table.batches(ModelOptions().family())))

    with pytest.MonkeyPatch.context() as monkeypatch:
        choose_engine(monkeypatch, "arrow")
        return [weigh(path) for path in paths]


def test_memory_does_not_grow_with_the_rows(saved):
    sizes = 20_000, 20_000, 100_000
    paths = [saved("x,z,y\n" + "1.25,2.5,3\n" * rows, f"{rows}.csv") for rows in sizes]
    counts, peaks = zip(*in_fresh_process(peaks_of_a_pass, paths), strict=True)
    assert counts == sizes
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize(("rows", "heavy"), [(10, []), (150_000, ["pyarrow"])])
def test_a_clean_file_imports_no_more_than_it_needs(saved, rows, heavy):
    path = saved("x,g,y\n" + "1.5,a,3\nNA,b,4\n" * (rows // 2))
    script = f"""
import pathlib, sys
from p2padmm.data.source import Source
from p2padmm.data.table import SiteTable
from p2padmm.settings import ModelOptions
model = ModelOptions(target="y", categorical=("g",), positive=("3",))
list(SiteTable(Source(pathlib.Path({str(path)!r})), model.specification()).batches(ModelOptions().family()))
heavy = ("pyarrow", "pyarrow.compute", "pandas", "numpy.ma", "charset_normalizer")
print([name for name in heavy if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == str(heavy)
    assert ("p2padmm.data.arrow" in modules_for(Source(path))) == bool(heavy)
