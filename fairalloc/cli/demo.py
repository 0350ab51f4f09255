"""``fairalloc demo``: the real job on a generated marketplace."""

import argparse
import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from fairalloc.cli.arguments import Commands, positive, whole
from fairalloc.cli.run import run
from fairalloc.errors import InputError
from fairalloc.text import counted

if TYPE_CHECKING:
    from fairalloc.onboarding.marketplace import Marketplace

_CONFIG = "demo.toml"
_SIZES = ("resellers", "products", "purchases", "clicks", "categories")
_SETTINGS = """\
# Written by `fairalloc demo`, and again each time that it runs.
seed = {seed}

[purchases]
path = {purchases}

[clicks]
path = {clicks}

[resellers]
path = {resellers}

[catalog]
path = {catalog}
columns = {{ supplier = "supplier", stock = "stock" }}

[blocked]
path = {blocked}

[pinned]
path = {pinned}

{recommended}
[output]
path = {out}
"""
_EXPERTISE = """\
# A marketplace this small needs less than the defaults.
factors = 16
iterations = 5
"""
_RULES = """\
match = ["region"]
max_per_category = 4
sold_within_days = 45
"""


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("demo", help="run the job on a generated marketplace")
    parser.add_argument(
        "--folder",
        type=Path,
        default=Path("fairalloc-demo"),
        help="for the logs, settings and output (default: %(default)s)",
    )
    for name in _SIZES:
        parser.add_argument(f"--{name}", type=positive, metavar="N", help=f"how many {name}")
    parser.add_argument("--seed", type=whole, default=0, metavar="N")
    parser.set_defaults(handler=_demo)


def _demo(arguments: argparse.Namespace) -> None:
    from fairalloc.onboarding.marketplace import Marketplace
    from fairalloc.settings.load import load_settings

    usual = Marketplace()
    scale = (arguments.resellers or usual.resellers) / usual.resellers
    sizes = {
        name: int(getattr(usual, name) * scale) for name in ("purchases", "clicks", "newcomers")
    }
    sizes |= {name: getattr(arguments, name) for name in _SIZES if getattr(arguments, name)}
    size = Marketplace(**sizes, seed=arguments.seed, rules=True, suppliers=True)
    try:
        config = write_demo(size, arguments.folder)
    except OSError as error:
        raise InputError(
            f"Can't write in {arguments.folder}: {error.strerror}. Set --folder."
        ) from None
    print(
        f"Generated {counted(size.purchases, 'purchase')} and {counted(size.clicks, 'click')}. "
        f"This now runs\nfairalloc run --config {shlex.quote(str(config))} --force",
        flush=True,
    )
    # Forced, as an earlier demo of another size would trip the guards.
    run(load_settings(config), force=True)


def write_demo(size: "Marketplace", folder: Path) -> Path:
    """Write a marketplace and its settings into `folder`, and return the settings' path."""
    from fairalloc.onboarding.marketplace import write_marketplace
    from fairalloc.settings.recommended import LIST_LENGTH, recommended_toml

    config = folder / _CONFIG
    if folder.exists() and any(folder.iterdir()) and not config.exists():
        raise InputError(f"{folder} holds other files. Give --folder a new or empty one.")
    paths = {
        name: json.dumps(str(folder.absolute() / name), ensure_ascii=False)
        for name in ("purchases", "clicks", "resellers", "catalog", "blocked", "pinned", "out")
    }
    length = min(LIST_LENGTH, size.products)
    recommended = recommended_toml(length, length, True, _EXPERTISE, _RULES)
    text = _SETTINGS.format(seed=size.seed, recommended=recommended, **paths)
    folder.mkdir(parents=True, exist_ok=True)
    config.write_text(text, encoding="utf-8")
    write_marketplace(size, folder)
    return config
