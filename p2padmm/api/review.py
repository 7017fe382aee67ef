"""A steward's work at a site, as `review` and `audit` do it: through the node if that is up, and else on its files."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from p2padmm.base.errors import Stop
from p2padmm.job.read import read_job
from p2padmm.joining.changes import Changes
from p2padmm.network.config import own_keys
from p2padmm.node.audit import DEFAULT_AUDIT, AuditLog, LogSummary
from p2padmm.node.local import Client, node_name
from p2padmm.node.messages import Answer, Review
from p2padmm.node.steward import Steward


class Reviewer:
    """Someone at a site who can read its key. Raises `BadInput` for a job, a name or a key that will not do.

    A running node knows where its files are, and may be the only one that can write them. With `audit`, the log's
    path, it is not asked.
    """

    def __init__(self, job_file: Path, name: str, key: Path | None, audit: Path | None) -> None:
        self._job_file, self._job, self._key, self._audit = job_file, read_job(job_file), key, audit
        self.name = node_name(self._job, name)
        keys = own_keys(self._job, self.name, key, [])
        assert keys
        self._keys = keys

    def review(self, review: Review) -> Answer:
        if answer := self._from_node(review):
            return answer
        return Steward(self._log(), Changes(self._job_file, self.name)).review(review)

    def check_log(self, rotated: Sequence[Path]) -> LogSummary:
        answer = self._from_node(Review())
        return self._log(Path(answer.log) if answer and answer.log else None).check(rotated)

    def _log(self, path: Path | None = None) -> AuditLog:
        return AuditLog(path or self._audit or self._job.folder / DEFAULT_AUDIT, self.name, self._keys)

    def _from_node(self, review: Review) -> Answer | None:
        if self._audit or self.name in self._job.relays:
            return None
        with contextlib.closing(Client(self._job, self.name, self._key)) as client:
            try:
                answer = client.call(lambda _: review, 0.0, lambda _: None)
                if answer.again:  # The node has just taken a change of members.
                    answer = client.call(lambda _: review, 0.0, lambda _: None)
            except Stop as stop:
                if stop.status == "peer_lost":
                    return None
                raise
        if answer.result.status != "ok":
            raise Stop(answer.result.status, answer.result.message)
        return answer
