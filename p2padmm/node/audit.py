"""The audit log: lines of JSON on each request that was put to this site, chained and signed. docs/steward.md specifies it.

Each line has its `number`, the digest of the `previous` one, and a `signature` by a key that follows from the site's
secret one. A *head*, in a file beside the log, names the last line. It carries the chain across a rotation, and shows
if the log's end was cut off. Sites that share a folder may share a log: each has a chain of its own in it.
"""

import contextlib
import gzip
import hashlib
import hmac
import json
import os
import threading
import zlib
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Literal, NamedTuple, TypeAlias

import msgspec
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.files import alone_with, sync_folder, unreadable, write_atomically
from p2padmm.base.text import now
from p2padmm.job.keys import KeyPair
from p2padmm.results.result import Result
from p2padmm.session.steps import Program, Steps

DEFAULT_AUDIT = "audit.jsonl"
# A request's first line has format 1, so that whatever counts those finds one for each request. All others have this.
AUDIT_FORMAT = 2

# Of a first line: `refused` is by this site's rules, `failed` by a fault here, and `ended` is for another reason,
# before this site had sent anything.
Outcome: TypeAlias = Literal["answered", "refused", "failed", "ended"]

# Opened without waiting, since a named pipe with no reader would hold the node up for ever.
_APPEND = os.O_RDWR | os.O_APPEND | os.O_CREAT | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)
_SIGNATURE = b', "signature": "'
_NOTHING = "0" * 64


def result_digest(result: Result) -> str | None:
    """Of what a request found. It is the same at every site that finished it, and leaves out times and warnings."""
    if not result.findings:
        return None
    return hashlib.sha256(msgspec.json.encode([result.status, result.rows, result.findings])).hexdigest()


# Lines.


def _signed(record: dict[str, Any], key: Ed25519PrivateKey) -> bytes:
    """All but printable ASCII is escaped, so that `cat` and `tail` are safe."""
    body = json.dumps(record | {"signer": _signer(key)}, default=str).encode()[:-1]
    return body + _SIGNATURE + key.sign(body).hex().encode() + b'"}'


def _signer(key: Ed25519PrivateKey) -> str:
    return key.public_key().public_bytes_raw().hex()


class _Line(NamedTuple):
    """`place` counts a file's lines from 1. `record` is empty for one that is no JSON object, as when it was cut short."""

    place: int
    text: bytes
    record: dict[str, Any]

    @classmethod
    def of(cls, place: int, text: bytes) -> "_Line":
        try:
            record = json.loads(text)
        except (ValueError, RecursionError):
            record = None
        return cls(place, text.removesuffix(b"\n"), record if isinstance(record, dict) else {})

    @property
    def number(self) -> int:
        """0 for a line outside the chain."""
        number = self.record.get("number")
        return number if type(number) is int and number > 0 else 0

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.text).hexdigest()

    def is_signed(self) -> bool:
        body, _, signature = self.text.rpartition(_SIGNATURE)
        try:
            signer = Ed25519PublicKey.from_public_bytes(bytes.fromhex(self.record["signer"]))
            signer.verify(bytes.fromhex(signature.decode().removesuffix('"}')), body)
        except (InvalidSignature, KeyError, TypeError, ValueError):
            return False
        return signature == f'{self.record["signature"]}"}}'.lower().encode()


@dataclass
class _Chain:
    """How far a site's chain has come. `begun` says that it has a line in the file at hand."""

    number: int = 0
    digest: str = _NOTHING
    begun: bool = False

    def take(self, line: _Line) -> None:
        """Lines of an older release, and any that a crash cut short, are sealed by going into the next `previous`."""
        if line.number:
            self.number, self.digest, self.begun = line.number, line.digest, True
        elif not (line.record and self.number):
            self.digest = hashlib.sha256(self.digest.encode() + line.text).hexdigest()


def _own_lines(file: Iterable[bytes], site: str) -> Iterator[_Line]:
    for place, text in enumerate(file, 1):
        if (line := _Line.of(place, text)).record.get("site", site) == site:
            yield line


# Writing.


