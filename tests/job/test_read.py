import random
import subprocess
import sys
from pathlib import Path

import pytest

from p2padmm.base.errors import BadInput
from p2padmm.job.read import job_from_text, read_job
from p2padmm.settings import AgentEntry, Endpoint, Job, NetworkOptions, Reading, SolverOptions
from p2padmm.settings.request import ModelSection
from tests.support import ROOT

SAMPLE = Path(__file__).parent / "samples" / "job-format-1.toml"
KEY = "vp7yl8XTdZz[zU6fsC01OsjRGFi:{c=A{#ODU2tC"
AGENT = '\n[agents.a]\ndata = "a.csv"\n'


def read(text):
    return job_from_text(text, Path("job.toml"))


def test_format_1_is_read():
    assert read_job(SAMPLE) == Job(
        model=ModelSection(
            target="visits",
            features=("age", "region"),
            exclude=("id",),
            categorical=("region",),
            columns=("id", "age", "region", "w", "log_days", "visits"),
            positive=("1", "2"),
            loss="huber",
            huber_delta=1.5,
            l1=0.01,
            l2=0.1,
            site_intercepts=True,
            weights="w",
            offset="log_days",
            baseline={"region": "north"},
        ),
        reading=Reading(
            separator=";", decimal=",", encoding="cp1252", sheet="2024", skip_lines=2, missing=("-999",)
        ),
        solver=SolverOptions(penalty="theory", theta=0.5, tolerance=1e-6, max_rounds=500, method="admm"),
        network=NetworkOptions(topology="line", seed=3, timeout=30, start_timeout=600, on_loss="continue"),
        agents={
            "porto": AgentEntry(
                data="porto.csv", block=(1, 2), address="porto.example:7100", bind="*:7101", key=KEY
            ),
            "São Paulo": AgentEntry(
                data="brasil.csv", where=("state", "SP"), reading=Reading(separator="\t")
            ),
        },
        observer=Endpoint(address="[2001:db8::1]:7099"),
        path=SAMPLE,
    )


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_file_saved_on_any_system_is_the_same_job(tmp_path, encoding, ending):
    text = SAMPLE.read_text(encoding="utf-8")
    path = tmp_path / "job.toml"
    path.write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_job(path) == job_from_text(text, path)


