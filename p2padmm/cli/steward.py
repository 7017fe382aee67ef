"""`review` and `audit`: what a site's steward does."""

import argparse
import json
import shutil
import textwrap
from pathlib import Path

from msgspec import to_builtins

from p2padmm.api.review import Reviewer
from p2padmm.base.errors import BadInput
from p2padmm.base.text import command_line, counted, printable, to_the_minute
from p2padmm.cli.options import add_member_arguments
from p2padmm.cli.output import warn
from p2padmm.node.messages import Review
from p2padmm.node.steward import as_typed, in_words
from p2padmm.policy.approval import Waiting

_LABEL_WIDTH = 19


def _add_site(parser: argparse.ArgumentParser) -> None:
    add_member_arguments(parser, data=False)
    add = parser.add_argument
    add("--key", type=Path, metavar="FILE", help="the secret key (default: keys/NAME.key beside the job)")
    add("--audit", type=Path, metavar="FILE", help="the node's --audit, if it has one and is not running")
    add("--json", action="store_true", help="print one JSON object")


def add_review(parser: argparse.ArgumentParser) -> None:
    _add_site(parser)
    add = parser.add_argument
    add("--approve", action="append", default=[], metavar="ID", help="let this request or change go ahead")
    add("--decline", action="append", default=[], metavar="ID", help="refuse it")
    add(
        "--note",
        default="",
        metavar="TEXT",
        help="why: it goes into the audit log, and with --decline to the asker",
    )


def _print_waiting(waiting: Waiting) -> None:
    request, lines = waiting.request, []
    if "members" in request:
        lines.append(("what", waiting.why))
    else:
        lines += [("what for", line) for line in in_words(request)]
        lines += [("asks for", line) for line in as_typed(request)]
        lines += [("columns", ", ".join(waiting.columns)), ("why it waits", waiting.why)]
    print(printable(f"{waiting.id}  from {waiting.asker}, since {to_the_minute(waiting.since)}"))
    width = max(shutil.get_terminal_size().columns, 60)
    for label, text in (*lines, ("what it could show", waiting.reveals)):
        if text:
            head = f"  {label:<{_LABEL_WIDTH}}"
            print(
                textwrap.fill(
                    printable(text),
                    width,
                    initial_indent=head,
                    subsequent_indent=" " * len(head),
                    break_on_hyphens=False,
                )
            )
    print()


def execute_review(args: argparse.Namespace) -> int:
    """List the requests and changes of members that wait for this site's approval, or approve or decline them."""
    if both := set(args.approve) & set(args.decline):
        raise BadInput(f"--approve and --decline both name {min(both)}. Leave one out.")
    if args.note and not (args.approve or args.decline):
        raise BadInput("--note goes with --approve or --decline. Add one, or leave it out.")
    reviewer = Reviewer(args.job, args.name, args.key, args.audit)
    # An approval also clears whatever waited for no more than it. So declines go first.
    decisions = dict.fromkeys(args.decline, False) | dict.fromkeys(args.approve, True)
    answer = reviewer.review(Review())
    for id, approve in decisions.items():
        answer = reviewer.review(Review(id, approve, args.note))
        if (decided := answer.decided) and not args.json:
            line = f"{'approved' if approve else 'declined'}: {decided.id}, from {decided.asker}"
            print(printable(f"{line}. {answer.result.message}" if answer.result.message else line))
    if args.json:
        print(json.dumps({"waiting": to_builtins(answer.waiting)}, indent=2))
        return 0
    for waiting in () if decisions else answer.waiting:
        _print_waiting(waiting)
    if not answer.waiting:
        print("Nothing waits.")
    else:
        command = f"p2padmm review {command_line(str(args.job), reviewer.name)}"
        print(
            f"{len(answer.waiting):,} waiting. Decide with: {command} --approve ID, or --decline ID --note TEXT"
        )
    return 0


def add_audit(parser: argparse.ArgumentParser) -> None:
    _add_site(parser)
    parser.add_argument(
        "rotated",
        nargs="*",
        type=Path,
        metavar="ROTATED",
        help="earlier parts of the log, if they are not beside it",
    )


def execute_audit(args: argparse.Namespace) -> int:
    """Check that this site's audit log was not altered, and sum it up. If it was, name the line, and exit with 2."""
    summary = Reviewer(args.job, args.name, args.key, args.audit).check_log(args.rotated)
    message = (
        f"No line of the {summary.lines:,} was altered."
        if summary.last
        else "The log has no signed line yet."
    )
    if args.json:
        print(json.dumps({"status": "ok", "message": message, **vars(summary)}, indent=2))
        return 0

    def counts(each: dict[str, int]) -> str:
        return ", ".join(f"{name} {count:,}" for name, count in each.items())

    facts = {
        "files": ", ".join(summary.files),
        "from": summary.since,
        "to": summary.until,
        "requests": summary.requests
        and f"{counted(summary.requests, 'request')}: {counts(summary.outcomes)}",
        "asked by": counts(summary.askers),
        "other lines": counts(summary.decisions),
        "signed by": summary.last and summary.signer,
        "last line": summary.last,
    }
    for label, text in facts.items():
        if text:
            print(printable(f"{label:<13}{text}"))
    for warning in summary.warnings:
        warn(warning)
    print(f"ok: {message}")
    return 0
