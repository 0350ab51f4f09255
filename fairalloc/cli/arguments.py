"""The flags that several commands share."""

import argparse
import contextlib
import datetime
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from fairalloc.settings.load import Settings

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def day(text: str) -> datetime.date:
    """Parse a flag's date."""
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date: write YYYY-MM-DD") from None


def whole(text: str, least: int = 0) -> int:
    """Parse a flag's whole number."""
    if not text.isdecimal() or not least <= int(text) < 2**40:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
    return int(text)


def positive(text: str) -> int:
    """Parse a flag's whole number of 1 or more."""
    return whole(text, 1)


def share(text: str) -> float:
    """Parse a flag's number from 0 to 1."""
    with contextlib.suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 1")


def add_settings_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of every command that reads the settings and the logs."""
    parser.add_argument("--config", required=True, metavar="FILE", help="the TOML settings")
    parser.add_argument(
        "--date", type=day, metavar="YYYY-MM-DD", help="use only the events before this day"
    )
    add_overrides(parser)


def add_overrides(parser: argparse.ArgumentParser) -> None:
    """Add ``--set``."""
    parser.add_argument(
        "--set",
        action="extend",
        nargs="+",
        default=[],
        dest="overrides",
        metavar="SECTION.KEY=VALUE",
        help="override a setting",
    )


def settings_from(arguments: argparse.Namespace) -> "Settings":
    """Load the settings that `add_settings_arguments` asked for."""
    from fairalloc.settings.load import load_settings

    return load_settings(arguments.config, arguments.overrides)
