"""File formats. Each opens as a matrix, or as a grid of cells whose meaning is still to find."""
