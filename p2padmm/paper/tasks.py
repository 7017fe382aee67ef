"""Units of work, the executors that run them, and the tables of rows that they give."""

import contextlib
import hashlib
import importlib.util
import json
import multiprocessing
import os
import signal
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    as_completed,
)
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from threadpoolctl import threadpool_limits

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.files import write_atomically
from p2padmm.base.text import listing

# Units of work: run on any executor, kept on disk as they finish, and merged in a fixed order.

Row: TypeAlias = dict[str, Any]
Tables: TypeAlias = dict[str, list[Row]]
Progress: TypeAlias = Callable[[int, int], None]


@dataclass(frozen=True)
class Task:
    """A pure function of its arguments, seeds included, that gives rows for some tables."""

    function: Callable[..., Tables]
    arguments: tuple[Any, ...]

    def file_name(self) -> str:
        """Differs with the package's code too, so that no result outlives the code that made it."""
        identity = f"{_code_digest()} {self.function.__qualname__}{self.arguments!r}"
        return f"{hashlib.sha256(identity.encode()).hexdigest()[:24]}.json"


def perform(task: Task) -> Tables:
    # How BLAS divides a sum among threads changes its last bits.
    with threadpool_limits(1):
        return task.function(*task.arguments)


def run_tasks(tasks: Sequence[Task], folder: Path, executor: Executor | None, progress: Progress) -> Tables:
    """Every task's rows, by table. Results already in `folder` are used, and new ones are put there."""
    results = {task: kept for task in tasks if (kept := _kept(folder / task.file_name())) is not None}
    waiting = [task for task in tasks if task not in results]

    def finish(task: Task, tables: Tables) -> None:
        write_atomically(folder / task.file_name(), json.dumps(tables), durable=False)
        results[task] = tables
        progress(len(results), len(tasks))

    progress(len(results), len(tasks))
    futures: dict[Future[Tables], Task] = {}
    # The limit is the whole process's: without this one, a thread that finished would lift another's.
    with threadpool_limits(1):
        try:
            for task in waiting:
                if executor is None:
                    finish(task, perform(task))
                else:
                    futures[executor.submit(perform, task)] = task
            for future in as_completed(futures):
                finish(futures[future], future.result())
        finally:
            for future in futures:
                future.cancel()
    merged: Tables = defaultdict(list)
    for task in tasks:
        for name, rows in results[task].items():
            merged[name] += rows
    return dict(merged)


def _kept(path: Path) -> Tables | None:
    try:
        tables = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return tables if isinstance(tables, dict) and tables else None


@cache
def _code_digest() -> str:
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


# Selecting, grouping and averaging the rows of a table.

GROUPS = 20


def column(rows: Sequence[Row], name: str) -> Floats:
    return np.array([row[name] for row in rows], float)


def where(rows: Sequence[Row], **wanted: object) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def by_kappa_g(rows: Sequence[Row]) -> list[list[Row]]:
    """Twenty groups of equal size, in ascending order of κ_G."""
    order = np.argsort(column(rows, "kappa_g"), kind="stable")
    return [[rows[i] for i in part] for part in np.array_split(order, min(GROUPS, len(rows)))]


def averaged(rows: Sequence[Row], rate: str = "rate") -> Row:
    """A group's means, with the standard deviation of ρ̄."""
    return {
        "graphs": len(rows),
        "kappa_g": float(column(rows, "kappa_g").mean()),
        "rate": float(column(rows, rate).mean()),
        "rate_sd": float(column(rows, rate).std(ddof=1)) if len(rows) > 1 else 0.0,
        "rho_t": float(column(rows, "rho_t").mean()),
    }


# The executors that the command offers: local processes, or a Dask cluster.

# Windows can wait on no more.
MAX_WORKERS = 61


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, MAX_WORKERS)


@contextlib.contextmanager
def processes(workers: int) -> Iterator[Executor | None]:
    """A pool that leaves no process behind. One worker is this process itself."""
    if not 1 <= workers <= MAX_WORKERS:
        raise BadInput(
            f"--workers is {workers}, but it must be from 1 to {MAX_WORKERS}. For more, use --scheduler."
        )
    if workers == 1:
        yield None
        return
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent) as pool:
        try:
            # A worker inherits this, so Ctrl-C cannot catch it while it is still importing.
            handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
            try:
                for _ in range(workers):
                    pool.submit(int)
            finally:
                signal.signal(signal.SIGINT, handler)
            yield pool
        except BrokenExecutor:
            raise Stop(
                "interrupted", "A worker process was killed. Run the same command again to resume."
            ) from None


@contextlib.contextmanager
def cluster(address: str) -> Iterator[Executor]:
    """The workers of a running Dask scheduler, each with this package installed."""
    try:
        client = importlib.import_module("distributed").Client(address, timeout=10, set_as_default=False)
    except ImportError:
        raise BadInput("--scheduler needs Dask. Run: pip install distributed") from None
    except (OSError, ValueError) as error:
        raise BadInput(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except OSError:
            raise BadInput(
                f"The Dask scheduler at {address} has had no worker for a minute. Start some."
            ) from None
        found = client.run(importlib.util.find_spec, "p2padmm")
        found["the scheduler"] = client.run_on_scheduler(importlib.util.find_spec, "p2padmm")
        if lacking := [name for name, module in found.items() if module is None]:
            raise BadInput(f"p2padmm is not installed on {listing(lacking)}. Install it across the cluster.")
        try:
            yield client.get_executor()
        except CancelledError:
            raise Stop("interrupted", "The cluster was lost. Run the same command again to resume.") from None


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end if it does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
