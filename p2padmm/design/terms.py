"""The columns of the design matrix: how sites match them, how many there may be, and their order."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial

from msgspec import Struct

from p2padmm.base.arrays import Count
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_COLUMNS, MAX_LEVELS
from p2padmm.base.text import command_line, fold, listing, suggestion
from p2padmm.data.levels import canonical, level_key, ordered
from p2padmm.formula.expressions import LevelOrder, arranged
from p2padmm.formula.model import Formula, Variable, coded_terms
from p2padmm.formula.syntax import Name
from p2padmm.formula.transforms import Learned
from p2padmm.results.model import Term

INTERCEPT = Term("intercept")
TARGET_KEY = "y"


def term_key(term: Term) -> str:
    """What makes two sites' terms the same."""
    if term.factors:
        return "\n\n".join(sorted(map(term_key, term.factors)))
    if term.column is None:
        return "1" if term.site is None else f"1 {term.site}"
    level = "" if term.level is None else f"\n{level_key(term.level, term.exact)}"
    return f"x{term.part or ''} {fold(term.column)}{level}"


def product_keys(terms: Sequence[Term]) -> list[str]:
    """The keys of `Moments.products`, for moments of the target and these terms."""
    return [term_key(INTERCEPT), TARGET_KEY, *map(term_key, terms)]


def placing(terms: Sequence[Term]) -> Callable[[Term], int]:
    """Where a column stands among these. One that they leave out, such as a baseline, lands just after them."""
    position = {term_key(term): j for j, term in enumerate(terms)}
    return lambda term: position.get(term_key(term), len(terms))


def level_term(column: str, level: str, exact: bool = False) -> Term:
    return Term(f"{column}={level}", column, level, exact=exact)


def has_level(term: Term) -> bool:
    return any(each.level is not None for each in (term, *term.factors))


def site_term(site: str) -> Term:
    return Term(f"intercept={site}", site=site)


def label(term: Sequence[Variable]) -> str:
    return ":".join(variable.name for variable in term)


def columns_of(
    term: Sequence[Variable], levels: Sequence[Sequence[str]], exact: Collection[str]
) -> Iterator[Term]:
    """A formula term's columns, given some levels for each of its variables that has them. The first varies fastest."""
    waiting = iter(levels)
    choices = [
        [level_term(each.name, level, each.name in exact) for level in next(waiting)]
        if each.levelled
        else [Term(f"{each.name}{part or ''}", each.name, part=part) for part in each.parts]
        for each in term
    ]
    if len(term) == 1:
        return iter(choices[0])
    crossed = (backwards[::-1] for backwards in itertools.product(*choices[::-1]))
    return (
        Term(":".join(each.name for each in factors), label(term), factors=factors) for factors in crossed
    )


def refuse_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise BadInput(
            f"The model has at least {columns:,} columns after encoding, and the limit is {MAX_COLUMNS:,}. "
            "Use fewer features or levels."
        )


def baselines(formula: Formula, chosen: Mapping[str, str]) -> dict[str, str]:
    """Those of --baseline, by variable. A column's name also stands for what is made of it alone, as by cut()."""
    wanted = {fold(column): level for column, level in chosen.items()}
    names = {fold(variable.name) for variable in formula.levelled}
    found: dict[str, str] = {}
    for variable in formula.levelled:
        sources = {fold(use.column.name) for use in variable.uses()} - names
        for key in [fold(variable.name), *(sources if len(sources) == 1 else ())]:
            if key in wanted:
                found.setdefault(variable.name, wanted[key])
    return found


def in_order(column: str, seen: Sequence[Term], baseline: str | None) -> tuple[str, ...]:
    """The levels that the sites have seen: the baseline, and then the rest, lowest first."""
    found, exact = ordered(term.level for term in seen if term.level), any(term.exact for term in seen)
    if len(found) > MAX_LEVELS:
        raise BadInput(
            f"Column {column!r} has at least {len(found):,} levels over the sites, and the limit is "
            f"{MAX_LEVELS:,}. Merge its rare levels, or leave it out."
        )
    if baseline is not None:
        keys = [level_key(level, exact) for level in found]
        if level_key(baseline, exact) not in keys:
            raise BadInput(
                f"--baseline asks for level {baseline!r} of {column!r}, which no site has in a complete row."
                f"{suggestion(baseline, found)} Its levels are {listing(found)}."
            )
        found.insert(0, found.pop(keys.index(level_key(baseline, exact))))
    return tuple(found)


