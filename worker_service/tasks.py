"""Applies a task's kernel to its arrays. `common.messages` defines each kernel."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from coded_als.base.arrays import Array, inner_products
from coded_als.base.errors import Problem
from coded_als.kernels import solves
from coded_als.kernels.block import Block
from coded_als.kernels.neighbours import Cooccurrence, nearest
from coded_als.kernels.products import dense_product, scaled_product
from coded_als.kernels.runner import PanelRunner
from coded_als.kernels.scoring import Scoring, best_items
from common.messages import (
    BasisProduct,
    BestItems,
    BlockProduct,
    Kernel,
    Neighbours,
    Product,
    Recall,
    Solve,
)
from common.solve_answer import padded_rows, summary_of
from common.wire import digest

_Arrays = Mapping[str, Array]
Memo = dict[Any, Any]  # what a slot's kernels keep from one task to the next


def apply(kernel: Kernel, arrays: _Arrays, memo: Memo, runner: PanelRunner) -> Array:
    """Return the result of a kernel on these arrays, or raise Problem if they do not suit it."""
    try:
        if isinstance(kernel, Product):
            left = arrays[kernel.left]
            return dense_product(left.T if kernel.transpose else left, arrays[kernel.right], runner)
        if isinstance(kernel, BlockProduct):
            return _multiply(kernel, arrays, memo, runner)
        if isinstance(kernel, BasisProduct):
            return _by_basis(kernel, arrays, runner)
        if isinstance(kernel, BestItems):
            return _best_items(kernel, arrays, runner)
        if isinstance(kernel, Neighbours):
            return _neighbours(kernel, arrays, runner)
        if isinstance(kernel, Recall):
            return _recall(arrays)
        return _solve(kernel, arrays, memo, runner)
    except KeyError as missing:
        raise Problem(f"the kernel {kernel.name} needs the array {missing}") from None


def solve_answer(
    kernel: Solve, arrays: _Arrays, result: Array
) -> tuple[Array, Array, dict[str, str]]:
    """Return a `Solve`'s rows, the answer to send, and the checksums for its `TaskStats`.

    The answer is laid out as `common.solve_answer.SolveAnswer` says.
    """
    solved, gram = np.split(result, [len(result) - kernel.gram_rows])
    parts, width = [solved, gram], solved.shape[1] - 1
    if "probe" in arrays:
        counts = np.diff(arrays["starts"][kernel.first_row :][: len(solved) + 1])
        if arrays["probe"].shape != (width,) or len(counts) != len(solved) or not len(solved):
            raise Problem(f"a summary needs some rows, and a probe of {width} numbers")
        parts = [gram, summary_of(solved, counts, arrays["probe"].astype(solved.dtype))]
    if "sample" in arrays:
        rows, columns = arrays["sample"], arrays.get("sample_columns", np.empty(0))
        for numbers, end in ((rows, len(solved)), (columns, kernel.width)):
            if numbers.ndim != 1 or numbers.dtype.kind != "i" or (numbers // max(1, end)).any():
                raise Problem("the arrays sample and sample_columns must name rows and columns")
        guesses, fixed = (_shards(arrays, name, width, whole=True) for name in ("guess", "fixed"))
        parts += [
            solved[rows],
            padded_rows(guesses, rows, solved),
            padded_rows(fixed, columns, solved),
        ]
    answer = np.concatenate(parts) if arrays.keys() & {"probe", "sample"} else result
    rest = answer if "probe" in arrays else answer[len(solved) :]
    return solved, answer, {"digest": digest(solved), "checksum": digest(rest)}


def working_bytes(kernel: Kernel, arrays: _Arrays) -> int:
    """Return about how much a kernel allocates: copies of its operand, and its answer."""
    if isinstance(kernel, Product):
        return 2 * arrays[kernel.right].nbytes if kernel.right in arrays else 0
    if isinstance(kernel, Neighbours):  # the unpacked groups, an index of them, and the answer
        items, bits = (arrays.get(name, np.empty(0)) for name in ("items", "is_first"))
        groups = (6 if items.itemsize < 4 else 2) * items.size + 8 * bits.size
        return groups + 16 * kernel.n * max(0, kernel.end_item - kernel.first_item)
    if isinstance(kernel, BasisProduct | BestItems | Recall):
        return 0  # they work on a small part of the job's arrays
    rows = arrays.get("rows", arrays.get("starts"))
    operand = arrays.get("vectors", arrays.get("flat"))
    if rows is None or operand is None or not (rows.ndim and operand.ndim):
        return 0  # `apply` refuses these
    length = (
        kernel.width
        if kernel.name == "block product" and kernel.operation == "gram"
        else len(rows) + kernel.width
    )
    return 3 * length * len(operand) * operand.itemsize


def is_trivial(kernel: Kernel, arrays: _Arrays) -> bool:
    """Return whether the kernel takes some tens of microseconds at most."""
    if not isinstance(kernel, Product) or not {kernel.left, kernel.right} <= arrays.keys():
        return False
    left, right = arrays[kernel.left], arrays[kernel.right]
    return right.ndim == 2 and 0 < left.size * right.shape[1] < 200_000


def _neighbours(kernel: Neighbours, arrays: _Arrays, runner: PanelRunner) -> Array:
    groups = Cooccurrence.unpacked(arrays, kernel.n)
    if not (groups.is_sound() and kernel.first_item < kernel.end_item <= len(groups.scales)):
        raise Problem("the arrays of the groups do not agree with each other, or with the items")
    found = nearest(groups, np.arange(kernel.first_item, kernel.end_item), runner)
    return np.hstack([found.scores, found.items], dtype=np.float32, casting="unsafe")


def _multiply(kernel: BlockProduct, arrays: _Arrays, memo: Memo, runner: PanelRunner) -> Array:
    """Return the answer to a `BlockProduct`."""
    vectors, rows = arrays["vectors"], slice(kernel.first_row, kernel.end_row)
    if vectors.ndim != 2 or arrays.get("rows", vectors).ndim != 2:
        raise Problem("the arrays vectors and rows must be matrices")
    block = arrays["rows"][rows] if "rows" in arrays else _sparse_block(kernel, arrays, memo)
    runner.check_memory(max(len(block), kernel.width) * len(vectors) * vectors.itemsize)

    is_transposed = kernel.operation.startswith("transposed")
    if vectors.shape[1] != (len(block) if is_transposed else kernel.width):
        raise Problem(f"vectors of {vectors.shape[1]} numbers do not fit the block")
    scales = (
        _scales(arrays, "row_scales", rows, len(block)),
        _scales(arrays, "column_scales", slice(None), kernel.width),
    )
    return np.ascontiguousarray(
        scaled_product(block, kernel.operation, vectors.T, scales, runner).T
    )


def _solve(kernel: Solve, arrays: _Arrays, memo: Memo, runner: PanelRunner) -> Array:
    """Return the answer to a `Solve`."""
    block, flat = _sparse_block(kernel, arrays, memo), arrays["flat"]
    if memo.get("half step") != kernel.half_step:  # a half-step's tasks lay out `fixed` only once
        memo["half step"] = memo["fixed"] = None  # its buffers are about to be overwritten
        shards = _shards(arrays, "fixed", flat.size)
        memo["fixed"] = solves.fixed_factor(
            shards,
            runner,
            has_bias=kernel.has_bias,
            mean=kernel.mean,
            white=arrays.get("white"),
            buffers=memo.setdefault("buffers", {}),
            sweeps=(kernel.steps + 1) * len(block),
        )
        memo["half step"] = kernel.half_step
    guesses = _shards(arrays, "guess", flat.size)
    solved = solves.solve_rows(
        block,
        memo["fixed"],
        _first_rows(guesses, len(block)) if guesses else None,
        flat,
        arrays["per_entry"],
        runner,
        kernel,
        arrays.get("back"),
    )
    if not kernel.gram_rows:
        return solved
    with np.errstate(over="ignore"):  # only the losses can overflow, and their part is dropped
        gram = inner_products(solved)[: kernel.gram_rows].astype(solved.dtype)
    gram[:, -1] = 0
    return np.concatenate([solved, gram])


def _by_basis(kernel: BasisProduct, arrays: _Arrays, runner: PanelRunner) -> Array:
    """Return the answer to a `BasisProduct`."""
    held = [each[:, kernel.first :] for each in _shards(arrays, "basis", kernel.end)]
    vectors, heights = arrays["vectors"], [len(each) for each in held]
    if not held or vectors.ndim != 2 or not (kernel.transpose or vectors.shape[1] == sum(heights)):
        raise Problem("the arrays vectors and basis-0, … do not fit each other")
    if kernel.transpose:
        return np.hstack([dense_product(vectors, each.T, runner) for each in held])
    weights = np.split(vectors, np.cumsum(heights[:-1]), axis=1)
    total = dense_product(weights[0], held[0], runner)
    for own, each in zip(weights[1:], held[1:], strict=True):
        total += dense_product(own, each, runner)
    return total


def _recall(arrays: _Arrays) -> Array:
    """Return the answer to a `Recall`."""
    shards = _shards(arrays, "fixed", 0, whole=True)
    if len({shard.shape[1] for shard in shards}) > 1:
        raise Problem("the shards must have one width")
    return np.concatenate(shards or [np.zeros((0, 0))])


def _best_items(kernel: BestItems, arrays: _Arrays, runner: PanelRunner) -> Array:
    """Return the answer to a `BestItems`."""
    names = "users", "items", "offsets", "seen", "lifts"
    users, items, offsets, seen, lifts = (arrays[name] for name in names)
    is_sound = (
        users.ndim == items.ndim == seen.ndim == 2
        and (users.shape[1], offsets.shape, len(seen)) == (items.shape[1], items.shape[:1], 2)
        and users.dtype == items.dtype == offsets.dtype == lifts.dtype
        and lifts.shape[1:] == offsets.shape
        and (items.dtype.kind, seen.dtype.kind) == ("f", "i")
        and min(len(users), len(items)) > 0
        and ((seen >= 0) & (seen < [[len(users)], [len(items)]])).all()
        and (np.diff(seen[0]) >= 0).all()
    )
    if not is_sound:
        raise Problem("the arrays users, items, offsets, seen and lifts do not fit each other")
    best = best_items(Scoring(users, items, offsets, seen, kernel.ranks, kernel.k, lifts), runner)
    is_filled = np.isfinite(best.scores)
    halves = np.where(is_filled, best.scores, 0), np.where(is_filled, best.items, -1)
    return np.concatenate(halves, axis=-1, dtype=items.dtype).reshape(-1, 2 * kernel.k)


def _sparse_block(kernel: BlockProduct | Solve, arrays: _Arrays, memo: Memo) -> Block:
    """Return the task's rows of its block. The block is checked once, and then remembered."""
    csr = arrays["starts"], arrays["columns"], arrays.get("values")
    key = (*map(id, csr), kernel.width)
    if key not in memo:
        memo[key] = Block(*csr, kernel.width), csr  # held, so that their ids stay theirs
    block: Block = memo[key][0]
    first, end, _ = slice(kernel.first_row, kernel.end_row).indices(len(block))
    return block.rows(first, max(first, end))


def _scales(arrays: _Arrays, name: str, part: slice, length: int) -> Array | None:
    if name not in arrays:
        return None
    if arrays[name].ndim != 1 or len(arrays[name][part]) != length:
        raise Problem(f"the array {name} must have {length} numbers")
    return arrays[name][part].astype(arrays["vectors"].dtype, copy=False)


def _shards(arrays: _Arrays, name: str, width: int, *, whole: bool = False) -> list[Array]:
    """Return the arrays name-0, name-1, …. Unless `whole`, each is cut to `width` columns."""
    names = itertools.takewhile(arrays.__contains__, (f"{name}-{n}" for n in itertools.count()))
    shards = [arrays[each] for each in names]
    if any(shard.ndim != 2 or shard.shape[1] < width for shard in shards):
        raise Problem(f"the shards of {name} must be matrices of at least {width} columns")
    return shards if whole else [shard[:, :width] for shard in shards]


def _first_rows(shards: list[Array], count: int) -> Array:
    return shards[0][:count] if len(shards) == 1 else np.concatenate(shards)[:count]
