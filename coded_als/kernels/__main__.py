"""Compiles every version of the loops into Numba's cache, by running each once."""

import numpy as np
from scipy.sparse import csr_array

from coded_als.kernels import pairs, solves, sparse
from coded_als.kernels.block import Block
from coded_als.kernels.method import Method
from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.top_products import top_products


def compile_all() -> None:
    block, runner = Block(np.array([0, 1]), np.zeros(1, np.int32), None, 1), PanelRunner()
    cell = csr_array(np.ones((1, 1)))
    top_products(cell, cell, 1, np.arange(1))
    for dtype in (np.float32, np.float64):
        one = np.ones(1, dtype)
        for size in sparse.STRIP_BYTES:
            sparse.times(block, np.ones((1, size // one.itemsize), dtype), runner)
        fixed = solves.fixed_factor([one[None]], runner, has_bias=False, mean=0)
        for nonnegative in (False, True):
            method = Method(steps=1, nonnegative=nonnegative)
            solves.solve_rows(block, fixed, None, one, one, runner, method)
        pairs.strip_adder(csr_array(one[None]), np.zeros((1, 1), dtype))(slice(0, 1))


if __name__ == "__main__":
    compile_all()
