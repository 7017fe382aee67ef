"""From the agreed layout to a wide model."""

import numpy as np
from msgspec import structs

from p2padmm.base.arrays import nothing
from p2padmm.base.compact import names_in_runs
from p2padmm.base.errors import BadInput, JointStop
from p2padmm.data.spool import Spool
from p2padmm.design.coordinates import Coordinates
from p2padmm.design.design import Design, refuse_misfit
from p2padmm.design.layout import DesignColumns
from p2padmm.design.matrix import gathered, standardised
from p2padmm.design.survey import Survey
from p2padmm.design.terms import label
from p2padmm.families.family import Family
from p2padmm.formula.model import droppable
from p2padmm.models.model import Model, Site
from p2padmm.models.regression.wide import model
from p2padmm.models.regression.wide.scales import agree_on_scales, scales_of
from p2padmm.models.row_loss import RowParts, Rows
from p2padmm.session.session import Session
from p2padmm.session.steps import Steps
from p2padmm.session.sums import Sums
from p2padmm.settings import ModelOptions

# So many bytes of rows stay in memory, before they are standardised and after.
_RAW_BYTES, _HELD_BYTES = 24 * 2**20, 56 * 2**20


def _inner(rows: Rows, coordinates: Coordinates, family: Family) -> Rows:
    rows = rows._replace(
        design=standardised(rows.design, coordinates), offset=rows.offset + coordinates.shift
    )
    if family.of_residual:  # A large target would swamp the linear predictor's digits.
        return rows._replace(target=rows.target - rows.offset, offset=np.zeros(len(rows.target)))
    return rows


def _counts(survey: Survey, options: ModelOptions) -> Sums:
    """The survey's sums, under names that are the same at every site."""
    starts = (f"start {name}" for name in options.family().start_terms(nothing(), nothing()))
    names = ("rows", "rows dropped", "rows weighed", *starts, *(f"lacks {name}" for name in options.exclude))
    return {name: survey.sums.get(name, 0.0) for name in names}


def wide_model(
    session: Session, site: Site, survey: Survey, layout: DesignColumns, options: ModelOptions
) -> Steps[Model]:
    family, sites, formula = options.family(), len(session.graph), layout.formula(options)
    bulk, intercepts = names_in_runs(layout.bulk), len(layout.intercepts)
    counts = yield from session.total(_counts(survey, options))
    site.census = structs.replace(
        site.census, rows=round(counts["rows"]), rows_dropped=round(counts["rows dropped"])
    )
    try:  # All sites meet these faults alike.
        refuse_misfit(counts, sites, options, any_positive=layout.any_positive)
        terms = layout.terms(options, survey.width)
        model.refuse_inference(options, len(terms) + len(bulk) - intercepts)
    except BadInput as stop:
        raise JointStop(stop.status, stop.public) from None
    names = (*(term.name for term in terms), *bulk)
    rows = Spool(_RAW_BYTES, gathered(survey.kept.drain(), survey.table, session.name, terms, bulk))
    scales = yield from agree_on_scales(
        session,
        rows,
        len(names),
        survey.moments.leading(1),
        lambda total: scales_of(counts | total, names, intercepts, family, sites),
    )
    coordinates = scales.coordinates(names, intercepts)
    held = Spool(_HELD_BYTES, (_inner(part, coordinates, family) for part in rows.drain()))
    design = Design(
        terms=terms,
        droppable=(*map(label, droppable(formula)), *(bulk if options.test_terms else ())),
        has_offset=bool(formula.offsets),
        levels=layout.levels,
        classes=(),
        class_weights=nothing(),
        dot=tuple(names_in_runs(layout.dot)),
        learned=layout.learned,
        missing_codes=layout.missing_codes,
        coding=layout.coding,
        coordinates=coordinates,
        rows=scales.rows,
        weight=scales.weight,
        target_mean=scales.target_mean,
        curvature=scales.curvature,
        unit=scales.unit,
        metric=nothing(),
        ridge=0.0,
        guess=np.zeros(len(names)),
        warnings=layout.warnings,
        wide=True,
    )
    kind: type[model.WideRegression] = getattr(model, family.wide_model or "")
    loss = RowParts(family, held.__iter__, len(names), scales.curvature * scales.weight)  # type: ignore[arg-type]
    loss.costly = held.on_disk
    return (yield from kind(design, options, survey.moments.weight, loss).prepared(session))
