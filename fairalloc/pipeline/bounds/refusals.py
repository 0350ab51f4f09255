"""Refuse what an algorithm can't keep, and bounds that counting shows to be impossible."""

import numpy as np
import pandas as pd

from fairalloc.allocation.algorithms import ALGORITHMS, DEFAULT_ALGORITHM, check_takes
from fairalloc.allocation.constraints.bounds import UNLIMITED, Limits
from fairalloc.allocation.feasibility.conflicts import unmet
from fairalloc.allocation.feasibility.counting import check_feasible
from fairalloc.allocation.search.repair import InfeasibleCut
from fairalloc.errors import InfeasibleError, InputError
from fairalloc.pipeline.bounds.scope import Floors, Scope
from fairalloc.pipeline.products import ProductData, has_several_caps
from fairalloc.settings.effects import Effect, in_force
from fairalloc.settings.load import Settings


def rules_in_force(settings: Settings) -> list[str]:
    """Return the settings that narrow which lists are allowed."""
    return in_force(Effect.RULE, settings.model_dump(mode="json"))


def rules_beyond(algorithm: str, settings: Settings) -> list[str]:
    """Return the settings in force that promise something that the algorithm can't keep."""
    names = [] if ALGORITHMS[algorithm].keeps_rules else rules_in_force(settings)
    if algorithm != DEFAULT_ALGORITHM:
        names += [one for one in settings.market_only if not one.startswith("objective.")]
        names += ["rules.max_per"] * has_several_caps(settings.rules)
    return names


def check_algorithm(settings: Settings) -> None:
    """Raise `InputError` if the algorithm, in any arm, can't keep what is asked."""
    for arm in settings.experiment.arms if settings.experiment else ():
        try:
            check_algorithm(settings.for_arm(arm))
        except InputError as error:
            raise InputError(f"experiment.arms.{arm}: {error}") from None
    market_only = settings.market_only
    if has_several_caps(settings.rules):
        market_only.append("caps on several columns (rules.max_per)")
    check_takes(settings.allocation.algorithm, rules_in_force(settings), False, market_only)


def check_before_training(settings: Settings, catalog: pd.DataFrame, resellers: int) -> None:
    """Refuse impossible bounds from the number of resellers alone, where that number decides."""
    allocation = settings.allocation
    if settings.expertise.given or settings.experiment or _narrowed(settings):
        return
    floors = catalog["min_resellers"].to_numpy(np.int64, na_value=allocation.min_resellers or 0)
    ceiling = UNLIMITED if allocation.max_resellers is None else allocation.max_resellers
    ceilings = catalog["max_resellers"].to_numpy(np.int64, na_value=ceiling)
    if allocation.scope == "cluster":  # each cluster has the ceilings, and there may be many
        ceilings = np.full(len(catalog), UNLIMITED)
    shortest = np.full(resellers, allocation.min_products)
    longest = np.full(resellers, allocation.max_products)
    _check_limits(Limits(shortest, longest, floors, ceilings), catalog, "", "")


def check_scope(
    scope: Scope, settings: Settings, catalog: pd.DataFrame, data: ProductData, idle: int
) -> None:
    """Raise `InfeasibleError` if the counts show that no lists keep the user's bounds."""
    counts, products, narrowed = scope.counts, scope.products, _narrowed(settings)
    nobody = np.zeros(data.supplier_count, bool)
    if narrowed and (beyond := products.required > counts.room).any():
        raise refusal(scope, InfeasibleCut(True, beyond, nobody, True), counts.room, settings, data)
    if (beyond := products.ceilings < counts.pinned).any():
        cut = InfeasibleCut(False, beyond, nobody, True)
        raise refusal(scope, cut, counts.pinned, settings, data)
    if len(counts.longest):
        shortest = counts.shortest
        if not narrowed:  # only rules excuse a short list
            shortest = np.full(len(shortest), settings.allocation.min_products)
        lengths = shortest, np.maximum(shortest, counts.longest)
        note = f" {idle:,} idle resellers don't count (rules.active_days)." if idle else ""
        limits = Limits(*lengths, products.required, products.ceilings)
        _check_limits(limits, catalog, scope.label, note)
    _check_suppliers(scope, data)


def refusal(
    scope: Scope, cut: InfeasibleCut, exposure: np.ndarray, settings: Settings, data: ProductData
) -> InfeasibleError:
    """Return the error for products whose `exposure` can get no nearer to their bounds."""
    rules = rules_in_force(settings)
    if settings.rules.active_days:
        rules.append("rules.active_days")
    rules[-2:] = [" and ".join(rules[-2:])] if rules else []
    problem = scope.problem(data, Floors(scope.products.required, scope.suppliers.required))
    ids = data.ids.to_pylist()
    suppliers = data.supplier_ids.to_pylist()
    suppliers += [ids[j] for j in np.flatnonzero(~data.named[data.supplier])]
    error = unmet(cut, exposure, problem, rules, ids, "allocation.", suppliers)
    return InfeasibleError(scope.label + str(error))


def _narrowed(settings: Settings) -> bool:
    """Tell whether anything but ``[allocation]`` decides which lists count, and their lengths."""
    roster = settings.resellers and settings.resellers.columns
    own_lengths = roster and (roster.min_products or roster.max_products)
    return bool(rules_in_force(settings) or settings.rules.active_days or own_lengths)


def _check_limits(limits: Limits, catalog: pd.DataFrame, label: str, note: str) -> None:
    try:
        check_feasible(limits, "allocation.", catalog["product_id"].tolist())
    except InfeasibleError as error:
        overridden = catalog[["min_resellers", "max_resellers"]].notna().any(axis=None)
        if overridden and "_resellers" in str(error):
            note += " The catalogue's min_resellers and max_resellers override the settings'."
        raise InfeasibleError(f"{label}{error}{note}") from None


def _check_suppliers(scope: Scope, data: ProductData) -> None:
    suppliers, counts, ids = scope.suppliers, scope.counts, data.supplier_ids
    for k in np.flatnonzero(suppliers.required > suppliers.room):
        raise InfeasibleError(
            f"{scope.label}Supplier {ids[k].as_py()!r} has min_entries = "
            f"{suppliers.required[k]:,}, but the rules and its products' ceilings allow it "
            f"{suppliers.room[k]:,}. Lower it in [suppliers]."
        )
    taken = data.by_supplier(np.maximum(scope.products.required, counts.pinned))
    for k in np.flatnonzero(taken > suppliers.ceilings):
        raise InfeasibleError(
            f"{scope.label}Supplier {ids[k].as_py()!r} may have {suppliers.ceilings[k]:,} entries, "
            f"but its products' pins and min_resellers need {taken[k]:,}. Raise its max_entries in "
            "[suppliers], or allocation.max_supplier_share."
        )
    needed, slots = np.maximum(taken, suppliers.required).sum(), counts.longest.sum()
    if suppliers.required.any() and needed > slots:
        raise InfeasibleError(
            f"{scope.label}The suppliers' min_entries, with the products' pins and min_resellers, "
            f"need {needed:,} slots, but the lists have {slots:,}. Lower them by "
            f"{needed - slots:,} in all, or raise allocation.max_products."
        )
    offered, slots = suppliers.reachable.sum(), counts.shortest.sum()
    if scope.bounds_suppliers and offered < slots:
        raise InfeasibleError(
            f"{scope.label}The suppliers' ceilings allow {offered:,} entries, but the lists need "
            f"{slots:,}. Raise allocation.max_supplier_share, or max_entries in [suppliers]."
        )
