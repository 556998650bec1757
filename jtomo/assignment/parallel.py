"""Many equilibria at once on the host's cores."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from jtomo.assignment.demand import Demand
from jtomo.base.resources import cores

T = TypeVar("T")
# Shortest paths hold Python's lock, so more threads would only wait.
_MOST_THREADS = 4


def in_threads(function: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
    """`map`, as a list. The compiled solver and most of NumPy run outside Python's lock."""
    with ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool:
        return list(pool.map(function, *arguments))


def affordable(demand: Demand, links: int) -> int:
    """How many equilibria make a short wait. Their cost grows with the shortest-path trees and with the pairs."""
    work = demand.pairs["origin"].nunique() * links + 20 * demand.routed
    return max(2 * round(16 * (1e6 / work) ** 0.4), 16)
