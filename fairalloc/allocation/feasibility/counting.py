"""Decide exactly whether any allocation keeps the bounds, and say what blocks it.

Any reseller may hold any product, so the max-flow conditions reduce to those of Gale and Ryser:
for every k, the k largest minimums of one side must fit into what the other side can give to k
distinct partners. The two sides can be checked apart.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fairalloc.allocation.constraints.bounds import Limits
from fairalloc.errors import InfeasibleError


class _Side(NamedTuple):
    noun: str
    low_name: str
    high_name: str
    low: np.ndarray
    high: np.ndarray
    ids: Sequence[str] | None

    def name(self, index: int) -> str:
        return f"{self.noun} {index if self.ids is None else repr(self.ids[index])}"


def check_feasible(
    limits: Limits, section: str = "", product_ids: Sequence[str] | None = None
) -> None:
    """Raise `InfeasibleError` unless an allocation within `limits` exists.

    Parameters
    ----------
    section
        What stands before a bound's name in the message, such as ``"allocation."``.
    product_ids
        Names for the products; without them the message gives column numbers.
    """
    names = [section + name for name in limits._fields]
    resellers = _Side("reseller", names[0], names[1], limits[0], limits[1], None)
    products = _Side("product", names[2], names[3], limits[2], limits[3], product_ids)
    for side, other in (resellers, products), (products, resellers):
        _check_each(side, other)
    for side, other in (resellers, products), (products, resellers):
        _check_groups(side, other)


def _check_each(side: _Side, other: _Side) -> None:
    for index in np.flatnonzero(side.low > side.high)[:1]:
        raise InfeasibleError(
            f"{side.low_name} = {side.low[index]:,} is above {side.high_name} = "
            f"{side.high[index]:,} for {side.name(index)}. Lower the first or raise the second."
        )
    for index in np.flatnonzero(side.low > len(other.low))[:1]:
        raise InfeasibleError(
            f"{side.low_name} = {side.low[index]:,} for {side.name(index)}, but there are only "
            f"{len(other.low):,} {other.noun}s. Lower it to {len(other.low):,} or less."
        )


def _check_groups(side: _Side, other: _Side) -> None:
    size = len(side.low)
    order = np.argsort(-side.low, kind="stable")
    needed = np.cumsum(side.low[order])
    at_least = np.cumsum(np.bincount(np.minimum(other.high, size), minlength=size + 1)[::-1])[::-1]
    offered = np.cumsum(at_least[1:])
    short = needed - offered
    if short.max() <= 0:
        return
    count = size if short[-1] > 0 else int(short.argmax()) + 1
    need, offer = int(needed[count - 1]), int(offered[count - 1])
    partners = f"{len(other.low):,} {other.noun}s with {_setting(other.high_name, other.high)}"
    if count == size and np.ptp(side.low) == 0:
        raise InfeasibleError(
            f"{_setting(side.low_name, side.low)} needs {need:,} slots, but {partners} have "
            f"{offer:,}. Lower it to {offer // size:,}, or raise {other.high_name} to "
            f"{-(-need // len(other.low)):,}."
        )
    examples = ", ".join(side.name(index) for index in order[: min(count, 3)])
    raise InfeasibleError(
        f"The {count:,} highest of {side.low_name} ({examples}{', ...' if count > 3 else ''}) "
        f"need {need:,} slots, but {partners} can give them {offer:,}. Lower them by "
        f"{need - offer:,} in all, or raise {other.high_name}."
    )


def _setting(name: str, values: np.ndarray) -> str:
    return f"{name} = {values[0]:,}" if np.ptp(values) == 0 else f"their {name}"
