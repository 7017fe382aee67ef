"""A user's own method: a generator like those of `generators.py`, but one of which nothing is taken on trust.

Its messages are arrays of any type and shape, for all neighbours or for each. They can be lost on purpose, or sent
along a graph's arcs alone. Whatever goes wrong in its code ends the run with the round and the user's own line.
"""

import linecache
import math
import traceback
from collections.abc import Callable, Generator, Mapping
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
from msgspec import structs

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput, JointStop, PeerFault, Stop
from p2padmm.base.linalg import norm
from p2padmm.base.text import listing
from p2padmm.models.local import Smooth
from p2padmm.models.model import Model, Offer, Solution
from p2padmm.models.split import Splittable
from p2padmm.objectives.factory import load_method
from p2padmm.objectives.objective import OwnProx
from p2padmm.session import wire
from p2padmm.session.lockstep import LONGEST, length
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.settings import SolverOptions
from p2padmm.solvers.endings import finite, out_of_rounds_message
from p2padmm.solvers.generators import GeneratorMethod, SiteView
from p2padmm.solvers.loop import Loop

# The types that a message may have, as numpy spells them: truth values, integers, floats and complex numbers.
_TYPES = {
    name: np.dtype(f"<{name}")
    for name in ("b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8", "c8", "c16")
}
# A prox keeps its factorisations for so many values of rho.
_MOST_RHOS = 4
# A method that moves by less than this part of the tolerance in a round has come to rest.
_AT_REST = 1e-3


class _Mistake(Exception):
    """What a method did wrong, as the words that follow its name."""


class _Diverged(Exception):
    """It yielded numbers that are too large to go on with."""


def solve(loop: Loop, model: Model, options: SolverOptions, start: Solution | None) -> Steps[Solution]:
    if Offer.HESSIAN in model.offers:
        return loop.solve(_UsersMethod(loop, OwnSite(loop.session, model, start, options.directed), options))
    return loop.solve(_OnProx(loop, _ProxSite(loop.session, model, start, options.directed), options))


# What the method sees of its site.


class OwnSite(SiteView):
    """docs/methods.md describes it to users."""

    def __init__(self, session: Session, model: Model, earlier: Solution | None, directed: bool) -> None:
        super().__init__(session, model, earlier)
        graph, me = session.graph, session.me
        self.name, self.agents, self.audience = session.name, len(graph), list(self.neighbours)
        if directed and (arcs := graph.arcs):
            self.neighbours = [graph.names[j] for j in session.neighbours if (j, me) in arcs]
            self.audience = [graph.names[j] for j in session.neighbours if (me, j) in arcs]
        self.start, self._shape = self.start.copy(), self.start.shape
        self._minimisers: dict[float, Callable[[Floats], Floats]] = {}

    def _point(self, x: Any, function: str) -> Floats:
        point: Floats = np.asarray(x, np.float64)
        if point.shape != self._shape:
            raise _Mistake(f"gave site.{function} the shape {point.shape}, where {self._shape} is needed")
        return point

    def _weight(self, rho: float) -> float:
        if not 0 < rho < math.inf:
            raise _Mistake(f"gave site.prox the weight {rho}, where a finite number above 0 is needed")
        return float(rho)

    def value(self, x: Floats) -> float:
        inner = self.model.coordinates.to_inner(self._point(x, "value"))
        return self.model.smooth.value(inner) + self.share.value(inner)

    def gradient(self, x: Floats) -> Floats:
        return super().gradient(self._point(x, "gradient"))

    def prox(self, v: Floats, rho: float) -> Floats:
        """argmin f_i(x) + (rho/2)·‖x − v‖², which is argmin f_i(x) − rho·vᵀx + (rho/2)·‖x‖²."""
        if (argmin := self._minimisers.get(rho)) is None:
            if len(self._minimisers) == _MOST_RHOS:
                self._minimisers.clear()
            argmin = self._minimisers[rho] = self.minimiser(self._weight(rho) / 2, -rho)
        return argmin(self._point(v, "prox"))


