"""The column code: K groups of an operand's columns, and mixes of them for the other workers.

The workers stand evenly around a circle. K evenly spread ones get the groups as they are. Those are
taken as the values of a trigonometric polynomial with K coefficients, and each other worker gets
its value at that worker's own angle. A product is linear in its operand, so any K answers fix the
polynomial of the products. Only the groups whose own answers are missing need to be solved for.
"""

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coded_als.base.arrays import Array
from coded_als.codes.entangled import Decoding, basis, spread_angles

# How much a decoding may magnify rounding error. This leaves twelve digits of float64.
COLUMN_LIMIT = {"float64": 1e4, "float32": 200.0}


@dataclass(frozen=True)
class SystematicCode:
    """Makes `size` mixes of `threshold` groups. The last mix is plain only if all are.

    >>> code, groups = SystematicCode(threshold=3, size=5), np.array([2.0, 7.0, 1.0])
    >>> mixes = code.weights @ groups
    >>> mixes[code.plain]
    array([2., 7., 1.])
    >>> (code.decoding((4, 1, 2)).weights.T @ mixes[[4, 1, 2]]).round(9)
    array([2., 7., 1.])
    """

    threshold: int
    size: int

    @cached_property
    def plain(self) -> Array:
        """For each group, the mix that is just that group."""
        return np.arange(self.threshold) * self.size // self.threshold

    @cached_property
    def weights(self) -> Array:
        """Mixes × groups: how much each group counts in each mix."""
        values = basis(self.threshold, spread_angles(self.size))
        weights = values @ np.linalg.inv(values[self.plain])
        weights[self.plain] = np.eye(self.threshold)
        return np.asarray(weights)

    def decoding(self, mixes: tuple[int, ...]) -> Decoding:
        """Return the weights for the answers to K or more distinct mixes. No data is needed."""
        return _decoding(self, mixes)

    def worst_amplification(self, missing: int) -> float:
        """Return the most that decoding magnifies rounding error without so many neighbours."""
        step = 1 + self.size // 64  # a large circle looks much the same from every place
        turned = (np.roll(np.arange(self.size), -start) for start in range(0, self.size, step))
        return max(self.decoding(tuple(each[missing:].tolist())).amplification for each in turned)


@functools.lru_cache(1024)
def _decoding(code: SystematicCode, mixes: tuple[int, ...]) -> Decoding:
    rows = code.weights[list(mixes)]
    weights = np.equal.outer(mixes, code.plain).astype(float)
    is_missing, is_mixed = ~weights.any(axis=0), ~weights.any(axis=1)
    if is_missing.any():
        # What the known groups add to each mixed answer is taken off, and the rest is solved for.
        left, spread, right = np.linalg.svd(rows[is_mixed][:, is_missing], full_matrices=False)
        solved = left / np.maximum(spread, 1e-30) @ right
        rests = np.eye(len(mixes))[:, is_mixed] - weights @ rows[is_mixed].T
        weights[:, is_missing] = rests @ solved
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)  # an answer's error grows with its operand
    return Decoding(weights, float(np.linalg.norm(sizes * weights, 2)))
