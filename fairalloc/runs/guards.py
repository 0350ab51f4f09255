"""Notice a run that is valid but probably rests on broken input."""

import datetime
from collections.abc import Mapping
from typing import Any

from fairalloc.settings.output import Guards

# Changing these moves expected revenue by design: exposure_share alone can halve it.
_REVENUE_SETTINGS = {
    "allocation": "algorithm min_products max_products exposure_share min_resellers max_resellers "
    "scope carry_over",
    "expertise": "model horizon_days link units",
    "rules": "match max_per_category active_days sold_within_days",
}


def check_input(
    guards: Guards,
    date: datetime.date | None,
    last_day: datetime.date,
    unreadable_share: float,
    broken_days: Mapping[str, float] | None = None,
) -> list[str]:
    """Return a sentence for each guard on the input that trips.

    Parameters
    ----------
    date
        The ``--date`` given. Without one, no log is stale.
    last_day
        The day of the last purchase used.
    unreadable_share
        The share of the input's rows that could not be read.
    broken_days
        The same for the last days of each log, in which a long history would hide a fault.
    """
    sentences = []
    if date is not None and guards.max_stale_days is not None:
        silent = (date - last_day).days - 1
        if silent > guards.max_stale_days:
            sentences.append(
                f"The input is stale: the last purchase is on {last_day}, which leaves "
                f"{silent:,} day{'s' * (silent != 1)} without any before {date} "
                f"(guards.max_stale_days = {guards.max_stale_days})."
            )
    shares = {"input's rows": unreadable_share}
    shares |= {f"rows of {which}": share for which, share in (broken_days or {}).items()}
    for rows, share in shares.items():
        if guards.max_unreadable_share is not None and share > guards.max_unreadable_share:
            sentences.append(
                f"{share:.1%} of the {rows} could not be read "
                f"(guards.max_unreadable_share = {guards.max_unreadable_share:g})."
            )
            break
    return sentences


def check_totals(
    guards: Guards,
    totals: Mapping[str, Any],
    settings: Mapping[str, Any],
    date: datetime.date,
    previous: Mapping[str, Any] | None,
) -> list[str]:
    """Return a sentence for each total that fell too far against the current run.

    A backfill is not compared, as it won't be served. Nor is revenue once the settings that
    drive it have changed.

    Parameters
    ----------
    totals, settings, date
        As in the new run's manifest. Totals that are not known yet may be left out.
    previous
        The current run's manifest, if there is one.
    """
    if previous is None or date < datetime.date.fromisoformat(previous["date"]):
        return []
    limits = [
        ("resellers", "The number of resellers", "max_reseller_fall", ",.0f"),
        ("products", "The number of products", "max_product_fall", ",.0f"),
    ]
    if not _revenue_settings_changed(settings, previous.get("settings", {})):
        limits.append(("revenue", "Expected revenue", "max_revenue_fall", ",.2f"))
    sentences = []
    for total, subject, setting, style in limits:
        limit, now, before = (
            getattr(guards, setting),
            totals.get(total),
            previous["totals"].get(total),
        )
        if limit is None or now is None or not before:
            continue
        if (fall := (before - now) / before) > limit:
            sentences.append(
                f"{subject} fell by {fall:.1%}, from {before:{style}} in run "
                f"{previous['run_id']} to {now:{style}} (guards.{setting} = {limit:g})."
            )
    return sentences


def check_change(
    guards: Guards,
    change: Mapping[str, Any] | None,
    date: datetime.date,
    previous: Mapping[str, Any] | None,
) -> list[str]:
    """Return a sentence if the manifest's `change` rewrites too much of the current run."""
    limit, share = guards.max_changed_share, change and change["changed_share"]
    if limit is None or not share or share <= limit or not previous or str(date) < previous["date"]:
        return []
    return [
        f"{share:.1%} of the list entries would be new since run {previous['run_id']} "
        f"(guards.max_changed_share = {limit:g})."
    ]


def _revenue_settings_changed(settings: Mapping[str, Any], stored: Mapping[str, Any]) -> bool:
    new, old = _revenue_settings(settings), _revenue_settings(stored)
    # A key that only one side has came with an upgrade, not from the user.
    return any(new[key] != old[key] for key in new.keys() & old.keys())


def _revenue_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    found = {
        f"{section}.{key}": value
        for section, keys in _REVENUE_SETTINGS.items()
        for key, value in (settings.get(section) or {}).items()
        if key in keys.split()
    }
    # Whether the user gives scores matters. Where tonight's are does not.
    found["given"] = any(map((settings.get("expertise") or {}).get, ("path", "table", "sql")))
    found |= {name: bool(settings[name]) for name in ("blocked", "pinned") if name in settings}
    if found.get("allocation.scope") == "cluster":  # each cluster then has floors of its own
        found["clusters"] = (settings.get("clusters") or {}).get("k")
    return found
