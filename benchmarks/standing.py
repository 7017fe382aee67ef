"""A standing study of the heart data, whose nodes run on this machine. It needs ../shared/data.

    python benchmarks/standing.py [--only PART...] [--repeats N] [--requests N]

    sooner   the logistic fit through `p2padmm.connect`, against the whole command `p2padmm run`
    flat     each node's memory and descriptors over many requests, of which some fail

The nodes are as users run them: encrypted, and with each audit line synced to the disk.
"""

import contextlib
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from harness import HERE, against, checked, command, in_turns, parser_for, product, spread, table, warm_up

import p2padmm
from p2padmm.api.connection import Connection

HEART = HERE.parents[1] / "shared" / "data" / "heart"
FILES = {name: HEART / f"processed.{name}.data" for name in ("cleveland", "hungarian", "switzerland", "va")}
COLUMNS = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"
MODEL = {
    "target": "num",
    "positive": "1,2,3,4",
    "loss": "logistic",
    "features": "age,sex,cp,trestbps,chol,thalach,exang,oldpeak",
    "categorical": "cp",
}
# By statsmodels, on the pooled rows.
EXPECTED = {"intercept": -1.136966589, "sex": 1.221562317, "cp=4": 1.061108418, "oldpeak": 0.5514075381}
PROGRAM = sys.executable, "-P", "-m", "p2padmm"
FITS_IN_A_TURN = 5


@contextlib.contextmanager
def hospitals() -> Iterator[tuple[Connection, list[psutil.Process]]]:
    """The first site alone has an open port, and the last asks."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        job, policy = Path(folder, "job.toml"), Path(folder, "policy.toml")
        command(
            *PROGRAM, "init", "--sites", ",".join(FILES).replace(",", f"=127.0.0.1:{port},", 1), "--out", job
        )
        command(*PROGRAM, "keygen", job)
        policy.write_text("format = 1\nmasked = false\n")
        nodes = []
        for name, file in FILES.items():
            own = (
                "--data",
                file,
                "--columns",
                COLUMNS,
                "--policy",
                policy,
                "--audit",
                Path(folder, f"{name}.jsonl"),
            )
            node = stack.enter_context(
                psutil.Popen([*PROGRAM, "node", job, name, *own], stderr=subprocess.DEVNULL)
            )
            stack.callback(node.terminate)
            nodes.append(node)
        with p2padmm.connect(job, name) as study:
            yield study, nodes


def check(status: str, coefficients: dict[str, float]) -> None:
    if status != "converged":
        sys.exit(f"p2padmm ended as {status}.")
    checked("p2padmm", [coefficients[name] for name in EXPECTED], np.array([*EXPECTED.values()]), 1e-7)


def cold() -> float:
    run = product(
        *FILES.values(), "--columns", COLUMNS, *(f"--{name}={value}" for name, value in MODEL.items())
    )
    check(run.result["status"], run.result["coefficients"])
    return run.whole


def asked(study: Connection, *, unmasked: bool) -> float:
    start = time.perf_counter()
    for _ in range(FITS_IN_A_TURN):
        result = study.fit(**MODEL, unmasked=unmasked)
        check(result.status, result.coefficients)
    return (time.perf_counter() - start) / FITS_IN_A_TURN


def sooner(study: Connection, repeats: int) -> None:
    cases = {
        "a cold run": cold,
        "asked, masked": partial(asked, study, unmasked=False),
        "asked, unmasked": partial(asked, study, unmasked=True),
    }
    warm_up()
    in_turns(cases, 1)
    seconds = in_turns(cases, repeats)
    table(
        ("the hospitals' fit", "seconds", "range"), *((name, *spread(seconds[name], ".3f")) for name in cases)
    )
    ratios = (against(name, seconds["a cold run"], seconds[name], 10) for name in [*cases][1:])
    table(("sooner than a cold run", "ratio", "range", "at least"), *ratios)


def flat(study: Connection, nodes: list[psutil.Process], requests: int) -> None:
    rows = []
    for number in range(1, requests + 1):
        wrong = {"target": "nothing"} if number % 10 == 5 else {}
        result = study.fit(**MODEL | wrong, l2=number / 1e6, unmasked=number % 3 == 0)
        if (result.status == "converged") == bool(wrong):
            sys.exit(f"Request {number} ended as {result.status}: {result.message}")
        if number in (requests // 10, requests // 2, requests):
            resident = max(node.memory_info().rss for node in nodes) / 2**20
            rows.append((f"{number:,}", f"{resident:.1f}", max(node.num_fds() for node in nodes)))
    table(("after requests", "largest node, MiB", "descriptors"), *rows)


def main() -> None:
    parser = parser_for(__doc__, ("sooner", "flat"))
    parser.add_argument("--repeats", type=int, default=9, metavar="N", help="(default: 9)")
    parser.add_argument("--requests", type=int, default=1000, metavar="N", help="(default: 1000)")
    args = parser.parse_args()
    if not HEART.is_dir():
        print(f"Skipped: {HEART} is not there.")
        return
    with hospitals() as (study, nodes):
        if "sooner" in args.only:
            sooner(study, args.repeats)
        if "flat" in args.only:
            flat(study, nodes, args.requests)


if __name__ == "__main__":
    main()
