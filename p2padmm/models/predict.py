"""Applying a fitted model to new rows, from its result alone."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple
from warnings import warn

import msgspec
import numpy as np

from p2padmm.base.arrays import Floats, Integers
from p2padmm.base.compact import number_of, numbered
from p2padmm.base.errors import BadInput
from p2padmm.base.text import counted, fold, listing, suggestion
from p2padmm.data.budget import slices
from p2padmm.data.comparisons import Comparisons
from p2padmm.data.definitions import open_grid, readers_of
from p2padmm.data.frame import RowFrame, Variables, reader_for
from p2padmm.data.grid import Expected, Grid, Widened
from p2padmm.data.levels import canonical, level_key
from p2padmm.data.memory import SparseBulk, sparse_bulk
from p2padmm.data.notation import bad_cell
from p2padmm.data.reader import require_coded_columns
from p2padmm.data.roles import Header, Reads, apart_from_gaps, feature_uses, offset_uses, plain_use
from p2padmm.data.source import Columns, Source, in_memory, origin_of
from p2padmm.design.encoding import Encoder
from p2padmm.design.terms import INTERCEPT, placing, site_term
from p2padmm.formula.expressions import gap_tests
from p2padmm.formula.model import Formula, expand, with_site_levels
from p2padmm.formula.specification import SITE, Specification
from p2padmm.formula.syntax import Name
from p2padmm.results.model import Fit, name_in_class
from p2padmm.results.result import Result
from p2padmm.results.stored import read_result
from p2padmm.settings import ModelOptions, Reading
from p2padmm.settings.catalogue import given_keywords, takes_options_of


def open_new_rows(
    data: Any,
    reading: Reading,
    settings: ModelOptions,
    used: list[str],
    columns: tuple[str, ...],
    bulk: Sequence[str] = (),
) -> tuple[Source, Grid, list[str]]:
    """A path or a table in memory, opened, with a warning for anything that had to be assumed.

    `settings`, `used` and `bulk` are the fit's. `columns` is the user's names for data that has none.
    """
    if not isinstance(data, str | os.PathLike):
        source = Source(_in_memory(data, settings, [*used, *bulk], columns), reading)
        return source, open_grid(source, Expected(tuple(used))), []
    source, names = Source(origin_of(data), reading), (*used, *bulk[:1], *_targets(settings))
    try:
        expected = Expected(names, columns or settings.columns, header_wins=not columns, keep_empty=True)
        return source, open_grid(source, expected), []
    except BadInput as failure:
        if columns or not settings.columns or not _targets(settings):
            raise
        try:
            grid = open_grid(source, Expected(names, _without_target(settings), keep_empty=True))
        except BadInput:
            raise failure from None
    assumed = (
        f"{grid.label} has one column fewer than the fit's data, so {_targets(settings)[0]!r} is taken to be "
        "the one left out. If it is another, name the columns with --columns."
    )
    return source, grid, [assumed]


def _targets(settings: ModelOptions) -> list[str]:
    target = expand(settings.specification()).target
    return [node.name for node in target.walk() if isinstance(node, Name)] if target else []


def _without_target(settings: ModelOptions) -> tuple[str, ...]:
    return tuple(name for name in settings.columns if fold(name) not in map(fold, _targets(settings)))


def _array_names(array: Any, settings: ModelOptions, used: list[str]) -> tuple[str, ...]:
    """The columns of a bare array: as the fit's data had them, or else just those that the model uses."""
    width = array.shape[1]
    if not settings.columns and all(re.fullmatch(r"x[1-9]\d{0,8}", name) for name in used):
        last = max((int(name[1:]) for name in used), default=width)
        if width == last or (width > last and (settings.features or settings.exclude or settings.formula)):
            return ()
    if not settings.columns and set(used) == set(from_zero := numbered(0, width - 1)):
        return from_zero
    for names in (settings.columns, _without_target(settings), tuple(used)):
        if len(names) == width:
            return names
    raise BadInput(
        f"The array has {counted(width, 'column')}, but the model uses {listing(used)}. "
        "Pass those in that order, or a data frame that names them."
    )


