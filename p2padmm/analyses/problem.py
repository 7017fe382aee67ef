"""The analysis where each site gives an objective of its own, and the network minimises their sum.

`Optimisation` is the analysis, and an `ObjectiveSite` is to it what a table is to the others. Set-up agrees on the
variables, and gives a `SmoothSum` if every site has a gradient in the same ones, or else a `ProximalSum`.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec import Struct, field, structs

from p2padmm.analyses.analysis import Analysis
from p2padmm.base.arrays import Count, Floats, Integers, Precise, nothing
from p2padmm.base.errors import BadInput, PeerFault, Stop
from p2padmm.base.linalg import symmetric, triangle, triangle_size
from p2padmm.base.notices import Notice
from p2padmm.base.text import counted, fold, listing
from p2padmm.design.census import CensusTaker, SiteColumns, common_header
from p2padmm.design.coordinates import Coordinates
from p2padmm.fit import fit
from p2padmm.models import routes
from p2padmm.models.local import Regulariser, Smooth
from p2padmm.models.model import Model, Offer, Preview, Solution
from p2padmm.models.split import Routes, Split, Splittable
from p2padmm.objectives.factory import Recipe
from p2padmm.objectives.objective import Callables, Objective, OwnFunction, OwnVariable, opened
from p2padmm.results.estimates import Estimates
from p2padmm.results.problem import ProblemFindings
from p2padmm.results.result import Result
from p2padmm.session import wire
from p2padmm.session.lockstep import Veto
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import LARGEST
from p2padmm.session.tally import Products, Tally, held_by
from p2padmm.solvers.solver import choose_solver

if TYPE_CHECKING:
    from p2padmm.solvers.warm import Resolve

_PARTIAL = SiteColumns("objective", [])
_MOST_LISTED = 40


class Optimisation(Analysis):
    findings = (ProblemFindings,)

    def run(self, session: Session, table: "ObjectiveSite") -> Steps[Result]:
        resolve = self.resolve
        model = yield from table.set_up_again(session, resolve) if resolve else table.set_up(session)
        self.method = choose_solver(model.offers, self.solver).method
        solution = yield from (resolve.fit if resolve else fit)(session, model, self.solver)
        result = solution.as_result(model.coordinates.names)
        yield from model.infer(session, solution, result)
        session.warn("curvature", map(Notice, table.own.doubts()))
        return result

    def preview(self, table: "ObjectiveSite") -> Preview:
        return table.preview()

    def public(self, table: "ObjectiveSite", result: Result) -> Result:
        return table.public(result)


# The pooled problem.


class _FromStart(Coordinates):
    """The user's own, but that inner 0 is their `centre`."""

    def to_user(self, x: Floats) -> Floats:
        return x + self.centre

    def to_inner(self, coefficients: Floats) -> Floats:
        return coefficients - self.centre


class _Named(Coordinates):
    """A site that shares only prices has no coefficient at all."""

    def __post_init__(self) -> None:
        pass


class SmoothSum(Model):
    """Every site has a gradient, and all have the same coefficients."""

    convex = False
    offers = Offer.HESSIAN | Offer.SUM

    def __init__(
        self, names: tuple[str, ...], start: Floats, local: Smooth, metric: Floats, exact: bool
    ) -> None:
        self.coordinates = (
            _FromStart(names, start, np.ones(len(names))) if start.any() else Coordinates.plain(names)
        )
        self.local, self.metric, self.exact_hessian, self.start = local, metric, exact, start
        self.regulariser, self.guess = Regulariser.of(self.coordinates), np.zeros(len(names))

    def singular(self, columns: list[int]) -> Stop:
        names = listing([self.coordinates.names[j] for j in columns], most=12)
        return Stop(
            "singular",
            f"The summed objective is flat, or not convex, along {names}, so it has no single minimum. "
            "Add a term that pins them down.",
        )

    def stall_remedy(self, weak: list[int]) -> str:
        return "Check that the objective is smooth and has a minimum, or raise --tolerance."

    def infer(self, session: Session, solution: Solution, result: Result) -> Steps[None]:
        result.part(Estimates).objective = solution.objective
        yield from ()


