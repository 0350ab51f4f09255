"""Score a model on resellers and days that it has not seen, beside two simple rankings."""

from typing import Any

import numpy as np

from fairalloc.expertise.history import History
from fairalloc.expertise.model import ProductModel, Profiles
from fairalloc.expertise.trends import Trends

_BINS = np.array([0, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7])
_MAX_CELLS = 60_000_000
_BLOCK_CELLS = 4_000_000


def backtest(
    model: ProductModel,
    profiles: Profiles,
    history: History,
    trends: Trends,
    testers: np.ndarray,
    bought: tuple[np.ndarray, np.ndarray],
    list_length: int,
) -> dict[str, Any] | None:
    """Compare predictions for the rows `testers` with the pairs then `bought`.

    Only products sold before count. Precision is the mean over the testers who bought any.
    Returns None if none did.
    """
    columns = np.flatnonzero(trends.sold)
    testers = testers[: max(500, _MAX_CELLS // len(columns))]
    length = max(1, min(list_length, len(columns)))
    popularity = (trends.popularity / trends.popularity.max())[columns]
    hits = dict.fromkeys(("expertise", "buy_again", "popularity"), 0)
    buyers, bins = 0, np.zeros((3, len(_BINS)))

    def dense(block: np.ndarray, rows: np.ndarray, products: np.ndarray, values: Any) -> np.ndarray:
        chosen = np.isin(rows, block)
        matrix = np.zeros((len(block), len(trends.sold)), np.asarray(values).dtype)
        values = np.broadcast_to(values, len(rows))[chosen]
        matrix[np.searchsorted(block, rows[chosen]), products[chosen]] = values
        return matrix[:, columns]

    step = max(1, _BLOCK_CELLS // len(trends.sold))
    for start in range(0, len(testers), step):
        block = testers[start : start + step]
        truth = dense(block, *bought, True)
        predicted = model.expertise(profiles.take(block), columns=columns)
        level = np.zeros(predicted.shape, np.int8)
        for edge in _BINS[1:].astype(np.float32):
            level += predicted >= edge
        bins[0] += np.bincount(level.ravel(), minlength=len(_BINS))
        bins[1] += np.bincount(level.ravel(), predicted.ravel(), len(_BINS))
        bins[2] += np.bincount(level[truth], minlength=len(_BINS))
        active = truth.any(axis=1)
        buyers += int(active.sum())
        again = dense(block[active], history.rows, history.products, history.bought)
        rankings = {
            "expertise": predicted[active],
            "buy_again": again + 1e-9 * popularity,
            "popularity": np.broadcast_to(popularity, again.shape),
        }
        for name, scores in rankings.items():
            top = np.argpartition(-scores, length - 1, axis=1)[:, :length]
            hits[name] += int(np.take_along_axis(truth[active], top, axis=1).sum())
    if buyers == 0:
        return None
    return {
        "resellers": buyers,
        "list_length": length,
        "precision": {name: count / (buyers * length) for name, count in hits.items()},
        "predicted_over_actual": float(bins[1].sum() / bins[2].sum()),
        "calibration": [
            {"predicted": expected / pairs, "actual": found / pairs, "pairs": int(pairs)}
            for pairs, expected, found in bins.T.tolist()
            if pairs
        ],
    }
