"""The life of one process of the launcher's: the very agent or observer that people start by hand.

It talks to the launcher in (kind, value) pairs over a private pipe, and dies when that pipe closes.
"""

import asyncio
import contextlib
import gc
import math
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

from msgspec import Struct, msgpack, structs

from p2padmm.base.errors import BadInput, InternalError, Stop
from p2padmm.design.design import Design
from p2padmm.job.address import Address
from p2padmm.launcher.line import HEARTBEAT
from p2padmm.launcher.rehearsal import Fault, UnreliableBoard
from p2padmm.links.control import End, Hello
from p2padmm.network.background import on_interrupt, run_loop
from p2padmm.network.config import MemberConfig
from p2padmm.network.driver import Assignment, Driver, Hooks, Relay, part_for
from p2padmm.network.member import Member
from p2padmm.network.observer import Observer, ObserverConfig
from p2padmm.network.reporter import Beacon
from p2padmm.network.series import SolveSeries
from p2padmm.network.switchboard import Switchboard
from p2padmm.results.result import Result
from p2padmm.session.tally import Tally
from p2padmm.solvers.warm import SolveCall
from p2padmm.study.program import made

if sys.platform != "win32":
    import uvloop  # noqa: F401 (loaded once, before the forks)

LOOPBACK = Address("127.0.0.1", 0)


# The longest wait that every system's `poll` takes is some hours.
_LONGEST_BEAT = 3600


class AgentTask(Struct, frozen=True):
    """A host that only relays has no `assignment`. `blocked` are links that were blocked for good in an earlier life."""

    member: MemberConfig
    assignment: Assignment | None
    faults: list[Fault]
    blocked: list[int]
    latency: float


class Order(Struct, frozen=True):
    """One call of a `Network`'s `solve`. `site_input` is pickled, and None where the last still stands."""

    serial: int
    call: SolveCall
    started: float
    site_input: bytes | None = None


