"""The compact expertise model: link(reseller factors · product factors + sparse adjustments)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fairalloc.allocation.jit import vector_kernel

_UNROLL = 6
_TILE = 256


@dataclass(frozen=True, eq=False)
class Profiles:
    """The resellers' side. Reseller i's `history` and `adjustments` start at `starts[i]`."""

    factors: np.ndarray
    starts: np.ndarray
    history: np.ndarray
    adjustments: np.ndarray

    def take(self, rows: np.ndarray) -> "Profiles":
        """Return the profiles of `rows`, in that order."""
        sizes = np.diff(self.starts)[rows]
        starts = np.concatenate([[0], np.cumsum(sizes)])
        pairs = np.arange(starts[-1]) + np.repeat(self.starts[rows] - starts[:-1], sizes)
        return Profiles(self.factors[rows], starts, self.history[pairs], self.adjustments[pairs])


@dataclass(frozen=True, eq=False)
class ProductModel:
    """The products' side, which every task holds whole."""

    factors: np.ndarray
    link: Literal["sigmoid", "clip"] = "sigmoid"

    def expertise(
        self,
        profiles: Profiles,
        scale: np.ndarray | None = None,
        columns: np.ndarray | None = None,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return resellers × products in float32; a row doesn't depend on the rows around it.

        Parameters
        ----------
        scale
            A factor for each column returned; revenue turns expertise into utility.
        columns
            The products wanted, if not all.
        out
            Where to put the result.
        """
        columns = np.arange(len(self.factors)) if columns is None else columns
        places = np.full(len(self.factors), -1)
        places[columns] = np.arange(len(columns))
        scale = np.ones(len(columns)) if scale is None else scale
        if out is None:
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
            scale.astype(np.float32),
            out,
        )
        return out

    def pair_expertise(
        self, profiles: Profiles, resellers: np.ndarray, products: np.ndarray
    ) -> np.ndarray:
        """Return the expertise of the given pairs only."""
        scores = dot_pairs(profiles.factors, self.factors, resellers, products)
        owners = np.repeat(np.arange(len(profiles.factors)), np.diff(profiles.starts))
        _, here, there = np.intersect1d(
            resellers << 32 | products, owners << 32 | profiles.history, return_indices=True
        )
        scores[here] += profiles.adjustments[there]
        if self.link == "clip":
            return scores.clip(0, 1)
        return 1 / (1 + np.exp(-scores.clip(-60, 60)))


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
def _sigmoid(scores: np.ndarray, scale: np.ndarray, out: np.ndarray) -> None:
    """Write sigmoid(score) × scale, with an exponential that compiles to SIMD."""
    f = np.float32
    for j in range(len(out)):
        x = min(max(-scores[j], f(-60)), f(60))
        power = np.floor(x * f(1.44269504) + f(0.5))
        r = x - power * f(0.693359375) + power * f(2.12194440e-4)
        series = f(1 / 24) + r * (f(1 / 120) + r * f(1 / 720))
        series = f(1) + r * (f(1) + r * (f(1 / 2) + r * (f(1 / 6) + r * series)))
        two_to_power = np.int32((np.int32(power) + 127) << 23).view(np.float32)
        out[j] = scale[j] / (f(1) + series * two_to_power)


@vector_kernel
def _score(
    left: np.ndarray,
    tiles: np.ndarray,
    starts: np.ndarray,
    history: np.ndarray,
    adjustments: np.ndarray,
    sigmoid: bool,
    scale: np.ndarray,
    out: np.ndarray,
) -> None:
    band = 8  # rows that share one trip of the tiles through the cache
    scores = np.empty((band, len(tiles) * _TILE), np.float32)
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
            if sigmoid:
                _sigmoid(row, scale, out[i])
            else:
                for j in range(out.shape[1]):
                    out[i, j] = min(max(row[j], np.float32(0)), np.float32(1)) * scale[j]


@vector_kernel
def apply_link(
    scores: np.ndarray,
    resellers: np.ndarray,
    starts: np.ndarray,
    history: np.ndarray,
    adjustments: np.ndarray,
    sigmoid: bool,
    scale: np.ndarray,
) -> None:
    """Turn the factors' `scores` for `resellers` into expertise × `scale`, in place."""
    f = np.float32
    for at, i in enumerate(resellers):
        row = scores[at]
        for k in range(starts[i], starts[i + 1]):
            row[history[k]] += adjustments[k]
        if not sigmoid:
            for j in range(len(row)):
                row[j] = min(max(row[j], f(0)), f(1)) * scale[j]
            continue
        for j in range(len(row)):  # an exponential that compiles to SIMD
            x = min(max(-row[j], f(-60)), f(60))
            power = np.floor(x * f(1.44269504) + f(0.5))
            r = x - power * f(0.693359375) + power * f(2.12194440e-4)
            series = f(1 / 24) + r * (f(1 / 120) + r * f(1 / 720))
            series = f(1) + r * (f(1) + r * (f(1 / 2) + r * (f(1 / 6) + r * series)))
            two_to_power = np.int32((np.int32(power) + 127) << 23).view(np.float32)
            row[j] = scale[j] / (f(1) + series * two_to_power)
