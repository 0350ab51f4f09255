"""Eligibility from columns of text that resellers and products share."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np


class Matching:
    """The products' side. Its cells list values, as in ``france|germany``, and a reseller has one.

    A product is eligible if in every column it is blank or names the reseller's value.
    """

    def __init__(self, columns: Sequence[Sequence[str | None]], products: int) -> None:
        self._products = products
        #: For each column, the products that name each value; under None, the blank ones.
        self.naming: list[dict[str | None, list[int]]] = []
        for column in columns:
            naming: dict[str | None, list[int]] = defaultdict(list, {None: []})
            for product, text in enumerate(column):
                for value in text.split("|") if text else [None]:
                    naming[value].append(product)
            self.naming.append(dict(naming))

    def eligibility(
        self, columns: Sequence[Sequence[str | None]], resellers: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a `RuleArrays`'s keys and offered for resellers with these `columns`."""
        rows: dict[tuple[int, str | None], int] = {}
        keys = np.zeros((resellers, len(columns)), np.int32)
        for at, (column, naming) in enumerate(zip(columns, self.naming, strict=True)):
            known = (value if value in naming else None for value in column)
            keys[:, at] = [rows.setdefault((at, value), len(rows)) for value in known]
        offered = np.zeros((len(rows), self._products), bool)
        for (at, value), row in rows.items():
            offered[row, self.naming[at][None] + self.naming[at][value]] = True
        return keys, offered
