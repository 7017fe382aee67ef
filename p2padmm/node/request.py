"""A request is data: the options of a fit's model and solver as one JSON object, and nothing else."""

from typing import Any

import msgspec
from msgspec import Struct, structs

from p2padmm.base.errors import BadInput
from p2padmm.base.text import printable
from p2padmm.settings import ModelOptions, SolverOptions

REQUEST_FORMAT = 1
# Room for the names of the widest model.
MAX_REQUEST_BYTES = 2**17
# Each round adds to a node's log of steps, which lasts until the fit ends.
MAX_ROUNDS = 1_000_000


class Request(Struct, frozen=True, forbid_unknown_fields=True):
    format: int
    model: ModelOptions
    solver: SolverOptions

    def options(self) -> dict[str, Any]:
        """Those that are not at their defaults."""
        return self.model.changed() | self.solver.changed()


def encode(model: ModelOptions, solver: SolverOptions) -> bytes:
    """Defaults are left out, so that a node of an older release objects only to an option that is used."""
    try:
        text = msgspec.json.encode(
            {"format": REQUEST_FORMAT, "model": model.changed(), "solver": solver.changed()}
        )
    except UnicodeEncodeError:
        raise BadInput("An option is not Unicode text. Check the terminal's encoding.") from None
    decode(text)
    return text


def decode(text: bytes) -> Request:
    if len(text) > MAX_REQUEST_BYTES:
        raise BadInput(f"The request is over the limit of {MAX_REQUEST_BYTES >> 10} KiB. Name fewer columns.")
    try:
        typed = msgspec.json.decode(text, type=Request)
    except (ValueError, RecursionError, OverflowError) as error:
        raise BadInput(
            f"The request is not one that this release takes: {printable(str(error))[:200]}. Install the same "
            "release of p2padmm at every site."
        ) from None
    if typed.format != REQUEST_FORMAT:
        raise BadInput(
            f"The request is not of format {REQUEST_FORMAT}. Install the same release at every site."
        )
    if typed.solver.max_rounds > MAX_ROUNDS:
        raise BadInput(f"The request asks for more than {MAX_ROUNDS:,} rounds. Lower --max-rounds.")
    # The types are right by now. This adds the checks that a flag of the same name gets.
    options = typed.options()
    return structs.replace(typed, model=ModelOptions.among(options), solver=SolverOptions.among(options))
