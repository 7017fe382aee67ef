"""What a release offers and computes, seen through its public interface alone.

Each sample is named for the commit that wrote it, and is never written again. To pin a later release beside
them, add its commit to RELEASES and its fits to cases.py, and run this at the top of its checkout:

    python -m tests.released.record COMMIT
"""

import contextlib
import inspect
import io
import json
import pkgutil
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import tomllib
import urllib.request
from pathlib import Path

import p2padmm
from tests.released.cases import FITS, LATEST, SAMPLES, TABLE, fit
from tests.support import COMMAND, ROOT

RELEASES = ("3f44d2d", "8598304")
STATUSES = (
    "converged", "ok", "bad_input", "round_limit", "no_optimum", "singular", "peer_lost", "partial", "refused",
    "interrupted",
)  # fmt: skip
# What a later release may improve. It must still have these keys.
FREE = ("rounds", "exchanges", "rate", "error_estimate", "bytes_sent", "seconds", "message", "warnings")

NAMES = [
    "p2padmm:run",
    "p2padmm:simulate",
    "p2padmm:run_agent",
    "p2padmm:predict",
    "p2padmm:connect",
    "p2padmm:from_cvxpy",
    "p2padmm:Result.to_dict",
    "p2padmm:Result.to_frame",
    "p2padmm:Objective",
    "p2padmm:BadInput",
    "p2padmm.graphs.theory:contraction",
    "p2padmm.graphs.theory:spectrum",
    "p2padmm.graphs.advice:advise",
    "p2padmm.graphs.spec:build",
    "p2padmm.paper.reproduce:reproduce",
]


def sample(kind, release):
    return json.loads((SAMPLES / f"{kind}-{release}.json").read_text())


def tables(result):
    """The header and the row labels of each table that a result prints."""
    found = []
    for block in str(result).split("\n\n")[:-1]:
        header, *rows = (re.split(r" {2,}", line.strip()) for line in block.splitlines())
        found.append({"header": header, "rows": [row[0] for row in rows]})
    return found


def described(name):
    result = fit(name)
    kept = {"result": result.to_dict(), "exit_code": result.exit_code, "tables": tables(result)}
    # A refusal's message may name a file by its whole path.
    kept["result"]["message"] = result.message.replace(f"{SAMPLES}/", "")
    if result.coefficients or result.description:
        kept["frame"] = list(result.to_frame().columns)
    if result.coefficients and FITS[name].get("data") == TABLE:
        kept["predictions"] = p2padmm.predict(result, TABLE)[:3].tolist()
    return kept


def ended(*words):
    """The exit code and the standard output of a command, run in this process."""
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    with contextlib.redirect_stdout(io.StringIO()) as output:
        try:
            code = pkgutil.resolve_name(scripts["p2padmm"])(list(map(str, words)))
        except SystemExit as leaving:
            code = leaving.code
    return code, output.getvalue()


def printed(*words):
    return ended(*words)[1]


def flags():
    commands = re.findall(r"^  (\w+)  ", printed("--help"), flags=re.MULTILINE)
    return {
        name: re.findall(r"^  (--[\w-]+)", printed(name, "--help"), flags=re.MULTILINE) for name in commands
    }


def parameters(name):
    return signature(pkgutil.resolve_name(name))


