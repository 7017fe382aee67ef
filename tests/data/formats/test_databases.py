"""SQLite, and a real PostgreSQL server."""

import contextlib
import socket
import sqlite3
from dataclasses import replace
from pathlib import Path

import pytest

import p2padmm
from p2padmm.base.errors import BadInput
from p2padmm.cli.main import main
from p2padmm.data import budget
from p2padmm.data.source import Source, origin_of
from p2padmm.data.table import SiteTable
from p2padmm.settings import ModelOptions, Reading
from tests.data.formats.server import PASSWORD, postgres
from tests.data.formats.writers import patients, written
from tests.data.tables import whole
from tests.support import cli, cli_json

FRAME = patients()
AWKWARD = 'a "b"; DROP TABLE patients; --'
# The same to both engines.
SCRIPT = f"""
    CREATE TABLE patients (dose double precision, ward text, y double precision);
    INSERT INTO patients VALUES {", ".join(map(repr, FRAME.itertuples(index=False, name=None)))};
    CREATE INDEX by_dose ON patients (dose);
    CREATE VIEW southern AS SELECT dose, y FROM patients WHERE ward = 'south';
    CREATE VIEW drawn AS SELECT random() AS luck, dose, y FROM patients;
    CREATE TABLE "{AWKWARD.replace('"', '""')}" AS SELECT 1 AS "x"" y", 2 AS y;
    CREATE TABLE growing AS SELECT dose, y FROM patients;
"""
MODEL = ["--target", "y", "--categorical", "ward", "--table", "patients"]


@pytest.fixture(scope="module")
def server():
    with postgres() as server:
        server.sql(SCRIPT)
        yield server


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.slow)])
def database(request, tmp_path):
    """What a user would name, and a function that runs SQL there."""
    if request.param == "postgresql":
        server = request.getfixturevalue("server")
        yield server.url(), server.sql
        return
    path = tmp_path / "odd ?#% name.db"
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.executescript(f"PRAGMA journal_mode = wal; {SCRIPT}")
        yield str(path), connection.executescript


def source(given, table):
    return Source(origin_of(given), Reading(table=table))


def values(given, table, **options):
    return whole(source(given, table), ModelOptions(target="y", **options)).values


def refusal(given, table, **options):
    with pytest.raises(BadInput) as caught:
        values(given, table, **options)
    return caught.value


def test_a_table_or_a_view_is_read_whatever_its_name(database, monkeypatch):
    monkeypatch.setattr(budget, "BLOCK_CELLS", 56)
    monkeypatch.setattr(budget, "LEAST_ROWS", 1)
    assert values(database[0], AWKWARD) == {'x" y': [1], "y": [2]}
    assert values(database[0], "Patients", categorical=("ward",)) == FRAME.to_dict("list")
    assert values(database[0], "southern")["y"] == FRAME["y"][1::3].tolist()


def test_the_choice_of_table_is_shown_to_its_own_site_alone(database):
    assert "Did you mean 'patients'" in refusal(database[0], "patient").message
    assert "has no table" in refusal(database[0], "patients WHERE dose > 1").message
    unnamed = refusal(database[0], None)
    assert "southern" in unnamed.message
    assert "southern" not in unnamed.public


def test_passes_see_the_same_rows_or_say_so(database):
    given, sql = database
    table = SiteTable(source(given, "growing"), ModelOptions(target="y").specification())
    before = source(given, "growing").fingerprint()
    assert (
        len(list(table.batches(ModelOptions().family())))
        == len(list(table.batches(ModelOptions().family())))
        == 1
    )
    assert source(given, "growing").fingerprint() == before
    sql("UPDATE growing SET y = y + 1 WHERE dose > 20")
    assert source(given, "growing").fingerprint() != before
    with pytest.raises(BadInput, match="changed while it was being read"):
        list(table.batches(ModelOptions().family()))


def test_a_view_that_draws_anew_is_refused_only_if_that_column_is_used(database):
    options = {"target": "y", "table": "drawn", "agents": 2}
    assert p2padmm.simulate(database[0], exclude=["luck"], **options).status == "converged"
    table = SiteTable(source(database[0], "drawn"), ModelOptions(target="y").specification())
    with pytest.raises(BadInput, match="changed while"):
        list(table.batches(ModelOptions().family())), list(table.batches(ModelOptions().family()))


