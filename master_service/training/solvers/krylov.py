"""Block Lanczos: the optimum that ALS approaches, in far fewer products.

ALS forgets each product after using it. This keeps them all, as orthonormal blocks Q with
T = QᵀDQ, and takes the best rank-d part of their whole span. From T's leading eigenpairs (σ², y):

    B    = Q y √max(σ − λ, 0)
    loss = ‖R‖² − Σ max(σ − λ, 0)²

The state holds the blocks "Q0", "Q1", …, then "T", and the "residual": what the last product had
outside their span. It makes the next block.
"""

import numpy as np

from coded_als.internal.arrays import Array
from master_service.training.products.local import Products
from master_service.training.solvers import State
from master_service.training.solvers.algebra import significant_eigenpairs
from master_service.training.solvers.als import Loss


def krylov_start(b: Array, precision: str) -> State:
    return {"T": np.zeros((0, 0)), "residual": b.astype(precision)}


def krylov_step(products: Products, state: State, rank: int, loss: Loss) -> tuple[State, float]:
    blocks, t = _blocks(state), state["T"]
    block = _orthonormal(state["residual"], blocks)
    if block.size:  # else the span holds all that products can reach
        if len(t) + block.shape[1] > max(3 * rank, min(8 * rank, 768), 64):
            # Restart from the best directions, to bound memory and T's eigenproblem.
            values, vectors = np.linalg.eigh(t)
            blocks, t = [_combine(blocks, vectors[:, -2 * rank :])], np.diag(values[-2 * rank :])
        blocks = [*blocks, block]
        product = products.db(block)
        overlaps = [each.T @ product for each in blocks]
        column = np.vstack(overlaps)
        t = np.block([[t, column[: len(t)]], [column.T.astype(float)]])
        residual = product - _combine(blocks, column)
        state = {f"Q{n}": each for n, each in enumerate(blocks)} | {"T": t, "residual": residual}
    return state, krylov_loss(state, rank, loss)


def krylov_loss(state: State, rank: int, loss: Loss) -> float:
    sigma = np.sqrt(np.maximum(np.linalg.eigvalsh(state["T"])[-rank:], 0))
    explained = float(np.sum(np.maximum(sigma - loss.regularization, 0) ** 2))
    return max(0.0, loss.squared_norm - explained)


def krylov_factor(state: State, rank: int, loss: Loss) -> Array:
    """The best B, taken one step of ALS further: its product with D is known already."""
    blocks, residual = _blocks(state), state["residual"]
    squares, y = significant_eigenpairs(state["T"], loss.precision)
    squares, y = squares[:rank], y[:, :rank]
    last_rows = y[len(y) - residual.shape[1] :].astype(residual.dtype)
    # DQy = Qyσ² + residual · y's last rows, and ALS's G is 1/σ² at this B.
    b = _combine(blocks, y) + residual @ last_rows / squares
    b *= np.sqrt(np.maximum(np.sqrt(squares) - loss.regularization, 0))
    return np.pad(b, ((0, 0), (0, rank - b.shape[1])))


def _blocks(state: State) -> list[Array]:
    return [state[f"Q{n}"] for n in range(len(state) - 2)]


def _combine(blocks: list[Array], weights: Array) -> Array:
    """Q · weights, without joining the blocks."""
    ends = np.cumsum([block.shape[1] for block in blocks])[:-1]
    parts = np.split(weights.astype(blocks[0].dtype), ends)
    total: Array = blocks[0] @ parts[0]
    for block, part in zip(blocks[1:], parts[1:], strict=True):
        total += block @ part
    return total


def _orthonormal(residual: Array, blocks: list[Array]) -> Array:
    """A basis of the residual, orthogonal to the blocks to working precision."""
    wide = residual.astype(float, copy=False)
    values, vectors = significant_eigenpairs(wide.T @ wide)
    block = residual @ (vectors / np.sqrt(values)).astype(residual.dtype)
    # Scaling up magnified what rounding left of the blocks, so take that out again.
    if blocks:
        block -= _combine(blocks, np.vstack([each.T @ block for each in blocks]))
    values, vectors = np.linalg.eigh((block.T @ block).astype(float))
    kept = values > 0.1  # the others were nothing but rounding
    return np.asarray(block @ (vectors[:, kept] / np.sqrt(values[kept])).astype(block.dtype))
