"""A small marketplace with awkward ids and names, and a way to run commands on it."""

import pandas as pd

from fairalloc.cli import main
from fairalloc.onboarding.marketplace import Marketplace, generate

SIZE = Marketplace(400, 60, purchases=6000, clicks=4000, categories=6, newcomers=10)
RESELLERS = {"R0000000": "007", "R0000001": "=1+1", "R0000002": "Zoë <i>"}
PRODUCTS = {"P000000": "-2+3", "P000001": "0042"}
NAME = '@<script>alert("x")</script> $x^$ {{ 6 * 7 }} \x1b[31m'
CAPPED, CEILING = 5, 60

SETTINGS = """
[purchases]
path = '{0}/purchases.parquet'
[clicks]
path = '{0}/clicks.parquet'
[resellers]
path = '{0}/resellers.parquet'
[catalog]
path = '{0}/catalog.parquet'
[expertise]
factors = 8
iterations = 3
[clusters]
k = 3
[allocation]
min_products = 6
exposure_share = 0.7
[output]
path = '{0}/out'
"""


def write_shop(folder):
    """Write the files, and return the path of their settings."""
    tables = generate(SIZE)
    for name, frame in tables.items():
        for column, renamed in ("reseller", RESELLERS), ("product", PRODUCTS):
            if column in frame:
                frame[column] = frame[column].astype(str).replace(renamed)
        if name == "catalog":
            frame["name"] = NAME + frame["name"]
            frame["category"] = "<b>" + frame["category"]
            sales = tables["purchases"].groupby("product").unit_price.sum()
            capped = frame["product"].isin(sales.nlargest(CAPPED).index)
            frame["max_resellers"] = pd.Series(CEILING, frame.index, "Int64").where(capped)
        frame.to_parquet(folder / f"{name}.parquet", index=False)
    (folder / "settings.toml").write_text(SETTINGS.format(folder))
    return folder / "settings.toml"


def cli(*arguments):
    return main([str(argument) for argument in arguments])


def run(config, out, *overrides, flags=()):
    return cli("run", "--config", config, *flags, "--set", f"output.path={out}", *overrides)
