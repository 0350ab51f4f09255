"""Two nights of the real job on the demo's marketplace, with every kind of rule.

The second builds on the first, starts an experiment, erases a reseller, and has Spark tuned as it
is for a large input.
"""

import numpy as np
import pandas as pd

from fairalloc.cli.demo import write_demo
from fairalloc.onboarding.marketplace import Marketplace
from tests.pipeline.shop import cli

FIRST, SECOND = "2025-05-25", "2025-07-01"
ERASED = "R0000003"
CAPS = {"category": 4, "supplier": 5}
LENGTH, ARM_LENGTH = 8, 6

_AS_FOR_MANY_ROWS = [
    f"spark.sql.{setting}"
    for setting in (
        "adaptive.enabled=true",
        "codegen.wholeStage=true",
        "codegen.factoryMode=FALLBACK",
    )
]
_EXPERIMENT = [
    "experiment.name=trial",
    f"experiment.start={SECOND}",
    "experiment.arms.holdout={share=0.1, lists=false}",
    f"experiment.arms.short={{share=0.3, allocation={{max_products={ARM_LENGTH}}}}}",
]


def write_platform(folder):
    """Write the inputs, and return the path of their settings."""
    size = Marketplace(
        600, 120, purchases=8000, clicks=4000, categories=10, rules=True, suppliers=True
    )
    config, rng = write_demo(size, folder), np.random.default_rng(0)
    [path] = folder.glob("resellers/*.parquet")
    roster, pinned = pd.read_parquet(path), pd.read_parquet(folder / "pinned")
    own_length = pd.Series(rng.choice([3, 11], len(roster)), dtype="Int64")
    roster.assign(length=own_length.where(rng.random(len(roster)) < 0.1)).to_parquet(path)
    restricted = roster.reseller[~roster.reseller.isin(pinned.reseller)][::20]
    products = pd.read_parquet(folder / "catalog")["product"]
    allowed = [(r, p) for r in [ERASED, *restricted] for p in rng.choice(products, 25, False)]
    allowed += pinned.query("reseller == @ERASED").to_numpy().tolist()
    pd.DataFrame(allowed, columns=["reseller", "product"]).to_parquet(folder / "allowed.parquet")
    (folder / "erased.csv").write_text(f"reseller\n{ERASED}\n")
    return config


def run_night(config, out, date, *overrides):
    """Run the job, and return its exit status."""
    settings = [
        f"output.path={out}",
        f"allowed.path={config.parent}/allowed.parquet",
        "resellers.columns.max_products=length",
        f"rules.max_per.supplier={CAPS['supplier']}",
        "rules.keep_best=2",
        "expertise.factors=4",
        "expertise.iterations=2",
        "expertise.units=learned",
        f"allocation.min_products={LENGTH}",
        f"allocation.max_products={LENGTH}",
        "allocation.max_supplier_share=0.3",
        "allocation.carry_over=true",
        "allocation.task_memory_mb=1",  # which makes several shards
    ]
    if date == SECOND:
        settings += [f"erased.path={config.parent}/erased.csv", *_EXPERIMENT, *_AS_FOR_MANY_ROWS]
    return cli("run", "--config", config, "--date", date, "--set", *settings, *overrides)
