"""The business rules in the form that the kernels read, and the questions that they answer."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fairalloc.allocation.jit import inner_kernel, leaf_kernel, vector_kernel

#: Stands for an empty slot, which lets a swap lengthen or shorten a list.
NOTHING = -1
#: The utility that marks a pair as closed. True utilities are never negative.
CLOSED = -1.0


class PairSet(NamedTuple):
    """The index arrays of a CSR matrix, as Numba can't take SciPy's class.

    Reseller i has ``products[starts[i]:starts[i + 1]]``, which are sorted.
    """

    starts: np.ndarray
    products: np.ndarray

    @property
    def resellers(self) -> np.ndarray:
        """The reseller of each entry of `products`."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def places(self, resellers: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return where in `products` each given pair stands, or -1 if it is not one of these."""
        if not (len(resellers) and len(self.products)):
            return np.full(len(resellers), -1)
        shape = len(self.starts) - 1, int(max(self.products.max(), products.max())) + 1
        numbers = np.arange(1, len(self.products) + 1)
        numbered = csr_array((numbers, self.products, self.starts), shape)
        return np.ravel(numbered[resellers, products]) - 1

    def holds(self, resellers: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Tell for each given pair whether it is one of these."""
        return self.places(resellers, products) >= 0

    def places_of(self, rows: np.ndarray) -> np.ndarray:
        """Return where in `products` the entries of the resellers `rows` stand, in that order."""
        sizes = self.starts[rows + 1] - self.starts[rows]
        return np.repeat(self.starts[rows + 1] - np.cumsum(sizes), sizes) + np.arange(sizes.sum())

    def take(self, rows: np.ndarray) -> "PairSet":
        """Return the products of the resellers `rows`, in that order."""
        starts = np.append(0, np.cumsum(self.starts[rows + 1] - self.starts[rows]))
        return PairSet(starts, self.products[self.places_of(rows)])


def pairs_from(resellers: np.ndarray, products: np.ndarray, count: int) -> PairSet:
    """Group pairs, given in any order and maybe twice, for `count` resellers."""
    cells = np.asarray(resellers, np.int64), np.asarray(products, np.int64)
    shape = count, int(cells[1].max(initial=0)) + 1
    matrix = csr_array((np.ones(len(cells[0]), bool), cells), shape)
    return PairSet(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32))


def no_pairs(count: int) -> PairSet:
    """Return no product for each of `count` resellers."""
    return PairSet(np.zeros(count + 1, np.int64), np.zeros(0, np.int32))


class RuleArrays(NamedTuple):
    """Which lists are allowed. A pair that the first five attributes allow is *open*.

    Attributes
    ----------
    keys, offered
        A product is eligible for reseller i if ``offered[k, product]`` for every k in `keys[i]`.
    blocked
        The pairs that are never listed.
    allowed, restricted
        A reseller that is marked as restricted may list only its allowed products.
    pinned
        The pairs that are always listed.
    groups, caps
        A list holds at most `caps[c]` products that have the same number in `groups[c]`. Group -1
        is not capped.
    """

    keys: np.ndarray
    offered: np.ndarray
    blocked: PairSet
    allowed: PairSet
    restricted: np.ndarray
    pinned: PairSet
    groups: np.ndarray
    caps: np.ndarray

    @property
    def in_force(self) -> list[str]:
        """The kinds of rule that there are."""
        used = {
            "eligibility": self.keys.shape[1] or self.restricted.any(),
            "blocks": len(self.blocked.products),
            "pins": len(self.pinned.products),
            "the category cap" if len(self.caps) == 1 else "the caps": len(self.caps),
        }
        return [name for name, count in used.items() if count]

    def take(self, rows: np.ndarray) -> "RuleArrays":
        """Return the rules of the resellers `rows`, in that order."""
        return self._replace(
            keys=self.keys[rows],
            blocked=self.blocked.take(rows),
            allowed=self.allowed.take(rows),
            restricted=self.restricted[rows],
            pinned=self.pinned.take(rows),
        )

    def first_cap(self) -> tuple[np.ndarray, int]:
        """Return the groups and the size of the first cap, or ones that cap nothing."""
        if len(self.caps):
            return self.groups[0], int(self.caps[0])
        return np.full(self.groups.shape[1], -1, np.int32), 0

    def group_members(self) -> PairSet:
        """Return the products of each group, those of cap c's group g in row g × caps + c."""
        cap, product = np.nonzero(self.groups >= 0)
        rows = self.groups[cap, product].astype(np.int64) * len(self.caps) + cap
        return pairs_from(rows, product, int(rows.max(initial=0)) + 1)


def no_rules(resellers: int, products: int) -> RuleArrays:
    """Return the rules that allow every list."""
    return RuleArrays(
        keys=np.zeros((resellers, 0), np.int32),
        offered=np.zeros((0, products), bool),
        blocked=no_pairs(resellers),
        allowed=no_pairs(resellers),
        restricted=np.zeros(resellers, bool),
        pinned=no_pairs(resellers),
        groups=np.zeros((0, products), np.int32),
        caps=np.zeros(0, np.int64),
    )


def as_masks(rules: RuleArrays, resellers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which pairs are open and which are pinned, as `resellers` × products."""
    cells = np.zeros((len(resellers), rules.groups.shape[1]), np.float32)
    close(rules, resellers, cells)
    pins, pinned = rules.pinned.take(resellers), np.zeros(cells.shape, bool)
    pinned[pins.resellers, pins.products] = True
    return cells == 0, pinned


@inner_kernel
def products_of(pairs: PairSet, reseller: int) -> np.ndarray:
    return pairs.products[pairs.starts[reseller] : pairs.starts[reseller + 1]]


@vector_kernel
def close(rules: RuleArrays, resellers: np.ndarray, utility: np.ndarray) -> None:
    """Write `CLOSED` over the closed pairs in `utility`, which has a row for each reseller."""
    for k, i in enumerate(resellers):
        row, closed = utility[k], utility.dtype.type(CLOSED)
        if rules.restricted[i]:
            allowed = products_of(rules.allowed, i)
            values = row[allowed]
            row[:] = closed
            for at, j in enumerate(allowed):
                row[j] = values[at]
        for key in rules.keys[i]:
            offered = rules.offered[key]
            for j in range(len(row)):
                row[j] = row[j] if offered[j] else closed
        for j in products_of(rules.blocked, i):
            row[j] = closed


@leaf_kernel
def _has(pairs: PairSet, reseller: int, product: int) -> bool:
    low, high = pairs.starts[reseller], pairs.starts[reseller + 1]
    while low < high:
        middle = (low + high) // 2
        if pairs.products[middle] == product:
            return True
        low, high = (middle + 1, high) if pairs.products[middle] < product else (low, middle)
    return False


@leaf_kernel
def is_open(rules: RuleArrays, reseller: int, product: int) -> bool:
    for column in range(rules.keys.shape[1]):
        if not rules.offered[rules.keys[reseller, column], product]:
            return False
    if rules.restricted[reseller] and not _has(rules.allowed, reseller, product):
        return False
    return not _has(rules.blocked, reseller, product)


@leaf_kernel
def is_full(rules: RuleArrays, c: int, held: np.ndarray, product: int, leaving: int) -> bool:
    """Tell whether the list `held`, without `leaving`, has filled `product`'s group of cap `c`."""
    group, alike = rules.groups[c, product], 0
    for item in held:
        alike += item != leaving and rules.groups[c, item] == group
    return group >= 0 and alike >= rules.caps[c]


@leaf_kernel
def fits(rules: RuleArrays, held: np.ndarray, product: int, leaving: int) -> bool:
    """Tell whether `product` can join the list `held` in place of `leaving`, if it is open."""
    for item in held:
        if item == product:
            return False
    for c in range(len(rules.caps)):  # noqa: SIM110 (Numba compiles no generator)
        if is_full(rules, c, held, product, leaving):
            return False
    return True


@inner_kernel
def hide_full_groups(rules: RuleArrays, held: np.ndarray, mask: np.ndarray) -> None:
    """Set `mask` to 0 for every product in a group that the list `held` has filled."""
    for c, groups in enumerate(rules.groups):
        for slot, item in enumerate(held):
            # Only a group's last entry finds it full, so the mask is passed once for each group.
            if is_full(rules, c, held[: slot + 1], item, NOTHING):
                group = groups[item]
                for j in range(len(mask)):
                    mask[j] *= groups[j] != group


@leaf_kernel
def insert(
    top: np.ndarray, terms: np.ndarray, categories: np.ndarray, cap: int, product: int, term: float
) -> None:
    """Offer a product to `top`, the best list so far, best first and padded with `NOTHING`.

    It displaces the last of its category if that is full, or else the last of all. Offering every
    product so, in any order, leaves the list with the highest sum of `terms` under the cap.
    """
    place, category = len(top) - 1, categories[product]
    if category >= 0:
        alike = 0
        for slot in range(len(top)):
            alike += top[slot] != NOTHING and categories[top[slot]] == category
            if alike == cap:
                place = slot
                break
    if term > terms[place]:
        while place > 0 and terms[place - 1] < term:
            terms[place], top[place] = terms[place - 1], top[place - 1]
            place -= 1
        terms[place], top[place] = term, product