def test_a_database_is_shared_out_and_predicted_from(database):
    model = {"target": "y", "categorical": ["ward"]}
    expected = p2padmm.simulate(FRAME, agents=3, **model)
    result = p2padmm.simulate(database[0], agents=3, table="patients", **model)
    assert result.coefficients == pytest.approx(expected.coefficients)
    assert p2padmm.predict(result, database[0], table="patients") == pytest.approx(
        p2padmm.predict(result, FRAME)
    )
    split = p2padmm.simulate(database[0], target="y", table="patients", split_by="ward")
    assert {site.name: site.rows for site in split.sites} == {"north": 10, "south": 10, "west": 10}


def test_sqlite_s_loose_types_and_its_file_is_left_alone(tmp_path):
    path = tmp_path / "a.db"
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.executescript(
            f"CREATE TABLE t (x, g, y); INSERT INTO t VALUES ('1,5', {2**60 + 1}, 1), (2, {2**60}, 2), ('', 1, NULL)"
        )
    content = path.read_bytes()
    assert values(path, None, categorical=("g",)) == {
        "x": [1.5, 2],
        "g": [str(2**60 + 1), str(2**60)],
        "y": [1, 2],
    }
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], content)


def test_agents_that_share_a_table_are_held_to_one_state_of_it(server):
    server.sql("CREATE TABLE shared AS SELECT dose, y FROM patients")
    pinned = source(server.url(), "shared").pinned()
    server.sql("DELETE FROM shared WHERE dose > 20")
    with pytest.raises(BadInput, match="changed while"):
        whole(replace(pinned, block=(2, 2)), ModelOptions(target="y"))


def test_postgresql_s_types_schemas_and_grants(server):
    server.sql(
        """
        CREATE SCHEMA lab; GRANT USAGE ON SCHEMA lab TO analyst;
        CREATE TYPE mood AS ENUM ('calm'); CREATE DOMAIN weight AS numeric(6, 3);
        CREATE TABLE lab.patients AS SELECT 1.200::weight AS a, 0.1::real AS b, true AS c, 'calm'::mood AS d,
            12345678901234567891::numeric(20) AS e, 'Évora'::char(9) AS f, '2024-01-02'::timestamptz AS g,
            2.5::money AS h, 'secret' AS name, 3::smallint AS y;
        REVOKE ALL ON lab.patients FROM analyst;
        GRANT SELECT (a, b, c, d, e, f, g, h, y) ON lab.patients TO analyst;
    """.replace("'2024-01-02'", "'2024-01-02 00:00Z'")
    )
    levels = {"b": ["0.1"], "d": ["calm"], "e": ["12345678901234567891"], "f": ["Évora"], "g": ["2024-01-02"]}
    numbers = {"a": [1.2], "c": [1], "h": [2.5], "y": [3]}
    assert values(server.url(), "lab.patients", categorical=tuple(levels)) == levels | numbers
    assert len(values(server.url(), "public.patients", exclude=("ward",))["y"]) == 30


def test_long_codes_keep_their_digits_and_arrays_are_no_obstacle(server):
    server.sql(
        """
        CREATE DOMAIN code AS numeric(18);
        CREATE TABLE coded AS SELECT k::numeric AS plain, k::code AS typed, (k % 10 / 8.0)::numeric AS y,
            ARRAY[1.5] AS doses, ARRAY[now()::timestamp] AS visits, '2024-01-02'::date + (k % 10)::int AS seen
            FROM generate_series(123456789012345671, 123456789012345673) AS k;
        CREATE VIEW summed AS SELECT plain + 0 AS plain, typed, y, seen FROM coded;
    """
    )
    codes = [f"12345678901234567{k}" for k in (1, 2, 3)]
    for table in ("coded", "summed"):
        found = values(server.url(), table, features=("plain", "typed"), categorical=("plain", "typed"))
        assert found == {"plain": codes, "typed": codes, "y": [0.125, 0.25, 0.375]}
    result = p2padmm.simulate(
        server.url(), table="coded", agents=1, formula="y ~ I(seen - as.Date('2024-01-02'))"
    )
    assert [*result.coefficients.values()] == pytest.approx([0, 0.125], abs=1e-9)