class AuditLog:
    """One site's log. Threads and processes may write to it side by side."""

    def __init__(self, path: Path, site: str, keys: KeyPair) -> None:
        self.path, self.site = path, site
        self.sign_with(keys)
        self._head = path.with_name(f".{path.name}.{site}.head")
        self._lock = threading.Lock()
        # The chain as it stood at this size of this file, so that no line is read twice.
        self._chain, self._inode, self._size = _Chain(), -1, 0
        self._unwritten = 0

    def sign_with(self, keys: KeyPair) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(hmac.digest(keys.secret, b"p2padmm audit", "sha256"))
        self.signer = _signer(self._key)

    def require_writable(self) -> None:
        """Before any row is read, since even a refusal tells something of them. Raises this site's refusal."""
        if self._unwritten:
            self.write("resumed", reason=f"The log could not be written {self._unwritten:,} times.")
            self._unwritten = 0
            return
        try:
            with self._opened() as file:
                os.fsync(file.fileno())
        except OSError as error:
            raise self._refusal(error) from None

    def write(self, outcome: str, *, format: int = AUDIT_FORMAT, **facts: Any) -> None:
        """The line is on the disk when this returns. Raises this site's refusal if it cannot be written."""
        blank = dict.fromkeys(("asker", "id", "request", "outcome", "sent", "reason"))
        record = {"format": format, "time": now(), "site": self.site, **blank, "outcome": outcome, **facts}
        try:
            with self._lock, contextlib.ExitStack() as stack:
                # In a read-only folder there is no lock, and no other writer.
                with contextlib.suppress(BadInput):
                    stack.enter_context(alone_with(self.path))
                file = stack.enter_context(self._opened())
                self._append(file, record)
        except OSError as error:
            raise self._refusal(error) from None

    def _opened(self) -> BinaryIO:
        """Anew for each line, so that the file may be rotated."""
        return os.fdopen(os.open(self.path, _APPEND, 0o600), "r+b", buffering=0)

    def _append(self, file: BinaryIO, record: dict[str, Any]) -> None:
        size = file.seek(0, os.SEEK_END)
        chain = self._caught_up(file, size)
        links = {"number": chain.number + 1, "previous": chain.digest, "first": not chain.begun}
        line = _Line.of(0, _signed(record | links, self._key))
        file.seek(max(size - 1, 0))
        # A crash may have cut the last line short.
        data = (b"\n" if size and file.read(1) != b"\n" else b"") + line.text + b"\n"
        try:
            while data:
                data = data[file.write(data) :]
            os.fsync(file.fileno())
        except OSError:
            with contextlib.suppress(OSError):  # A full disk leaves no half line.
                file.truncate(size)
            raise
        if not size:
            sync_folder(self.path.parent)
        chain.take(line)
        self._size = file.seek(0, os.SEEK_END)
        # A log whose folder is read-only goes on without a head, and `check` says so.
        with contextlib.suppress(BadInput):
            write_atomically(
                self._head, _signed({"last": line.number, "digest": line.digest}, self._key), durable=False
            )

    def _caught_up(self, file: BinaryIO, size: int) -> _Chain:
        """The chain after all that the file holds. The head stands in for lines that are no longer in it."""
        last, digest = self._last() or (0, _NOTHING)
        if (inode := os.fstat(file.fileno()).st_ino) != self._inode or size < self._size:
            self._chain, self._inode, self._size = _Chain(last, digest), inode, 0
        if size > self._size:
            with open(os.dup(file.fileno()), "rb") as buffered:
                buffered.seek(self._size)
                for line in _own_lines(buffered, self.site):
                    self._chain.take(line)
        if self._chain.number < last:
            self._chain.number, self._chain.digest = last, digest
        # If the line then fails, the file may or may not end as it did. So it is read again from its start.
        self._size = 2**63
        return self._chain

    def _last(self) -> tuple[int, str] | None:
        """The number and the digest of the last line, as the head has them."""
        try:
            head = _Line.of(0, self._head.read_bytes())
        except OSError:
            return None
        last, digest = head.record.get("last"), head.record.get("digest")
        return (last, digest) if type(last) is int and type(digest) is str and head.is_signed() else None

    def _refusal(self, error: OSError) -> Stop:
        self._unwritten += 1
        public = "refuses: it cannot write its audit log."
        own = f"{public} {self.path}: {error.strerror or error}. Mend that, or start the node with another --audit."
        return Stop("refused", own, public, kind="refusal").amend(site=self.site, runner="node")

    # Reading.

    def has_answered(self) -> bool:
        with contextlib.suppress(BadInput):
            return self.path.is_file() and any(
                line.record.get("outcome") == "answered" for line in _read(self.path, self.site)
            )
        return False

    def latest(self, count: int) -> list[dict[str, Any]]:
        """The last records of the present file, unchecked, for a page."""
        return [*deque((line.record for line in _read(self.path, self.site) if line.record), count)]

    def check(self, rotated: Sequence[Path] = ()) -> "LogSummary":
        """Follow the chain through the log, and through the files that it was rotated into.

        Those are looked for beside it, and among `rotated`. Raises `BadInput` at the first line that was altered.
        """
        last = self._last()  # Before the log, which a running node may add to.
        files = _in_order(self.path, rotated, self.site, last[0] if last else 0)
        if not files:
            raise BadInput(
                f"There is no audit log at {self.path}. If the node has another, give it as --audit."
            )
        checker = _Checker(self.site, self.signer)
        for path in files:
            checker.follow(path, last)
        return checker.summary(files[-1], last)


