"""Ratings in memory and on disk. `coded_als.reading` makes them from users' files."""
