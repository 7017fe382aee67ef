"""What is known of a fit beside its coefficients, as one agent computes it for all."""

import numpy as np
from msgspec import Struct, field

from p2padmm.base.arrays import Finite, Floats, nothing
from p2padmm.base.errors import PeerFault
from p2padmm.base.limits import MAX_COVARIANCE
from p2padmm.base.linalg import triangle, triangle_size
from p2padmm.results.estimates import Estimates
from p2padmm.results.model import GoodnessOfFit
from p2padmm.results.result import Result
from p2padmm.session import wire


def packed(covariance: Floats) -> Floats:
    """The triangle, or nothing if it is too large to pass round and to save, or overflowed."""
    return (
        triangle(covariance)
        if len(covariance) <= MAX_COVARIANCE and np.isfinite(covariance).all()
        else nothing()
    )


class Summary(Struct, kw_only=True):
    """`errors` and the `packed` covariance are in the user's units. `totals` are those of `Model.figures`."""

    errors: Floats = field(default_factory=nothing)
    covariance: Floats = field(default_factory=nothing)
    deviance: Finite | None = None
    null_deviance: Finite | None = None
    dispersion: Finite | None = None
    log_likelihood: Finite | None = None
    aic: Finite | None = None
    totals: dict[str, Finite] = {}
    warnings: list[str] = []

    def set_covariance(self, covariance: Floats) -> None:
        if np.isfinite(covariance).all():
            self.covariance, self.errors = packed(covariance), np.sqrt(covariance.diagonal().clip(min=0.0))

    def add_to(self, result: Result) -> None:
        estimates, fit = result.part(Estimates), result.part(GoodnessOfFit)
        size = len(estimates.coefficients)
        if len(self.errors) not in (0, size) or len(self.covariance) not in (0, triangle_size(size)):
            raise PeerFault("a covariance of the wrong shape")
        estimates.standard_errors = dict(zip(estimates.coefficients, self.errors.tolist(), strict=False))
        estimates.packed_covariance = wire.raw(self.covariance)
        fit.deviance, fit.null_deviance = self.deviance, self.null_deviance
        fit.dispersion, fit.log_likelihood, fit.aic = self.dispersion, self.log_likelihood, self.aic
        result.warnings += self.warnings
