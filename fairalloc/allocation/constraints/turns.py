"""Carry the fractions of the floors from run to run, so that every product gets its turns.

What a product is owed stays above -1 and at most 1. So across any runs in a row, it is listed
more than the sum of its unrounded floors less 2: at least the whole part of that sum, less 1.
"""

from typing import NamedTuple

import numpy as np

_SLACK = 1e-6


class Turns(NamedTuple):
    """Tonight's floors: with the turns that can't wait, and with all that are `planned`."""

    unrounded: np.ndarray
    owed_before: np.ndarray
    urgent: np.ndarray
    planned: np.ndarray

    def owed(self, listed: np.ndarray) -> np.ndarray:
        """Return what is owed after the night. Places beyond the floor clear a debt, no more."""
        due = self.owed_before + self.unrounded
        return np.maximum(due - listed, np.minimum(due - self.planned, 0))


def plan_turns(
    floors: np.ndarray, unrounded: np.ndarray, owed: np.ndarray, most: np.ndarray, slots: int
) -> Turns:
    """Raise some `floors` by one, within `most` and `slots`, the most pressing first.

    As many get a turn as are due on the whole, so they don't all fall due on one night.
    """
    unrounded = np.clip(unrounded, floors, np.maximum(most, floors))
    fraction = unrounded - floors
    due = owed + fraction
    able = (floors < most) & (due > _SLACK)
    urgent = able & (due > 1 + _SLACK / 2)
    nights_left = (1 - due) / np.maximum(fraction, _SLACK)
    # Shuffled, as neighbours often compete for the same resellers.
    queue = np.random.default_rng(0).permutation(len(floors))
    queue = queue[able[queue]]
    queue = queue[np.argsort(nights_left[queue].round(6), kind="stable")]
    count = min(max(round(due.sum()), urgent.sum()), slots - floors.sum())
    planned = floors.copy()
    planned[queue[: max(0, count)]] += 1
    return Turns(unrounded, owed, np.minimum(floors + urgent, planned), planned)
