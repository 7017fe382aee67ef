"""The program that one agent of a study runs."""

import errno
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias, cast

from msgspec import Struct, structs

from p2padmm.analyses.analysis import Analysis, TableAnalysis
from p2padmm.base.errors import BadInput, InternalError, PeerFault, Stop
from p2padmm.base.notices import Runner
from p2padmm.data.source import Source
from p2padmm.design.census import CensusTaker
from p2padmm.formula.specification import Specification
from p2padmm.graphs.graph import Graph, Tree, spanning_tree
from p2padmm.objectives.factory import Recipe
from p2padmm.objectives.objective import Objective
from p2padmm.policy.guard import Guard
from p2padmm.results.result import Result
from p2padmm.session.masks.secrets import Secrets
from p2padmm.session.session import Session
from p2padmm.session.steps import Listener, Program, Steps
from p2padmm.settings import Job, ModelOptions, SolverOptions
from p2padmm.settings.request import asked_for
from p2padmm.table import Table

if TYPE_CHECKING:
    from p2padmm.solvers.warm import Resolve

SiteInput: TypeAlias = Source | Objective | Recipe


class Setting(Struct, frozen=True):
    """What all the agents of a run share."""

    graph: Graph
    tree: Tree
    model: ModelOptions
    solver: SolverOptions
    runner: Runner = "agent"


def table_analysis(model: ModelOptions, solver: SolverOptions) -> TableAnalysis:
    """The one that these options ask for."""
    for kind in asked_for(model):
        if issubclass(kind, TableAnalysis):
            return kind(model, solver)
    from p2padmm.analyses.regression import Regress

    return Regress(model, solver)


def columns_read(job: Job) -> Specification:
    """What the job's analysis reads of a table, for whoever opens one before the agents do."""
    return table_analysis(job.model, job.solver).columns().specification()


def made(site_input: SiteInput, name: str) -> SiteInput:
    """With a factory's objective in place of its recipe. Opening that shows whether it is one."""
    return cast(Objective, site_input.make(name)) if isinstance(site_input, Recipe) else site_input


def prepared(
    setting: Setting, name: str, site_input: SiteInput, guard: Guard | None = None
) -> tuple[Analysis, CensusTaker]:
    """A site's analysis, and the data to run it on. Nothing is read yet."""
    model, solver = setting.model, setting.solver
    if not isinstance(site_input, Source):
        from p2padmm.analyses.problem import ObjectiveSite, Optimisation

        return Optimisation(model, solver), ObjectiveSite(name, site_input)
    table = Table(name, replace(site_input, one_owner=setting.runner == "run"), guard, masked=solver.masked)
    return table_analysis(model, solver), table


def analyse(session: Session, analysis: Analysis, data: CensusTaker) -> Steps[Result]:
    """Every agent runs this, and it returns at all of them.

    A fault that one site meets alone goes to `abort`. Unless that raises, the session can run another analysis.
    """
    session.begin()
    try:
        result = yield from analysis.run(session, data)
        result.warnings += [*(yield from data.late_warnings(session)), *analysis.unused()]
    except Stop as stop:
        result = Result.of((yield from session.abort(stop)))
    census = data.census
    result.method, result.masked, result.agents = analysis.method, session.masked, len(session.graph)
    result.rounds, result.exchanges, result.bytes_sent = session.rounds, session.exchanges, session.bytes_sent
    result.rows, result.rows_dropped, result.sites = census.rows, census.rows_dropped, census.sites
    result.warnings[:0] = census.warnings
    return result


def blamed(session: Session, steps: Steps[Result]) -> Steps[Result]:
    """The steps, with each fault laid at someone's door: a neighbour's, this site's input's, or p2padmm's own."""
    site = f"Site {session.name}"
    try:
        return (yield from steps)
    except PeerFault as fault:
        # All else that an agent is told comes from its parent.
        raise PeerFault(
            fault.reason, session.tree.parent[session.me] if fault.peer is None else fault.peer
        ) from None
    except BadInput as stop:
        raise stop.amend(site=session.name) from None
    except Stop:
        raise
    except MemoryError:
        raise Stop("bad_input", f"{site} ran out of memory. Use fewer rows or columns there.") from None
    except Exception as error:
        # Any step may open a file, if only to import what it needs.
        if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE):
            remedy = "Raise `ulimit -n` there, or use a topology with fewer links."
            raise Stop("bad_input", f"{site} has too many open files. {remedy}") from None
        raise InternalError(site, error) from None


def _told(session: Session, steps: Steps[Result]) -> Steps[Result]:
    """The steps, with a fault that leaves them worded for this run. Under masks it tells the others nothing."""
    try:
        return (yield from steps)
    except Stop as stop:
        stop.notice = session.notices.in_run(stop.notice)
        raise


def open_session(
    setting: Setting, me: int, listener: Listener | None, secrets: Secrets | None = None
) -> Session:
    if not setting.solver.masked:
        return Session(setting.graph, setting.tree, me, listener, setting.runner)
    from p2padmm.session.masks.session import MaskedSession

    return MaskedSession(setting.graph, setting.tree, me, secrets or Secrets(), listener, setting.runner)


def program_on(
    session: Session,
    setting: Setting,
    site_input: SiteInput,
    guard: Guard | None = None,
    resolve: "Resolve | None" = None,
) -> Program:
    """With `resolve`, it is one solve of a series."""
    analysis, data = prepared(setting, session.name, site_input, guard)

    def afresh() -> Steps[Result]:
        nonlocal analysis, data
        analysis, data = prepared(setting, session.name, site_input, guard)
        analysis.resolve = resolve
        return analyse(session, analysis, data)

    def public(result: Result) -> Result:
        """An iterate that has not been agreed on is this site's alone."""
        if result.status == "budget":
            return Result(status="budget", message=result.message)
        return analysis.public(data, result)

    steps = resolve.run(session, afresh) if resolve else analyse(session, analysis, data)
    return Program(
        _told(session, blamed(session, steps)),
        lambda: session.rounds,
        public,
        write_ahead=session.masked,
        revealing=lambda: session.revealing,
        fault=lambda: session.notices.fault,
        notices=lambda: session.notices.own(),
    )


def program_for(
    setting: Setting,
    graph: Graph,
    me: int,
    site_input: SiteInput,
    guard: Guard | None = None,
    listener: Listener | None = None,
    secrets: Secrets | None = None,
    resolve: "Resolve | None" = None,
) -> Program:
    """`graph` is the setting's, or what is left of it."""
    if len(graph) < len(setting.graph):
        assert not setting.solver.masked, "a masked run never goes on without a site"
        setting = structs.replace(setting, graph=graph, tree=spanning_tree(graph))
    return program_on(open_session(setting, me, listener, secrets), setting, site_input, guard, resolve)
