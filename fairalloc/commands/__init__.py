"""The subcommands of ``fairalloc``.

Each module has ``register(commands)``, which adds its parsers and sets ``handler``. Handlers
import what is slow to load, so that a command without Spark starts at once.
"""

import argparse
import datetime
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from fairalloc.config import Settings

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def _date(text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date: write YYYY-MM-DD") from None


def add_settings_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of every command that reads the settings and the logs."""
    parser.add_argument("--config", required=True, metavar="FILE", help="the TOML settings")
    parser.add_argument(
        "--date", type=_date, metavar="YYYY-MM-DD", help="use only the events before this day"
    )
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
    from fairalloc.config import load_settings

    return load_settings(arguments.config, arguments.overrides)
