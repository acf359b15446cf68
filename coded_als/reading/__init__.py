"""Reads users' ratings and item tables. Other packages import only this module.

formats   opens a file, and gives a matrix or a grid of cells
tables    finds what a grid's columns mean, and collects its rows
items     does the same for a table of items
"""

from coded_als.reading.context import ReadContext
from coded_als.reading.extension import extended, join, read_alike
from coded_als.reading.items import read_items
from coded_als.reading.items.changes import read_changes
from coded_als.reading.items.matching import KnownItems
from coded_als.reading.live import read_events
from coded_als.reading.local import as_ratings, read_here, read_items_here
from coded_als.reading.reader import read

__all__ = [
    "KnownItems",
    "ReadContext",
    "as_ratings",
    "extended",
    "join",
    "read",
    "read_alike",
    "read_changes",
    "read_events",
    "read_here",
    "read_items",
    "read_items_here",
]