class _Pipe:
    """Hands the launcher's messages to the loop, and tells the launcher that this process still runs."""

    def __init__(self, connection: Connection, handle: Callable[[str, Any], None], timeout: float) -> None:
        self._connection, self._handle, self._period = connection, handle, min(timeout / 2, _LONGEST_BEAT)
        self._loop, self._lock = asyncio.get_running_loop(), threading.Lock()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        with contextlib.suppress(OSError, EOFError, RuntimeError):
            while True:
                if self._connection.poll(self._period):
                    self._loop.call_soon_threadsafe(self._handle, *self._connection.recv())
                else:
                    self.beat()
        os._exit(0)

    def beat(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._connection.send_bytes(HEARTBEAT)

    def send(self, kind: str, value: object = None) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._connection.send((kind, value))


class _Agent(Hooks):
    def __init__(self, connection: Connection, task: AgentTask) -> None:
        self._faults = sorted(task.faults, key=lambda fault: fault.round)
        self.on_round = self._strike if task.faults else None
        board = UnreliableBoard if task.faults or task.blocked or task.latency else Switchboard
        # Delayed frames are sent by the loop's timers, so it must not be held.
        member = self._member = Member(task.member, self._warn, alone=not task.latency, board=board)
        if isinstance(member.board, UnreliableBoard):
            member.board.latency = task.latency
            for peer in task.blocked:
                member.board.mute(peer, math.inf)
        self._part: Driver | Relay | _Solver
        if task.member.runner != "solve":
            self._part = part_for(member, task.assignment, self)
        elif task.assignment:
            self._part = _Solver(member, task.assignment, self)
        else:
            self._part = Relay(member, self, lasting=True)
        self._addressed = asyncio.Event()
        self.pipe = _Pipe(connection, self._handle, task.member.network.timeout)

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(lambda _, context: self._give_up(context.get("exception")))
        on_interrupt(self._part.interrupt)
        async with self._member as member:
            try:
                self.pipe.send("port", member.listen())
                await self._addressed.wait()
                self._strike(0)
                await self._part.run()
            except Stop as stop:
                self.ended(Result.of(stop))
            except Exception as error:
                self._give_up(error)

    def _give_up(self, bug: BaseException | None) -> None:
        """After a bug the agent might wait for ever, while its pipe tells the launcher that it runs."""
        if bug:
            self.ended(Result.of(InternalError(f"Agent {self._member.config.name}", bug)))
            os._exit(1)

    def _handle(self, kind: str, value: Any) -> None:
        if kind == "ports":
            for number, port in value.items():
                self._introduce(number, LOOPBACK._replace(port=port))
            self._addressed.set()
        elif isinstance(self._part, Relay):
            pass
        elif isinstance(self._part, _Solver):
            self._part.handle(kind, value)
        elif self._part.participant:
            self._part.participant.died(value, time.monotonic())
        else:
            asyncio.get_running_loop().call_later(0.05, self._handle, kind, value)

    def _introduce(self, number: int, address: Address) -> None:
        """On one machine there is no firewall, so one end of each link is enough to dial it."""
        member = self._member
        if (peer := member.config.peers[number]).first:
            member.update(number, structs.replace(peer, address=address))
            if self._addressed.is_set() and number in member.router.links:
                member.board.dial(number)

    def _strike(self, done: int) -> None:
        while self._faults and self._faults[0].round <= done:
            fault = self._faults.pop(0)
            self.pipe.send("struck", fault)
            if fault.kind == "kill":
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
            assert isinstance(self._member.board, UnreliableBoard)
            self._member.board.mute(fault.other, fault.seconds)
            if fault.kind == "pause":
                time.sleep(min(fault.seconds, 1e9))

    def _warn(self, line: str) -> None:
        self.pipe.send("note", f"warning: {line}")

    def ended(self, result: Result) -> None:
        sys.stdout.flush()
        if isinstance(self._part, Driver) and self._part.participant:
            self.pipe.send("notices", self._part.participant.notices)
        self.pipe.send("result", result)


class _Solver:
    """A site of a `Network`. It answers each order, and says at its start that it is free for one."""

    def __init__(self, member: Member, assignment: Assignment, agent: _Agent) -> None:
        self._member, self._assignment, self._agent = member, assignment, agent
        self._orders: asyncio.Queue[Order] = asyncio.Queue()
        self._series: SolveSeries | None = None
        self._fault: Stop | None = None

    def handle(self, kind: str, value: Any) -> None:
        if kind == "solve":
            self._orders.put_nowait(value)
        elif self._series:
            self._series.died(value)

    def interrupt(self) -> None:
        os._exit(0)

    async def run(self) -> None:
        series = self._series = SolveSeries(
            self._member, self._assignment.setting.graph, self._agent.on_round
        )
        self._agent.pipe.send("solved", (0, None, ()))
        while order := await self._orders.get():
            if order.site_input:
                self._take(order.site_input)
            assignment = structs.replace(self._assignment, started=order.started)
            result = await series.solve(assignment, structs.replace(order.call, fault=self._fault))
            sys.stdout.flush()
            self._agent.pipe.send("solved", (order.serial, result, series.notices))

    def _take(self, pickled: bytes) -> None:
        try:
            site_input = made(_rebuilt(pickled), self._member.config.name)
            self._assignment, self._fault = structs.replace(self._assignment, site_input=site_input), None
        except Stop as stop:
            self._fault = stop


async def _observe(connection: Connection, config: ObserverConfig) -> None:
    ending: asyncio.Future[tuple[Result, list[int], float]] = asyncio.get_running_loop().create_future()

    def handle(kind: str, value: Any) -> None:
        if kind == "died":
            watch.lose(value)
        elif not ending.done():
            ending.set_result(value)

    pipe = _Pipe(connection, handle, config.job.network.timeout)
    async with Observer(config, partial(pipe.send, "note")) as observer:
        watch = observer.watch
        try:
            pipe.send("port", await observer.open())
        except Stop as stop:
            pipe.send("result", Result.of(stop))
            return
        while not (await asyncio.wait([ending], timeout=0.1))[0]:
            pipe.send("progress", watch.progress(time.monotonic()))
        result, agents, patience = ending.result()
        draining = asyncio.ensure_future(observer.drain(agents, patience))
        while not (await asyncio.wait([draining], timeout=0.1))[0]:
            pipe.beat()
        if config.dashboard:
            from p2padmm.results.result import add_inference

            add_inference(result)
        trace = watch.finish(result)
        pipe.send("seen", (trace, watch.snapshot(time.monotonic()), watch.warnings))
        if result.status != "interrupted":
            await observer.await_last_scrape()
    pipe.send("closed")


async def _act(connection: Connection, task: AgentTask) -> None:
    await _Agent(connection, task).run()


def warm_up() -> None:
    """Before the forks. msgspec studies a type at its first use, which would be once in every agent."""
    for kind in (Hello, End, Tally, Design, Beacon):
        msgpack.Decoder(kind)


def _wait_for_turns() -> None:
    """The agents share this machine's cores. A thread that is woken should not cut another's round short."""
    if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _rebuilt(pickled: bytes) -> Any:
    try:
        return pickle.loads(pickled)
    except Exception as error:
        raise BadInput(
            f"An objective cannot be rebuilt in its agent's process: {error!r}. Use simulate, or a factory."
        ) from None


def run_task(connection: Connection) -> None:
    gc.enable()
    _wait_for_turns()
    # The user's own objectives may need the launcher's modules to unpickle.
    sys.path[:], pickled = connection.recv()
    try:
        task = _rebuilt(pickled)
    except Stop as stop:
        connection.send(("result", Result.of(stop)))
        return
    run_loop(_act(connection, task) if isinstance(task, AgentTask) else _observe(connection, task))
