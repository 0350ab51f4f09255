"""What a run says about itself."""

import platform as machine
from importlib import metadata
from typing import Any

import pandas as pd

from fairalloc.pipeline.allocate import Solution
from fairalloc.pipeline.cluster import Platform
from fairalloc.pipeline.price import Quotas
from fairalloc.settings.load import Settings

_LIBRARIES = ("fairalloc", "numba", "numpy", "pandas", "pyarrow", "scikit-learn")


def _totals(solution: Solution, metrics: pd.DataFrame) -> dict[str, Any]:
    """Return the platform's headline figures."""
    row = metrics.iloc[0]
    return {
        "resellers": int(row["resellers"]),
        "products": solution.exposure.shape[1],
        "pairs": int(solution.exposure.sum()),
        **{name: float(row[name]) for name in ("revenue", "nash_welfare", "upper_bound")},
    }


def describe_run(
    settings: Settings,
    platform: Platform,
    quotas: Quotas,
    solution: Solution,
    metrics: pd.DataFrame,
) -> dict[str, Any]:
    """Return the part of the manifest that is known before anything is written."""
    allocation, clusters = settings.allocation, len(metrics) - 1
    ceiling = allocation.max_resellers
    if ceiling is not None and allocation.scope == "cluster":
        ceiling *= clusters
    spark = platform.shards.resellers.sparkSession
    return {
        "settings": settings.model_dump(mode="json"),
        "versions": {"python": machine.python_version(), "spark": spark.version}
        | {name: _version(name) for name in _LIBRARIES},
        "inputs": platform.inputs.counts,
        "bounds": {
            "min_products": allocation.min_products,
            "max_products": allocation.max_products,
            "min_resellers": quotas.default_floor,
            "max_resellers": ceiling,
        },
        "totals": _totals(solution, metrics),
        "model": platform.learned.description,
        "backtest": platform.learned.backtest,
        "clusters": {
            "k": clusters,
            "shards": len(platform.shards.sizes),
            "elbow": [{"k": k, "inertia": inertia} for k, inertia in platform.elbow.items()],
        },
        "warnings": platform.inputs.warnings
        + platform.learned.warnings
        + _surprises(settings, quotas, metrics),
    }


def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:  # imported from a folder or a zip
        return None


def _surprises(settings: Settings, quotas: Quotas, metrics: pd.DataFrame) -> list[str]:
    sentences, clusters, asked = [], len(metrics) - 1, settings.clusters.k
    if settings.allocation.exposure_share and quotas.default_floor == 0:
        sentences.append(
            "allocation.exposure_share gives a floor of 0 with so many products for each reseller, "
            "so it promises no exposure. Raise it, or set allocation.min_resellers."
        )
    if asked != "auto" and clusters < asked:
        sentences.append(f"clusters.k = {asked}, but the resellers form only {clusters}.")
    if idle := int(metrics["zero_utility_resellers"].iloc[0]):
        sentences.append(f"{idle:,} resellers have lists worth nothing, so Nash welfare is 0.")
    return sentences
