"""Compiles every version of the worker's loops into Numba's cache, by running each once."""

import numpy as np

from worker_service.kernels import solves, sparse
from worker_service.kernels.block import Block
from worker_service.kernels.runner import PanelRunner


def compile_all() -> None:
    block, runner = Block(np.array([0, 1]), np.zeros(1, np.int32), None, 1), PanelRunner()
    for dtype in (np.float32, np.float64):
        one = np.ones(1, dtype)
        for size in sparse.STRIP_BYTES:
            sparse.times(block, np.ones((1, size // one.itemsize), dtype), runner)
        fixed = solves.fixed_factor([one[None]], has_bias=False, mean=0)
        for nonnegative in (False, True):
            solves.solve_rows(
                block, fixed, None, one, one, runner, steps=1, alpha=None, nonnegative=nonnegative
            )


if __name__ == "__main__":
    compile_all()
