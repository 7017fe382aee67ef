"""`connect`: a standing study, from Python."""

import logging
import os
import time
from pathlib import Path
from typing import Any, Self

from p2padmm.api.asking import Asker
from p2padmm.api.outcome import Outcome
from p2padmm.base.errors import BadInput, Stop
from p2padmm.node.messages import Update
from p2padmm.results.result import Result
from p2padmm.settings.catalogue import given_keywords, takes_options_of

_log = logging.getLogger("p2padmm")


def _logged(update: Update) -> None:
    for line in update.notes:
        _log.warning("%s", line.removeprefix("warning: "))


class Connection:
    """A way to one site's node. It outlasts that node's restarts, and threads may share it."""

    def __init__(self, asker: Asker, wait: float | None) -> None:
        self._asker, self._wait = asker, {} if wait is None else {"wait": wait}

    @takes_options_of("ask")
    def fit(self, **options: Any) -> Result:
        """Put one request to all the sites. It is masked, unless `unmasked=True` is given.

        It raises nothing for bad input or a failed fit: the result's `status` and `message` say how it ended.
        """
        try:
            given = self._wait | given_keywords("ask", options)
            if "key" in given:
                raise BadInput("A connection has one key. Give `key` to connect().")
            outcome = self._asker.fit(given, time.time(), _logged)
        except Stop as stop:
            outcome = Outcome.of(stop)
        outcome.keep()
        return outcome.result

    def sites(self) -> dict[str, list[str] | None]:
        """The sites that are up, each with the columns that it allows, or None if it names none."""
        try:
            answer = self._asker.inquire(self._wait, _logged)
        except Stop as stop:
            _log.warning("%s", stop.message)
            return {}
        return {site.name: site.columns for site in answer.sites if site.up}

    def close(self) -> None:
        self._asker.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def connect(
    job: str | os.PathLike[str],
    name: str,
    *,
    key: str | os.PathLike[str] | None = None,
    wait: float | None = None,
) -> Connection:
    """Reach a standing study through the node of site `name`, which runs on this machine.

    `key` is that site's secret key, by default keys/NAME.key beside the job. `wait` is each request's default.
    It raises `BadInput` for a job, a name or a key that will not do.
    """
    return Connection(Asker(Path(job), str(name), None if key is None else Path(key)), wait)
