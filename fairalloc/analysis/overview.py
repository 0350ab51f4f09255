"""A run's facts for the whole platform, which the summary and the report put into words."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fairalloc.allocation.metrics import nash_rank, welfare_from_logs
from fairalloc.analysis import words
from fairalloc.analysis.market import Market, market_of
from fairalloc.runs.facts import Facts
from fairalloc.runs.run import Run
from fairalloc.settings.experiment import CONTROL


@dataclass(frozen=True)
class ArmOverview:
    """One arm, and in words how it differs from the control. Without lists it has no `metrics`."""

    name: str
    share: float
    resellers: int
    differences: str
    metrics: dict[str, Any] | None


@dataclass(frozen=True, eq=False)
class Overview:
    """The platform's row of `metrics` and its `market`, and its `arms` with the control first."""

    run: Run
    facts: Facts
    metrics: dict[str, Any]
    market: Market
    arms: list[ArmOverview]


def overview_of(run: Run) -> Overview:
    """Read the run's small tables."""
    facts = run.facts
    rows = (
        run.read("arms/metrics").to_pandas().set_index("arm").to_dict("index") if facts.arms else {}
    )
    arms = [
        ArmOverview(name, arm.share, arm.resellers, words.differences(facts, name), rows.get(name))
        for name, arm in sorted(facts.arms.items(), key=lambda item: item[0] != CONTROL)
    ]
    return Overview(run, facts, platform_metrics(run), market_of(run), arms)


def platform_metrics(run: Run) -> dict[str, Any]:
    """Return the platform's row, with the welfare of the resellers who can earn.

    Runs without a ``score`` stored a welfare of 0 if any list was worthless, and no useful bound.
    For those, the earners' top lists give the bound.
    """
    row: dict[str, Any] = run.metrics[run.metrics["cluster_id"].isna()].to_dict("records")[0]
    if "score" not in row:
        sums = np.zeros((2, 2))
        for batch in run.batches("resellers", ["utility", "top_utility"]):
            own, top = (column.to_numpy() for column in batch.columns)
            sums += nash_rank(own), nash_rank(top[own > 0])
        welfare, row["top_welfare"] = (welfare_from_logs(*side) for side in sums)
        if not row["nash_welfare"]:
            row["nash_welfare"], row["upper_bound"] = welfare, row["top_welfare"]
        row["score"], row["score_bound"] = row["nash_welfare"], row["upper_bound"]
    return row
