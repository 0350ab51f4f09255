"""What is maximised beside Nash welfare: revenue, and the products' and suppliers' side.

With U a reseller's utility, R their sum, T the sum under top lists, V a product's or a supplier's
part of R, and m and s the numbers of products and suppliers:

    log score = mean log U + revenue_weight × (R ÷ T − 1)
              + product_weight × mean log(V × m ÷ T + OFFSET)
              + supplier_weight × mean log(V × s ÷ T + OFFSET)
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np

from fairalloc.errors import InputError

#: Keeps the logarithm of a product without sales finite. On Online Retail, more products sold with
#: this than with 0.001 or 0.1.
OFFSET = 0.01


@dataclass(frozen=True)
class Objective:
    """How much other aims count beside the resellers' Nash welfare, which counts 1.

    Parameters
    ----------
    revenue_weight
        At 0.5, a gain of 2% of the top lists' revenue is worth a loss of 1% of the welfare.
    product_weight, supplier_weight
        The weight of the geometric mean of the products', or the suppliers', expected revenue.
    """

    revenue_weight: float = 0.0
    product_weight: float = 0.0
    supplier_weight: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            weight = getattr(self, field.name)
            number = isinstance(weight, Real) and not isinstance(weight, bool)
            if not number or not 0 <= float(weight) < math.inf:
                raise InputError(
                    f"{field.name} must be a finite number of at least 0, not {weight!r}."
                )


class LogTerm(NamedTuple):
    """A part of the score times the earners: ``weight × Σ log(V ÷ unit + OFFSET)`` over groups.

    `outside` is each group's V from products that are not in the problem.
    """

    of_product: np.ndarray
    weight: float
    unit: float
    outside: np.ndarray | float = 0.0

    def padded(self, utility: np.ndarray) -> np.ndarray:
        """Return each group's V plus its offset, from the `utility` by product."""
        return np.bincount(self.of_product, utility) + self.outside + OFFSET * self.unit


@dataclass(frozen=True, eq=False)
class ScoreTerms:
    """An objective with the figures of the platform that it needs.

    Attributes
    ----------
    earners
        How many resellers' lists can be worth something.
    top_utility
        For each product, its V under top lists.
    supplier_of
        For each product, its supplier's number.
    scale, elsewhere
        A part of the platform takes the platform's V to be `elsewhere` plus `scale` times its own.
    products
        If given, the problem has only these, and the others' V is `elsewhere` alone.
    """

    objective: Objective
    earners: int
    top_utility: np.ndarray
    supplier_of: np.ndarray | None = None
    scale: float = 1.0
    elsewhere: np.ndarray | float = 0.0
    products: np.ndarray | None = None

    @cached_property
    def own_elsewhere(self) -> np.ndarray:
        """`elsewhere` for each product of the problem."""
        each = np.broadcast_to(self.elsewhere, len(self.top_utility))
        return each if self.products is None else each[self.products]

    @property
    def top_revenue(self) -> float:
        """T, or 1 if nobody can earn, when no weight has an effect."""
        return float(self.top_utility.sum()) or 1.0

    @property
    def revenue_price(self) -> float:
        """What a unit of revenue adds to the sum of log utilities through `revenue_weight`."""
        return self.earners * float(self.objective.revenue_weight) / self.top_revenue

    @cached_property
    def log_terms(self) -> tuple[LogTerm, LogTerm]:
        """The products' term and the suppliers'."""

        def term(groups: np.ndarray, weight: float) -> LogTerm:
            count = int(groups.max()) + 1
            sizes = self.earners * float(weight) / count, self.top_revenue / count
            if self.products is None:
                return LogTerm(groups, *sizes)
            own, numbers = np.unique(groups[self.products], return_inverse=True)
            others = np.full(len(groups), self.elsewhere, float)
            others[self.products] = 0
            return LogTerm(numbers, *sizes, np.bincount(groups, others)[own])

        products = np.arange(len(self.top_utility))
        suppliers = products if self.supplier_of is None else self.supplier_of
        return (
            term(products, self.objective.product_weight),
            term(np.unique(suppliers, return_inverse=True)[1], self.objective.supplier_weight),
        )

    def log_bonus(self, utility: np.ndarray) -> float:
        """Return what the weights add to the log score, given each product's V."""
        total = self.revenue_price * (utility.sum() - self.top_revenue)
        for term in self.log_terms:
            total += term.weight * np.log(term.padded(utility) / term.unit).sum()
        return float(total) / max(self.earners, 1)

    def platform_utility(self, own: np.ndarray) -> np.ndarray:
        """Estimate each product's V on the platform from its V in this part."""
        return np.maximum(self.own_elsewhere + self.scale * own, 0)

    def for_part(self, top_utility: np.ndarray) -> "ScoreTerms":
        """Return the terms for some resellers, whose own top lists give this V."""
        scale = self.top_revenue / (float(top_utility.sum()) or self.top_revenue)
        return replace(self, scale=scale)
