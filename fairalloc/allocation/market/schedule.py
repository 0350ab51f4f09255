"""How stiff the prices are in each sweep of a market."""

from typing import NamedTuple

import numpy as np

# The first, the softest and the last strength. Few sweeps can't afford to be soft.
_QUICK, _QUICK_SWEEPS = (6.0, 1.0, 30.0), 7
_THOROUGH, _THOROUGH_SWEEPS = (2.0, 0.1, 4.0), 24
_SEARCHING = 0.7
_MENDS = 12
# Below `_SMALL` resellers a sweep costs so little that a unit of effort buys several. Above
# `_LARGE`, prices move so smoothly that from a good start a few sweeps do.
_SMALL, _LARGE, _LEAST_SHARE = 2_000, 8_000, 0.29


class Schedule(NamedTuple):
    """Strengths: falling while prices are sought, rising to close, and for the last excess."""

    searching: np.ndarray
    closing: np.ndarray
    mending: np.ndarray


def schedule(effort: int, resellers: int, warm: bool) -> Schedule:
    """Return the sweeps that `effort` buys. A `warm` market starts from good prices."""
    share = min(max(_LARGE / resellers, _LEAST_SHARE), 1) if warm else 1
    sweeps = max(1, round(effort * share * min(8, max(1, _SMALL // resellers))))
    first, softest, last = (
        np.exp(np.interp(sweeps, [_QUICK_SWEEPS, _THOROUGH_SWEEPS], np.log(ends)))
        for ends in zip(_QUICK, _THOROUGH, strict=True)
    )
    searching = max(1, round(sweeps * _SEARCHING))
    return Schedule(
        np.geomspace(first, softest, searching),
        np.geomspace(softest, last, sweeps - searching + 1)[1:],
        np.geomspace(last, 8 * last, _MENDS),
    )
