"""What the benchmarks share: running whole commands, installing peers, checking answers, printing ratios."""

import argparse
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from p2padmm.base.arrays import Floats
from p2padmm.models.synthetic import synthetic_problem

HERE = Path(__file__).resolve().parent
PEERS = {
    "disropt": ["disropt==0.1.9", "mpi4py==4.1.2"],
    "dask-glm": ["dask-glm==0.4.0"],
    "tvopt": ["tvopt==0.2.7"],
    "mpyc": ["mpyc==0.11", "numpy", "gmpy2"],
    "flower": ["flwr==1.42.0"],
}
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
_PATIENCE = 900

T = TypeVar("T")

# The `p2padmm` script, but for a note of when its own clock starts: the interpreter's start comes before that.
_SCRIPT = """
import sys, time
from p2padmm.cli.main import main
print("clock", time.time(), file=sys.stderr)
sys.exit(main())
"""


@dataclass(frozen=True)
class Finished:
    """A command that has ended. `launched` is by the wall clock."""

    launched: float
    seconds: float
    output: str
    errors: str


@dataclass(frozen=True)
class Run:
    """Seconds from the command to round 1, from there to the last round, and from the command to its exit."""

    launched: float
    startup: float
    iterating: float
    whole: float
    result: dict[str, Any]

    @property
    def rate(self) -> float:
        return (self.result["rounds"] - 1) / self.iterating

    @property
    def answer(self) -> Floats:
        return np.array(list(self.result["coefficients"].values()))


def command(
    *words: object,
    env: dict[str, str] | None = None,
    exits: Sequence[int] = (0,),
    watch: Callable[[int], None] | None = None,
) -> Finished:
    """`watch` is called again and again with the process's id, until it ends."""
    # pip compiles the peers' bytecode. A checkout needs leave to cache its own, or it compiles at every start.
    env = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"} | (
        env or {}
    )
    words = list(map(str, words))
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        launched = time.time()
        with subprocess.Popen(
            words, env=env, stdin=subprocess.DEVNULL, stdout=output, stderr=errors
        ) as child:
            overdue = threading.Timer(_PATIENCE, child.terminate)
            overdue.start()
            try:
                while watch and child.poll() is None:
                    watch(child.pid)
                child.wait()
            finally:
                overdue.cancel()
                child.terminate()
        seconds = time.time() - launched
        output.seek(0)
        errors.seek(0)
        done = Finished(launched, seconds, output.read(), errors.read())
    if child.returncode not in exits:
        sys.exit(
            f"{' '.join(words)}\nended with code {child.returncode}:\n{done.output[:1000]}{done.errors[-3000:]}"
        )
    return done


def product(*words: object, name: str = "run", exits: Sequence[int] = (0, 3), **options: Any) -> Run:
    """A whole `p2padmm run`, or the command of that name, which must end as `converged` or `round_limit`."""
    done = command(sys.executable, "-P", "-c", _SCRIPT, name, *words, "--json", exits=exits, **options)
    result = json.loads(done.output)
    if result["status"] not in ("converged", "round_limit"):
        sys.exit(f"p2padmm ended as {result['status']}: {result['message']}")
    clock = next(float(line.split()[1]) for line in done.errors.splitlines() if line.startswith("clock "))
    startup = clock - done.launched + result["seconds"]["startup"]
    return Run(done.launched, startup, result["seconds"]["rounds"], done.seconds, result)


def warm_up() -> None:
    """Fills the caches of bytecode and of files, as any earlier run would have."""
    product("--agents", 2)


def slow_penalty(rounds: int) -> float:
    """The c with which a ring of unit curvatures needs all of these rounds to come within about 1e-8."""
    return 30 / rounds


def for_rounds(rounds: int, curvature: float = 1.0) -> tuple[object, ...]:
    """The options for so many rounds of Algorithm 1."""
    return "--penalty", curvature * slow_penalty(rounds), "--tolerance", 1e-300, "--max-rounds", rounds


@functools.cache
def peer(name: str) -> Path | None:
    """The Python of a peer's own virtual environment, or None, with a word of why, if it cannot be installed."""
    folder = HERE / ".peers" / name
    python, stamp, wanted = folder / "bin" / "python", folder / "installed", " ".join(PEERS[name])
    if python.exists() and stamp.exists() and stamp.read_text() == wanted:
        return python
    print(f"Installing {wanted} into {folder}. This is done once.", file=sys.stderr)
    for words in (
        [sys.executable, "-m", "venv", "--clear", folder],
        [python, "-m", "pip", "install", *PEERS[name]],
    ):
        done = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        if done.returncode:
            print(f"Skipped: {name} could not be installed.\n{done.stdout[-500:]}")
            return None
    stamp.write_text(wanted)
    return python


def paper_optimum(agents: int, dim: int = 3, kappa_f: float = 1.0) -> Floats:
    """numpy's fit of the rows that `p2padmm run` makes when it is given no data."""
    problem = synthetic_problem(agents, dim, kappa_f)
    return np.linalg.lstsq(problem.matrices.reshape(-1, dim), problem.targets.ravel())[0]


def checked(name: str, found: ArrayLike, expected: Floats, within: float = 1e-6) -> float:
    """The relative error of an answer, or of the worst of several. A wrong answer ends the benchmark."""
    error = float(np.linalg.norm(np.subtract(found, expected), axis=-1).max() / np.linalg.norm(expected))
    if not error <= within:
        sys.exit(f"{name} gave a wrong answer: its relative error is {error:.1e}, and {within:g} is allowed.")
    return error


def in_turns(cases: dict[str, Callable[[], T]], repeats: int) -> dict[str, list[T]]:
    """Each case's results, by name. The cases take turns, so that a drift in the machine's speed hits all."""
    turns = [{name: case() for name, case in cases.items()} for _ in range(repeats)]
    return {name: [turn[name] for turn in turns] for name in cases}


def spread(values: Sequence[float], form: str) -> tuple[str, str]:
    """The median, and the range."""
    return f"{statistics.median(values):{form}}", f"{min(values):{form}} to {max(values):{form}}"


def against(
    name: str,
    above: Sequence[float],
    below: Sequence[float],
    reach: float | None = None,
    aim: float | None = None,
) -> tuple[str, ...]:
    """A table's row for the ratios of two cases, turn by turn, beside the least that is wanted."""
    ratios = np.divide(above, below)
    target = ""
    if reach:
        target = f"{reach:.2g}" + (f", aim {aim:g}" if aim else "")
        target += ": " + verdict(np.median(ratios) >= reach)
    return name, *spread(ratios, ".2f"), target


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def table(*rows: Sequence[object]) -> None:
    """The first row is the heading. The first column is set left, and the others right."""
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    print()
    for first, *others in rows:
        cells = (f"{cell!s:>{width}}" for cell, width in zip(others, widths[1:], strict=True))
        print("   ".join([f"{first:<{widths[0]}}", *cells]).rstrip(), flush=True)


def parser_for(description: str | None, parts: Sequence[str] | None = None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=list(parts), help="the parts to run")
    return parser
