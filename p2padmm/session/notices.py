"""One site's warnings and fault during a fit: what the other sites are told, and what only its own output has."""

from collections.abc import Iterable

from msgspec import structs

from p2padmm.base.errors import Stop
from p2padmm.base.notices import Notice, Runner


class SiteNotices:
    """`fault` is why this site aborted the fit, if all the sites then ended it together, as under masks."""

    def __init__(self, site: str, runner: Runner, *, masked: bool) -> None:
        self._site, self._runner, self._masked = site, runner, masked
        self.fault: Stop | None = None
        self._warnings: dict[str, list[Notice]] = {}
        # The subjects whose warnings the shared result has in full.
        self._shared: set[str] = set()

    def warn(self, subject: str, warnings: Iterable[Notice]) -> None:
        self._warnings[subject] = list(warnings)
        self._shared.discard(subject)

    def in_run(self, notice: Notice) -> Notice:
        """The notice, with what decides who may read it and which advice it gives."""
        return structs.replace(notice, runner=self._runner, masked=self._masked)

    def share(self) -> list[str]:
        """The warnings in the words that other sites may read, for set-up to pool."""
        if not self._masked:
            self._shared.update(self._warnings)
        elif self._runner == "run":
            return []  # Whoever runs all the agents sees each one's warnings, and needs no word that there are some.
        return [self.in_run(each).public_words() for some in self._warnings.values() for each in some]

    def own(self) -> list[Notice]:
        """Those that the shared result lacks."""
        own = [
            each for subject, some in self._warnings.items() if subject not in self._shared for each in some
        ]
        if self.fault:
            own.append(self.in_run(self.fault.notice))
        return [structs.replace(each, site=self._site) for each in own]
