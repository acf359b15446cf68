"""The loops over the ratings, which workers and the local backend share.

`products` and `solves` are the entry points. Modules that import Numba are imported late, since it
is slow to load and dense jobs need none of it.
"""