class ProximalSum(Splittable):
    """`variables` are the first of the split's: those that this site's result names."""

    offers = Offer.PROX | Offer.SUM

    def __init__(self, own: OwnFunction, variables: Sequence[OwnVariable], split: Split) -> None:
        self._own, self._variables, self._split = own, variables, split
        self.coordinates = _Named.plain(tuple(name for name, kind in variables if kind == "coefficient"))

    def with_function(self, own: OwnFunction) -> "ProximalSum":
        """The same problem, with another function of the same variables at this site."""
        named = self._split.named
        split = structs.replace(
            self._split, terms=own.terms, private=own.private, value=lambda x: own.value(x[named])
        )
        return ProximalSum(own, self._variables, split)

    def split(self, plain: bool) -> Split:
        return self._split

    def infer(self, session: Session, solution: Solution, result: Result) -> Steps[None]:
        result.part(ProblemFindings).prices = {
            name: max(price, 0.0) if kind == "limit" else price
            for (name, kind), price in zip(self._variables, solution.point.tolist(), strict=False)
            if kind != "coefficient"
        }
        if private := solution.private or self._own.private():
            result.part(ProblemFindings).local = {session.name: private}
        result.part(ProblemFindings).violation = solution.violation
        result.part(Estimates).objective = solution.objective
        yield from ()


# Set-up.


class _Plan(Struct, kw_only=True):
    """Every site holds all the `variables`, from `start`. If there are none, each is told its routes next.

    `metric` is the triangle of the summed Hessian, where all sites have a gradient. `alike` says that all name
    the same variables, and some coefficients among them.
    """

    shown: list[str]
    variables: list[OwnVariable] = []
    start: Floats = field(default_factory=nothing)
    metric: Floats = field(default_factory=nothing)
    hops: Count = 0
    alike: bool = True

    def __post_init__(self) -> None:
        size = len(self.variables)
        if len(self.start) != size or len(self.metric) not in (0, triangle_size(size)):
            raise ValueError("a plan of the wrong shape")


def _outline(own: OwnFunction) -> tuple[object, ...]:
    """All that set-up tells the other sites of an objective with a prox, but for its start."""
    return own.variables, own.shows, own.partial


def _is_smooth(own: OwnFunction) -> bool:
    return own.shows in ("gradient", "hessian") and not own.partial


def _tally(own: OwnFunction, session: Session) -> Tally:
    names, keys = [variable.name for variable in own.variables], [variable.key for variable in own.variables]
    labels: dict[str, dict[str, Any]] = {
        "header": (_PARTIAL if own.partial else SiteColumns("objective", names)).label(),
        "shows": {own.shows: None},
    }
    session.warn("objective", map(Notice, own.warnings))
    if own.partial and not session.masked:
        labels["named"] = {session.name: b"".join(keys)}
    elif own.partial and isinstance(own, Callables):
        raise BadInput(
            "--masked cannot hide partial variables, since a sum over the few sites that name one tells too much. "
            "Name every coefficient at every site, or leave out --masked."
        )
    elif own.partial:
        labels["variables"] = {
            key.hex(): [j, *each] for j, (key, each) in enumerate(zip(keys, own.variables, strict=True))
        }
    tally = Tally(held_by(session.me, labels))
    if own.start is not None and "named" not in labels:
        tally.sums = {f"start {key.hex()}": float(value) for key, value in zip(keys, own.start, strict=True)}
        tally.sums |= {f"starts {key.hex()}": 1.0 for key in keys}
    if isinstance(own, Callables) and _is_smooth(own):
        if not np.abs(metric := own.first_metric()).max() < LARGEST:
            raise BadInput("The objective's Hessian at the start is too large to compute with. Rescale it.")
        tally.products = Products.of(list(map(fold, names)), Precise.of(metric))
    return tally


def _whole_names(pooled: Tally, sites: Sequence[str]) -> list[str]:
    """The coefficients of the sites that are not partial, which must all have the same."""
    headers, partial = pooled.labels.get("header", {}), _PARTIAL.label()
    if any(wire.typed(label.value, SiteColumns).kind != "objective" for label in headers.values()):
        common_header(pooled, sites)
    whole = {key: label for key, label in headers.items() if key not in partial}
    return common_header(Tally({"header": whole}), sites).features if whole else []


