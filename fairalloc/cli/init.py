"""``fairalloc init``: write a config for a purchase log."""

import argparse
import json
import os
import shlex
import textwrap
from typing import TYPE_CHECKING

from fairalloc.cli.arguments import Commands
from fairalloc.cli.format_flags import add_format_arguments, source_from
from fairalloc.errors import InputError

if TYPE_CHECKING:
    from fairalloc.inputs.guess import Guess
    from fairalloc.settings.inputs import Source

_LIST_LENGTH = 15

_TEMPLATE = """\
# Guessed by `fairalloc init` from a sample of the log. Read it over, then try `fairalloc check`.
seed = 0

[purchases]
# A file, folder, glob or URI. A relative path starts at the working directory.
{source}
{doubt}\
# Needed only where the files are ambiguous:
# date_order = "dmy"            # 03/04/2024 is 3 April; "mdy" makes it 4 March
# decimal = "."                 # 1.234 is a little over one; "," makes it over a thousand
# time_zone = "UTC"             # where a day starts, for times with an offset

# history_days = 365            # without it, the whole log is used

{suspects}
exclude_products = {excluded}

[purchases.columns]
{columns}

# Without a catalogue, the products are those sold, and revenue is the median unit price.
# [catalog]
# path = "catalog.csv"
# columns = {{ product = "sku", revenue = "margin" }}

[allocation]
# The length of each reseller's list.
min_products = {length}
max_products = {length}
# Every product is promised this share of an even split of all list slots. Higher is fairer to
# producers, and costs revenue.
exposure_share = 0.5

[rules]
# A floor counts only resellers with a purchase or a click in this many days, and newcomers.
active_days = 90
# sold_within_days = 180        # products unsold for longer are taken as withdrawn

[stability]
# One of last night's entries is replaced only where that gains this share of the list's worth.
min_gain = 0.01

[output]
path = "out"
"""


def register(commands: Commands) -> None:
    """Add the command's parser."""
    parser = commands.add_parser("init", help="write a config for a purchase log, with guesses")
    parser.add_argument("path", metavar="PATH", help="the log: a file, folder, glob or URI")
    parser.add_argument(
        "--config",
        "--output",
        default="fairalloc.toml",
        metavar="FILE",
        help="where to write it (default: %(default)s)",
    )
    parser.add_argument("--force", action="store_true", help="replace FILE if it exists")
    add_format_arguments(parser)
    parser.set_defaults(handler=handler)


def handler(arguments: argparse.Namespace) -> None:
    """Write the config, and say what was guessed and what is left to do."""
    from fairalloc.inputs.guess import guess_settings

    target = arguments.config
    if os.path.lexists(target) and not arguments.force:
        raise InputError(f"{target} exists. Pass --force to replace it, or --config FILE.")
    source = source_from(arguments.path, arguments)
    guess = guess_settings(source)
    text = _config(source, guess).encode(errors="surrogateescape")
    try:
        os.makedirs(os.path.dirname(target) or ".", exist_ok=True)
        with open(target, "wb" if arguments.force else "xb") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{target} can't be written: {error.strerror}.") from None

    print(f"Wrote {target}.")
    for role, name in guess.columns.items():
        print(f"  {role}: {name!a}")
    if guess.suspects:
        shown = ", ".join(map(ascii, guess.suspects[:20])) + ", ..." * (len(guess.suspects) > 20)
        print(f"  excluded, as they don't look like products: {shown}")
    for task in _tasks(guess):
        print(f"To do: {task}")
    print(f"Next: fairalloc check --config {shlex.quote(target)}")


def _unknown_roles(guess: "Guess") -> list[str]:
    from fairalloc.inputs.roles import EVENT_ROLES

    return [role for role in EVENT_ROLES if role not in guess.columns]


def _tasks(guess: "Guess") -> list[str]:
    tasks = [f"set purchases.columns.{role}." for role in _unknown_roles(guess)]
    if not guess.columns.keys() & {"unit_price", "line_total"}:
        tasks.append("set purchases.columns.unit_price, or add a [catalog] with revenue.")
    return [*tasks, guess.doubt] if guess.doubt else tasks


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _comment(text: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.fill(printable, 100, initial_indent="# ", subsequent_indent="# ")


def _config(source: "Source", guess: "Guess") -> str:
    options = source.model_dump(exclude_unset=True)
    columns = [_comment(f"The log has: {', '.join(guess.header[:100])}")]
    columns += [f"{role} = {_toml(name)}" for role, name in guess.columns.items()]
    columns += [f'# {role} = ""  # not recognised: name it here' for role in _unknown_roles(guess)]
    suspects = "Codes that are no products, such as postage and fees."
    if guess.suspects:
        suspects += " These are words among numbered codes: take out any that is a real product."
    return _TEMPLATE.format(
        source="\n".join(f"{key} = {_toml(value)}" for key, value in options.items()),
        doubt=_comment(guess.doubt) + "\n" if guess.doubt else "",
        suspects=_comment(suspects),
        excluded=_toml(guess.suspects),
        columns="\n".join(columns),
        length=min(_LIST_LENGTH, max(guess.products // 2, 1)) if guess.products else _LIST_LENGTH,
    )