@pytest.mark.parametrize(
    ("section", "line", "value"),
    [
        ("model", "positive = [1, 2.5, true]", ("1", "2.5", "true")),
        ("model", "positive = 0", ("0",)),
        ("model", 'features = "a, b c,"', ("a", "b c")),
        ("model", 'features = ["a,b"]', ("a,b",)),
        ("model", "target = 2024", "2024"),
        ("model", 'loss = " Logistic"', "logistic"),
        ("model", 'l1 = "0.5"', 0.5),
        ("model", 'no_intercept = "yes"', True),
        ("model", 'no_intercept = "false"', False),
        ("model", 'baseline = "cp=4"', {"cp": "4"}),
        ("model", 'baseline = ["cp = 4", "age=<=30"]', {"cp": "4", "age": "<=30"}),
        ("model", "baseline = { cp = 4, day = 2024-01-31 }", {"cp": "4", "day": "2024-01-31"}),
        ("solver", "penalty = 1", 1.0),
        ("solver", 'penalty = "1e-3"', 0.001),
        ("solver", "max_rounds = 1e5", 100_000),
        ("reading", 'separator = " "', " "),
        ("reading", 'decimal = ","', ","),
        ("reading", 'missing = [-999, ""]', ("-999", "")),
        ("network", "topology = 'graphs\\sites.gml'", "graphs/sites.gml"),
    ],
)
def test_a_value_whose_meaning_is_plain_is_accepted(section, line, value):
    found = getattr(getattr(read(f"[{section}]\n{line}{AGENT}"), section), line.split()[0])
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize(
    ("line", "agent"),
    [
        ("data = 'sites\\new.csv'", AgentEntry(data="sites/new.csv")),
        ('address = " tcp://Porto.example:07100"', AgentEntry(address="Porto.example:7100")),
        ('address = ""\nkey = ""', AgentEntry()),
        ('bind = ":7100"', AgentEntry(bind="*:7100")),
        (f'key = " {KEY} "', AgentEntry(key=KEY)),
        ('block = "2/4"', AgentEntry(block=(2, 4))),
        ("where = { site = 4 }", AgentEntry(where=("site", "4"))),
        ('where = "site=a,b"', AgentEntry(where=("site", "a,b"))),
        ("[agents.a.reading]\nskip_lines = 0", AgentEntry(reading=Reading(skip_lines=0))),
    ],
)
def test_an_agents_entry_is_tidied(line, agent):
    assert read(f"[agents.a]\n{line}").agents == {"a": agent}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("format = 2\n[future]", "has format 2, but this p2padmm reads format 1. Upgrade"),
        ("format = 0", "Write `format = 1`"),
        ("format = true", "format is true"),
        ("[modle]", "Did you mean 'model'?"),
        ("[agent.b]", "Did you mean 'agents'?"),
        ('target = "y"', "'target' belongs in [model]"),
        ('[model]\ntraget = "y"', "[model]: the key 'traget' is unknown. Did you mean 'target'?"),
        ("[solver]\nmax-rounds = 5", "Did you mean 'max_rounds'?"),
        ("[solver]\ntimeout = 5", "'timeout' belongs in [network]"),
        ('[model]\ndata = "a.csv"', "[agents.NAME]"),
        ("[network]\nagents = 4", "one agent for each [agents.NAME] section"),
        ('[model]\nobjective = "os:system"', "never names code"),
        ("[network]\nmin_rows = 5", "command line alone: --min-rows"),
        ("[solver]\nzzz = 1", "penalty, theta, tolerance, max_rounds, method, masked, drop and directed"),
        ('[model]\nloss = "logisitc"', "Did you mean 'logistic'?"),
        ("[model]\nl1 = true", "l1 is true, but it must be a number"),
        ('[model]\nl1 = "0,5"', "must be a number, like 0.5"),
        ("[model]\nl1 = nan", "l1 is nan, but it must be a finite number"),
        ('[model]\ntarget = ["a", "b"]', "must be one piece of text"),
        ("[model]\nfeatures = [[1]]", "must be a list"),
        ('[model]\nbaseline = "cp"', "one level for each column"),
        ('[model]\nbaseline = ["cp=1", "cp=2"]', "one level for each column"),
        ('[model]\nloss = "huber"', 'loss = "huber" needs huber_delta = D'),
        ("[solver]\ntheta = 2", 'Add penalty = "theory"'),
        ('[solver]\npenalty = "fast"', '"auto" or "theory" or a number'),
        ("[solver]\nmax_rounds = 1.5", "must be a whole number"),
        ("[solver]\nmax_rounds = inf", "must be a whole number"),
        ("[network]\nstart_timeout = -1", "start_timeout is -1"),
        (f"[network]\nseed = {'9' * 400}", "too large"),
        ('[network]\ninsecure = "maybe"', "true or false"),
        ("model = 3", "must be a section"),
        ("[[observer]]", "single brackets"),
        ('[agents]\nb = "b.csv"', "Give each agent a section"),
        ("[agents.processed.va]", '[agents."processed.va"]'),
        ("[agents.b.readng]\nskip_lines = 1", "Did you mean 'reading'?"),
        ('[agents.b]\nadress = "h:1"', "Did you mean 'address'?"),
        ('[agents.b]\nhost = "h"', 'address = "HOST:PORT"'),
        ("[agents.b]\nblock = [0, 4]", "counted from 1"),
        ('[agents.b]\nblock = [1, 4]\nwhere = "a=b"', "Leave one out"),
        (
            '[agents.b]\naddress = "porto.example"',
            "[agents.b]: The address 'porto.example' is not a host and",
        ),
        ('[agents.b]\naddress = "0.0.0.0:7100"', "use `bind`"),
        ('[agents.b]\nbind = "*:0"', "from 1 to 65535"),
        ('[agents.b]\nkey = "keys/b.key"', "40 characters of Z85"),
        (f'[agents.b]\nkey = "{"#" * 40}"', "not a public key"),
        (f'[agents.b]\nkey = "{KEY}"\n[observer]\nkey = "{KEY}"', "'b' and 'observer' have the same key"),
        ('[agents.b]\naddress = "H:1"\n[agents.c]\naddress = "h:01"', "'b' and 'c' both have the address"),
        ('[agents.b]\naddress = "localhost:1"\n[agents.c]\naddress = "127.0.0.1:1"', "both have the address"),
        ("[agents.A]", "'A' and 'a' differ only in letter case"),
        ("[agents.Observer]", "kept for the observer"),
        ('[agents."../b"]', "which a file name cannot hold"),
        ('[agents.".."]', "cannot be a file's name"),
        ('[agents."b\\u001b[2J"]', "control character"),
        ('[agents.b]\ndata = "sites\\new.csv"', "forward slashes"),
        ('[agents.b]\ndata = "C:\\Users\\ana.csv"', "line 2, is not valid TOML"),
        ('[agents.b]\ndata = "C:\\data.csv"', "forward slashes"),
        ("[agents.a]", "given twice"),
        ("[agents.São Paulo]", "Put the name in quotes"),
        ("[model]\ntarget = quality", "Put text in double quotes"),
        ("[model]\ntarget = “quality”", "curly quotes"),
        ('[model]\ntarget\u00a0= "y"', "no-break"),
        ('[model]\ntarget: "y"', "equals sign"),
        ('[model]\nfeatures = "a", "b"', "in brackets"),
        ("[model]\nl1 = 0,5", "a number like 0.5"),
        ("[network]\ninsecure = True", "small letters"),
        ('[model]\ntarget = """y', "unclosed"),
        (f"a = {'[' * 5000}", "nested too deeply"),
    ],
    ids=lambda value: value[:40],
)
def test_a_mistake_gets_one_message_with_its_remedy(text, said):
    with pytest.raises(BadInput) as caught:
        read(text + AGENT)
    assert said in caught.value.message
    assert caught.value.message.startswith("job.toml")
    assert caught.value.message.isprintable()


