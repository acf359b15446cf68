"""Measures how this machine's cores compare with the one that the planner's costs are for."""

import functools
import math
import time
import timeit
from collections.abc import Callable

import numpy as np

from coded_als.base.resources import cpu_allowance
from coded_als.planning.costs import ALGEBRA_RATE

_SIDE, _PRODUCTS = 64, 128  # BLAS keeps a product this small to one thread
_STEPS, _STEP_SECONDS = 10_000, 6e-8  # of a loop in Python, on a current core


@functools.cache
def core_slowdown() -> float:
    """Return how many times as long this machine's cores take. Measuring takes milliseconds.

    A job's time goes to arithmetic and to plain code, so this is the geometric mean of a test of
    each. It is never below 1, since a fast core does not speed up the disk or the network.
    """
    matrices = np.ones((_PRODUCTS, _SIDE, _SIDE), np.float32)
    result = matrices.copy()
    algebra = _seconds(lambda: np.matmul(matrices, matrices[0], out=result))
    plain = _seconds(lambda: sum(n * n for n in range(_STEPS)))
    expected = matrices.nbytes * _SIDE / ALGEBRA_RATE * _STEPS * _STEP_SECONDS
    return max(1.0, math.sqrt(algebra * plain / expected))


def master_slowdown() -> float:
    """Return how many times as long serial work takes in this process, under any CPU quota."""
    return core_slowdown() / min(1, cpu_allowance())


def _seconds(work: Callable[[], object]) -> float:
    """Return the CPU time of the fastest of three tries."""
    return min(timeit.repeat(work, timer=time.thread_time, number=1, repeat=3))
