"""Find a few products that a reseller might take, in one quick scan of all.

Products are dealt into `LANES` lanes, and the best of each lane is a candidate. The lanes are
folded in halves, as in a tournament, because such loops compile to SIMD.
"""

import numpy as np

from fairalloc.allocation.jit import kernel, vector_kernel

LANES = 64
#: An offer so low that its product is never a candidate.
EXCLUDED = np.float32(-1e30)


def empty_tournament(products: int) -> np.ndarray:
    """Return room for the products' appeal, followed by the winners of each round."""
    width = LANES << max(0, (products - 1) // LANES).bit_length()
    return np.full(2 * width, EXCLUDED)


@vector_kernel
def rate(row: np.ndarray, weight: np.float32, offers: np.ndarray, appeal: np.ndarray) -> None:
    """Rate a share z of the list at z up to 1 and 1 + log z beyond, plus the product's offer."""
    for j in range(len(row)):
        share = np.float32(row[j] * weight)
        # 1 + log(share), read off the float's bits to within 0.06.
        bits = np.float32(np.float32(share).view(np.int32))
        tamed = bits * np.float32(8.262958e-8) - np.float32(86.98997)
        value = min(share, max(tamed, np.float32(1.0))) + offers[j]
        appeal[j] = value if row[j] >= 0 else EXCLUDED


@vector_kernel
def rate_added(row: np.ndarray, weight: np.float32, offers: np.ndarray, appeal: np.ndarray) -> None:
    """Like `rate`, but at about log(1 + z), so that large products don't crowd out the rest."""
    for j in range(len(row)):
        share = np.float32(row[j] * weight)
        bits = np.float32(np.float32(share).view(np.int32))
        large = bits * np.float32(8.262958e-8) - np.float32(87.98997)
        value = max(share / (np.float32(1) + np.float32(0.5) * share), large) + offers[j]
        appeal[j] = value if row[j] >= 0 else EXCLUDED


@vector_kernel
def _fold(first: np.ndarray, second: np.ndarray, winners: np.ndarray) -> None:
    for j in range(len(winners)):
        winners[j] = max(first[j], second[j])


@kernel
def find_candidates(tournament: np.ndarray, found: np.ndarray) -> int:
    """Put each lane's best product in `found`, and return how many there are."""
    start, width = 0, len(tournament) // 2
    while width > LANES:
        end = start + width
        width //= 2
        _fold(tournament[start:], tournament[start + width :], tournament[end : end + width])
        start = end
    count = 0
    for lane in range(LANES):
        found[count] = lane
        count += tournament[start + lane] > EXCLUDED / 2
    while start > 0:
        start -= 2 * width
        for k in range(count):
            found[k] += width * (
                tournament[start + found[k] + width] > tournament[start + found[k]]
            )
        width *= 2
    return count
