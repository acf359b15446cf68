"""Compiles the loops of learnt models into Numba's cache, by learning a tiny one."""

import numpy as np
import polars as pl

from coded_als import learn

if __name__ == "__main__":
    events = np.random.default_rng(0).integers(20, size=(500, 3))
    learn(pl.DataFrame(events, ["user", "item", "time"]), progress=lambda _: None)
