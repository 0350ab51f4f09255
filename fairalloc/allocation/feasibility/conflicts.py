"""Find what makes bounds and rules impossible together, and say it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fairalloc.allocation.constraints.bounds import Limits, Range, SupplierLimits, one_supplier
from fairalloc.allocation.constraints.rules import RuleArrays, is_full, is_open, products_of
from fairalloc.allocation.feasibility.reach import reach_counts
from fairalloc.allocation.jit import kernel
from fairalloc.allocation.problem import Problem
from fairalloc.allocation.search.lists import pinned_lists
from fairalloc.allocation.search.repair import InfeasibleCut, repair
from fairalloc.errors import InfeasibleError

_EXAMPLES = 3


def check_rules(problem: Problem) -> None:
    """Raise `InfeasibleError` unless lists are found that keep the rules and all bounds."""
    limits, rules = problem.limits, problem.rules
    resellers, products = range(len(limits.min_products)), range(len(limits.min_resellers))
    refuse_pins(wrong_pins(rules, limits.max_products, resellers, products))
    found = reach_counts(rules, 0, limits.max_products.max()).found
    if (short := np.flatnonzero(found < limits.min_products)).size:
        raise InfeasibleError(
            f"The rules ({', '.join(rules.in_force)}) leave fewer products than min_products to "
            f"{_some('reseller', short, resellers)}: reseller {short[0]} can list "
            f"{found[short[0]]:,}. Lower min_products for them, or loosen the rules."
        )
    floors, ceilings = (problem.suppliers or one_supplier(len(products))).entries
    for supplier in np.flatnonzero(floors > ceilings)[:1]:
        raise InfeasibleError(
            f"min_entries = {floors[supplier]:,} is above max_entries = {ceilings[supplier]:,} "
            f"for supplier {supplier}. Lower the first or raise the second."
        )
    lists = pinned_lists(limits, rules)
    for cut in repair(replace(problem, utility=None), lists):
        raise unmet(cut, lists.exposure, problem, rules.in_force, products)


def attainable(problem: Problem) -> Problem:
    """Loosen the floors and ceilings that these resellers can't keep. They may be fractions."""
    limits, given = problem.limits, problem.suppliers
    suppliers = given or one_supplier(len(limits.min_resellers))

    rounded = Problem(
        None,
        Limits(*limits.lengths, *limits.exposure.whole()),
        problem.rules,
        suppliers=SupplierLimits(suppliers.of_product, *suppliers.entries.whole()),
    )
    lists = pinned_lists(rounded.limits, problem.rules)
    if not repair(rounded, lists):
        return problem

    def loosened(bounds: Range, counts: np.ndarray) -> Range:
        low, high = bounds.whole()
        floors = np.where(counts < low, counts, bounds.floors)
        return Range(floors, np.where(counts > high, counts, bounds.ceilings))

    entries = loosened(suppliers.entries, suppliers.total(lists.exposure))
    return replace(
        problem,
        limits=Limits(*limits.lengths, *loosened(limits.exposure, lists.exposure)),
        suppliers=given and SupplierLimits(suppliers.of_product, *entries),
    )


def wrong_pins(
    rules: RuleArrays, longest: np.ndarray, reseller_ids: Any, product_ids: Any
) -> dict[str, tuple[int, list[str]]]:
    """Return, for each kind of pin that contradicts something, how many there are and examples."""
    owners, products = rules.pinned.resellers, rules.pinned.products
    blocked = rules.blocked.holds(owners, products)
    faults = {
        "are also blocked": blocked,
        "are not eligible for their reseller": ~_are_open(rules, owners, products) & ~blocked,
        "make a list longer than max_products": (np.diff(rules.pinned.starts) > longest)[owners],
    }
    for c, cap in enumerate(rules.caps):
        fault = f"overfill a category or group, of which a list may hold {cap}"
        faults[fault] = faults.get(fault, False) | _overfill(rules, c, owners)
    return {
        fault: (
            int(wrong.sum()),
            [
                f"reseller {reseller_ids[owners[k]]!r} with product {product_ids[products[k]]!r}"
                for k in np.flatnonzero(wrong)[:_EXAMPLES]
            ],
        )
        for fault, wrong in faults.items()
        if wrong.any()
    }