def test_a_view_cannot_write(server):
    server.sql("""
        CREATE TABLE log (n int);
        CREATE FUNCTION noted() RETURNS int LANGUAGE sql AS 'INSERT INTO log VALUES (1) RETURNING n';
        CREATE VIEW writing AS SELECT noted() AS x, 1 AS y;
    """)
    assert "read-only transaction" in refusal(server.url(), "writing").message


def test_the_ways_to_give_a_password(server, monkeypatch):
    place = f"127.0.0.1:{server.port}/porto"
    urls = [
        f"postgres://analyst:{PASSWORD.replace('/', '%2F')}@{place}",
        f"postgresql+psycopg2://{place}?user=analyst&password={PASSWORD}",
        Path(server.url()),
    ]
    assert all(values(url, "southern") for url in urls)
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    assert values(f"postgresql://analyst@{place}", "southern")


def test_no_fault_shows_the_password(server, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    url = server.url()
    Path("job.toml").write_text(f'[model]\ntarget = "y"\n[agents.a]\ndata = "{url}"\n')
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        elsewhere = url.replace(f":{server.port}/", f":{closed.getsockname()[1]}/")
        faults = {
            "password authentication failed": ["simulate", server.url("hunter2"), *MODEL],
            "does not exist": ["simulate", url + "2", *MODEL],
            "refused": ["simulate", elsewhere, *MODEL],
            "write / as %2F": ["simulate", f"postgresql://analyst:{PASSWORD}@127.0.0.1:{server.port}/porto"],
            "invalid URI query": ["simulate", url + "?colour=red", *MODEL],
            "no column 'z'": ["simulate", url, *MODEL, "--target", "z"],
            "given 2 times": ["simulate", url, url, *MODEL],
            "mysql://": ["simulate", "mysql://analyst:hunter2@127.0.0.1/porto"],
            "takes no URL": ["simulate", url, "--objective", "a:b"],
            "a job may not hold": ["simulate", "job.toml"],
            "does not take": ["agent", "job.toml", "a", url],
            "The job": ["agent", url, "a"],
        }
        for words, line in faults.items():
            assert main(line) == 2
            said = "".join(capsys.readouterr())
            assert words in said
            assert not any(piece in said for piece in ("s3cr", "ter2")), said
    assert "ter2" not in repr(source(url, "patients"))


@pytest.mark.slow
def test_a_database_serves_every_command_and_its_password_is_written_nowhere(server, tmp_path, start):
    url, other = server.url(), written("stata-118", patients(seed=1), tmp_path, "braga")
    job = tmp_path / "job.toml"
    runs = [
        cli("init", url, other, *MODEL, "--insecure", "--out", job),
        cli("run", url, other, *MODEL, "--out", tmp_path / "fit", "--state", tmp_path / "state"),
        cli("predict", tmp_path / "fit", url, "--table", "patients"),
    ]
    text = job.read_text()
    for default in (7099, 7100, 7101):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            text = text.replace(f'"127.0.0.1:{default}"', f'"127.0.0.1:{probe.getsockname()[1]}"')
    job.write_text(text)
    assert [run.returncode for run in runs] == [0, 0, 0]
    runs.append(cli("check", job, "porto", "--data", url, "--wait", "0"))
    assert "30 complete rows" in runs[-1].stdout
    agents = [start("agent", job, "porto", "--data", url), start("agent", job, "braga")]
    results = [agent.result() for agent in agents]
    expected = p2padmm.simulate([FRAME, patients(seed=1)], target="y", categorical=["ward"]).coefficients
    assert [result["coefficients"] for result in results] == [pytest.approx(expected)] * 2
    assert cli_json("run", url, *MODEL, "--agents", "2")["status"] == "converged"

    shown = [*(run.stdout + run.stderr for run in runs), *(agent.said for agent in agents), repr(results)]
    kept = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    assert not any(b"s3cr" in each for each in [*kept, *map(str.encode, shown)])
