"""The lift in the form that the kernels read. They need it only to count stock."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fairalloc.allocation.constraints.rules import PairSet, no_pairs
from fairalloc.allocation.problem import Problem


class Lift(NamedTuple):
    """Some pairs, and the factor that the utility of each includes."""

    pairs: PairSet
    factors: np.ndarray


def stocked_lift(problem: Problem) -> Lift:
    """Return the problem's lift on the products whose stock is limited."""
    if problem.lift is None or problem.max_utility is None:
        return Lift(no_pairs(problem.utility.shape[0]), np.zeros(0))
    lift = csr_array(problem.lift, dtype=np.float64, copy=True)
    lift.data *= np.isfinite(problem.max_utility)[lift.indices]
    lift.eliminate_zeros()
    return Lift(PairSet(lift.indptr.astype(np.int64), lift.indices.astype(np.int32)), lift.data)
