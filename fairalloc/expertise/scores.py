"""Some resellers' utilities, computed when they are asked for."""

from typing import Any

import numpy as np

from fairalloc.allocation.jit import kernel
from fairalloc.expertise.model import ProductModel, Profiles, apply_link


class Utilities:
    """Expertise times `revenue`, as the allocation core's `Stream`.

    Rows come from BLAS, which rounds a row by its place in the block. So results repeat only if
    the same blocks are asked for.
    """

    def __init__(self, model: ProductModel, profiles: Profiles, revenue: np.ndarray) -> None:
        self.shape = len(profiles.factors), len(revenue)
        self._model, self._profiles, self._revenue = model, profiles, revenue
        self._columns = np.ascontiguousarray(model.factors.T)
        self._scale = revenue.astype(np.float32)
        self._block = np.empty((0, len(revenue)), np.float32)

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, tuple):
            return self.expertise(*index) * self._revenue[index[1]]
        if len(self._block) < len(index):  # reused, as fresh pages cost more than the scoring
            self._block = np.empty((len(index), self.shape[1]), np.float32)
        rows, profiles = self._block[: len(index)], self._profiles
        np.matmul(profiles.factors[index], self._columns, out=rows)
        sigmoid = self._model.link == "sigmoid"
        apply_link(
            rows,
            index,
            profiles.starts,
            profiles.history,
            profiles.adjustments,
            sigmoid,
            self._scale,
        )
        return rows

    def expertise(self, resellers: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return the expertise of the given pairs, in float32."""
        profiles = self._profiles
        scores = _pair_scores(
            profiles.factors,
            self._model.factors,
            profiles.starts,
            profiles.history,
            profiles.adjustments,
            resellers.astype(np.int64),
            products.astype(np.int64),
        )
        if self._model.link == "clip":
            return scores.clip(0, 1).astype(np.float32)
        return (1 / (1 + np.exp(-scores.clip(-60, 60)))).astype(np.float32)


@kernel
def _pair_scores(
    left: np.ndarray,
    right: np.ndarray,
    starts: np.ndarray,
    history: np.ndarray,
    adjustments: np.ndarray,
    resellers: np.ndarray,
    products: np.ndarray,
) -> np.ndarray:
    scores = np.empty(len(resellers))
    for k in range(len(scores)):
        i, j, score = resellers[k], products[k], 0.0
        for f in range(left.shape[1]):
            score += np.float64(left[i, f]) * right[j, f]
        at = starts[i] + np.searchsorted(history[starts[i] : starts[i + 1]], j)
        scores[k] = score + (adjustments[at] if at < starts[i + 1] and history[at] == j else 0)
    return scores
