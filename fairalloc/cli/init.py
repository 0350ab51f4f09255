"""``fairalloc init``: write a config for a purchase log."""

import argparse
import json
import os
import re
import shlex
import textwrap
from typing import TYPE_CHECKING, Any

from fairalloc.cli.arguments import Commands
from fairalloc.cli.format_flags import add_format_arguments, source_from
from fairalloc.errors import InputError

if TYPE_CHECKING:
    from fairalloc.onboarding.guess import Guess

_COLUMNS_SHOWN = 10

_TEMPLATE = """\
# Guessed by `fairalloc init` from a sample of the log. Read it over, then try `fairalloc check`.
{tasks}seed = 0

[purchases]
# A file, folder, glob or URI. A relative path starts at the working directory.
{source}
{few_valued}
# Needed only where the files are ambiguous:
# date_order = "dmy"            # 03/04/2024 is 3 April; "mdy" makes it 4 March
# decimal = "."                 # 1.234 is a little over one; "," makes it over a thousand
# time_format = "%d %B %Y"      # with locale = "es", for 3 marzo 2024
# time_zone = "UTC"             # where a day starts, for times with an offset

# history_days = 365            # without it, the whole log is used

{suspects}
exclude_products = {excluded}

[purchases.columns]
{columns}

{others}

{recommended}
[guards]
# A run is not published if its expected revenue rises by more than this share (2 is 200%), or if
# more than this share of the entries changes. `fairalloc run --force` overrides them.
max_revenue_rise = 2
max_changed_share = 0.5

[output]
path = "out"
"""
_NO_CATALOG = """\
# Without a catalogue, the products are those sold, and revenue is the median unit price.
# [catalog]
# path = "catalog.csv"
# columns = { product = "sku", revenue = "margin" }"""
_SEASON = """\
# Correct the forecast by how the same weeks moved a year ago. It suits a log of 14 months or more.
{}season = true
"""
_SEASON_DAYS = 14 * 30


def register(commands: Commands) -> None:
    """Add the command's parser."""
    parser = commands.add_parser("init", help="write a config for a purchase log, with guesses")
    parser.add_argument("path", metavar="PATH", help="a log, a folder of tables, or a table's name")
    parser.add_argument("--table", action="store_true", help="PATH names a table of Spark's")
    parser.add_argument("--catalog", metavar="PATH", help="a catalogue to guess the columns of")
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
    from fairalloc.onboarding.guess import guess_settings
    from fairalloc.settings.recommended import LIFT_COST

    target = arguments.config
    if os.path.lexists(target) and not arguments.force:
        raise InputError(f"{target} exists. Pass --force to replace it, or --config FILE.")
    source = source_from(arguments.path, arguments)
    if arguments.table:
        source = source.model_copy(update={"path": "", "table": source.path})
    guess = guess_settings(source, arguments.catalog and source_from(arguments.catalog, arguments))
    text = _config(guess).encode(errors="surrogateescape")
    try:
        os.makedirs(os.path.dirname(target) or ".", exist_ok=True)
        with open(target, "wb" if arguments.force else "xb") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{target} can't be written: {error.strerror}.") from None

    print(f"Wrote {target}.")
    for role, name in guess.sections["purchases"]["columns"].items():
        print(f"  {role}: {name!r}")
    for note in guess.notes:
        print(f"  {note}")
    if suspects := guess.trial.excluded:
        shown = ", ".join(map(repr, suspects[:20])) + ", ..." * (len(suspects) > 20)
        print(f"  excluded, as they don't look like products: {shown}")
    for task in guess.tasks:
        print(f"To do: {task}")
    if guess.few_valued:
        print("These unused columns are less likely to mark rows that are no sales:")
        print(*(f"  {line}" for line in guess.few_valued[:_COLUMNS_SHOWN]), sep="\n")
    for line in guess.summary:
        print(line)
    print(textwrap.fill(LIFT_COST, 100))
    check = f"fairalloc check --config {shlex.quote(target)}"
    if refusals := guess.trial.refusals:
        print("The settings are not complete yet.", *refusals)
    print(f"Next: edit {target}, and then run {check}" if refusals else f"Next: {check}")


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_lines(value)) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _lines(table: dict[str, Any]) -> list[str]:
    bare = re.compile("[A-Za-z0-9_-]+").fullmatch
    return [f"{key if bare(key) else _toml(key)} = {_toml(value)}" for key, value in table.items()]


def _comment(text: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.fill(printable, 100, initial_indent="# ", subsequent_indent="# ")


def _few_valued(guess: "Guess") -> list[str]:
    if not guess.few_valued:
        return []
    advice = (
        "These unused columns have a few values, which could mark rows that are no sales. Answer "
        'with only = { column = ["value"] }, skip = { column = ["value"] } or ignore = ["column"].'
    )
    return ["", _comment(advice), *(_comment(f"- {line}") for line in guess.few_valued[:30])]


def _config(guess: "Guess") -> str:
    from fairalloc.inputs.roles import EVENT_ROLES
    from fairalloc.settings.recommended import LIST_LENGTH, SOLD_WITHIN_DAYS, recommended_toml

    sections = dict(guess.sections)
    source = dict(sections.pop("purchases"))
    roles = source.pop("columns")
    columns = [_comment(f"The log has: {', '.join(guess.header[:100])}"), *_lines(roles)]
    columns += [f'# {role} = ""  # name it here' for role in EVENT_ROLES if role not in roles]
    others = ["\n".join([f"[{name}]", *_lines(section)]) for name, section in sections.items()]
    others += [_NO_CATALOG] * ("catalog" not in sections)
    suspects = "Codes that are no products, such as postage and fees."
    if guess.trial.excluded:
        suspects += " These are words among numbered codes: take out any that is a real product."
    tasks = [*guess.trial.refusals, *guess.tasks]
    length = min(LIST_LENGTH, max(guess.products // 2, 1)) if guess.products else LIST_LENGTH
    # Short lists must not outlive a guess that made the products seem few.
    counted_on = r"(?:check|set) \w+\.columns\.(?:product|stock|available)"
    doubted = any(re.match(counted_on, task) for task in guess.tasks)
    # A catalogue says for itself what is on offer.
    withdrawn = "# A product that has not sold for longer is taken as withdrawn.\n"
    withdrawn += "# " * ("catalog" in sections) + f"sold_within_days = {SOLD_WITHIN_DAYS}\n"
    season = _SEASON.format("# " * (guess.days < _SEASON_DAYS))
    longest = LIST_LENGTH if doubted else length
    return _TEMPLATE.format(
        tasks="".join(_comment(f"To do: {task}") + "\n" for task in tasks),
        source="\n".join(_lines(source)),
        few_valued="".join(line + "\n" for line in _few_valued(guess)),
        others="\n\n".join(others),
        suspects=_comment(suspects),
        excluded=_toml(guess.trial.excluded),
        columns="\n".join(columns),
        recommended=recommended_toml(length, longest, "quantity" in roles, season, withdrawn),
    )