class _ProxSite(OwnSite):
    """Some site has only a prox. This one may have a value and a gradient too."""

    def __init__(self, session: Session, model: Model, earlier: Solution | None, directed: bool) -> None:
        from p2padmm.solvers.prox.local import LocalProx

        assert isinstance(model, Splittable)
        self._split = split = model.split(True)
        if not split.observable or split.priced.any():
            raise JointStop(
                "bad_input",
                "A method of your own needs every site to have the same coefficients, and these sites have partial "
                "variables or prices. Name every coefficient at every site, or leave out --method.",
            )
        model.start = self._near = split.start
        super().__init__(session, model, earlier, directed)
        self._local = LocalProx(split, joined=True)

    def _smooth(self, wanted: str) -> Smooth:
        match self._split.terms:
            case [Smooth() as function]:
                return function
            case [OwnProx(function=function)] if function.has(wanted):
                return function
        raise _Mistake(f"called site.{wanted}, but this site's function has only a prox")

    def value(self, x: Floats) -> float:
        return self._smooth("value").value(self._point(x, "value")[self._split.named])

    def gradient(self, x: Floats) -> Floats:
        slope, named = np.empty(self._shape), self._split.named
        slope[named] = self._smooth("gradient").gradient(self._point(x, "gradient")[named])
        return slope

    def prox(self, v: Floats, rho: float) -> Floats:
        self._near = self._local.prox(
            self._point(v, "prox"), np.full(self._shape, self._weight(rho)), self._near
        )
        return self._near.copy()


# Messages. A vector of float64 travels as its bytes, like ADMM's. Any other array is [bytes, type, shape].


def _packed(message: object) -> Any:
    if message is None:
        return None
    try:
        array = np.asarray(message)
    except ValueError:
        array = np.array(None)
    if (name := array.dtype.str[1:]) not in _TYPES:
        what = (
            f"an array of {array.dtype}" if isinstance(message, np.ndarray) else f"a {type(message).__name__}"
        )
        raise _Mistake(f"yielded {what} as a message, where an array of numbers is needed")
    if array.dtype.kind in "fc" and not np.isfinite(array).all():
        raise _Mistake("yielded a NaN in its message") if np.isnan(array).any() else _Diverged
    data = array.astype(_TYPES[name], copy=False).tobytes()
    return data if name == "f8" and array.ndim == 1 else [data, name, list(array.shape)]


def _unpacked(payload: Any, peer: int) -> Any:
    try:
        if type(payload) is bytes:
            return np.frombuffer(bytearray(payload), wire.FLOAT)
        data, name, shape = payload
        return np.frombuffer(data, _TYPES[name]).reshape(shape).copy()
    except (ValueError, TypeError, KeyError):
        raise PeerFault("a malformed message of a method", peer) from None


class _UsersMethod(GeneratorMethod):
    """Messages are lost at the receiver, so `bytes_sent` counts them, as it would on a real link."""

    # The driver times a user's rounds, and moves them to its worker's thread if they are not quick after all.
    quick = True
    site: OwnSite

    def __init__(self, loop: Loop, site: OwnSite, options: SolverOptions) -> None:
        own, session = options.own_method, loop.session
        assert own
        self._name, self._options = own.name, options
        self._frame: FrameType | None = None
        # A site that hears nothing new may well not move, so rest takes as many rounds as make that unlikely: 1e-4.
        window = math.ceil(math.log(1e-4) / math.log(options.drop)) if options.drop else 1
        super().__init__(loop, site, self._started(load_method(own), site), options.tolerance, window)
        self._shape = site.start.shape
        names = session.graph.names
        self._audience = {names[j]: j for j in session.neighbours if names[j] in site.audience}
        self._to_all = len(self._audience) == len(session.neighbours)
        # For each link: the other end, and its name if this site hears it.
        self._links = [(j, names[j] if names[j] in site.neighbours else None) for j in session.neighbours]
        self._parent = session.tree.parent[session.me]
        self._losses = np.random.default_rng([own.seed, session.me]) if options.drop else None
        self._payloads: list[Any] = []
        self._messages: dict[str, Any] | None = None

    def _started(self, function: Callable[..., Any], site: OwnSite) -> Any:
        try:
            rounds = function(site)
        except (Exception, SystemExit) as error:
            raise self._fault(error, "before its first round") from None
        if not isinstance(rounds, Generator):
            raise BadInput(
                f"The method {self._name} returned a {type(rounds).__name__}, but it must be a generator function: "
                "one that has `heard = yield x, message` in a loop."
            )
        # The frame still knows its last line once the generator has returned.
        self._frame = getattr(rounds, "gi_frame", None)
        return rounds

    def propose(self) -> Any:
        """The payload for all neighbours, or a dictionary of them by number."""
        try:
            yielded = self._rounds.send(self._messages)  # type: ignore[arg-type]
            if type(yielded) is not tuple or len(yielded) != 2:
                raise _Mistake(f"yielded a {type(yielded).__name__}, where a pair `x, message` is needed")
            x, message = yielded
            self.x = self._iterate(x)
            self.sends_iterate = message is x and type(x) is np.ndarray and x.dtype is wire.FLOAT
            payload = self.x.tobytes() if self.sends_iterate else self._payload(message)
        except (Exception, SystemExit) as error:
            self._blame_neighbours()
            raise self._fault(error, f"in round {self.loop.done:,}") from None
        return (
            payload
            if self._to_all or type(payload) is dict
            else dict.fromkeys(self._audience.values(), payload)
        )

    def _iterate(self, x: Any) -> Floats:
        """A copy, since the method may change its own in place."""
        try:
            if np.iscomplexobj(x):  # numpy would drop the imaginary part.
                raise _Mistake("yielded complex numbers as its iterate, where real ones are needed")
            iterate: Floats = np.array(x, np.float64)
        except (ValueError, TypeError):
            raise _Mistake(f"yielded a {type(x).__name__} as its iterate, where numbers are needed") from None
        if iterate.shape != self._shape:
            raise _Mistake(f"yielded an iterate of the shape {iterate.shape}, where {self._shape} is needed")
        if not length(iterate) < LONGEST:
            raise _Mistake("yielded a NaN in its iterate") if np.isnan(iterate).any() else _Diverged
        return iterate

    def _payload(self, message: object) -> Any:
        if not isinstance(message, Mapping):
            return _packed(message)
        for name in message.keys() - self._audience.keys():
            known = listing([repr(each) for each in self._audience], 12) or "nobody"
            raise _Mistake(f"has a message for {name!r}, but site.audience is {known}")
        return {self._audience[name]: _packed(each) for name, each in message.items()}

    def round(self) -> Steps[None]:
        payload, done = self.propose(), self.loop.done
        if self.is_root:
            self.watch()
        if call := self._call:
            payload = self._with_call(payload, call)
        self._payloads = payloads = yield from self.loop.session.exchange_payloads(
            payload, done < self.check_at
        )
        self._messages, self._call = {}, None
        lost = () if self._losses is None else self._losses.random(len(payloads)) < self._options.drop
        for place, (peer, name) in enumerate(self._links):
            theirs = payloads[place]
            if type(theirs) is list and len(theirs) == 2:
                theirs, call = theirs
                payloads[place] = theirs
                if peer == self._parent:
                    self._call = self._heed(call)
            if name is not None and theirs is not None and not (len(lost) and lost[place]):
                self._messages[name] = _unpacked(theirs, peer)

    def _with_call(self, payload: Any, call: list[Any]) -> Any:
        """[payload, call] goes along every link, and is never lost."""
        if type(payload) is not dict:
            return [payload, call]
        return {peer: [payload.get(peer), call] for peer, _ in self._links}

    def neighbours_iterates(self) -> Floats:
        size = self.x.nbytes
        whole = b"".join(each for each in self._payloads if type(each) is bytes and len(each) == size)
        return wire.vector_from(whole).reshape(-1, len(self.x))

    def remedies(self) -> tuple[str, str | None]:
        remedy = "Raise --max-rounds, or tune the method."
        if self.moved < _AT_REST * self.tolerance:
            remedy = "The method has come to rest there, so more rounds will not help."
        return remedy, "The agents are farther from the optimum than 0 is. Try a shorter step."

    # Faults.

    def _blame_neighbours(self) -> None:
        """No sound agent sends a NaN. Looking for one only after a fault keeps the rounds quick."""
        for (peer, _), payload in zip(self._links, self._payloads, strict=False):
            if payload is not None and not np.isfinite(_unpacked(payload, peer)).all():
                raise PeerFault("a message with a NaN or an infinity", peer)

    def _fault(self, error: BaseException, when: str) -> Stop:
        """The text of an exception and of the user's line stay at this site."""
        file, line = self._place(error)
        where = f"{when}, at {Path(file).name}, line {line}" if file else when
        code = linecache.getline(file, line).strip()
        own = f"{where} (`{code}`)" if code else where
        method = f"The method {self._name}"
        if isinstance(error, _Diverged):
            texts = (
                f"{method} diverged, and was stopped {each}. Try a shorter step." for each in (own, where)
            )
            return Stop("round_limit", *texts).amend(site=self.loop.session.name)
        if isinstance(error, Stop):
            return BadInput(
                f"{method} failed {own}. {error.message}", f"{method} failed {where}. {error.public}"
            )
        if isinstance(error, StopIteration):
            did, more = "returned", ". It must go on yielding, since the check decides when to stop."
        elif isinstance(error, _Mistake):
            did, more = str(error), ". Mend that code."
        else:
            did, more = f"raised {type(error).__name__}", f": {error}. Mend that code."
        return BadInput(f"{method} {did}, {own}{more}", f"{method} {did}, {where}.")

    def _place(self, error: BaseException) -> tuple[str, int]:
        """The innermost line of the method's own file that the error passed through, or else where it last yielded."""
        passed = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        if self._frame is None:
            return passed[1] if len(passed) > 1 else ("", 0)
        frame, inner = self._frame, getattr(self._rounds, "gi_yieldfrom", None)
        while getattr(inner, "gi_frame", None):
            frame, inner = inner.gi_frame, inner.gi_yieldfrom  # type: ignore[union-attr]
        own = [place for place in passed if place[0] == frame.f_code.co_filename]
        return own[-1] if own else (frame.f_code.co_filename, frame.f_lineno)


