"""Asking a standing study, as both `ask` and `connect` do."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self

from msgspec import structs

from p2padmm import __version__
from p2padmm.api.outcome import Outcome, log_note, log_warning, prepare
from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.text import counted, listing
from p2padmm.graphs.graph import Graph
from p2padmm.job.names import member_name
from p2padmm.job.read import read_job
from p2padmm.node.absence import graph_of
from p2padmm.node.local import Client, node_name
from p2padmm.node.messages import MAX_ROUNDS, Answer, Ask, Update, decode, decode_all, encode
from p2padmm.results.result import Receipt, Result, Seconds, Trace, add_inference
from p2padmm.session import wire
from p2padmm.settings import Job, SolverOptions
from p2padmm.settings.catalogue import given_keywords, takes_options_of
from p2padmm.settings.commands import FIT_WAIT_SECONDS, INQUIRY_WAIT_SECONDS, AskOptions
from p2padmm.settings.conflicts import FEWEST_MASKED, refuse_conflicts
from p2padmm.settings.option import fields
from p2padmm.settings.request import ModelSection, declared
from p2padmm.study.assemble import job_graph, setting_of

# Each of these says by itself which columns are meant, so it takes the place of a job's own model.
_WHOLE_MODELS = ("formula", *(kind.called() for kind in declared() if kind.stands_alone))
# A request that makes a node crash must not do so for ever.
_MOST_REPEATS = 3


def names_a_model(options: Mapping[str, Any]) -> bool:
    return "plan" in options or any(
        name in fields(ModelSection) or name in fields(SolverOptions) for name in options
    )


class Asker:
    """Someone at a site who can read its key. Raises `BadInput` for a job, a name or a key that will not do."""

    def __init__(self, job: Path, name: str, key: Path | None) -> None:
        study = read_job(job)
        if (name := node_name(study, name)) not in study.agents:
            raise BadInput(f"{name} has no data, and takes no requests. Ask at a site of the study.")
        job_graph(study)
        self._name, self._client = name, Client(study, name, key)

    def close(self) -> None:
        self._client.close()

    def inquire(self, options: Mapping[str, Any], on_update: Callable[[Update], None]) -> Answer:
        wait = AskOptions.among(options).wait
        return self._call(partial(Ask, None), INQUIRY_WAIT_SECONDS if wait is None else wait, on_update)

    def approval(
        self, plan: Mapping[str, Mapping[str, Any]], wait: float | None, on_update: Callable[[Update], None]
    ) -> Result | None:
        """Put a plan's analyses, each with its options, for one approval. None says that every site has given it.

        Raises `Stop` for options that will not do.
        """
        texts = {}
        for name, options in plan.items():
            try:
                texts[name] = self._request(options, lambda _: None)[0]
            except BadInput as error:
                raise BadInput(f"The plan's analysis {name}: {error.amend(runner='node').message}") from None
        decode_all(texts)
        answer = self._call(
            partial(Ask, None, plan=texts), FIT_WAIT_SECONDS if wait is None else wait, on_update
        )
        return None if answer.result.status == "ok" else answer.result

    def fit(self, options: Mapping[str, Any], started: float, on_update: Callable[[Update], None]) -> Outcome:
        """One request, or the `plan` that the options name. Raises `Stop` for an unusable `out`."""
        out = prepare(options)
        try:
            if AskOptions.among(options).plan:
                return Outcome(
                    self._plan(options, started, on_update), out, graph=job_graph(self._client.job)
                )
            (request, job, graph), wait = self._request(options, on_update), AskOptions.among(options).wait
            answer = self._call(partial(Ask, request), FIT_WAIT_SECONDS if wait is None else wait, on_update)
            if self._client.job.agents.keys() != job.agents.keys():
                _, job, graph = self._request(options, lambda _: None)
        except Stop as stop:
            return Outcome.of(stop.amend(runner="node"), out)
        except KeyboardInterrupt:
            return Outcome.of(
                Stop("interrupted", "Interrupted. The request is withdrawn, and the nodes stay up."), out
            )
        if answer.id and answer.time:
            asked = decode(request).options()
            answer.result.request = Receipt(
                answer.id, answer.time, list(graph.names), __version__, asked, answer.digest
            )
        return Outcome(_completed(answer, started), out, job, graph)

    def _plan(
        self, options: Mapping[str, Any], started: float, on_update: Callable[[Update], None]
    ) -> Result:
        """Once all sites have approved it, each analysis is a request. One that fails does not stop the rest."""
        from p2padmm.api.plan import read_plan
        from p2padmm.results.plan import PlanResult

        asking = AskOptions.among(options)
        results: dict[str, Result] = {}
        assert asking.plan
        plan = read_plan(asking.plan, options)
        if failure := self.approval(plan, asking.wait, on_update):
            return PlanResult(
                status=failure.status, message=failure.message, missing_agents=failure.missing_agents
            )
        for name, each in plan.items():
            on_update(Update([f"analysis {len(results) + 1} of {len(plan)}: {name}"]))
            results[name] = self.fit(each | {"wait": asking.wait}, time.time(), on_update).result
            if results[name].status in ("peer_lost", "interrupted"):
                break  # The rest would each wait for the same site.
        result = PlanResult.gathered(results, len(plan))
        result.seconds = Seconds(total=time.time() - started)
        return result

    def _call(self, ask: Callable[[float], Ask], wait: float, on_update: Callable[[Update], None]) -> Answer:
        """A request that a node's restart cuts short is put anew, under another id and so with other masks.

        So is one whose rows turn out to need approval: it then waits for that.
        """
        answer = self._call_once(ask, wait, on_update)
        for _ in range(_MOST_REPEATS if wait else 0):
            if not answer.again:
                break
            if answer.result.status == "peer_lost":
                lost = listing(answer.result.missing_agents) or "a site"
                on_update(Update([f"The request lost {lost}. It runs again once every node is up."]))
            answer = self._call_once(ask, wait, on_update)
        return answer

    def _call_once(
        self, ask: Callable[[float], Ask], wait: float, on_update: Callable[[Update], None]
    ) -> Answer:
        try:
            return self._client.call(ask, wait, on_update)
        except Stop as stop:
            if stop.status != "peer_lost":
                raise
            return Answer(Result.of(stop, missing_agents=[self._name]))  # This site's own node is not up.

    def _request(
        self, options: Mapping[str, Any], on_update: Callable[[Update], None]
    ) -> tuple[bytes, Job, Graph]:
        """The request's text, with the job and the graph that it comes to."""
        job, sites = self._client.job, self._sites(AskOptions.among(options).sites)
        graph = graph_of(job_graph(job), sites)
        masked = self._masked(options, graph, sites)
        if any(name in options for name in _WHOLE_MODELS):
            job = structs.replace(job, model=ModelSection(columns=job.model.columns))
        job = job.updated({**options, "masked": masked, "on_loss": "stop"})
        if job.solver.max_rounds > MAX_ROUNDS:
            on_update(Update([f"warning: A node makes {MAX_ROUNDS:,} rounds at most, so that is the limit."]))
            job = job.updated({"max_rounds": MAX_ROUNDS})
        setting_of(job, graph)
        return encode(job.model, job.solver, sites), job, graph

    def _sites(self, typed: Sequence[str]) -> list[str] | None:
        """In the job's spelling and order, or None for all."""
        job = self._client.job
        named = {member_name(job, each) for each in typed}
        if dataless := sorted(named - job.agents.keys()):
            raise BadInput(f"--sites names {listing(dataless)}, which has no data. Leave it out.")
        if named and self._name not in named:
            raise BadInput(
                f"--sites leaves out {self._name}, which asks. Add it, or ask at one of those sites."
            )
        return [site for site in job.agents if site in named] if 0 < len(named) < len(job.agents) else None

    def _masked(self, options: Mapping[str, Any], graph: Graph, sites: list[str] | None) -> bool:
        masked = SolverOptions.among(options).masked if "masked" in options else None
        unmasked = AskOptions.among(options).unmasked
        refuse_conflicts({"masked": masked, "unmasked": unmasked})
        if unmasked or masked is False:
            return False
        if len(graph) < FEWEST_MASKED:
            having = "--sites names" if sites else "this study has"
            raise BadInput(
                f"A request is masked, which takes three sites, and {having} {counted(len(graph), 'site')}. "
                "If the sites may see each other's sums, each starts its node with a --policy file that has "
                "masked = false. Then ask with --unmasked."
            )
        return True