class LevelRank(Struct, array_like=True):
    """A level's place in the order that some site's file gives its column."""

    column: str
    level: str
    rank: Count


def _as_filed(column: str, levels: Sequence[str], ranks: Sequence[LevelRank]) -> list[str]:
    """The levels by their mean place in the sites' files. Unless the files place them all, they stay as they are."""
    places: dict[str, list[int]] = {}
    for each in ranks:
        if fold(each.column) == fold(column):
            places.setdefault(canonical(each.level), []).append(each.rank)
    means = {key: sum(own) / len(own) for key, own in places.items()}
    if not (means and all(canonical(level) in means for level in levels)):
        return [*levels]
    return sorted(levels, key=lambda level: means[canonical(level)])


def pooled_levels(
    formula: Formula,
    seen: Sequence[Term],
    ranks: Sequence[LevelRank],
    chosen: Mapping[str, str],
    learned: Learned,
    *,
    contrasts: bool,
) -> dict[str, tuple[str, ...]]:
    """Each levelled variable's levels, in the order of its expression, or else of the files.

    A baseline comes first. That is the one in `chosen`, which `baselines` gives. Where there are `contrasts` with
    it, a column as it stands has its lowest level for one.
    """
    by_column: dict[str, list[Term]] = {}
    for term in seen:
        by_column.setdefault(fold(term.column or ""), []).append(term)
    levels = {}
    for each in formula.levelled:
        terms = by_column.get(fold(each.name), [])
        found = in_order(each.name, terms, chosen.get(each.name))
        order = LevelOrder(ordered, partial(level_key, exact=any(term.exact for term in terms)), learned)
        has_baseline = each.name in chosen or (contrasts and isinstance(each.node, Name))
        filed = _as_filed(each.name, ordered(found) if each.name in chosen else found, ranks)
        listed = arranged(each.node, filed, order) if found else []
        levels[each.name] = tuple(dict.fromkeys([*found[:1], *listed]) if has_baseline else listed)
    return levels


def baseline_warnings(
    formula: Formula, levels: Mapping[str, Sequence[str]], ranks: Sequence[LevelRank], chosen: Collection[str]
) -> Iterator[str]:
    """Where R, which takes a factor's first level, would have another baseline."""
    for each in formula.levelled if ranks else ():
        own = levels[each.name] if isinstance(each.node, Name) and each.name not in chosen else ()
        if own and (first := _as_filed(each.name, own, ranks)[0]) != own[0]:
            yield (
                f"The baseline of {each.name!r} is {own[0]!r}, its lowest level, but the file's first level is "
                f"{first!r}, which R would take. To take it, add --baseline {command_line(f'{each.name}={first}')}."
            )


def feature_terms(
    formula: Formula,
    levels: Mapping[str, Sequence[str]],
    exact: Collection[str],
    with_baseline: Collection[str],
    check_width: Callable[[int], None] = refuse_width,
) -> list[Term]:
    """The columns of the formula's terms."""
    columns: list[Term] = []
    for term, chosen, aliased in coded_terms(formula, levels, with_baseline):
        count = math.prod(map(len, chosen)) * math.prod(len(each.parts) for each in term) - aliased
        check_width(len(columns) + count)
        columns += itertools.islice(columns_of(term, chosen, exact), count)
    return columns


def require_distinct(terms: Sequence[Term], bulk: Sequence[str] = ()) -> None:
    if not (terms or bulk):
        raise BadInput("The model has no feature and no intercept, so there is nothing to fit. Add one.")
    names = Counter(term.name for term in terms)
    names.update(filter(names.__contains__, bulk))
    if repeated := [name for name, uses in names.items() if uses > 1]:
        raise BadInput(
            f"Two coefficients would both be called {repeated[0]!r}. Rename that column, or leave it out."
        )