def test_the_manual_names_every_key_and_its_example_is_a_job():
    manual = (ROOT / "docs" / "job.md").read_text(encoding="utf-8")
    for kind in (ModelSection, Reading, SolverOptions, NetworkOptions, AgentEntry):
        assert [key for key in kind.__struct_fields__ if f"`{key}`" not in manual] == []
    assert list(read(manual.split("```toml")[1].split("```")[0]).agents) == ["porto", "braga", "faro"]


def test_a_job_needs_agents():
    with pytest.raises(BadInput, match="has no agents"):
        read("format = 1")


def test_a_missing_job_suggests_the_nearest_file(tmp_path):
    (tmp_path / "job.toml").touch()
    with pytest.raises(BadInput, match=r"Did you mean 'job\.toml'"):
        read_job(tmp_path / "jbo.toml")


@pytest.mark.parametrize(
    "text", [f'secret = "{KEY}"', f'[agents.a]\nsecret = "{KEY}"', f'secret = "{KEY}', f"name,id\n{KEY},1"]
)
def test_a_secret_or_a_row_named_by_mistake_is_not_quoted(text):
    with pytest.raises(BadInput) as caught:
        read(text)
    assert KEY[:8] not in caught.value.message


def test_no_damage_to_a_job_raises_anything_but_bad_input():
    rng = random.Random(0)
    lines = SAMPLE.read_text(encoding="utf-8").split("\n")
    values = [
        "[]",
        "{}",
        '""',
        "-1",
        "inf",
        "true",
        "[[]]",
        "[{}]",
        "{a={}}",
        "1979-05-27",
        '"\\u0000"',
        '"="',
    ]
    refused = 0
    for _ in range(600):
        damaged, at = lines.copy(), rng.randrange(len(lines))
        cut = rng.randrange(len(lines[at]) + 1)
        damaged[at] = rng.choice([f"{lines[at].split('=')[0]}= {rng.choice(values)}", lines[at][:cut], ""])
        try:
            read("\n".join(damaged))
        except BadInput:
            refused += 1
    assert 100 < refused < 600


def test_reading_a_job_imports_nothing_heavy():
    code = "import sys, p2padmm.job.read; print(*{'numpy', 'tomlkit', 'zmq', 'networkx'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []
