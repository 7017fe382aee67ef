"""The process in which a node does a request's work, so that the work can be stopped and its memory bounded.

A thread cannot be stopped inside a library's call, and one such call can take minutes or gigabytes. A process can be
killed. It lasts from one request to the next, and so keeps the table in memory, until it has to be.

The program is the usual one. Each of its steps crosses a private pipe, and so do its calls to the node's guard and
listener. The pipe carries pickles, between a node and its own child alone.
"""

import atexit
import contextlib
import gc
import io
import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from msgspec import structs

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import PeerFault, Stop, refusal
from p2padmm.base.notices import Notice
from p2padmm.data.cache import CachedSource
from p2padmm.graphs.graph import Graph
from p2padmm.policy.guard import Guard
from p2padmm.results.result import Result
from p2padmm.session.masks.secrets import Secrets
from p2padmm.session.steps import Exchange, Listener, Program, Steps
from p2padmm.study.program import Setting, SiteInput, program_for

T = TypeVar("T")

# How often the memory is looked at. A process can take some tens of megabytes in that time.
_LOOK_SECONDS = 0.01
# A step of a request that is over gets this long to end by itself, which saves reading the table again.
_GRACE_SECONDS = 0.5
# A process that has been idle for this long collects its garbage.
_TIDY_SECONDS = 2.0


def can_bound_memory() -> bool:
    return sys.platform == "linux"


def _half_of_the_memory() -> float:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2e6 if can_bound_memory() else math.inf


class _Progress(NamedTuple):
    """What a step made, and what the rest of `Program` would say after it. The last two come with a result."""

    made: Exchange | Result | Stop | PeerFault | None = None
    rounds: int = 0
    revealing: bool = False
    fault: Stop | None = None
    notices: Sequence[Notice] = ()
    public: Result | None = None


def _fault_from(
    kind: type[BaseException], arguments: tuple[Any, ...], state: dict[str, Any]
) -> BaseException:
    fault = kind.__new__(kind, *arguments)
    fault.__dict__.update(state)
    return fault


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A fault's constructor takes other arguments than it keeps."""
        if isinstance(value, Stop | PeerFault):
            return _fault_from, (type(value), value.args, value.__dict__)
        return NotImplemented


def _send(pipe: Any, *message: Any) -> None:
    buffer = io.BytesIO()
    _Pickler(buffer, pickle.HIGHEST_PROTOCOL).dump(message)
    pipe.send_bytes(buffer.getbuffer())


# The node's end.


class Sandbox:
    """Make it before the node has threads or sockets. It runs one program at a time, which any thread may `stop`."""

    def __init__(self, source: CachedSource, megabytes: float | None, site: str) -> None:
        self._source, self._megabytes, self._site = source, megabytes or _half_of_the_memory(), site
        self._deadline, self._next_look, self._calling = math.inf, 0.0, threading.Lock()
        # A fork shares all that has been imported, but is safe only on Linux, and before there are threads.
        self._start("fork" if sys.platform == "linux" and threading.active_count() == 1 else "spawn")
        atexit.register(lambda: self._process.kill())

    def _start(self, how: str) -> None:
        context: Any = multiprocessing.get_context(how)
        pipe, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, self._source), daemon=True)
        with theirs:
            process.start()
        self._pipe, self._process, self._used = pipe, process, False

    def _restart(self) -> None:
        """If the system has no room for a new process, the closed pipe refuses each request until it has."""
        self._process.kill()
        self._process.join()
        self._pipe.close()
        with contextlib.suppress(OSError):
            self._start("spawn")

    def _engage(self, seconds: float) -> None:
        if not self._process.is_alive():
            self._restart()
        self._used, self._deadline = True, min(self._deadline, time.monotonic() + seconds)

    def call(self, seconds: float, function: Callable[..., T], *arguments: Any) -> T:
        """`function(the source, *arguments)`, or `Stop` if that breaks a bound. Threads take turns."""
        with self._calling:
            self._deadline = math.inf
            self._engage(seconds)
            try:
                value, error = self._ask(("call", function, arguments), {}, Listener())
            finally:
                self.forget()
        if error:
            raise error
        return value  # type: ignore[no-any-return]

    def program(
        self,
        watched: bool,
        setting: Setting,
        graph: Graph,
        me: int,
        source: SiteInput,
        guard: Guard,
        listener: Listener,
        secrets: Secrets,
        *_: None,
    ) -> Program:
        """`program_for`, on the process's own copy of the source. The listener gets iterates only if they are `watched`."""
        calls = {name: each for name, each in structs.asdict(guard).items() if callable(each)}
        plain = structs.replace(guard, **dict.fromkeys(calls))
        latest, self._deadline = _Progress(), math.inf

        def steps() -> Steps[Result]:
            nonlocal latest
            self._engage(math.inf)
            order: tuple[Any, ...] = "begin", setting, graph, me, plain, [*calls], secrets, watched
            while True:
                latest = self._ask(order, calls, listener)
                if isinstance(made := latest.made, Result):
                    return made
                if isinstance(made, Stop | PeerFault):
                    raise made
                order = "step", (yield made)

        return Program(
            steps(),
            lambda: latest.rounds,
            lambda result: latest.public or result,
            revealing=lambda: latest.revealing,
            fault=lambda: latest.fault,
            notices=lambda: latest.notices,
        )

    def _ask(self, order: tuple[Any, ...], calls: dict[str, Any], listener: Listener) -> Any:
        """Have one step made, and serve the calls that it makes meanwhile."""
        try:
            _send(self._pipe, *order)
            while True:
                match self._receive():
                    case "made", made:
                        return made
                    case "listener", "iterated", (done, x):
                        listener.iterated(done, lambda: x)
                    case "listener", name, arguments:
                        getattr(listener, name)(*arguments)
                    case "guard", name, arguments:
                        _send(self._pipe, *_outcome(calls[name], arguments))
        except (EOFError, OSError):
            self._restart()
            raise refusal(
                self._site,
                "the process that worked on the request was ended, as it is when the machine runs out of memory.",
            ) from None

    def _receive(self) -> Any:
        """Whoever waits for the process also keeps it within its bounds."""
        while True:
            ready = self._pipe.poll(_LOOK_SECONDS)
            if (now := time.monotonic()) >= self._next_look:
                self._next_look = now + _LOOK_SECONDS
                if now > self._deadline:
                    self._restart()
                    raise Stop("interrupted", "The request was stopped.")
                if self._resident_megabytes() > self._megabytes:
                    self._restart()
                    raise refusal(
                        self._site,
                        f"the request needs more than {self._megabytes:,.0f} MB, which is its --max-memory. "
                        "Ask for fewer columns or levels.",
                    )
            if ready:
                return self._pipe.recv()

    def _resident_megabytes(self) -> float:
        try:
            pages = int(Path(f"/proc/{self._process.pid}/statm").read_bytes().split()[1])
        except OSError:
            return 0.0
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6

    def stop(self) -> None:
        """The request is over. A step that is still under way is soon killed."""
        self._deadline = min(self._deadline, time.monotonic() + _GRACE_SECONDS)

    def forget(self) -> None:
        """Free the request's memory, once no step is under way. What it leaves behind must not count against the next."""
        if not self._used:
            return
        try:
            _send(self._pipe, "forget")
            self._deadline = time.monotonic() + 2 * _GRACE_SECONDS
            self._receive()
            if self._resident_megabytes() > 0.75 * self._megabytes:
                self._restart()
        except (EOFError, OSError):
            self._restart()
        except Stop:
            pass  # It has been restarted.


def _outcome(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, Exception | None]:
    try:
        return function(*arguments), None
    except Exception as error:
        return None, error


# The process's end.


class _NodesListener(Listener):
    def __init__(self, pipe: Any, watched: bool) -> None:
        self._pipe, self._watched = pipe, watched
        for name in vars(Listener).keys() - {"iterated"}:
            if not name.startswith("_"):
                setattr(self, name, partial(self._tell, name))

    def _tell(self, name: str, *arguments: Any) -> None:
        _send(self._pipe, "listener", name, arguments)

    def iterated(self, done: int, coefficients: Callable[[], Floats]) -> None:
        self._tell("iterated", done, coefficients() if self._watched else None)


def _call_guard(pipe: Any, name: str, *arguments: Any) -> Any:
    _send(pipe, "guard", name, arguments)
    value, error = pipe.recv()
    if error:
        raise error
    return value


def _step(program: Program, frames: Any) -> _Progress:
    notices: Sequence[Notice] = ()
    public = None
    try:
        made = program.steps.send(frames)
    except StopIteration as end:
        made, notices, public = end.value, program.notices(), program.public(end.value)
    except (Stop, PeerFault) as fault:
        made = fault
    return _Progress(made, program.rounds(), program.revealing(), program.fault(), notices, public)


def _end_with_the_node() -> None:
    node = multiprocessing.parent_process()
    assert node
    node.join()
    os._exit(0)


def _serve(pipe: Any, source: CachedSource) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the node, which then ends this process.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_the_node, daemon=True).start()
    # Should the machine or a container run out of memory first, Linux is to end this process and not the node.
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    np.seterr(all="ignore")
    program, untidy = None, False
    with contextlib.suppress(EOFError, OSError):
        while True:
            if untidy and not pipe.poll(_TIDY_SECONDS):
                gc.collect()
            untidy = False
            match pipe.recv():
                case "begin", setting, graph, me, guard, calls, secrets, watched:
                    guard = structs.replace(
                        guard, **{name: partial(_call_guard, pipe, name) for name in calls}
                    )
                    listener = _NodesListener(pipe, watched)
                    program = program_for(setting, graph, me, source, guard, listener, secrets)
                    _send(pipe, "made", _step(program, None))
                case "step", frames if program:
                    _send(pipe, "made", _step(program, frames))
                case "call", function, arguments:
                    _send(pipe, "made", _outcome(function, (source, *arguments)))
                case _:
                    program, untidy = None, True
                    _send(pipe, "forgotten")
