"""Draws the docs' plots."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

_IMAGES = Path(__file__).parents[1] / "docs" / "images"


@contextmanager
def plot(name: str, *panels: dict[str, Any]) -> Iterator[Any]:
    """Yields axes for each panel, set up by its properties, and then saves docs/images/NAME.png."""
    size = (4.8 * len(panels), 3.6)
    figure, [row] = plt.subplots(1, len(panels), figsize=size, layout="constrained", squeeze=False)
    yield row
    for axes, properties in zip(row, panels, strict=True):
        axes.set(**properties)
        axes.xaxis.set_minor_formatter("")
        axes.title.set_fontsize(10)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.legend(frameon=False, fontsize=8)
    _IMAGES.mkdir(exist_ok=True)
    figure.savefig(_IMAGES / f"{name}.png", dpi=110)
    plt.close(figure)
