"""Which settings move a run's prices or its revenue, and which are rules on a list.

The functions take settings as a manifest stores them: ``settings.model_dump(mode="json")``.
"""

from collections.abc import Mapping
from enum import Flag, auto
from typing import Any

from fairalloc.settings.rules import PAIR_RULES


class Effect(Flag):
    """What a setting does.

    Attributes
    ----------
    PRICES
        After a change, the previous run's prices are no guide to the new ones.
    REVENUE
        A change moves expected revenue by design, so the guards don't compare it.
    RULE
        It narrows which lists are allowed, and not every algorithm can keep it.
    """

    PRICES = auto()
    REVENUE = auto()
    RULE = auto()


_BOTH = Effect.PRICES | Effect.REVENUE
_RULE = _BOTH | Effect.RULE

# A name in brackets is an input: it matters whether there is one, not where tonight's file is.
_EFFECTS = {
    "allocation.algorithm": Effect.REVENUE,
    "allocation.min_products": _BOTH,
    "allocation.max_products": _BOTH,
    "allocation.exposure_share": _BOTH,
    "allocation.min_resellers": _BOTH,
    "allocation.max_resellers": _BOTH,
    "allocation.scope": _BOTH,
    "allocation.carry_over": _BOTH,
    "allocation.share_by": _BOTH,
    "allocation.max_supplier_share": _BOTH,
    "clusters.k": _BOTH,  # only with scope = "cluster"
    "objective.revenue_weight": _BOTH,
    "objective.product_weight": _BOTH,
    "objective.supplier_weight": _BOTH,
    "[expertise]": _BOTH,
    "expertise.model": _BOTH,
    "expertise.horizon_days": _BOTH,
    "expertise.link": _BOTH,
    "expertise.units": _BOTH,
    "expertise.season": _BOTH,
    "catalog.columns.supplier": _BOTH,
    "catalog.columns.stock": _BOTH,
    "resellers.columns.min_products": _BOTH,
    "resellers.columns.max_products": _BOTH,
    "[suppliers]": _BOTH,
    "[campaigns]": Effect.REVENUE,
    "[launch]": Effect.REVENUE,
    "rules.match": _RULE,
    **{rule.setting: _RULE for rule in PAIR_RULES},
    "rules.max_per_category": _RULE,
    "rules.max_per": _RULE,
    "lift.withhold": _BOTH,  # it gives way to an algorithm that keeps no rules
    "lift.repeat": _BOTH,
    "lift.fatigue": _BOTH,
    "lift.learn": _BOTH,
    "rules.active_days": _BOTH,
    "rules.sold_within_days": _BOTH,
    "experiment": Effect.PRICES,  # it may not have started, so the guards look at the arms
}
# Runs of earlier releases lack the newer settings, and behaved as their defaults do. Most of those
# are empty or 0; these are the others.
_DEFAULTS: dict[str, Any] = {"expertise.units": "one", "allocation.share_by": "product"}
_DEFAULTS |= {"lift.repeat": 1, "lift.fatigue": 1}
# For these, 0 doesn't mean off.
_ZERO_COUNTS = ("rules.max_repeats", "lift.repeat", "lift.fatigue")


def changed(effect: Effect, new: Mapping[str, Any], old: Mapping[str, Any]) -> list[str]:
    """Return the names of the settings with this effect that differ between two runs."""
    return [name for name in _having(effect) if _value(new, name) != _value(old, name)]


def in_force(effect: Effect, settings: Mapping[str, Any]) -> list[str]:
    """Return the names of the settings with this effect that are switched on."""
    return [name for name in _having(effect) if _value(settings, name)]


def depends_on_base(settings: Mapping[str, Any]) -> bool:
    """Tell whether the lists can depend on the previous run, so that a retry needs it."""
    arms = _look_up(settings, "experiment.arms") or {}
    return any(
        _value(one, "stability.min_gain")
        or _value(one, "allocation.carry_over")
        or _value(one, "[campaigns]")
        or _value(one, "[launch]")
        or any(_value(one, f"lift.{key}") for key in ("fatigue", "withhold", "learn"))
        # These allocate within clusters, and the clusters start from the previous run's.
        or _value(one, "allocation.scope") == "cluster"
        or _value(one, "allocation.algorithm") not in (None, "nash_refine")
        # The previous run knows the last events that have left the window.
        or (_value(one, "rules.active_days") and _value(one, "purchases.history_days"))
        for one in (settings, *arms.values())
    )


def _having(effect: Effect) -> list[str]:
    return [name for name, effects in _EFFECTS.items() if effect in effects]


def _value(settings: Mapping[str, Any], name: str) -> Any:
    """Return a setting's value, or None if it is off or at the default of earlier releases."""
    if name == "[expertise]":  # this section is there for a learned model too
        return any(_look_up(settings, f"expertise.{key}") for key in ("path", "table", "sql"))
    if name.startswith("["):
        return settings.get(name.strip("[]")) is not None
    if name == "clusters.k" and _look_up(settings, "allocation.scope") != "cluster":
        return None
    value = _look_up(settings, name)
    if name in _ZERO_COUNTS and value == 0:
        return "0"
    return value if value and value != _DEFAULTS.get(name) else None


def _look_up(settings: Mapping[str, Any], name: str) -> Any:
    value: Any = settings
    for key in name.split("."):
        value = (value or {}).get(key)
    return value
