"""What a grid of cells means: its header, layout, columns, ids and numbers."""