class Entry:
    """One request's two lines. The first has the first outcome, whichever thread gives it, and the second the end."""

    def __init__(self, log: AuditLog, asker: str, request_id: bytes) -> None:
        self._log, self._lock = log, threading.Lock()
        self._names: dict[str, Any] = {"asker": asker, "id": request_id.hex()}
        self.request: dict[str, Any] | None = None
        # What an answer consists of.
        self.sent: dict[str, Any] = {}
        self.outcome: Outcome | None = None
        self.on_answer: Callable[[], None] = lambda: None
        # What this site refused, or failed on, once it had begun to answer.
        self._late: tuple[Outcome, str] | None = None
        self._unwritten: Stop | None = None

    def logged(self, program: Program) -> Program:
        """The program, of which no sum and no refusal leaves before its line is on the disk."""
        return program._replace(steps=self._steps(program))

    def _steps(self, program: Program) -> Steps[Result]:
        frames = None
        try:
            while True:
                exchange = program.steps.send(frames)
                if fault := program.fault():
                    self.decline(fault)
                elif not self.outcome and program.revealing():
                    self.write("answered")
                    self.on_answer()
                frames = yield exchange
        except StopIteration as end:
            result: Result = end.value
            return result
        except Stop as stop:
            self.decline(stop)
            raise

    def decline(self, stop: Stop) -> None:
        """Raises another refusal, to be told in place of this, if the line cannot be written."""
        outcome: Outcome = (
            "refused" if stop.status == "refused" else "ended" if stop.status == "pending" else "failed"
        )
        # Only the site reads its log, so masks need not hide the cause. It quotes no cell all the same.
        reason = msgspec.structs.replace(stop.notice, runner="node", masked=False).public_words()
        if self.outcome == "answered":
            self._late = self._late or (outcome, reason)
        else:
            self.write(outcome, reason)

    def write(self, outcome: Outcome, reason: str | None = None) -> None:
        """Raises this site's refusal if the line cannot be written."""
        with self._lock:
            if self._unwritten:
                raise self._unwritten
            if self.outcome:
                return
            sent = self.sent if outcome == "answered" else None
            try:
                self._log.write(
                    outcome, format=1, **self._names, request=self.request, sent=sent, reason=reason
                )
            except Stop as refusal:
                self._unwritten = refusal
                raise
            self.outcome = outcome

    def close(self, result: Result) -> None:
        """Write the second line, and the first if there is none yet."""
        self.write("ended", f"The request ended as {result.status}.")
        outcome, reason = self._late or ("finished", None)
        digest = result_digest(result)
        self._log.write(outcome, **self._names, reason=reason, status=result.status, digest=digest)


# Checking.


@dataclass
class LogSummary:
    """A log that was not altered. `outcomes` and `askers` count its requests, and `decisions` what a steward did.

    `last` is the digest of its last line: whoever keeps that elsewhere can later tell if the log was written anew.
    """

    files: list[str] = field(default_factory=list)
    lines: int = 0
    requests: int = 0
    since: str | None = None
    until: str | None = None
    outcomes: dict[str, int] = field(default_factory=Counter)
    askers: dict[str, int] = field(default_factory=Counter)
    decisions: dict[str, int] = field(default_factory=Counter)
    signer: str = ""
    last: str | None = None
    warnings: list[str] = field(default_factory=list)


def _read(path: Path, site: str) -> Iterator[_Line]:
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            yield from _own_lines(file, site)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise BadInput(f"{path} is damaged. Restore it from a backup.") from None
    except OSError as error:
        raise unreadable(path, error, "audit log") from None


def _in_order(path: Path, rotated: Sequence[Path], site: str, last: int) -> list[Path]:
    """The log, and before it each file that ends nearest to where the next begins. So a mere copy is passed over."""
    beside = (each for each in path.parent.glob("*") if each.name.startswith(path.stem) and each.is_file())
    spans = {}
    for each in dict.fromkeys([*rotated, *beside]):
        if numbers := [line.number for line in _read(each, site) if line.number]:
            spans[each] = numbers[0], numbers[-1]
    files, begins = [path] if path.is_file() else [], spans.pop(path, (last + 1, 0))[0]
    while earlier := [each for each, (first, end) in spans.items() if first < begins and end < begins]:
        files.insert(0, max(earlier, key=lambda each: spans[each][1]))
        begins = spans[files[0]][0]
    return files


def _altered(path: Path, place: int, what: str) -> BadInput:
    return BadInput(
        f"The audit log was altered: {path}, line {place}, {what}. Keep the file as it is, and compare it with a "
        "backup and with the other sites' logs."
    )


