"""Compiled loops, and running them side by side.

A compiled function calls only those of its own file, since numba's cache does not notice a change
in another.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
R = TypeVar("R")


def compiled(**options: Any) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return numba.njit(cache=True, **settings)(function)
        except RuntimeError:  # There is no folder that it may write its cache to.
            return numba.njit(**settings)(function)

    return decorate


def in_parallel(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map over threads, which unlike numba's own are safe in a process that later forks."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    cores = int(limit) if limit.isdigit() else numba.config.NUMBA_NUM_THREADS
    if (workers := min(cores, len(items))) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, items))
