"""The loops over the ratings, which workers and the local backend share.

    products   products with a block of rows: by BLAS if it is dense, and else by `sparse`
    solves     a half-step, by `gradient_loop` or `nonnegative_loop`, as a `method` says
    pairs      forms D = RᵀR from sparse ratings
    scoring    users' best items at several ranks, for a search; `top` picks the highest scores
    block      the checked sparse rows that the loops take
    runner     threads, and stopping between panels
    compiled   Numba's settings; `compile_cache` has its cache, and `simd` adds vector types

Modules that import Numba are imported late: it is slow to load, and dense jobs need none of it.
"""
