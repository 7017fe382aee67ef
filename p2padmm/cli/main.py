"""The entry point: finds the command, and imports only the module that has it.

A command NAME is two functions, `add_NAME(parser)` and `execute_NAME(args) -> int`. Its help is the docstring of the
second, or else of the module. It may raise `Stop`, which becomes one message and an exit code here.
"""

import argparse
import contextlib
import gc
import importlib
import os
import signal
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

from p2padmm import __version__
from p2padmm.base.errors import BadInput, InternalError, Stop
from p2padmm.base.files import discard, forgiving
from p2padmm.base.limits import ONE_BLAS_THREAD
from p2padmm.base.text import suggestion
from p2padmm.cli import terminal

COMMANDS = {
    "run": "fit a model with one process per agent on this machine",
    "simulate": "the same fit in one process, with no sockets",
    "compare": "simulate several methods on one problem: rounds, bytes, rates and plots",
    "init": "write a job file, for a standing study or to hand round",
    "invite": "invite the sites that have not joined, or propose a change of members",
    "join": "join a study by invitation: make this site's key, and get the job",
    "keygen": "make keys for a job's agents and observer",
    "check": "test a job, this site's data and key, and its links",
    "agent": "run one agent of a job",
    "node": "stay up as one site of a study, and answer its requests",
    "ask": "put a request to a study, through this site's node",
    "review": "approve or decline what waits at this site",
    "audit": "check this site's audit log, and sum it up",
    "observe": "watch a job's run: the rate, the trace, the dashboard",
    "deploy": "write files for Compose, Kubernetes, systemd or Slurm",
    "graph": "measure, draw or convert a topology",
    "paper": "reproduce the paper's experiments",
    "predict": "apply a fitted model to new rows",
}
# The modules that hold several commands. Any other has one of its own name.
_MODULES = {
    **dict.fromkeys(("run", "simulate"), "fitting"),
    **dict.fromkeys(("init", "keygen", "invite", "join"), "jobs"),
    **dict.fromkeys(("node", "ask"), "study"),
    **dict.fromkeys(("review", "audit"), "steward"),
}
_FITTING_COMMANDS = ("run", "simulate", "compare", "agent", "observe", "node", "ask")
_OBJECTS_BETWEEN_COLLECTIONS = 30_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BadInput(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def _overview() -> str:
    commands = "".join(f"  {name:<9} {purpose}\n" for name, purpose in COMMANDS.items())
    return (
        "usage: p2padmm COMMAND [OPTIONS]\n\nFit one model across sites that cannot pool their data.\n\n"
        f"commands:\n{commands}\n`p2padmm COMMAND --help` lists a command's options."
    )


def _not_understood(word: str, command: str, parser: argparse.ArgumentParser) -> BadInput:
    from p2padmm.settings.catalogue import OPTIONS, not_taken
    from p2padmm.settings.option import flag

    spelled = word.split("=")[0]
    for name in OPTIONS:
        if flag(name) == spelled:
            return not_taken(name, command)
    near = suggestion(spelled, parser._option_string_actions)
    return BadInput(f"`p2padmm {command}` does not take {word!r}.{near} See `p2padmm {command} --help`.")


def _head_start(name: str) -> contextlib.AbstractContextManager[object]:
    """The agents of `run` have more to load than the command has, so their fork server starts first."""
    if name != "run":
        return contextlib.nullcontext()
    from p2padmm.launcher.fork_server import ForkServer

    return contextlib.closing(ForkServer())


def parser_for(name: str) -> argparse.ArgumentParser:
    module = importlib.import_module(f"p2padmm.cli.{_MODULES.get(name, name)}")
    execute = getattr(module, f"execute_{name}")
    parser = _Parser(
        prog=f"p2padmm {name}", description=execute.__doc__ or module.__doc__, allow_abbrev=False
    )
    getattr(module, f"add_{name}")(parser)
    parser.set_defaults(execute=execute)
    return parser


def _expanded(word: str) -> list[str]:
    """The files that a pattern such as `*.csv` names. Windows' shells leave that to the program."""
    if os.path.lexists(word) or not {"*", "?"} & set(word):
        return [word]
    import glob

    return sorted(glob.glob(word.replace("[", "[[]"))) or [word]


def _dispatch(name: str, words: Sequence[str], started: float) -> int:
    if name not in COMMANDS:
        raise BadInput(f"There is no command {name!r}.{suggestion(name, COMMANDS)} See `p2padmm --help`.")
    with _head_start(name) as fork_server:
        parser = parser_for(name)
        args, unknown = parser.parse_known_intermixed_args(words)
        if unknown:
            raise _not_understood(unknown[0], name, parser)
        if isinstance(getattr(args, "data", None), list):
            args.data = [file for word in args.data for file in _expanded(word)]
        args.started, args.fork_server = started, fork_server
        code: int = args.execute(args)
    return code


def _report(stop: Stop, as_json: bool) -> int:
    from p2padmm.cli.output import announce
    from p2padmm.results.result import Result

    result = Result.of(stop)
    with contextlib.suppress(OSError):
        announce(result, as_json=as_json)
    return result.exit_code


def _open_closed_streams() -> None:
    """Else the first files and sockets would take their numbers, and be printed into."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
            os.set_inheritable(getattr(sys, name).fileno(), True)


def _set_up_process(command: str) -> None:
    _open_closed_streams()
    # Start-up makes many objects and frees few. The collector would walk them again after every 700.
    # A node must free each fit's rows, though, and does not mind its start.
    if command != "node":
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if command in _FITTING_COMMANDS:
        terminal.outlive()
        for variable, threads in ONE_BLAS_THREAD.items():
            os.environ.setdefault(variable, threads)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Windows writes to a file or a pipe in its legacy code page, which has no ρ and few users' names.
    legacy = sys.platform == "win32" and "PYTHONIOENCODING" not in os.environ
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(encoding="utf-8" if legacy else None, errors="backslashreplace")
    sys.stderr = forgiving(sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    started = time.time()
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or words[0] in ("-h", "--help", "help"):
        print(_overview())
        return 0
    if words[0] == "--version":
        print(f"p2padmm {__version__}")
        return 0
    if argv is None:
        _set_up_process(words[0])
    try:
        code = _dispatch(words[0], words[1:], started)
        sys.stdout.flush()
        return code
    except Stop as raised:
        stop = raised
    except KeyboardInterrupt:
        stop = Stop("interrupted", "Interrupted.")
    except MemoryError:
        stop = BadInput("This machine ran out of memory. Use fewer columns or agents.")
    except OSError as error:
        try:
            sys.stdout.flush()
        except OSError:
            discard(sys.stdout)
        if isinstance(error, BrokenPipeError):
            return 141  # The reader left, as `head` does.
        where = f" for {error.filename}" if error.filename else ""
        cause = f"The system refused a request{where}: {error.strerror or error}."
        stop = BadInput(f"{cause} Check this machine's disk space and limits.")
    except Exception as error:
        stop = InternalError(f"`p2padmm {words[0]}`", error)
    return _report(stop, "--json" in words)
