"""What a job makes of a given value before the loss sees it."""

from dataclasses import dataclass

import numpy as np

from coded_als.internal.arrays import Array


@dataclass(frozen=True)
class ValueMap:
    """Maps each value r to 1, or to sign(r)·log(1 + |r|), or to itself; and then over `unit`."""

    binary: bool = False
    log: bool = False
    unit: float = 1.0

    def __call__(self, values: Array) -> Array:
        """Return the mapped values, which may be the same array."""
        if self.binary:
            return np.ones_like(values)
        if self.log:
            values = np.copysign(np.log1p(np.abs(values)), values)
        return values if self.unit == 1 else values / self.unit
