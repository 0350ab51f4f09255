"""Some resellers' utilities, computed when they are asked for."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from fairalloc.allocation.jit import kernel, summing_kernel, vector_leaf
from fairalloc.expertise.model import ProductModel, Profiles, ResellerUnits
from fairalloc.expertise.pairs import csr_arrays

#: A CSR matrix as its ``indptr``, ``indices`` and ``data``.
_Csr = tuple[np.ndarray, np.ndarray, np.ndarray]
_BLOCK_CELLS = 250_000
# SIMD loops must see no infinity.
_NO_LIMIT = 1e30


class Utilities:
    """Expertise times units times `revenue`, and times any lift, as the allocation core's `Stream`.

    Rows come from BLAS, which rounds a row by its place in the block. So results repeat only if
    the same blocks are asked for. So many `helpers` may score blocks ahead, which changes none.
    No pair moves more than its product's `max_units`.
    """

    def __init__(
        self,
        model: ProductModel,
        profiles: Profiles,
        revenue: np.ndarray,
        helpers: int = 0,
        max_units: np.ndarray | None = None,
    ) -> None:
        self.shape = len(profiles.factors), len(revenue)
        self._model, self._profiles, self._revenue = model, profiles, revenue
        ones = np.ones(len(revenue), np.float32)
        self._product_units = ones if model.units is None else model.units
        self._scale = (revenue * self._product_units).astype(np.float32)
        self._max_units = _NO_LIMIT * ones if max_units is None else max_units.clip(max=_NO_LIMIT)
        self._max_factors = self._max_units / self._product_units.clip(1e-6).astype(np.float32)
        units = profiles.units or ResellerUnits(
            np.ones(self.shape[0], np.float32), csr_array(self.shape, dtype=np.float32)
        )
        self._own_units, self._pair_units = _read_only(units.own), csr_arrays(units.pairs)
        self._adjustments = csr_arrays(profiles.adjustments)
        self._lift = None if profiles.lift is None else csr_arrays(profiles.lift)
        self._blocks = [np.empty((0, len(revenue)), np.float32)] * (1 + helpers)

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, tuple):
            utility = self.expertise(*index) * self._revenue[index[1]] * self.units(*index)
            return utility if self._lift is None else utility * self.lift(*index)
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
        factors, end = profiles.factors[index], 0
        for tile in self._model.tiles:
            start, end = end, end + tile.shape[1]
            np.matmul(factors, tile, out=rows[:, start:end])
        sigmoid, units = self._model.link == "sigmoid", (self._own_units, self._pair_units)
        _finish(rows, index, self._adjustments, sigmoid, self._scale, self._max_factors, *units)
        if self._lift is not None:
            _multiply(rows, index, self._lift)
        return rows

    def expertise(self, resellers: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return the expertise of the given pairs, in float32."""
        profiles, pairs = self._profiles, (resellers.astype(np.int64), products.astype(np.int64))
        scores = _dots(_read_only(profiles.factors), _read_only(self._model.factors), *pairs)
        scores += _look_up(self._adjustments, *pairs, 0.0)
        if self._model.link == "clip":
            return scores.clip(0, 1).astype(np.float32)
        return (1 / (1 + np.exp(-scores.clip(-60, 60)))).astype(np.float32)

    def units(self, resellers: np.ndarray, products: np.ndarray, capped: bool = True) -> np.ndarray:
        """Return the units that the given pairs move if they sell, in float32."""
        pairs = resellers.astype(np.int64), products.astype(np.int64)
        factors = self._own_units[resellers] * _look_up(self._pair_units, *pairs, 1.0)
        units = (factors * self._product_units[products]).astype(np.float32)
        return np.minimum(units, self._max_units[products]) if capped else units

    def expected_units(self, resellers: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return the units that the given pairs are expected to sell, in float64."""
        units = self.units(resellers, products).astype(np.float64)
        return self.expertise(resellers, products) * units

    def lift(self, resellers: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return the lift of the given pairs."""
        if self._lift is None:
            return np.ones(len(resellers))
        return _look_up(self._lift, resellers.astype(np.int64), products.astype(np.int64), 1.0)


def _read_only(array: np.ndarray) -> np.ndarray:
    """Arrow's arrays are read-only, and Numba would compile a kernel again for any that aren't."""
    view = array.view()
    view.flags.writeable = False
    return view


def score_all(
    model: ProductModel, profiles: Profiles, columns: np.ndarray | None = None
) -> np.ndarray:
    """Return the expertise of all resellers for all products, or for `columns`, in float32.

    BLAS works in float64 here, so how it rounds a row by its place in the batch is lost when the
    result is rounded to float32. So a reseller's cluster doesn't depend on Spark's partitions.
    """
    factors, profiles = model.factors, Profiles(profiles.factors, profiles.adjustments)
    if columns is not None:
        factors, profiles = factors[columns], profiles.for_products(columns, len(factors))
    model = replace(model, factors=factors.astype(np.float64), units=None)
    stream = Utilities(model, profiles, np.ones(len(factors)))
    scores = np.empty(stream.shape, np.float32)
    for rows in np.array_split(np.arange(len(scores)), 1 + scores.size // _BLOCK_CELLS):
        scores[rows] = stream[rows]
    return scores


@vector_leaf
def _apply_link(
    row: np.ndarray, sigmoid: bool, scale: np.ndarray, factor: np.float32, max_factors: np.ndarray
) -> None:
    """Turn a row of scores into expertise × `scale` × `factor`, capped, in place."""
    f = np.float32
    if not sigmoid:
        for j in range(len(row)):
            row[j] = min(max(row[j], f(0)), f(1)) * scale[j] * min(factor, max_factors[j])
        return
    for j in range(len(row)):  # exp(-score) as 2 to a whole power times a series, which is SIMD
        x = min(max(row[j] * f(-1.44269504), f(-86)), f(86))
        power = np.int32(x + f(127.5))  # with the bias of a float's exponent
        r = x - f(np.int32(power - 127))
        series = f(0.055507427) + r * (f(0.0096754694) + r * f(0.001326698))
        series = f(1.0000001) + r * (f(0.69314695) + r * (f(0.24022122) + r * series))
        row[j] = (
            scale[j]
            * min(factor, max_factors[j])
            / (f(1) + series * np.int32(power << 23).view(np.float32))
        )


@kernel
def _finish(
    scores: np.ndarray,
    resellers: np.ndarray,
    adjustments: _Csr,
    sigmoid: bool,
    scale: np.ndarray,
    max_factors: np.ndarray,
    own_units: np.ndarray,
    pair_units: _Csr,
) -> None:
    """Turn the factors' `scores` for `resellers` into utilities, in place."""
    (starts, history, terms), (unit_starts, bought, factors) = adjustments, pair_units
    for at, i in enumerate(resellers):
        row = scores[at]
        for k in range(starts[i], starts[i + 1]):
            row[history[k]] += terms[k]
        _apply_link(row, sigmoid, scale, own_units[i], max_factors)
        for k in range(unit_starts[i], unit_starts[i + 1]):
            own, most, factor = own_units[i], max_factors[bought[k]], factors[k]
            if 0 < most < max(own, own * factor):
                factor = min(own * factor, most) / min(own, most)
            row[bought[k]] *= factor


@kernel
def _multiply(rows: np.ndarray, resellers: np.ndarray, factors: _Csr) -> None:
    starts, products, values = factors
    for at, i in enumerate(resellers):
        for k in range(starts[i], starts[i + 1]):
            rows[at, products[k]] *= values[k]


@summing_kernel
def _dots(
    left: np.ndarray, right: np.ndarray, resellers: np.ndarray, products: np.ndarray
) -> np.ndarray:
    scores = np.zeros(len(resellers))
    for k in range(len(scores)):
        own, other, score = left[resellers[k]], right[products[k]], 0.0
        for f in range(len(own)):
            score += np.float64(own[f]) * other[f]
        scores[k] = score
    return scores


@kernel
def _look_up(
    matrix: _Csr, resellers: np.ndarray, products: np.ndarray, otherwise: float
) -> np.ndarray:
    starts, held, values = matrix
    found = np.full(len(resellers), otherwise)
    for k in range(len(found)):
        i, j = resellers[k], products[k]
        at = starts[i] + np.searchsorted(held[starts[i] : starts[i + 1]], j)
        if at < starts[i + 1] and held[at] == j:
            found[k] = values[at]
    return found
