"""Interprets a grid of cells: finds its header, layout, columns, ids and numbers."""