class _OnProx(_UsersMethod):
    """With no Hessian, no sum can check a point.

    So the built-in ADMM finds the optimum, on the side and with its usual proof, and the method has converged once
    the agents are within the tolerance of that.
    """

    _optimum: Solution | None = None

    def _solve_aside(self) -> Steps[Solution]:
        from p2padmm.solvers import prox_admm

        options = SolverOptions(tolerance=self.tolerance / 10)
        loop = Loop(self.loop.session, options.max_rounds, traced=False)
        found = yield from prox_admm.solve(loop, self.site.model, options, self._optimum)
        if found.status != "converged":
            raise JointStop(
                found.status,
                f"The method cannot be checked, since ADMM did not find the optimum. {found.message}",
            )
        return found

    def judge(self, point: Floats) -> Steps[tuple[Solution | None, float]]:
        session, earlier = self.loop.session, self._optimum
        self._optimum = optimum = earlier or (yield from self._solve_aside())
        apart, best = self.x - optimum.coefficients, optimum.coefficients
        # No distance is small beside 0, so there it is absolute.
        size = norm(best) if norm(best) > self.tolerance**2 else 1.0
        error = yield from session.decide(
            {"square": apart @ apart},
            lambda total: math.sqrt(total["square"] / len(session.graph)) / size,
            float,
        )
        if error > self.tolerance and not self.loop.spent:
            return None, error
        rate = yield from session.broadcast(lambda: error ** (1 / self.loop.done), float)
        if earlier:  # The method's own calls have moved the site's private variables since.
            optimum = yield from self._solve_aside()
        if error <= self.tolerance:
            message = f"The method came within {error:.1e} of the point that ADMM found on the side. {optimum.message}"
            return structs.replace(optimum, message=message, rate=rate), error
        remedy = yield from session.broadcast(lambda: self.remedies()[0], str)
        message = out_of_rounds_message(
            self.loop.done, error, f"{remedy} If optima tie, it may be at another."
        )
        ended = structs.replace(
            optimum, status="round_limit", message=message, coefficients=point, objective=None
        )
        return structs.replace(ended, error=finite(error), checked=False, rate=rate), error