class _Checker:
    def __init__(self, site: str, signer: str) -> None:
        self._site, self._chain, self._summary = site, _Chain(), LogSummary(signer=signer)
        self._place = self._unsigned = self._cut = 0
        self._last_signed = _NOTHING
        # The last line that is not signed by the site's present key, and the last that is.
        self._foreign: tuple[Path, _Line] | None = None
        self._own = 0
        # Each request's final outcome, by its id.
        self._outcomes: dict[str, str] = {}

    def follow(self, path: Path, last: tuple[int, str] | None) -> None:
        chain, self._place = self._chain, 0
        chain.digest = self._last_signed  # What was cut short at the end of a rotated file is never sealed.
        self._summary.files.append(str(path))
        loose: _Line | None = None  # The first line that the next signed one must seal.
        for line in _read(path, self._site):
            self._place = line.place
            if line.number or "signature" in line.record:
                self._link(path, line, loose)
                if last and line.number == last[0] and line.digest != last[1]:
                    raise _altered(path, line.place, "is not the line that the node wrote there")
                loose, self._last_signed = None, line.digest
            elif line.record and chain.number:
                raise _altered(path, line.place, "has no signature")
            elif not line.record and not b'{"format": '.startswith(line.text[:11] or b"?"):
                raise _altered(path, line.place, "is none that the node wrote")
            else:  # A crash may leave the start of a line, which the next one seals.
                loose = loose or line
                self._unsigned += bool(line.record)
                self._cut += not line.record
            chain.take(line)
            self._count(line.record)

    def _link(self, path: Path, line: _Line, loose: _Line | None) -> None:
        chain = self._chain
        if not (line.number and line.is_signed()):
            raise _altered(path, line.place, "does not match its signature")
        if not chain.number and line.number > 1 and line.record.get("first") and not self._unsigned:
            self._summary.warnings.append(
                f"The first {line.number - 1:,} lines were rotated into files that are not here, and are not checked. "
                "Name those files to check them too."
            )
        elif line.number != chain.number + 1:
            where = "should be" if not loose else "is damaged, or stands in place of"
            raise _altered(
                path,
                (loose or line).place,
                f"{where} number {chain.number + 1:,} of the chain, but the next is {line.number:,}: lines were taken "
                "out, changed or moved",
            )
        elif line.record.get("previous") != chain.digest:
            unsigned = f"or one after it up to line {line.place}, is not as it was when that was signed"
            raise _altered(
                path, (loose or line).place, unsigned if loose else "follows a line that has changed"
            )
        if line.record["signer"] == self._summary.signer:
            self._own = line.number
        else:
            self._foreign = path, line

    def _count(self, record: dict[str, Any]) -> None:
        summary, outcome, request = self._summary, str(record.get("outcome")), str(record.get("id"))
        summary.lines += 1
        if not record:
            return
        summary.since, summary.until = summary.since or str(record.get("time")), str(record.get("time"))
        if record.get("format") == 1:
            summary.requests += 1
            summary.askers[str(record.get("asker"))] += 1
            summary.outcomes[outcome] += 1
            self._outcomes[request] = outcome
        elif "status" not in record:
            summary.decisions[outcome] += 1
        elif (first := self._outcomes.pop(request, None)) and outcome != "finished":
            summary.outcomes[first] -= 1
            summary.outcomes[outcome] += 1

    def summary(self, path: Path, last: tuple[int, str] | None) -> LogSummary:
        summary, number = self._summary, self._chain.number
        if last and last[0] > number:
            raise _altered(
                path,
                self._place + 1,
                f"is missing: the node wrote {last[0]:,} lines, and the log ends after {number:,}. If the rest were "
                "rotated into another folder, name those files",
            )
        if self._foreign:
            where, line = self._foreign
            if line.number > self._own:
                raise _altered(where, line.place, "is signed by another key than this site's")
            summary.warnings.append(
                f"Up to {where}, line {line.place}, the log is signed by another key, {line.record['signer']}. Unless "
                "this site's key was replaced then, someone else wrote those lines."
            )
        if self._unsigned:
            sealed = (
                "Any change since the first signed line shows."
                if number
                else "A change to them cannot be seen."
            )
            summary.warnings.append(f"{self._unsigned:,} lines of an older release are not signed. {sealed}")
        if self._cut:
            summary.warnings.append(f"{self._cut:,} lines were cut short, as by a crash.")
        if number and not last:
            summary.warnings.append(
                "The log's head is missing or damaged, so a loss of its last lines would not show."
            )
        summary.last = self._last_signed if number else None
        summary.outcomes = {outcome: count for outcome, count in summary.outcomes.items() if count}
        return summary
