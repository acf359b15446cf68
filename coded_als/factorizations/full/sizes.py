"""The sizes that both the trainer and the planner need: Lanczos blocks, basis and transitions."""

from coded_als.base.arrays import ceil_div

# Narrow blocks reach a given accuracy with far fewer vectors, but leave each worker fewer columns.
# This width gives sixteen workers four each. It must not depend on their number, or results would.
_WIDEST_BLOCK = 64
WINDOW = 8  # for `transitions`: a user's next eight entries count as following an entry


def block_width(rank: int) -> int:
    """Return how many vectors one round multiplies."""
    return min(rank, _WIDEST_BLOCK)


def first_width(rank: int, solver: str, is_warm: bool) -> int:
    """Return the width of the first block. An earlier model's factor must fit into it whole."""
    return block_width(rank) if solver == "krylov" and not is_warm else rank


def rounds_per_iteration(rank: int) -> int:
    """Return the rounds of one iteration, which multiplies at least `rank` vectors."""
    return ceil_div(rank, block_width(rank))


def extra_first_rounds(rank: int, width: int) -> int:
    """Return the rounds that the first iteration adds: a narrow random start holds little."""
    return int(width < rank)


def basis_capacity(rank: int) -> int:
    """Return the most vectors that the basis holds. A restart keeps twice the rank.

    Small ranks get up to eight iterations before a restart, large ones three: the eigenproblem of
    each iteration grows with the cube of this number.
    """
    width = block_width(rank)
    iteration = rounds_per_iteration(rank) * width
    return max(3 * iteration, min(8 * iteration, 768), 64) + extra_first_rounds(rank, width) * width


def sketch_vectors(rank: int) -> int:
    """Return the size of a trial's basis, in whole blocks.

    On MovieLens and Gowalla, 2.5·rank + 256 vectors reach 99.9% of the optimum's Σσ².
    Above rank 512 the last of those cost more than they change a ranking.
    """
    vectors = min(12 * rank, 5 * rank // 2 + 256) if rank <= 512 else 2 * rank + _WIDEST_BLOCK
    return ceil_div(vectors, block_width(rank)) * block_width(rank)
