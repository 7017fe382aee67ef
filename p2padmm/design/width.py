"""When a regression is wide, and so never has all its columns' products summed, and when it is too wide."""

from typing import NoReturn

from msgspec import Struct

from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_COLUMNS, MAX_UNPENALISED_COLUMNS, MAX_WIDE_COLUMNS, MOST_NARROW_SPARSE
from p2padmm.settings import ModelOptions, SolverOptions

# Beyond this many columns, the n×n sums of a penalised fit cost more than all the rest.
_MOST_NARROW = 500


class Width(Struct, frozen=True):
    """`obstacle` is the option that keeps a fit narrow, if there is one."""

    penalised: bool = False
    obstacle: str | None = None

    @classmethod
    def of(cls, model: ModelOptions, solver: SolverOptions) -> "Width":
        obstacle = None
        if not model.family().wide_model:
            obstacle = f"--loss {model.loss}"
        elif solver.method not in (None, "newton"):
            obstacle = f"--method {solver.method}"
        elif solver.penalty != "auto":
            obstacle = "--penalty"
        return cls(bool(model.l1 or model.l2), obstacle)

    @property
    def most(self) -> int:
        return (
            MAX_COLUMNS if self.obstacle else MAX_WIDE_COLUMNS if self.penalised else MAX_UNPENALISED_COLUMNS
        )

    def is_wide(self, columns: int, sparse: int) -> bool:
        """`sparse` of the columns belong to levels, or to a table's bulk."""
        many = sparse > MOST_NARROW_SPARSE or columns > (_MOST_NARROW if self.penalised else MAX_COLUMNS)
        return many and not self.obstacle

    def check(self, columns: int, numbers: int = 0) -> None:
        """`numbers` of the columns belong to no levels."""
        if numbers > MAX_COLUMNS and (self.obstacle or not self.penalised):
            self.refuse(f"{numbers:,} features", MAX_COLUMNS)
        if columns > self.most:
            self.refuse(f"at least {columns:,} columns after encoding", self.most)

    def refuse(self, has: str, limit: int) -> NoReturn:
        under, remedy = "", "Use fewer features or levels."
        if self.obstacle:
            under = f" under {self.obstacle}"
            remedy += "" if self.obstacle.startswith("--loss") else " Or leave that option out."
        elif not self.penalised:
            under, remedy = (
                " with no penalty",
                f"{remedy} Or add --l1 or --l2, which take {MAX_WIDE_COLUMNS:,}.",
            )
        raise BadInput(f"The model has {has}, and the limit is {limit:,} columns{under}. {remedy}")