@kernel
def _are_open(rules: RuleArrays, resellers: np.ndarray, products: np.ndarray) -> np.ndarray:
    found = np.empty(len(resellers), np.bool_)
    for k in range(len(found)):
        found[k] = is_open(rules, resellers[k], products[k])
    return found


@kernel
def _overfill(rules: RuleArrays, c: int, owners: np.ndarray) -> np.ndarray:
    """Mark the pins whose group of cap `c` their reseller's other pins already fill."""
    found = np.empty(len(owners), np.bool_)
    for k, j in enumerate(rules.pinned.products):
        found[k] = is_full(rules, c, products_of(rules.pinned, owners[k]), j, j)
    return found


def refuse_pins(*found: dict[str, tuple[int, list[str]]]) -> None:
    """Raise `InfeasibleError` if `wrong_pins` found anything."""
    sentences = []
    for fault in dict.fromkeys(fault for one in found for fault in one):
        counts, examples = zip(*(one[fault] for one in found if fault in one), strict=True)
        shown = "; ".join(sorted(text for some in examples for text in some)[:_EXAMPLES])
        sentences.append(f"Pinned pairs that {fault}: {sum(counts):,}, such as {shown}.")
    if sentences:
        raise InfeasibleError(" ".join([*sentences, "Remove those pins, or loosen the rule."]))


def unmet(
    cut: InfeasibleCut,
    exposure: np.ndarray,
    problem: Problem,
    rules: Sequence[str],
    product_ids: Sequence[Any],
    section: str = "",
    supplier_ids: Sequence[Any] | None = None,
) -> InfeasibleError:
    """Return the error for a `cut` whose `exposure` is the best that was found under `rules`."""
    side, sign = (0, 1) if cut.rising else (1, -1)
    under = ", ".join(rules) or "the list lengths"
    noun, ids, members = "product", product_ids, cut.products
    bounds, name = problem.limits.exposure[side], section + Limits._fields[2 + side]
    if problem.suppliers is not None:
        under += " and the suppliers' bounds"
        if not (members & (sign * (bounds - exposure) > 0)).any() and cut.suppliers.any():
            noun, ids, members = (
                "supplier",
                supplier_ids or range(len(cut.suppliers)),
                cut.suppliers,
            )
            bounds, name = problem.suppliers.entries[side], SupplierLimits._fields[1 + side]
            exposure = problem.suppliers.total(problem.limits.exposure.clip(exposure))
            under = under.replace("suppliers' bounds", "products' bounds")
    faults = sign * (bounds - exposure)
    if not (members & (faults > 0)).any():
        named = _some("product", np.flatnonzero(cut.products), product_ids)
        return InfeasibleError(
            f"No lists were found that keep within the stock of {named}. Raise the stock, remove "
            f"their pins, lower {section}min_products, or loosen the rules."
        )
    chosen = np.flatnonzero(members & (faults >= 0) & ((bounds > 0) | (not cut.rising)))
    chosen = chosen[np.argsort(-faults[chosen], kind="stable")]
    due, best, named = (
        int(bounds[chosen].sum()),
        int(exposure[chosen].sum()),
        _some(noun, chosen, ids),
    )
    if cut.rising:
        asked, limit = f"{name} asks for {due:,}", f"there can be at most {best:,}"
        mend = (
            f"Lower {name.removeprefix(section)} for them by {due - best:,} in all, or open them "
            "to more resellers."
        )
    else:
        asked, limit = f"{name} allows {due:,}", f"the lists need at least {best:,}"
        mend = (
            f"Raise {name.removeprefix(section)} for them by {best - due:,} in all, lower "
            f"{section}min_products, or loosen the rules."
        )
    if not cut.proven:
        limit = f"no lists were found that come nearer than {best:,}"
    return InfeasibleError(
        f"{asked} places on the lists for {named}, but under {under} {limit}. {mend}"
    )


def _some(noun: str, members: np.ndarray, ids: Sequence[Any]) -> str:
    shown = ", ".join(repr(ids[k]) for k in members[: 2 * _EXAMPLES].tolist())
    if len(members) == 1:
        return f"{noun} {shown}"
    return f"{len(members):,} {noun}s ({shown}{', ...' if len(members) > 2 * _EXAMPLES else ''})"
