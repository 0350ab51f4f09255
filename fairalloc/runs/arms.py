"""The arms of a stored run's experiment. Each has bounds, prices and metrics of its own."""

from collections.abc import Mapping
from typing import Any

from fairalloc.runs.tables import read_arm as read_arm  # MOVED: all of this is in Facts


def stored_arms(manifest: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the manifest's entry for each arm, or nothing if no experiment was running."""
    return (manifest.get("experiment") or {}).get("arms", {})


def describe_arm(manifest: Mapping[str, Any], arm: str | None) -> Mapping[str, Any]:
    """Return the ``settings``, ``bounds`` and ``totals`` of an arm, or of the platform for None.

    An arm without lists or without resellers has only settings, and None for the others.
    """
    return manifest if arm is None else stored_arms(manifest)[arm]


def arms_with_lists(manifest: Mapping[str, Any]) -> list[str | None]:
    """Return the arms that get lists. Without an experiment, None stands for the platform."""
    return [name for name, arm in stored_arms(manifest).items() if arm["lists"]] or [None]