def _in_memory(data: Any, settings: ModelOptions, used: list[str], columns: tuple[str, ...]) -> Columns:
    bare = isinstance(data, list) or (isinstance(data, np.ndarray) and not data.dtype.names)
    labels = getattr(data, "columns", ())
    if not bare and len(labels) and all(isinstance(label, int) for label in labels):
        bare = not set(used) <= set(map(str, labels))
    if hasattr(data, "tocsr"):
        data = data.reshape(1, -1) if len(data.shape) == 1 else data
        columns = columns or _array_names(data, settings, used)
    elif bare:
        data = data if isinstance(data, np.ndarray) else np.array(data, object)
        if data.ndim == 1:
            data = data[:, None] if len(used) == 1 else data[None, :]
        if data.ndim == 2:
            columns = columns or _array_names(data, settings, used)
    return in_memory(data, Specification(header=columns), own_names_win=True)


def bulk_of(result: Result) -> dict[str, float]:
    """The coefficients that the model's terms leave over."""
    if not (result.model and result.model.bulk):
        return {}
    terms = {term.name for term in result.model.terms}
    bulk = {name: value for name, value in result.coefficients.items() if name not in terms}
    if not np.isfinite([*bulk.values()]).all():
        raise BadInput("The result has a coefficient that is no number. Fit the model again.")
    return bulk


class BulkPredictor:
    """`uses` are the columns that must be read one by one. A column whose coefficient is 0 need not be there."""

    def __init__(self, coefficients: dict[str, float], grid: Grid) -> None:
        used = {fold(name): (name, value) for name, value in coefficients.items() if value}
        hidden = grid.matrix.names if grid.matrix and used else ()
        self._of_matrix = np.array([used.pop(fold(name), ("", 0.0))[1] for name in hidden])
        if grid.matrix and grid.matrix.open_ended:
            shown = set(map(fold, grid.names))
            used = {key: each for key, each in used.items() if key in shown or number_of(key) is None}
        self._read = dict(used.values())
        self.uses = [*map(plain_use, self._read)]

    @property
    def uses_matrix(self) -> bool:
        return bool(self._of_matrix.any())

    def linear(self, frame: RowFrame, sparse: SparseBulk | None) -> Floats:
        linear: Floats = frame.columns(self._read) @ np.array([*self._read.values()])
        if sparse:
            linear += sparse.rows(frame.chunk.places) @ self._of_matrix
        return linear


_AS_FOUND = Reading()


class Predictions(NamedTuple):
    """For each row a value, or a probability for each of the `classes`. NaN where a used value is missing.

    `doubts` are those of the `warnings` which say that the values may be wrong.
    """

    values: Floats
    warnings: list[str]
    classes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def _own_site(fit: Fit, site: str | None) -> str | None:
    """The site whose intercept applies, as the fit spells it."""
    sites = list(dict.fromkeys(term.site for term in fit.terms if term.site is not None))
    if not sites or site in sites:
        return site
    if site is None and len(sites) == 1:
        return sites[0]
    if site is None:
        raise BadInput(f"The model has an intercept for each site. Give --site one of {listing(sites)}.")
    alike = [name for name in sites if canonical(name) == canonical(site)]
    if len(alike) != 1:
        raise BadInput(
            f"The model has no intercept for a site {site!r}.{suggestion(site, sites)} "
            f"Give --site one of {listing(sites)}."
        )
    return alike[0]


def _formula(fit: Fit) -> Formula:
    """The fit's own. With none given, the features are the columns of its terms."""
    specification, dot = fit.settings.specification(), fit.dot
    if dot is None:
        dot = tuple(
            dict.fromkeys([*(term.column for term in fit.terms if term.column is not None), *fit.levels])
        )
        specification = specification._replace(categorical=tuple(fit.levels))
    elif SITE in map(fold, fit.levels):
        specification = with_site_levels(specification)
    formula = expand(specification, dot)
    for transform in formula.to_learn:
        if len(fit.learned.get(transform.name, ())) != transform.count_of_figures():
            raise BadInput(f"The result lacks the figures for {transform.name}. Fit the model again.")
    return formula


def _coefficients(fit: Fit, coefficients: dict[str, float]) -> Floats:
    """A row for each linear predictor: in the order of the terms, and then 0 for the columns that have none."""
    if fit.settings.family().has_classes != (len(fit.classes) > 1):
        raise BadInput("The result's classes do not go with its loss. Fit the model again.")
    names = [[name_in_class(term, outcome) for term in fit.terms] for outcome in fit.outcomes]
    for name in chain.from_iterable(names):
        if not math.isfinite(coefficients.get(name, math.nan)):
            raise BadInput(f"The result has no coefficient for its term {name!r}. Fit the model again.")
    return np.array([[*(coefficients[name] for name in row), 0.0] for row in names])