def _lacking(site: str) -> BadInput:
    return BadInput(
        f"{site} does not name every coefficient that the others do. Give its objective those too, or partial=True."
    )


class ObjectiveSite(CensusTaker):
    def __init__(self, name: str, given: Objective | Recipe) -> None:
        self._name, self._given = name, given
        # At the root, every site's routes. And the keys that all sites name, if some name others.
        self._routes: dict[int, list[routes.Route]] = {}
        self._common: set[bytes] | None = None
        self._variables: Sequence[OwnVariable] = ()

    def _open(self) -> OwnFunction:
        self.own = opened(self._given.make(self._name) if isinstance(self._given, Recipe) else self._given)
        return self.own

    def set_up(self, session: Session) -> Steps[Model]:
        own = self._open()
        plan = yield from self.agree(
            session, _tally(own, session), lambda pooled: self._plan(pooled, session), _Plan
        )
        if not plan.variables:
            return (yield from self._partial(session, own, plan))
        keys = [variable.key for variable in plan.variables]
        place = {key: j for j, key in enumerate(keys)}
        if not all(variable.key in place for variable in own.variables):
            raise PeerFault("a plan for other coefficients")
        named = np.array([place[variable.key] for variable in own.variables], np.int64)
        if not plan.metric.size:
            return _proximal(own, plan, plan.variables, keys, named, plan.start)
        if not isinstance(own, Callables) or not _is_smooth(own) or len(named) != len(keys):
            raise PeerFault("a plan for other objectives")
        names, function = (
            tuple(name for name, _ in plan.variables),
            own.reordered(np.argsort(named), plan.start),
        )
        return SmoothSum(
            names, plan.start, function, symmetric(plan.metric, len(names)), plan.shown == ["hessian"]
        )

    def set_up_again(self, session: Session, resolve: "Resolve") -> Steps[Model]:
        """In a series. Sites with a prox need nothing of one another but the variables' names, so those are kept."""
        if not (kept := resolve.warm.set_up):
            model = yield from self.set_up(session)
            if isinstance(model, ProximalSum) and not session.masked:
                resolve.keep((self, model))
            return model
        before, model = kept
        self._latest, self._variables, self._common = before._latest, before._variables, before._common
        given, self.own = self._given, before.own
        if not (isinstance(given, Objective) and self.own.update(given.prox)):
            self._open()
        if _outline(self.own) != _outline(before.own):
            raise Veto
        session.warn("objective", map(Notice, self.own.warnings))
        renewed: ProximalSum = model.with_function(self.own)
        resolve.keep((self, renewed))
        return renewed

    def _plan(self, pooled: Tally, session: Session) -> _Plan:
        names, shown = _whole_names(pooled, session.graph.names), sorted(pooled.labels["shows"])
        if "named" in pooled.labels:
            return self._route(pooled, session, names, shown)
        united = sorted(
            wire.typed(label.value, tuple[int, str, routes.Kind])
            for label in pooled.labels.get("variables", {}).values()
        )
        variables = list(
            {
                each.key: each
                for each in [*(OwnVariable(name, kind) for _, name, kind in united), *map(OwnVariable, names)]
            }.values()
        )
        if len({each.key[1:] for each in variables if each.kind != "coefficient"}) < sum(
            each.kind != "coefficient" for each in variables
        ):
            raise routes.mixed_coupling("one site", "another")
        if names and len(names) < sum(each.kind == "coefficient" for each in variables):
            raise _lacking("A site")
        sums = [
            [pooled.sums.get(f"{what} {each.key.hex()}", 0.0) for what in ("start", "starts")]
            for each in variables
        ]
        plan = _Plan(
            shown=shown, variables=variables, start=np.array([total / (count or 1) for total, count in sums])
        )
        if set(shown) <= {"gradient", "hessian"}:
            plan.metric = triangle(pooled.products.matrix(list(map(fold, names))).high)
        plan.alike = any(each.kind == "coefficient" for each in variables)
        return plan

    def _route(self, pooled: Tally, session: Session, names: list[str], shown: list[str]) -> _Plan:
        sites, labels, whole = (
            session.graph.names,
            pooled.labels["named"],
            [routes.key_of(name) for name in names],
        )
        named = [
            routes.unpacked(wire.typed(labels[site].value, bytes)) if site in labels else whole
            for site in sites
        ]
        every = {key for keys in named for key in keys}
        if names and len(whole) < sum(not routes.is_price(key) for key in every):
            raise _lacking(f"Site {next(site for site in sites if site not in labels)}")
        self._routes, hops = routes.plan_routes(session.graph, named)
        alike = all(len(keys) == len(every) for keys in named) and not all(map(routes.is_price, every))
        return _Plan(shown=shown, hops=hops, alike=alike)

    def _partial(self, session: Session, own: OwnFunction, plan: _Plan) -> Steps[Model]:
        mine = yield from routes.deal(session, self._routes)
        common = [key for route in mine if route.common for key in routes.unpacked(route.keys)]
        # Sites that name the same variables list them in one order, as an observer needs.
        order = {key: j for j, key in enumerate(common if plan.alike else ())}
        variables = sorted(own.variables, key=lambda each: order.get(each.key, 0))
        keys, laid = routes.lay_out([each.key for each in variables], mine, session.neighbours, plan.hops)
        place = {key: j for j, key in enumerate(keys)}
        named, start = np.array([place[each.key] for each in own.variables], np.int64), np.zeros(len(keys))
        start[named] = 0.0 if own.start is None else own.start
        self._variables, self._common = variables, set(common)
        return _proximal(own, plan, variables, keys, named, start, laid)

    def public(self, result: Result) -> Result:
        """Without the site's private variables, and those that only some sites name."""
        if self._common is None and not result.local:
            return result
        hidden = [each for each in self._variables if each.key not in (self._common or ())]
        coefficients, prices = dict(result.coefficients), dict(result.prices)
        for name, kind in hidden:
            (coefficients if kind == "coefficient" else prices).pop(name, None)
        shared = structs.replace(result.part(Estimates), coefficients=coefficients)
        return structs.replace(
            result, findings=[shared, ProblemFindings(prices=prices, violation=result.violation)]
        )

    def preview(self) -> Preview:
        own = self._open()
        if isinstance(own, Callables) and _is_smooth(own):
            own.first_metric()
        names = [name for name, kind in own.variables if kind == "coefficient"]
        prices = [name for name, kind in own.variables if kind != "coefficient"]
        listed, summary = listing(names, _MOST_LISTED), counted(len(names), "feature")
        reveals = [f"the coefficient names {listed}, and the objective's value and derivatives"]
        if own.partial:
            reveals = [
                f"digests of the names {listing(names + prices, _MOST_LISTED)}, and the values of those that "
                "another site names too; of its other variables, only sums of squares and the objective's value"
            ]
        if own.shows == "problem":
            reveals.append(
                "its slope and curvature in those shared values, which pass up the spanning tree, also to sites that "
                "do not name them"
            )
        if prices:
            summary += f", {counted(len(prices), 'price')}"
            reveals.append(
                f"its expressions for {listing(prices, _MOST_LISTED)}, which whoever sees its iterates can infer from them"
            )
        offers = SmoothSum.offers if _is_smooth(own) else ProximalSum.offers
        return Preview(summary, [note[:1].upper() + note[1:] for note in own.warnings], reveals, offers)


def _proximal(
    own: OwnFunction,
    plan: _Plan,
    variables: Sequence[OwnVariable],
    keys: list[bytes],
    named: Integers,
    start: Floats,
    laid: Routes | None = None,
) -> ProximalSum:
    """The first of the `keys` are those of the `variables`."""
    priced = np.array([routes.is_price(key) for key in keys], np.bool_)
    shown = np.flatnonzero(~priced[: len(variables)])
    split = Split(
        own.terms,
        named,
        start,
        routes.fractions(keys),
        priced,
        "prox" in plan.shown,
        laid,
        lambda x: x[shown],
        plan.alike,
        routes.successors(keys),
        own.private,
        plan.shown == ["problem"],
        lambda x: own.value(x[named]),
    )
    return ProximalSum(own, variables, split)
