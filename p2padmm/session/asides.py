"""What a site has to say in its own output alone."""

from collections.abc import Sequence

from msgspec import Struct, field, structs

from p2padmm.base.errors import Stop
from p2padmm.results.result import Result

UNSEEN_WARNINGS = "A site has warnings about its own rows. Under --masked only its own output shows them."
_UNSEEN_FAULT = (
    "A site cannot go on with its own data. Under --masked only its own output says which site, and why. "
    "Mend that, and start every agent again."
)


class Objection(Stop):
    """A site's refusal, in whole sentences. Masks let its `public` reason through, which ties no row to the site."""


def nameless(stop: Stop) -> str:
    """What the other sites of a masked fit may be told of one site's fault."""
    return stop.public if isinstance(stop, Objection) else _UNSEEN_FAULT


class Asides(Struct):
    """`objection` is why this site ended a masked fit."""

    site: str
    warnings: list[str] = field(default_factory=list)
    objection: Stop | None = None
    _shared_message: str = ""
    _of_reading: list[str] = field(default_factory=list)

    def warn(self, line: str) -> None:
        self.warnings.append(f"Site {self.site}: {line}")

    def warn_of_reading(self, lines: Sequence[str]) -> None:
        """A table may be read again, as with other sites' value labels. Only the last reading's warnings hold."""
        self.warnings = [line for line in self.warnings if line not in self._of_reading]
        self._of_reading = [f"Site {self.site}: {line}" for line in lines]
        self.warnings += self._of_reading

    def add_to(self, result: Result) -> Result:
        self._shared_message = result.message
        result.warnings += self.warnings
        if isinstance(self.objection, Objection):
            result.message = self.objection.message
        elif self.objection:
            result.message = f"Site {self.site}: {self.objection.message}"
        return result

    def taken_from(self, result: Result) -> Result:
        """The result as other sites and the observer may see it."""
        if not (self.warnings or self.objection):
            return result
        message = self._shared_message if self.objection else result.message
        warnings = [line for line in result.warnings if line not in self.warnings]
        return structs.replace(result, message=message, warnings=warnings)


def with_all_asides(result: Result, sites: Sequence[tuple[str, Result]]) -> Result:
    """A masked result for someone who holds every site's files, and has each site's own result."""
    if not result.masked:
        return result
    lines = dict.fromkeys(line for _, own in sites for line in own.warnings)
    lines.pop(UNSEEN_WARNINGS, None)
    objections = (own.message for name, own in sites if own.message.startswith(f"Site {name}: "))
    return structs.replace(result, message=next(objections, result.message), warnings=list(lines))