class _NewRows:
    """Complete rows, encoded as the fit's were."""

    def __init__(self, fit: Fit, formula: Formula, site: str | None) -> None:
        self._fit, self._variables = fit, Variables(formula, fit.learned)
        exact = set(map(fold, fit.coding.exact_levels))
        self._exact = [variable.name for variable in formula.levelled if fold(variable.name) in exact]
        constants = [INTERCEPT] if site is None else [INTERCEPT, site_term(site)]
        self._encoder = Encoder(self._variables, self._exact, constants, placing(fit.terms))

    def linear(self, frame: RowFrame, coefficients: Floats) -> Floats:
        codes = self._variables.codes(frame)
        self._refuse_unseen(frame, codes)
        encoded, offset = (
            self._encoder.encode(self._variables.numbers(frame), codes),
            self._variables.offset(frame),
        )
        linear = np.zeros(len(frame)) if offset is None else offset
        for part in slices(len(frame), len(coefficients)):
            for columns, values in encoded.entries(part):
                linear[part] += (values * coefficients[columns]).sum(axis=1)
        return linear

    def _refuse_unseen(self, frame: RowFrame, codes: Integers) -> None:
        for variable, own in zip(self._variables.formula.levelled, codes.T, strict=True):
            fitted, exact = self._fit.levels.get(variable.name, ()), variable.name in self._exact
            known, levels = (
                {level_key(level, exact) for level in fitted},
                self._variables.registers[variable.name].levels,
            )
            if (unseen := np.array([level_key(level, exact) not in known for level in levels])[own]).any():
                row = int(unseen.argmax())
                problem = (
                    f"is a level that the fit never saw. Use one of {listing(fitted)}, by --recode if need be, "
                    "or leave it empty."
                )
                raise bad_cell(frame.at(row, variable.node), levels[own[row]], problem)


