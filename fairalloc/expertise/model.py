"""The compact expertise model: link(reseller factors · product factors + sparse adjustments)."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from fairalloc.allocation.jit import vector_kernel

_UNROLL = 6
_TILE = 256


def _rows_of(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each of `rows` starts once they are taken, and the entries to take."""
    sizes = np.diff(starts)[rows]
    taken = np.concatenate([[0], np.cumsum(sizes)])
    return taken, np.arange(taken[-1]) + np.repeat(starts[rows] - taken[:-1], sizes)


class ResellerUnits(NamedTuple):
    """What multiplies a product's units: each reseller's `own` factor, and some pairs'.

    Reseller i's sorted `products` and their `factors` start at `starts[i]`.
    """

    own: np.ndarray
    starts: np.ndarray
    products: np.ndarray
    factors: np.ndarray

    def take(self, rows: np.ndarray) -> "ResellerUnits":
        """Return the factors of `rows`, in that order."""
        starts, pairs = _rows_of(self.starts, rows)
        return ResellerUnits(self.own[rows], starts, self.products[pairs], self.factors[pairs])


@dataclass(frozen=True, eq=False)
class Profiles:
    """The resellers' side. Reseller i's `history` and `adjustments` start at `starts[i]`."""

    factors: np.ndarray
    starts: np.ndarray
    history: np.ndarray
    adjustments: np.ndarray
    units: ResellerUnits | None = None

    def take(self, rows: np.ndarray) -> "Profiles":
        """Return the profiles of `rows`, in that order."""
        (starts, pairs), units = _rows_of(self.starts, rows), self.units and self.units.take(rows)
        history, adjustments = self.history[pairs], self.adjustments[pairs]
        return Profiles(self.factors[rows], starts, history, adjustments, units)


@dataclass(frozen=True, eq=False)
class ProductModel:
    """The products' side, which every task holds whole. Without `units`, a sale is one unit."""

    factors: np.ndarray
    link: Literal["sigmoid", "clip"] = "sigmoid"
    units: np.ndarray | None = None

    def expertise(self, profiles: Profiles, columns: np.ndarray | None = None) -> np.ndarray:
        """Return resellers × products in float32; a row doesn't depend on the rows around it.

        `columns` are the products wanted, if not all.
        """
        columns = np.arange(len(self.factors)) if columns is None else columns
        places = np.full(len(self.factors), -1)
        places[columns] = np.arange(len(columns))
        out = np.empty((len(profiles.factors), len(columns)), np.float32)
        padding = -self.factors.shape[1] % _UNROLL
        left = np.pad(profiles.factors.astype(np.float32), ((0, len(out) % 2), (0, padding)))
        right = np.pad(self.factors[columns], ((0, -len(columns) % _TILE), (0, padding)))
        tiles = right.reshape(len(right) // _TILE, _TILE, right.shape[1]).transpose(0, 2, 1)
        _score(
            np.ascontiguousarray(left),
            np.ascontiguousarray(tiles, np.float32),
            profiles.starts.astype(np.int64),
            places[profiles.history],
            profiles.adjustments.astype(np.float32),
            self.link == "sigmoid",
            out,
        )
        return out


def dot_pairs(
    left: np.ndarray, right: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return ``left[rows] · right[columns]``, pair by pair, in float64."""
    scores = np.empty(len(rows))
    for start in range(0, len(rows), 4096):
        part = slice(start, start + 4096)
        scores[part] = (left[rows[part]].astype(np.float64) * right[columns[part]]).sum(axis=1)
    return scores


@vector_kernel
def _multiply(
    left: np.ndarray, i: int, tile: np.ndarray, upper: np.ndarray, lower: np.ndarray
) -> None:
    """Multiply rows i and i + 1 by one tile. BLAS would round a row by its place in the batch."""
    for j in range(_TILE):
        upper[j] = lower[j] = 0
    for k in range(0, left.shape[1], _UNROLL):
        a0, a1, a2 = left[i, k], left[i, k + 1], left[i, k + 2]
        a3, a4, a5 = left[i, k + 3], left[i, k + 4], left[i, k + 5]
        b0, b1, b2 = left[i + 1, k], left[i + 1, k + 1], left[i + 1, k + 2]
        b3, b4, b5 = left[i + 1, k + 3], left[i + 1, k + 4], left[i + 1, k + 5]
        for j in range(_TILE):
            y0, y1, y2 = tile[k, j], tile[k + 1, j], tile[k + 2, j]
            y3, y4, y5 = tile[k + 3, j], tile[k + 4, j], tile[k + 5, j]
            upper[j] = upper[j] + a0 * y0 + a1 * y1 + a2 * y2 + a3 * y3 + a4 * y4 + a5 * y5
            lower[j] = lower[j] + b0 * y0 + b1 * y1 + b2 * y2 + b3 * y3 + b4 * y4 + b5 * y5


@vector_kernel
def apply_link(row: np.ndarray, sigmoid: bool, scale: np.ndarray, factor: np.float32) -> None:
    """Turn a row of scores into expertise × `scale` × `factor`, in place."""
    f = np.float32
    if not sigmoid:
        for j in range(len(row)):
            row[j] = min(max(row[j], f(0)), f(1)) * scale[j] * factor
        return
    for j in range(len(row)):  # an exponential that compiles to SIMD
        x = min(max(-row[j], f(-60)), f(60))
        power = np.floor(x * f(1.44269504) + f(0.5))
        r = x - power * f(0.693359375) + power * f(2.12194440e-4)
        series = f(1 / 24) + r * (f(1 / 120) + r * f(1 / 720))
        series = f(1) + r * (f(1) + r * (f(1 / 2) + r * (f(1 / 6) + r * series)))
        two_to_power = np.int32((np.int32(power) + 127) << 23).view(np.float32)
        row[j] = scale[j] * factor / (f(1) + series * two_to_power)


@vector_kernel
def _score(
    left: np.ndarray,
    tiles: np.ndarray,
    starts: np.ndarray,
    history: np.ndarray,
    adjustments: np.ndarray,
    sigmoid: bool,
    out: np.ndarray,
) -> None:
    band = 8  # rows that share one trip of the tiles through the cache
    scores = np.empty((band, len(tiles) * _TILE), np.float32)
    ones = np.ones(scores.shape[1], np.float32)
    for first in range(0, len(out), band):
        last = min(first + band, len(out))
        for t in range(len(tiles)):
            tile, at = tiles[t], t * _TILE
            for i in range(first, last, 2):
                _multiply(left, i, tile, scores[i - first, at:], scores[i - first + 1, at:])
        for i in range(first, last):
            row = scores[i - first]
            for k in range(starts[i], starts[i + 1]):
                if history[k] >= 0:
                    row[history[k]] += adjustments[k]
            apply_link(row, sigmoid, ones, np.float32(1))
            for j in range(out.shape[1]):
                out[i, j] = row[j]
