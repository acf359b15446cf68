"""The item table: its cells, the conditions that `where` puts on them, and their features."""
