"""Warnings and faults as data: what happened, where, and which part of it other sites may read.

Each layer adds what it knows, such as the row, the site, or that the fit is masked. Words are made last, for this
site by `own_words` and for all others by `public_words`. So privacy never depends on how a sentence is worded.
"""

from pathlib import PurePath
from typing import Literal, TypeAlias

from msgspec import Struct, structs

from p2padmm.base.text import without_logins

# The kind decides what other sites read of a notice under masks.
#   warning   A doubt about this site's rows. They read that some site has warnings.
#   fault     This site cannot go on. They read that some site cannot.
#   breach    This site's rows break a rule of its policy. They read the public part, but not which site it is.
#   refusal   The request breaks a rule, whatever the rows are. They read the public part and the site's name.
Kind: TypeAlias = Literal["warning", "fault", "breach", "refusal"]

# How the agents were started: each by its own site, all by one person (`run` and `simulate`), by nodes, or
# once for many solves (`Network` and `Agent`).
Runner: TypeAlias = Literal["agent", "run", "node", "solve"]

# Remedies that depend on the runner.
Advice: TypeAlias = Literal["restart", "retry", "mask", "unmask"]
ADVICE: dict[Advice, dict[Runner, str]] = {
    "restart": {
        "agent": "Start every agent again.",
        "run": "Run it again.",
        "node": "Ask again.",
        "solve": "Solve again.",
    },
    "retry": {
        "agent": "Then start every agent again.",
        "run": "Then run it again.",
        "node": "Then ask again.",
        "solve": "Then solve again.",
    },
    "mask": {
        "agent": "Set masked = true in the job, at every site.",
        "run": "Add --masked, or set masked = true in the job.",
        "node": "Ask without --unmasked.",
        "solve": "Give every site masked=True.",
    },
    "unmask": {
        "agent": "Or leave out --masked, at every site.",
        "run": "Or leave out --masked.",
        "node": "Or ask with --unmasked, if every site's policy allows that.",
        "solve": "Or leave out masked=True, at every site.",
    },
}

HIDDEN_WARNINGS = "A site has warnings about its own rows. Under --masked only its own output shows them."
_HIDDEN_FAULT = (
    "A site cannot go on with its own data. Under --masked only its own output says which site, and why. "
    "Mend that."
)


class Location(Struct, frozen=True):
    """A row of a table. `unit` is what the table calls its rows, and `part` names a column or an expression."""

    table: str
    unit: str
    row: int
    part: str = ""
    is_subject: bool = False

    def as_subject(self) -> "Location":
        """For a text that begins with a verb, and follows the place with no colon."""
        return structs.replace(self, is_subject=True)

    def words(self, *, with_row: bool = True) -> str:
        """`a.csv, line 7, column 'age'`."""
        row = f"{self.unit} {self.row}" if with_row else ""
        return ", ".join(filter(None, (self.table, row, self.part)))


class Notice(Struct, frozen=True):
    """`public` quotes no cell's value. `private` is the same for this site alone, if there is more to say.

    The text of a breach or a refusal follows its site's name, and so begins with a verb.
    """

    public: str
    private: str | None = None
    kind: Kind = "warning"
    at: Location | None = None
    advice: Advice | None = None
    # What others read of a warning under masks, where they must know more than that some site has one.
    unnamed: str | None = None

    # The layers that the notice passes through fill these in.
    site: str | None = None
    runner: Runner = "run"
    masked: bool = False
    # A file of this site's. Others read its name, and not where it lies.
    path: str | None = None
    # Keeps the row's number from others, since a request such as `log(age - 61)` can pick the row that fails.
    hides_row: bool = False

    def own_words(self) -> str:
        return self._words(self.private or self.public, self.advice, "This site", with_row=True)

    def public_words(self) -> str:
        if self.masked and self.kind == "warning":
            return self.unnamed or HIDDEN_WARNINGS
        if self.masked and self.kind == "fault":
            return f"{_HIDDEN_FAULT} {ADVICE['retry'][self.runner]}"
        # A named site's fault is for that site to mend, so all that the others can do is try again.
        advice = self.advice or ("retry" if self.kind == "fault" and self.site else None)
        words = self._words(self.public, advice, "A site", with_row=not self.hides_row)
        return words.replace(self.path, PurePath(self.path).name) if self.path else words

    def _words(self, text: str, advice: Advice | None, unnamed: str, *, with_row: bool) -> str:
        if self.at:
            text = self.at.words(with_row=with_row) + (" " if self.at.is_subject else ": ") + text
        if self.kind == "breach" and self.masked:
            text = f"{unnamed} {text}"
        elif self.kind in ("breach", "refusal"):
            text = f"Site {self.site} {text}"
        elif self.site:
            text = f"Site {self.site}: {text}"
        if advice:
            text = f"{text} {ADVICE[advice][self.runner]}"
        return without_logins(text)  # A URL typed in the wrong place is quoted like any word.


class Confidential(Struct, frozen=True):
    """A record that holds a key or a password. No traceback, log or message can show its fields by accident."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}(…)"
