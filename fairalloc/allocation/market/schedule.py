"""How stiff the prices are in each sweep of a market."""

from typing import NamedTuple

import numpy as np

# The first, the softest and the last strength, and the share of the sweeps that seek the prices.
_QUICK, _QUICK_SWEEPS = (3.0, 0.15, 1.0, 0.85), 7
_THOROUGH, _THOROUGH_SWEEPS = (2.0, 0.1, 4.0, 0.7), 24
_MENDS, _STIFFEST = 20, 400.0
# Below `_SMALL` resellers a sweep costs so little that a unit of effort buys several. Above
# `_LARGE`, prices move so smoothly that from a good start a few sweeps do.
_SMALL, _LARGE, _LEAST_SHARE = 2_000, 8_000, 0.25


class Schedule(NamedTuple):
    """Strengths: falling while prices are sought, rising to close, and for the last excess."""

    searching: np.ndarray
    closing: np.ndarray
    mending: np.ndarray


def schedule(effort: int, resellers: int, warm: bool) -> Schedule:
    """Return the sweeps that `effort` buys. A `warm` market starts from good prices."""
    share = min(max(_LARGE / resellers, _LEAST_SHARE), 1) if warm else 1
    sweeps = max(1, round(effort * share * min(8, max(1, _SMALL // resellers))))
    first, softest, last, seeking = (
        np.exp(np.interp(sweeps, [_QUICK_SWEEPS, _THOROUGH_SWEEPS], np.log(ends)))
        for ends in zip(_QUICK, _THOROUGH, strict=True)
    )
    searching = max(1, round(sweeps * seeking))
    return Schedule(
        np.geomspace(first, softest, searching),
        np.geomspace(softest, last, sweeps - searching + 1)[1:],
        np.geomspace(2 * last, _STIFFEST, _MENDS),
    )