def _unless_given(fitted: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    return {name: rule for name, rule in fitted.items() if fold(name) not in map(fold, given)} | given


def _as_fitted(reading: Reading, fit: Fit) -> Reading:
    """The fit's reading, but for the codes, names and columns that the user's own speaks of."""
    coding = fit.coding
    if loose := [name for name in reading.exact_levels if fold(name) not in map(fold, coding.exact_levels)]:
        raise BadInput(
            f"The fit did not have {loose[0]!r} in --exact-levels. Leave it out, or fit again with it."
        )
    return msgspec.structs.replace(
        reading,
        missing=reading.missing or fit.missing,
        rename=coding.rename | reading.rename,
        recode=_unless_given(coding.recode, reading.recode),
        exact_levels=coding.exact_levels,
        dates=_unless_given(coding.dates, reading.dates),
        fill=_unless_given(coding.fill, reading.fill),
        define=_unless_given(coding.define, reading.define),
    )


def _keeping_codes(source: Source, grid: Grid, levels: dict[int, tuple[str, ...]]) -> Source:
    """The source without its value labels, in each column whose codes the fit knows, and not their labels."""
    recode = dict(source.reading.recode)
    for position, known in levels.items():
        labels, column = grid.value_labels(position), grid.names[position]
        named = not set(map(canonical, known)).isdisjoint(map(canonical, labels.values()))
        if labels and not named and fold(column) not in map(fold, recode):
            recode[column] = {code: code for code in labels}
    return replace(source, reading=msgspec.structs.replace(source.reading, recode=recode))


def predictions(
    result: Result | str | os.PathLike[str],
    data: Any,
    *,
    site: str | None = None,
    reading: Reading = _AS_FOUND,
    columns: tuple[str, ...] = (),
) -> Predictions:
    """What `predict` gives, with the things that the person should be warned of."""
    if not isinstance(result, Result):
        result = read_result(Path(result))
    if result.status == "ok":
        raise BadInput("The result is a description, which has no coefficients. Name the result of a fit.")
    if not result.coefficients:
        raise BadInput(
            f"The result has no coefficients: its run ended `{result.status}`. Fit the model again."
        )
    if result.model is None:
        raise BadInput("The result describes no model of columns, so there is nothing to apply to rows.")
    fit, formula = result.model, _formula(result.model)
    rows, coefficients = _NewRows(fit, formula, _own_site(fit, site)), _coefficients(fit, result.coefficients)
    warnings = []
    if result.status != "converged":
        warnings.append(f"The fit ended `{result.status}`, so this is not the pooled model of all the sites.")
    by_site = any(fold(use.column.name) == SITE for use in feature_uses(formula))
    if site is not None and not (by_site or any(term.site for term in result.model.terms)):
        warnings.append("--site has no effect: the model has no intercept for each site.")

    needed = [*feature_uses(formula), *offset_uses(formula)]
    in_order = [use for each in formula.variables for use in each.uses()] + needed
    used = [*dict.fromkeys(use.column.name for use in in_order)]
    in_bulk = bulk_of(result)
    source, grid, assumed = open_new_rows(
        data, _as_fitted(reading, fit), fit.settings, used, columns, [*in_bulk]
    )
    if site is not None and by_site and SITE not in map(fold, grid.names):
        source = replace(source, site=site).with_site()
        grid = Widened(grid, source.added)
    bulk = BulkPredictor(in_bulk, grid)
    require_coded_columns(grid, msgspec.structs.replace(reading, rename=source.reading.rename), ())
    expressions = [*(each.node for each in formula.variables), *formula.offsets]
    required, spared = apart_from_gaps([*needed, *bulk.uses], expressions)
    reads = Reads(Header(grid.label, grid.names), required, spared, "that the model uses")
    bare = [each for each in formula.levelled if each.column and not any(gap_tests(each.node))]
    source = _keeping_codes(
        source, grid, {reads.position(each.name): fit.levels.get(each.name, ()) for each in bare}
    )
    numbers = [*(each.node for each in formula.variables if each not in bare), *formula.offsets]
    reader, width = reader_for(source, grid, reads, numbers), len(fit.classes) or 1
    tests = [test for node in expressions for test, _ in gap_tests(node)]
    pieces, sparse = (
        [np.empty((0, width))],
        sparse_bulk(grid, reader.notation()) if bulk.uses_matrix else None,
    )
    comparisons = Comparisons(
        msgspec.structs.replace(formula, target=None, subset=None, roles={}), whole=False, told=False
    )
    for chunk in reader.chunks():
        frame = RowFrame(grid, reads, chunk, range(len(chunk.places)))
        comparisons.add(frame)
        pieces.append(np.full((len(frame), width), np.nan))
        if (gaps := frame.gaps()) is not None:
            frame = frame.without(gaps)
        if sparse:
            frame = frame.only(sparse.complete(frame.chunk.places))
        for test in tests:
            frame = frame.only(~frame.lacks(test)) if len(frame) else frame
        if not len(frame):
            continue
        with np.errstate(over="ignore", invalid="ignore"):
            means = fit.settings.family().mean(
                np.column_stack(
                    [rows.linear(frame, row) + bulk.linear(frame, sparse) for row in coefficients]
                )
            )
        if (beyond := ~np.isfinite(means).all(axis=1)).any():
            raise BadInput(
                "the prediction is too large to hold. "
                "Check that the row has the fit's units, and that an offset is a logarithm.",
                at=frame.at(int(beyond.argmax())),
            )
        pieces[-1][frame.row_numbers if gaps is not None or sparse or tests else slice(None)] = means
    values = np.concatenate(pieces)
    doubts = tuple(comparisons.warnings(grid.label))
    warnings += [
        *assumed,
        *(each.own_words() for one in (*readers_of(grid), reader) for each in one.notices),
        *doubts,
    ]
    if absent := int(np.isnan(values[:, 0]).sum()):
        warnings.append(f"No prediction for {absent:,} of {counted(len(values), 'row')}: a value is missing.")
    return Predictions(values if fit.classes else values[:, 0], warnings, fit.classes, doubts)


@takes_options_of("predict")
def predict(
    result: Result | str | os.PathLike[str],
    data: Any,
    *,
    site: str | None = None,
    reading: Reading = _AS_FOUND,
    columns: tuple[str, ...] = (),
    **options: Any,
) -> Floats:
    """The fitted mean for each row of a file, a data frame or an array: a value, a probability or a count.

    A Cox model gives the relative hazard, and a target of classes a column for each of `result.model.classes`.
    `result` is a run's result or the path of its result.json. `site` chooses among site intercepts.
    `columns` names the columns of data that has no names. A row that lacks a used value gets NaN.
    """
    reading = reading.updated(given_keywords("predict", options))
    found = predictions(result, data, site=site, reading=reading, columns=columns)
    for doubt in found.doubts:
        warn(doubt, stacklevel=2)
    return found.values