def signature(function):
    """A function's parameters by position, by keyword, and those that must be given."""
    found = inspect.signature(function).parameters.values()
    single = [each for each in found if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    return {
        "positional": [each.name for each in single if each.kind != each.KEYWORD_ONLY],
        "keywords": [each.name for each in single],
        "required": [each.name for each in single if each.default is each.empty],
    }


def members():
    """The documented attributes of what the public functions give."""
    from p2padmm.graphs import theory
    from p2padmm.graphs.advice import advise
    from p2padmm.graphs.spec import build

    graph, result = build("ring", 5), fit("logistic, auto")
    records = {
        "advice": (advise(graph), json.loads(printed("graph", "ring", "--agents", 5, "--json"))),
        "spectrum": (theory.spectrum(graph), ("s", "t", "kappa_g")),
        "trace": (result.trace, ("relative_error", "rate", "estimated")),
        "ratio": (result.ratios["a"], ("ratio", "interval")),
        "seconds": (result.seconds, ("startup", "rounds", "total")),
        "site": (result.sites[0], ("name", "rows", "rows_dropped")),
        "model": (result.model, ("settings", "classes", "learned")),
        "BadInput": (p2padmm.BadInput("Why."), ("message",)),
    }
    return {what: [name for name in names if hasattr(it, name)] for what, (it, names) in records.items()}


def exit_codes():
    return {status: p2padmm.Result(status=status, message="").exit_code for status in STATUSES}


def job_keys(folder):
    """The keys that `init` sets or explains, by section."""
    printed("init", TABLE, "--target", "y", "--features", "a", "--agents", 2, "--out", folder / "keys.toml")
    _, *parts = re.split(r"^\[(\w+).*\]$", (folder / "keys.toml").read_text(), flags=re.MULTILINE)
    found = {}
    for section, text in zip(parts[::2], parts[1::2], strict=True):
        found.setdefault(section, re.findall(r"^(?:# )?(\w+) = ", text, flags=re.MULTILINE))
    return found


def keys(value, path=""):
    """The path of every key in a JSON value."""
    if isinstance(value, list):
        return sorted({key for each in value for key in keys(each, path)})
    if not isinstance(value, dict):
        return []
    return sorted(key for name, each in value.items() for key in (path + name, *keys(each, f"{path}{name}.")))


def empty(output):
    """The keys that hold nothing, each with its way of saying so."""
    return {key: value for key, value in output.items() if value in (None, [], {}) and key not in FREE}


def outputs(folder):
    """The exit code and the JSON of each command that ends by itself."""
    job, study = folder / "job.toml", folder / "study" / "job.toml"
    study.parent.mkdir()
    model = ("--target", "y", "--features", "a", "--agents", 2)
    lines = {
        "simulate": (TABLE, *model, "--out", folder),
        "simulate, bad input": (TABLE, "--target", "height"),
        "simulate, out of rounds": (TABLE, *model, "--method", "dgd", "--max-rounds", 2),
        "predict": (folder / "result.json", TABLE),
        "init": (TABLE, *model, "--out", job),
        "check": (job,),
        "graph": ("ring", "--agents", 5, "--suggest", 1),
        "init, a study": ("--sites", "porto=127.0.0.1:7100,braga", "--out", study),
        "invite": (study, "porto"),
        "join, bad input": ("nonsense", "--out", folder / "joined.toml"),
    }
    found = {name: ended(name.split(",")[0], *words, "--json") for name, words in lines.items()}
    return {name: (code, json.loads(output)) for name, (code, output) in found.items()}


def standing(folder, log=""):
    """What a study of one node answers, and its audit log, which began as `log`."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    job, policy, audit = folder / "job.toml", folder / "policy.toml", folder / "audit.jsonl"
    job.write_text(f'[agents.a]\naddress = "127.0.0.1:{port}"\n')
    policy.write_text("format = 1\nmasked = false\n")
    audit.write_text(log)
    printed("keygen", job)
    words = ["node", job, "a", "--data", TABLE, "--policy", policy]
    with subprocess.Popen([*COMMAND, *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as node:
        try:
            with p2padmm.connect(job, "a", wait=60) as study:
                answered = study.fit(formula="y ~ a", unmasked=True)
                refused = study.fit(formula="y ~ factor(a)", unmasked=True)
                found = {
                    "statuses": [answered.status, refused.status],
                    "sites": study.sites(),
                    "methods": {name: signature(getattr(study, name)) for name in ("fit", "sites", "close")},
                    "ask": keys(json.loads(printed("ask", job, "a", "--wait", 60, "--json"))),
                }
        finally:
            node.send_signal(signal.SIGTERM)
    return found, audit.read_text()


def dashboard():
    """The routes of a live run with their content types, and its metrics with their types."""
    words = ["run", "--agents", "3", "--pause", "0@1", "--dashboard", "0", "--quiet"]
    get = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    with subprocess.Popen(
        [*COMMAND, *words], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            url, routes = run.stderr.readline().split()[1], {}
            for route in ("", "events", "metrics"):
                with get(url + route, timeout=60) as response:
                    routes[f"/{route}"] = response.headers.get_content_type()
            with get(url + "metrics", timeout=60) as response:
                metrics = dict(
                    re.findall(r"^# TYPE (\S+) (\w+)", response.read().decode(), flags=re.MULTILINE)
                )
        finally:
            run.send_signal(signal.SIGTERM)
            run.communicate(timeout=60)
    return {"routes": routes, "metrics": metrics}


def main(release):
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as site:
        said = outputs(Path(scratch))
        surface = {
            "flags": flags(),
            "job": job_keys(Path(scratch)),
            "public": p2padmm.__all__,
            "parameters": {name: parameters(name) for name in NAMES},
            "result": [name for name in dir(p2padmm.Result) if not name.startswith("_")],
            "members": members(),
            "json": {name: keys(output) for name, (_, output) in said.items()},
            "empty": {name: empty(output) for name, (_, output) in said.items()},
            "endings": {name: code for name, (code, _) in said.items()},
            "exit_codes": exit_codes(),
            "standing": standing(Path(site))[0],
            **dashboard(),
        }
        shutil.copy(TABLE, site)
        with contextlib.chdir(site):
            model = ("--formula", "sick ~ a + b + c + factor(kind)", "--loss", "logistic")
            printed("init", TABLE.name, *model, "--agents", 3, "--masked", "--out", "written.toml")
            shutil.copy("written.toml", SAMPLES / f"job-{release}.toml")
    for kind, content in (("surface", surface), ("fits", {name: described(name) for name in LATEST})):
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
        (SAMPLES / f"{kind}-{release}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(sys.argv[1])
