import shutil
import subprocess
import tomllib

import pytest

from p2padmm.cli.main import main
from p2padmm.job.keys import key_path, read_keys
from p2padmm.job.names import members
from p2padmm.job.read import read_job
from p2padmm.job.write import render_job
from p2padmm.settings import AgentEntry, Job
from tests.support import COMMAND

JOB = """\
# Our study.
[agents.porto]   # the lead site
data   =  'porto.csv'  # as of May

# Braga joined late.
[agents."São Paulo"]

[observer]
address = "ops.example:7099"
# The end.
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "job.toml").write_text(JOB, encoding="utf-8")
    return tmp_path / "job.toml"


def keygen(*words):
    return main(["keygen", *map(str, words)])


def enrolled(path):
    """The members whose public key in the job is that of their key file."""
    job = read_job(path)
    return [
        name
        for name, member in members(job).items()
        if member.key and member.key.encode() == read_keys(key_path(job, name)).public
    ]


def snapshot(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_with_no_name_everyone_gets_a_key_and_no_secret_is_shown(path, capsys):
    assert keygen(path) == 0
    assert enrolled(path) == ["porto", "São Paulo", "observer"]
    out, err = capsys.readouterr()
    job = read_job(path)
    assert tomllib.loads(out)["agents"]["São Paulo"] == {"key": job.agents["São Paulo"].key}
    for name in members(job):
        assert read_keys(key_path(job, name)).secret.decode() not in out + err + path.read_text()
    assert sorted(each.name for each in path.parent.iterdir()) == ["job.toml", "keys"]


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_only_key_lines_are_added(path, ending, encoding):
    path.write_bytes(JOB.replace("\n", ending).encode(encoding))
    path.chmod(0o640)
    assert keygen(path) == 0
    lines = path.read_bytes().decode(encoding).split(ending)
    assert [line for line in lines if not line.startswith("key = ")] == JOB.split("\n")
    assert lines[3].startswith("key = "), "the key belongs above the next section's comment"
    assert path.stat().st_mode & 0o777 == 0o640


def test_a_comment_in_another_code_page_keeps_its_bytes(path):
    before = "# Москва\n[agents.a]\n".encode("cp1251")
    path.write_bytes(before)
    assert keygen(path) == 0
    assert path.read_bytes().startswith(before)


@pytest.mark.parametrize(
    "text",
    [
        "[agents.a]\n[agents.b]",
        '[agents]\na = { data = "a.csv" }\nb = {}',
        'agents = { a = { data = "a.csv" }, b = {} }',
        '[agents]\na.data = "a.csv"\nb.data = "b.csv"',
        'agents.a.data = "a.csv"\nagents.b.data = "b.csv"\nagents.a.address = "h:1"',
        "[agents.a]\n[model]\nl1 = 1\n[agents.b]",
        "[agents.a]\n[agents.a.reading]\nskip_lines = 1\n\n[agents.b.reading]\nskip_lines = 1",
        '[agents.a]\nkey = ""  # to come\n  [agents.b]\n  data = "b.csv"',
        render_job(Job(agents={"a": AgentEntry(), "b": AgentEntry()})),
    ],
    ids=range(9),
)
def test_any_layout_takes_keys(path, text):
    path.write_text(text)
    assert keygen(path) == 0
    assert enrolled(path) == ["a", "b"]
    assert path.read_text().count(" # ") >= text.count(" # ")


def test_a_second_run_changes_nothing_and_prints_the_same(path, capsys):
    keygen(path, "PORTO")
    first, before = capsys.readouterr().out, snapshot(path.parent)
    assert keygen(path, "porto", "porto") == 0
    assert (capsys.readouterr().out, snapshot(path.parent)) == (first, before)
    assert enrolled(path) == ["porto"]


def test_a_new_copy_of_the_job_gets_the_key_that_the_site_has(path):
    keygen(path, "porto")
    key = read_job(path).agents["porto"].key
    path.write_text(JOB)
    keygen(path, "porto")
    assert read_job(path).agents["porto"].key == key


def test_a_key_that_another_site_sent_is_left_alone(path, capsys):
    keygen(path, "porto")
    key = read_job(path).agents["porto"].key
    shutil.rmtree(path.parent / "keys")
    assert keygen(path) == 0
    assert "porto: left alone" in capsys.readouterr().err
    assert read_job(path).agents["porto"].key == key
    assert not (path.parent / "keys" / "porto.key").exists()


@pytest.mark.parametrize("has_another_file", [False, True])
def test_a_public_key_is_replaced_only_on_request(path, capsys, has_another_file):
    keygen(path, "porto")
    first = path.read_text()
    shutil.rmtree(path.parent / "keys")
    if has_another_file:
        path.write_text(JOB)
        keygen(path, "porto")
        path.write_text(first)
    before = snapshot(path.parent)
    assert keygen(path, "observer", "porto") == 2
    assert "--replace" in capsys.readouterr().err
    assert snapshot(path.parent) == before
    assert keygen(path, "porto", "--replace") == 0
    assert enrolled(path) == ["porto"]
    assert all(file.read_bytes() == content for file, content in before.items() if file != path)


def test_one_key_file_cannot_serve_two(path, capsys):
    keygen(path, "porto")
    shutil.copy(path.parent / "keys" / "porto.key", path.parent / "keys" / "observer.key")
    assert keygen(path) == 2
    assert "copy of another" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "said"), [(["prto"], "Did you mean 'porto'?"), (["--replace"], "needs the NAME")]
)
def test_a_wrong_request_writes_nothing(path, capsys, words, said):
    assert keygen(path, *words) == 2
    assert said in capsys.readouterr().err
    assert snapshot(path.parent) == {path: JOB.encode()}


def test_a_linked_job_stays_a_link(path):
    link = path.with_name("link.toml")
    link.symlink_to(path)
    keygen(link)
    assert link.is_symlink()
    assert len(enrolled(path)) == 3


@pytest.mark.slow
def test_several_at_once_lose_no_key(path):
    names = [f"site{number}" for number in range(6)]
    path.write_text(render_job(Job(agents=dict.fromkeys(names, AgentEntry()))))
    running = [subprocess.Popen([*COMMAND, "keygen", path, name]) for name in [*names, names[0]]]
    assert [each.wait(60) for each in running] == [0] * 7
    assert enrolled(path) == names
