"""The ``fairalloc`` command.

Each subcommand's module has ``register(commands)``, which adds its parsers and sets ``handler``.
Handlers import what is slow to load, so that a command without Spark starts at once.
"""

import argparse
import io
import sys
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import metadata

from fairalloc.cli import (
    check,
    compare,
    demo,
    diff,
    evaluate,
    experiment,
    explain,
    export,
    init,
    report,
    run,
    runs,
    solve,
    statement,
    sweep,
)
from fairalloc.cli.console import EscapingStream, print_error, showing_log, silence_closed_pipes
from fairalloc.errors import FairallocError
from fairalloc.settings.secrets import redact

_COMMANDS = (
    demo,
    init,
    check,
    run,
    report,
    explain,
    diff,
    evaluate,
    experiment,
    statement,
    export,
    compare,
    sweep,
    solve,
    runs,
)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all subcommands."""
    parser = argparse.ArgumentParser(
        prog="fairalloc",
        description="Fair nightly product lists for resellers. Start with `fairalloc demo`.",
        epilog="Exit status: 0 done, 2 bad input or settings, 3 infeasible bounds, 1 otherwise.",
    )
    version = next((one.version for one in metadata.distributions(name="fairalloc")), "(source)")
    parser.add_argument("--version", action="version", version=f"fairalloc {version}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        module.register(commands)
    for one in parser, *commands.choices.values():  # before the command or after it
        one.add_argument(
            "--verbose", action="store_true", default=argparse.SUPPRESS, help="log the details too"
        )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status."""
    return execute(argv)[0]


def execute(argv: Sequence[str] | None) -> tuple[int, str]:
    """Run one subcommand. Return its exit status and the reason, already printed, of a failure."""
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    status, reason = 0, ""
    try:
        with showing_log("verbose" in arguments), redirect_stdout(EscapingStream(sys.stdout)):
            arguments.handler(arguments)
            sys.stdout.flush()  # or a closed pipe would be noticed only while Python exits
    except FairallocError as error:
        status, reason = error.exit_status, f"fairalloc: {error}"
    except KeyboardInterrupt:
        status, reason = 1, "fairalloc: interrupted."
    except Exception as error:
        status, reason = 1, traceback.format_exc()
        if isinstance(error, BrokenPipeError) and silence_closed_pipes():
            reason = ""  # the reader, such as head, has seen enough
    if reason:
        silence_closed_pipes()
        print_error(reason)
    return status, redact(reason)
