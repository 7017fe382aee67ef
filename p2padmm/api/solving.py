"""`Network` and `Agent`: sites that stay connected, and solve again and again from where they left off."""

import contextlib
import dataclasses
import math
import numbers
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from msgspec import structs

from p2padmm.api.agent import member_from
from p2padmm.api.fitting import local_study
from p2padmm.api.outcome import Outcome, log_note, log_warning, prepare
from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.limits import MAX_PROCESSES
from p2padmm.base.text import listing, suggestion
from p2padmm.data.source import Source
from p2padmm.job.names import member_name
from p2padmm.launcher.pool import Pool
from p2padmm.network.config import OBSERVER
from p2padmm.network.member import Member
from p2padmm.network.series import SolveSeries
from p2padmm.objectives.objective import Objective, Opener
from p2padmm.results.result import Result, add_inference, with_every_variable
from p2padmm.settings import Job, SiteOptions
from p2padmm.settings.catalogue import given_keywords, takes_options_of
from p2padmm.simulator.series import Ensemble
from p2padmm.solvers.warm import SolveCall
from p2padmm.study.assemble import job_input, read_job_with
from p2padmm.study.program import SiteInput, made
from p2padmm.study.unused import refuse, unused_by_sites


def _call(rounds: Any, shift: Any, seconds: Any) -> SolveCall:
    for name, value, least in (("rounds", rounds, 1), ("shift", shift, 0)):
        whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if value is not None and not (whole and value >= least):
            raise BadInput(f"{name} is {value!r}, but it must be a whole number, {least} or more.")
    real = isinstance(seconds, numbers.Real) and not isinstance(seconds, bool)
    if seconds is not None and not (real and 0 < seconds < math.inf):
        raise BadInput(f"seconds is {seconds!r}, but it must be a number above 0.")
    return SolveCall(rounds and int(rounds), int(shift or 0), seconds and float(seconds))


class _Inputs:
    """What each site on this machine is to fit: its latest `data=`, with its Parameters as they now stand."""

    def __init__(
        self, job: Job, options: Mapping[str, Any], given: dict[str, SiteInput], *, here: bool
    ) -> None:
        """A factory is called once, and in this process only if the site is to run `here`."""
        self._job, self._options, self._here = job, options, here
        self._given = self._made(given)
        self.current(SolveCall())  # CVXPY prepares for new values now, and not within the first deadline.

    def _made(self, given: dict[str, SiteInput]) -> dict[str, SiteInput]:
        return {name: made(each, name) for name, each in given.items()} if self._here else given

    def replace(self, data: Mapping[Any, Any]) -> None:
        """All of them, or none."""
        new = {}
        for name, each in ((str(name), each) for name, each in data.items()):
            if name not in self._given:
                hint = suggestion(name, self._given) or f" The sites are {listing([*self._given])}."
                raise BadInput(f"data names {name!r}, which is no site.{hint}")
            factory = (
                SiteOptions.among(self._options).objective if isinstance(each, str | os.PathLike) else None
            )
            new[name] = job_input(self._job, name, factory, each)
        unused_by_sites(self._job, self._options, self._given | new)  # For what it refuses.
        self._given |= self._made(new)

    def current(self, call: SolveCall) -> list[SiteInput]:
        if call.shift and any(isinstance(each, Source) for each in self._given.values()):
            raise BadInput("shift moves an objective's vectors, and a table's model has none. Leave it out.")
        current = []
        for name, each in self._given.items():
            try:
                if isinstance(each, Objective) and isinstance(each.prox, Opener):
                    each = dataclasses.replace(each, prox=each.prox.current())
            except BadInput as stop:
                raise stop.amend(site=name) from None
            current.append(each)
        return current


def _warn_unused(job: Job) -> None:
    if job.network.on_loss == "continue":
        log_warning('on_loss = "continue" has no effect: each solve needs every site. Give solve() seconds=.')
    if job.observer:
        log_warning("The job's observer hears nothing of these solves.")


