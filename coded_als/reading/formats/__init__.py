"""The file formats. Each opens as a matrix, or as a `Grid` for `tables` to interpret."""
