"""The options of a source as flags, for commands that take a path and no config."""

import argparse
from typing import TYPE_CHECKING

from fairalloc.errors import InputError

if TYPE_CHECKING:
    from fairalloc.settings.inputs import Source

_HELP = {
    "encoding": "the text encoding, if not UTF-8, UTF-16 or Windows-1252",
    "delimiter": "the character between fields, if not a comma, semicolon, tab or bar",
    "sheet": "the sheet of a workbook",
    "decimal": "the decimal mark, . or , if the numbers don't show it",
}


def add_format_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how a file is written."""
    for name, text in _HELP.items():
        parser.add_argument(f"--{name}", help=text)


def source_from(path: str, arguments: argparse.Namespace) -> "Source":
    """Combine `path` with the flags that `add_format_arguments` asked for."""
    from pydantic import ValidationError

    from fairalloc.settings.inputs import Source

    options = {name: value for name in _HELP if (value := getattr(arguments, name)) is not None}
    try:
        return Source(path=path, **options)
    except ValidationError as error:
        first = error.errors()[0]
        name = f"--{first['loc'][0]}" if first["loc"] else "PATH"
        raise InputError(f"{name}: {first['msg'].removeprefix('Value error, ')}.") from None
