import math

import pytest

# Imported before any patch, so that the samples for prices keep their real size.
import fairalloc.pipeline.stages.price  # noqa: F401


@pytest.fixture
def tiny_shards(monkeypatch):
    """Shards of a dozen resellers, blocks of a few products, and a repair that calls few."""
    for name, value in {
        "layout.parts_for": lambda resellers, capacity: math.ceil(resellers / 12),
        "stats._BLOCK_CELLS": 40,
        "repair._MOST_CALLED": 8,
    }.items():
        monkeypatch.setattr(f"fairalloc.pipeline.sharding.{name}", value)


@pytest.fixture(params=["one catalogue", "own catalogues"])
def either_way(request, monkeypatch):
    """Run a test again as if its few products were a wide catalogue. Tell whether it now is."""
    if wide := request.param == "own catalogues":
        for name in "MIN_PRODUCTS", "MIN_PAIRS":
            monkeypatch.setattr(f"fairalloc.pipeline.sharding.catalogs.{name}", 0)
    return wide