def _completed(answer: Answer, started: float) -> Result:
    result, now = answer.result, time.time()
    add_inference(result)
    if answer.trace:
        errors, rates, estimated = answer.trace
        result._attach(Trace(wire.vector_from(errors).copy(), wire.vector_from(rates).copy(), estimated))
    waited = max(0.0, now - started - result.seconds.total)
    result.seconds = structs.replace(
        result.seconds, startup=result.seconds.startup + waited, total=now - started
    )
    return result


def _logged(update: Update) -> None:
    for line in update.notes:
        log_note(line)


class Connection:
    """A way to one site's node. It outlasts that node's restarts, and threads may share it."""

    def __init__(self, asker: Asker, wait: float | None) -> None:
        self._asker, self._wait = asker, {} if wait is None else {"wait": wait}

    @takes_options_of("ask")
    def fit(self, **options: Any) -> Result:
        """Put one request to all the sites. It is masked, unless `unmasked=True` is given.

        With `plan=FILE` it runs that file's analyses, and the result has their `results` by name.

        It raises nothing for bad input or a failed fit: the result's `status` and `message` say how it ended.
        """
        try:
            given = self._wait | given_keywords("ask", options)
            if "key" in given:
                raise BadInput("A connection has one key. Give `key` to connect().")
            outcome = self._asker.fit(given, time.time(), _logged)
        except Stop as stop:
            outcome = Outcome.of(stop)
        return outcome.kept()

    def sites(self) -> dict[str, list[str] | None]:
        """The sites that are up, each with the columns that it allows, or None if it names none."""
        try:
            answer = self._asker.inquire(self._wait, _logged)
        except Stop as stop:
            log_warning(stop.message)
            return {}
        if not answer.sites:
            log_warning(answer.result.message)
        return {site.name: site.columns for site in answer.sites if site.up}

    def close(self) -> None:
        self._asker.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def connect(
    job: str | os.PathLike[str],
    name: str,
    *,
    key: str | os.PathLike[str] | None = None,
    wait: float | None = None,
) -> Connection:
    """Reach a standing study through the node of site `name`, which runs on this machine.

    `key` is that site's secret key, by default keys/NAME.key beside the job. `wait` is each request's default.
    It raises `BadInput` for a job, a name or a key that will not do.
    """
    return Connection(Asker(Path(job), str(name), None if key is None else Path(key)), wait)