class Network:
    """Every site of a problem, on this machine, for one solve after another. Use it in `with`, or `close` it."""

    @takes_options_of("run")
    def __init__(self, data: Any = None, *more: Any, processes: bool = False, **options: Any) -> None:
        """It takes what `simulate` does. With `processes`, each site is a process, as in `run`.

        It raises `BadInput` for data or options that will not do.
        """
        given = given_keywords("run" if processes else "simulate", options)
        refuse([name for name in ("dashboard", "reference", "state") if name in given], "a Network")
        self._out = prepare(given)
        study = self._study = local_study([data, *more] if more else data, given, MAX_PROCESSES, log_note)
        self._inputs = _Inputs(
            study.job, given, dict(zip(study.job.agents, study.site_inputs, strict=True)), here=not processes
        )
        _warn_unused(study.job)
        self._sites: Ensemble | Pool | None
        if processes:
            self._sites = Pool(study, given, log_note)
        else:
            self._sites = Ensemble(study.setting, SiteOptions.among(given).min_rows)

    def solve(
        self,
        *,
        rounds: int | None = None,
        shift: int = 0,
        seconds: float | None = None,
        data: Mapping[str, Any] | None = None,
    ) -> Result:
        """Solve from where the last solve left off, with the CVXPY Parameters as they now stand.

        rounds: make exactly so many, with no check. The status is then `budget`.
        shift: first move each shared vector, price and multiplier so many entries forward, as a horizon recedes.
        seconds: return by then, as `budget` and with the latest iterate if need be.
        data: new tables or objectives, by site.

        It raises nothing for bad input or a failed solve: the result's `status` and `message` say how it ended.
        """
        started = time.time()
        try:
            if not self._sites:
                raise BadInput("This Network is closed. Make another.")
            call = _call(rounds, shift, seconds)
            if data is not None:
                if not isinstance(data, Mapping):
                    raise BadInput(
                        'data must map sites to tables or objectives, as in data={"north": table}.'
                    )
                self._inputs.replace(data)
            result = _as_one(*self._sites.solve(self._inputs.current(call), call, started))
        except Stop as stop:
            result = Result.of(stop.amend(runner="solve"), agents=len(self._study.setting.graph))
        add_inference(result)
        result.seconds = structs.replace(result.seconds, total=time.time() - started)
        return Outcome(result, self._out, self._study.job, self._study.setting.graph).kept()

    def close(self) -> None:
        if self._sites:
            self._sites.close()
        self._sites = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _as_one(speaking: Result, everyone: list[Result]) -> Result:
    """One site's result, with what only the others hold."""
    result = structs.replace(with_every_variable(speaking, everyone))
    if result.status == "budget":
        result.residual = max((each.residual for each in everyone if each.residual is not None), default=None)
        result.bytes_sent = sum(each.bytes_sent for each in everyone)
    return result


class Agent:
    """One site of a job, inside your own event loop, for one solve after another. Use it in `async with`."""

    @takes_options_of("agent")
    def __init__(self, job: str | os.PathLike[str], name: str, *, data: Any = None, **options: Any) -> None:
        """It takes what `run_agent` does, and raises `BadInput` for a job, a name, a key or data that will not do."""
        given = given_keywords("agent", options)
        refuse(
            ["state"] if "state" in given else [], "an Agent, which a restart makes start from its neighbours"
        )
        self._out, read = prepare(given), read_job_with(Path(job), given)
        site = self._site = member_from(
            read, member_name(read, str(name)), data, given, time.time(), log_warning
        )
        if not site.assignment:
            raise BadInput(f"{site.name} only relays, and solves nothing. Start it with `p2padmm node`.")
        self._assignment, config = site.assignment, site.config()
        self._inputs = _Inputs(read, given, {site.name: site.assignment.site_input}, here=True)
        _warn_unused(read)
        config.peers.pop(OBSERVER, None)
        network = structs.replace(config.network, on_loss="stop")
        self._config = structs.replace(config, network=network, state=None, runner="solve")
        self._stack = contextlib.AsyncExitStack()
        self._series: SolveSeries | None = None
        self._solving = False

    async def __aenter__(self) -> Self:
        """It opens the port and begins to dial, but waits for nobody."""
        async with contextlib.AsyncExitStack() as stack:
            member = await stack.enter_async_context(Member(self._config, log_warning))
            member.listen()
            self._series = SolveSeries(member, self._site.graph)
            stack.push_async_callback(self._series.close)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._series = None
        await self._stack.aclose()

    async def solve(
        self, *, rounds: int | None = None, shift: int = 0, seconds: float | None = None, data: Any = None
    ) -> Result:
        """As `Network.solve`, with this site's own `data`. Every site calls it, with the same `rounds` and `shift`."""
        if not self._series or self._solving:
            cause = (
                "is in a solve already. Await that first"
                if self._solving
                else "is not open. Use it in `async with`"
            )
            return Result(status="bad_input", message=f"This Agent {cause}.")
        assignment = structs.replace(self._assignment, started=time.time())
        call = SolveCall()
        try:
            call = _call(rounds, shift, seconds)
            if data is not None:
                self._inputs.replace({self._site.name: data})
            assignment = structs.replace(assignment, site_input=self._inputs.current(call)[0])
        except BadInput as stop:
            call = structs.replace(call, fault=stop)  # The others have called too, and must be told.
        self._solving = True
        try:
            result = await self._series.solve(assignment, call)
        finally:
            self._solving = False
        return self._site.outcome(structs.replace(result), self._out).kept()
