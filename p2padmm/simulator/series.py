"""One solve after another of every site in this process: `network/series.py`, with the messages passed by hand."""

import math
import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future

from msgspec import structs
from threadpoolctl import ThreadpoolController

from p2padmm.policy.guard import Guard
from p2padmm.results.result import Result
from p2padmm.session.steps import Steps, with_notices
from p2padmm.simulator.lockstep import run_together
from p2padmm.solvers.warm import Resolve, SolveCall, Warm
from p2padmm.study.program import Setting, SiteInput, open_session, program_on


class _OutOfTime(Exception):
    pass


class _Solve:
    """Every site's part in one solve. It can be run on any thread, and stops at its next step once it is `cut`."""

    def __init__(
        self, setting: Setting, inputs: Sequence[SiteInput], guard: Guard, resolves: list[Resolve]
    ) -> None:
        self._setting, self.cut = setting, False
        self._programs = [
            program_on(open_session(setting, i, None), setting, inputs[i], guard, resolve)
            for i, resolve in enumerate(resolves)
        ]
        # The site that is computing, and since when.
        self.busy: tuple[int, float] | None = None

    def run(self, *, timed: bool) -> tuple[Result, list[Result]]:
        steps = [self._timed(i, each.steps) if timed else each.steps for i, each in enumerate(self._programs)]
        results = run_together(self._setting.graph, steps)
        notices = [notice for program in self._programs for notice in program.notices()]
        return with_notices(results[self._setting.tree.root], notices), results

    def _timed(self, site: int, steps: Steps[Result]) -> Steps[Result]:
        frames = None
        while not self.cut:
            self.busy = site, time.monotonic()
            try:
                exchange = steps.send(frames)
            except StopIteration as end:
                result: Result = end.value
                return result
            frames = yield exchange
        raise _OutOfTime


class Ensemble:
    """Solves run in the caller's thread until one has a deadline. A site's own code cannot be stopped, so from then on
    they run on another, one at a time."""

    def __init__(self, setting: Setting, min_rows: int) -> None:
        self._setting, self._guard = structs.replace(setting, runner="solve"), Guard(min_rows)
        self._warm = [Warm()] * len(setting.graph)
        self._threads = ThreadpoolController()
        self._tasks: queue.SimpleQueue[Callable[[], None] | None] | None = None
        # The last solve that has begun to run.
        self._running: _Solve | None = None

    def solve(
        self, inputs: Sequence[SiteInput], call: SolveCall, started: float
    ) -> tuple[Result, list[Result]]:
        """The result that speaks for all, and each site's. It raises `Stop` where a site does."""
        timed = call.seconds is not None
        resolves = [Resolve(warm, call, watched=timed) for warm in self._warm]
        solve = _Solve(self._setting, inputs, self._guard, resolves)
        try:
            if not (timed or self._tasks):
                return self._run(solve, timed=False)
            left = call.time_left(time.time() - started)
            return self._submit(solve).result(None if left > threading.TIMEOUT_MAX else max(left, 0.0))
        except TimeoutError:
            solve.cut = True
            cut = [resolve.cut_short(self._holding_up(call)) for resolve in resolves]
            return cut[self._setting.tree.root], cut
        finally:
            solve.cut, self._warm = True, [resolve.warm for resolve in resolves]

    def _holding_up(self, call: SolveCall) -> list[str]:
        """A site that has been in one step for a quarter of the time or more."""
        site, since = (self._running and self._running.busy) or (0, math.inf)
        return [self._setting.graph.names[site]] if time.monotonic() - since > (call.seconds or 0) / 4 else []

    def _run(self, solve: _Solve, *, timed: bool) -> tuple[Result, list[Result]]:
        self._running = solve
        # One thread, as agents have, since the order of a sum depends on the threads that share it.
        with self._threads.limit(limits=1, user_api="blas"):
            return solve.run(timed=timed)

    def _submit(self, solve: _Solve) -> "Future[tuple[Result, list[Result]]]":
        if not self._tasks:
            self._tasks = queue.SimpleQueue()
            threading.Thread(target=_serve, args=(self._tasks,), daemon=True).start()
        future: Future[tuple[Result, list[Result]]] = Future()

        def task() -> None:
            try:
                future.set_result(self._run(solve, timed=True))
            except BaseException as error:
                future.set_exception(error)

        self._tasks.put(task)
        return future

    def close(self) -> None:
        if self._tasks:
            self._tasks.put(None)


def _serve(tasks: "queue.SimpleQueue[Callable[[], None] | None]") -> None:
    """A pool's thread would hold up the program's exit for as long as a site's code hangs."""
    while task := tasks.get():
        task()
