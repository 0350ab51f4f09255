"""Some resellers' utilities, computed when they are asked for."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from fairalloc.allocation.jit import kernel
from fairalloc.expertise.model import ProductModel, Profiles, ResellerUnits, apply_link


class Utilities:
    """Expertise times units times `revenue`, as the allocation core's `Stream`.

    Rows come from BLAS, which rounds a row by its place in the block. So results repeat only if
    the same blocks are asked for. So many `helpers` may score blocks ahead, which changes none.
    """

    def __init__(
        self, model: ProductModel, profiles: Profiles, revenue: np.ndarray, helpers: int = 0
    ) -> None:
        self.shape = len(profiles.factors), len(revenue)
        self._model, self._profiles, self._revenue = model, profiles, revenue
        self._columns = np.ascontiguousarray(model.factors.T)
        ones = np.ones(len(revenue), np.float32)
        self._product_units = ones if model.units is None else model.units
        self._scale = (revenue * self._product_units).astype(np.float32)
        self._units = profiles.units or ResellerUnits(
            np.ones(self.shape[0], np.float32),
            np.zeros(self.shape[0] + 1, np.int64),
            np.zeros(0, np.int32),
            ones[:0],
        )
        self._blocks = [np.empty((0, len(revenue)), np.float32)] * (1 + helpers)

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, tuple):
            return self.expertise(*index) * self._revenue[index[1]] * self.units(*index)
        return self._rows(index, 0)

    def each(self, parts: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the rows of each of `parts` in turn."""
        turn = len(self._blocks)
        if turn == 1:
            yield from map(self.__getitem__, parts)
            return
        with ThreadPoolExecutor(turn - 1) as pool:
            pending = []
            for k, part in enumerate(parts):
                pending.append(pool.submit(self._rows, part, k % turn))
                if len(pending) == turn:
                    yield pending.pop(0).result()
            yield from (one.result() for one in pending)

    def _rows(self, index: np.ndarray, block: int) -> np.ndarray:
        if len(self._blocks[block]) < len(index):  # reused: fresh pages cost more than the scoring
            self._blocks[block] = np.empty((len(index), self.shape[1]), np.float32)
        rows, profiles = self._blocks[block][: len(index)], self._profiles
        np.matmul(profiles.factors[index], self._columns, out=rows)
        adjusted = profiles.starts, profiles.history, profiles.adjustments
        _finish(rows, index, *adjusted, self._model.link == "sigmoid", self._scale, self._units)
        return rows

    def expertise(self, resellers: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return the expertise of the given pairs, in float32."""
        profiles, pairs = self._profiles, (resellers.astype(np.int64), products.astype(np.int64))
        scores = _dots(profiles.factors, self._model.factors, *pairs)
        scores += _look_up(profiles.starts, profiles.history, profiles.adjustments, *pairs, 0.0)
        if self._model.link == "clip":
            return scores.clip(0, 1).astype(np.float32)
        return (1 / (1 + np.exp(-scores.clip(-60, 60)))).astype(np.float32)

    def units(self, resellers: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return the units that the given pairs move if they sell, in float32."""
        units, pairs = self._units, (resellers.astype(np.int64), products.astype(np.int64))
        factors = _look_up(units.starts, units.products, units.factors, *pairs, 1.0)
        return (units.own[resellers] * factors * self._product_units[products]).astype(np.float32)


@kernel
def _finish(
    scores: np.ndarray,
    resellers: np.ndarray,
    starts: np.ndarray,
    history: np.ndarray,
    adjustments: np.ndarray,
    sigmoid: bool,
    scale: np.ndarray,
    units: ResellerUnits,
) -> None:
    """Turn the factors' `scores` for `resellers` into utilities, in place."""
    for at, i in enumerate(resellers):
        row = scores[at]
        for k in range(starts[i], starts[i + 1]):
            row[history[k]] += adjustments[k]
        apply_link(row, sigmoid, scale, units.own[i])
        for k in range(units.starts[i], units.starts[i + 1]):
            row[units.products[k]] *= units.factors[k]


@kernel
def _dots(
    left: np.ndarray, right: np.ndarray, resellers: np.ndarray, products: np.ndarray
) -> np.ndarray:
    scores = np.zeros(len(resellers))
    for k in range(len(scores)):
        i, j, score = resellers[k], products[k], 0.0
        for f in range(left.shape[1]):
            score += np.float64(left[i, f]) * right[j, f]
        scores[k] = score
    return scores


@kernel
def _look_up(
    starts: np.ndarray,
    held: np.ndarray,
    values: np.ndarray,
    resellers: np.ndarray,
    products: np.ndarray,
    otherwise: float,
) -> np.ndarray:
    found = np.full(len(resellers), otherwise)
    for k in range(len(found)):
        i, j = resellers[k], products[k]
        at = starts[i] + np.searchsorted(held[starts[i] : starts[i + 1]], j)
        if at < starts[i + 1] and held[at] == j:
            found[k] = values[at]
    return found
