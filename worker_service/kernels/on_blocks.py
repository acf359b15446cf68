"""Applies the kernels that work on a held block of rows to the arrays of a task.

The sparse modules are imported late: Numba is slow to load, and dense jobs need none of it.
"""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from coded_als.internal.arrays import Array, inner_products
from coded_als.internal.errors import Problem, TooLarge, describe_bytes
from common.messages import BlockProduct, Solve
from worker_service.kernels import dense
from worker_service.kernels.runner import PanelRunner

if TYPE_CHECKING:
    from worker_service.kernels.block import Block

_Inputs = Mapping[str, Array]


def multiply(
    kernel: BlockProduct, inputs: _Inputs, memo: dict[Any, Any], runner: PanelRunner
) -> Array:
    """Return the answer to a `BlockProduct`."""
    vectors, rows = inputs["vectors"], slice(kernel.first_row, kernel.end_row)
    if vectors.ndim != 2 or inputs.get("rows", vectors).ndim != 2:
        raise Problem("the arrays vectors and rows must be matrices")
    block = inputs["rows"][rows] if "rows" in inputs else _sparse_block(kernel, inputs, memo)
    size = max(len(block), kernel.width) * len(vectors) * vectors.itemsize
    if size > runner.memory:
        raise TooLarge(f"an answer of {describe_bytes(size)} is beyond CODED_ALS_MEMORY_BUDGET")

    # The scales on the side that B meets first, and on the other side.
    near = _scales(inputs, "column_scales", slice(None), kernel.width)
    far = _scales(inputs, "row_scales", rows, len(block))
    is_transposed, is_gram = kernel.operation.startswith("transposed"), "gram" in kernel.operation
    if is_transposed:
        near, far = far, near
    if vectors.shape[1] != (len(block) if is_transposed else kernel.width):
        raise Problem(f"vectors of {vectors.shape[1]} numbers do not fit the block")
    b = (vectors if near is None else vectors * near).T
    weights = None if far is None else far * far

    if isinstance(block, np.ndarray):
        left = block.T if is_transposed else block
        result = dense.gram(left, b, weights, runner) if is_gram else dense.product(left, b, runner)
    else:
        from worker_service.kernels import sparse

        if is_gram:
            gram = sparse.transposed_gram if is_transposed else sparse.gram
            result = gram(block, b, weights, runner)
        else:
            result = (sparse.transposed_times if is_transposed else sparse.times)(block, b, runner)
    answer, last = np.ascontiguousarray(result.T), near if is_gram else far
    return answer if last is None else np.multiply(answer, last, out=answer)


def solve(kernel: Solve, inputs: _Inputs, memo: dict[Any, Any], runner: PanelRunner) -> Array:
    """Return the answer to a `Solve`."""
    from worker_service.kernels import solves

    block, flat = _sparse_block(kernel, inputs, memo), inputs["flat"]
    if memo.get("half step") != kernel.half_step:
        memo["half step"] = memo["fixed"] = None  # the new one overwrites it
        pieces = _pieces(inputs, "fixed", flat.size)
        memo["fixed"] = solves.fixed_factor(
            pieces,
            has_bias=kernel.has_bias,
            mean=kernel.mean,
            white=inputs.get("white"),
            buffers=memo.setdefault("buffers", {}),
        )
        memo["half step"] = kernel.half_step
    guesses = _pieces(inputs, "guess", flat.size)
    solved = solves.solve_rows(
        block,
        memo["fixed"],
        _first_rows(guesses, len(block)) if guesses else None,
        flat,
        inputs["per_entry"],
        runner,
        steps=kernel.steps,
        alpha=kernel.alpha,
        nonnegative=kernel.nonnegative,
        back=inputs.get("back"),
    )
    if not kernel.gram_rows:
        return solved
    with np.errstate(over="ignore"):  # only the losses can overflow, and no row of theirs is sent
        gram = inner_products(solved)[: kernel.gram_rows].astype(solved.dtype)
    gram[:, -1] = 0
    return np.concatenate([solved, gram])


def _sparse_block(kernel: BlockProduct | Solve, inputs: _Inputs, memo: dict[Any, Any]) -> "Block":
    """Return the task's rows of its block. The block is checked once, and then remembered."""
    from worker_service.kernels.block import Block

    arrays = inputs["starts"], inputs["columns"], inputs.get("values")
    key = (*map(id, arrays), kernel.width)
    if key not in memo:
        memo[key] = Block(*arrays, kernel.width), arrays  # held, so that their ids stay theirs
    block: Block = memo[key][0]
    first, end, _ = slice(kernel.first_row, kernel.end_row).indices(len(block))
    return block.rows(first, max(first, end))


def _scales(inputs: _Inputs, name: str, part: slice, length: int) -> Array | None:
    if name not in inputs:
        return None
    if inputs[name].ndim != 1 or len(inputs[name][part]) != length:
        raise Problem(f"the array {name} must have {length} numbers")
    return inputs[name][part].astype(inputs["vectors"].dtype, copy=False)


def _pieces(inputs: _Inputs, name: str, width: int) -> list[Array]:
    """Return the arrays name-0, name-1, …, without the column of losses that an answer has."""
    names = itertools.takewhile(inputs.__contains__, (f"{name}-{n}" for n in itertools.count()))
    pieces = [inputs[each] for each in names]
    if any(piece.ndim != 2 or piece.shape[1] < width for piece in pieces):
        raise Problem(f"the pieces of {name} must be matrices of at least {width} columns")
    return [piece[:, :width] for piece in pieces]


def _first_rows(pieces: list[Array], count: int) -> Array:
    return pieces[0][:count] if len(pieces) == 1 else np.concatenate(pieces)[:count]
