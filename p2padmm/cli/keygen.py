"""Make keys for a job. Each secret key goes in keys/NAME.key beside the job, and its public half goes
into the job and onto standard output, to be sent to whoever keeps the job."""

import argparse
from pathlib import Path

from p2padmm.base.errors import BadInput
from p2padmm.cli.output import say
from p2padmm.job.amend import enrol
from p2padmm.job.names import OBSERVER
from p2padmm.job.write import agent_heading, quoted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", type=Path, metavar="JOB", help="the job file")
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="an agent, or `observer` (default: every agent and the observer)",
    )
    parser.add_argument(
        "--replace",
        action="store_true",
        help="replace the public key that the job has for NAME; a key file is still never overwritten",
    )


def execute(args: argparse.Namespace) -> int:
    if args.replace and not args.names:
        raise BadInput("--replace needs the NAME whose public key is to be replaced.")
    enrolments = enrol(args.job, args.names, replace_public=args.replace)
    for each in enrolments:
        if each.path is None:
            say(f"{each.name}: left alone, since the job has its public key and the secret one is elsewhere")
        else:
            say(f"{each.name}: {'made' if each.is_new else 'kept'} the secret key {each.path}")
    if held := [each for each in enrolments if each.path]:
        say(f"The public half is in {args.job}. Send only this to whoever keeps the job:")
        for each in held:
            print("[observer]" if each.name == OBSERVER else agent_heading(each.name))
            print(f"key = {quoted(each.public)}")
    return 0
