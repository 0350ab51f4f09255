"""RevMax: the highest total revenue within the bounds, however it is shared."""

from fairalloc.allocation.algorithms.flow import best_revenue
from fairalloc.allocation.problem import Allocation, Problem


def rev_max(problem: Problem) -> Allocation:
    """Solve the transportation problem exactly."""
    return best_revenue(problem)
