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
