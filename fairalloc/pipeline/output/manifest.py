"""What a run says about itself."""

import platform
from collections import Counter
from importlib import metadata
from typing import Any

import numpy as np

from fairalloc.pipeline.output.metrics import Measured, Metrics
from fairalloc.pipeline.products import has_several_caps
from fairalloc.pipeline.results import ArmResult, Plan
from fairalloc.settings.load import Settings
from fairalloc.settings.rules import pair_rules

_LIBRARIES = ("fairalloc", "numba", "numpy", "pandas", "pyarrow", "scikit-learn")
_ARM_SECTIONS = {"allocation", "objective", "stability", "rules", "lift"}
_TOTALS = ("revenue", "nash_welfare", "upper_bound", "score", "score_bound")


def versions(spark: str) -> dict[str, str | None]:
    """Return the manifest's ``versions``, given Spark's."""

    def version(name: str) -> str | None:
        try:
            return metadata.version(name)
        except metadata.PackageNotFoundError:  # imported from a folder or a zip
            return None

    libraries = {name: version(name) for name in _LIBRARIES}
    return {"python": platform.python_version(), "spark": spark} | libraries


def describe_lists(
    results: list[ArmResult], metrics: Metrics, settings: Settings
) -> dict[str, Any]:
    """Return the manifest's keys on the lists, from ``bounds`` to ``experiment``."""
    rules: Counter[str] = Counter()
    turns: Counter[str] = Counter()
    for result, measured in zip(results, metrics.arms, strict=True):
        rules.update(_count_rules(result))
        turns.update(_count_turns(result, measured))
    rooms = sum(result.plan.whole.counts.room for result in results)
    rules["unreachable_products"] = int(np.count_nonzero(rooms == 0))
    return {
        "bounds": stated_bounds([result.plan for result in results]),
        "rules": dict(rules),
        "shortfalls": [one._asdict() for result in results for one in result.plan.shortfalls],
        "turns": dict(turns) or None,
        "totals": _totals(metrics.platform),
        "experiment": _experiment(results, metrics, settings),
    }


def stated_bounds(plans: list[Plan]) -> dict[str, int | None]:
    """Return the ``bounds`` of some arms together. Under rules, the default floor is a range."""
    allocation = plans[0].settings.allocation
    floors = np.sum([plan.default_floors for plan in plans], axis=0)
    ceiling = allocation.max_resellers
    return {
        "min_products": allocation.min_products,
        "max_products": allocation.max_products,
        "min_resellers": int(floors.min()),
        "highest_default_floor": int(floors.max()),
        "max_resellers": ceiling and ceiling * len(plans[0].scopes),
    }


def _count_turns(result: ArmResult, measured: Measured) -> dict[str, int]:
    """Count the products' turns that were ``given``, and those that are ``overdue``."""
    bounds, floors = result.plan.whole.products, result.allocated.all_floors.products
    if bounds.turns is None:
        return {}
    return {
        "given": int((floors - bounds.floors).clip(0).sum()),
        "overdue": bounds.overdue(measured.by_product["active_resellers"]),
    }


def _count_rules(result: ArmResult) -> dict[str, int]:
    plan, floors = result.plan, result.allocated.all_floors
    # Under several caps, the length that each list reached is stored as its own minimum.
    short = 0 if has_several_caps(plan.settings.rules) else plan.counts.total("short")
    pairs = [f"{name}_pairs" for name in pair_rules()]
    return {
        "idle_resellers": plan.idle,
        "short_lists": short,
        **{name: plan.counts.total(name) for name in pairs},
        "kept_dropped": plan.kept_dropped,
        "lowered_floors": int((floors.products < plan.whole.products.derived).sum()),
        "lowered_supplier_floors": int((floors.suppliers < plan.whole.suppliers.derived).sum()),
    }


def _totals(measured: Measured) -> dict[str, Any]:
    row, listed = measured.row, measured.by_product["resellers"]
    sizes = {"resellers": row["resellers"], "products": len(listed), "pairs": int(listed.sum())}
    return sizes | {name: float(row[name]) for name in _TOTALS}


def _experiment(
    results: list[ArmResult], metrics: Metrics, settings: Settings
) -> dict[str, Any] | None:
    if (experiment := settings.experiment) is None:
        return None
    arms = {
        name: {
            "share": share,
            "lists": experiment.has_lists(name),
            "resellers": metrics.arm_sizes.get(name, 0),
            "settings": settings.for_arm(name).model_dump(mode="json", include=_ARM_SECTIONS),
            "bounds": None,
            "totals": None,
        }
        for name, share in experiment.shares.items()
    }
    for result, measured in zip(results, metrics.arms, strict=True):
        arms[str(result.plan.arm)] |= {
            "bounds": stated_bounds([result.plan]),
            "totals": _totals(measured),
        }
    return {"name": experiment.name, "start": experiment.start.isoformat(), "arms": arms}
