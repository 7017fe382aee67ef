"""Cox's proportional hazards. The target says whether a row's time ends in an event."""

from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from p2padmm.base.arrays import Floats
from p2padmm.base.errors import BadInput
from p2padmm.families.family import Family, Start, Target

_NAME_THEM = "Name the values that count as an event with --positive."


class Cox(Family):
    model = "cox.CoxRegression"
    takes = ("common_baseline",)
    takes_roles = ("time", "entry", "strata")
    needs_roles = ("time",)
    refuses: ClassVar[dict[str, str]] = dict.fromkeys(
        ("no_intercept", "site_intercepts"), "the baseline hazard takes the place of any intercept"
    )
    ratio = "hazard ratio"
    counts_events = True
    runs_off = "the likelihood is monotone, as when a group of rows has no events"

    def __init__(self, common_baseline: bool) -> None:
        self.notes = (
            "Efron's ties",
            "one baseline hazard for all sites" if common_baseline else "a baseline hazard for each site",
        )

    def mean(self, eta: Floats) -> Floats:
        """The hazard, relative to that of a row whose terms are all 0."""
        return np.exp(eta)

    def invalid(self, y: Floats, weighted: bool) -> tuple[NDArray[np.bool_], str]:
        return (y < 0) | (y > 2) | (
            y % 1 > 0
        ), f"is neither 0, for a censored time, nor 1, for an event. {_NAME_THEM}"

    def start_terms(self, y: Floats, offset: Floats) -> dict[str, Floats]:
        return {"zeros": (y == 0).astype(np.float64), "twos": (y == 2).astype(np.float64), "offset": offset}

    def start(self, target: Target, has_intercept: bool) -> Start:
        """As in R's `Surv`, events may also be coded 2, beside 1 for a censored time."""
        if target.terms["zeros"] and target.terms["twos"]:
            raise BadInput(
                f"The target has both 0 and 2, so it is not plain which times are censored. {_NAME_THEM}"
            )
        if not target.mean:
            raise BadInput(f"No row has an event. Check the column of events. {_NAME_THEM}")
        return Start(-target.terms["offset"], 1.0)
